"""The configs within JSON files: checkpoints' manifests, summaries and trials."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ValidationError, ValidationInfo, WrapValidator

from jaxlocm.config.schema import Config
from jaxlocm.storage.formats import CONFIG_FORMAT, Origin, defaults_of
from jaxlocm.storage.locations import MANIFEST, damaged
from jaxlocm.storage.manifest import read_manifest
from jaxlocm.system.errors import JaxlocmError, first_problem


def _in_its_format(stored: Any, validate: Any, document: ValidationInfo) -> Config:
    if not isinstance(stored, dict):
        return validate(stored)
    version = min(document.data.get("format", CONFIG_FORMAT), CONFIG_FORMAT)
    config = validate(defaults_of(version, stored) | stored)
    config._origin = Origin(format=version, release=version, given=former_defaults(stored))
    return config


class Stored(BaseModel):
    """A document with a `StoredConfig`, whose defaults are those of the document's format."""

    format: int = CONFIG_FORMAT


StoredConfig = Annotated[Config, WrapValidator(_in_its_format)]


class _OfManifest(Stored):
    config: StoredConfig


def former_defaults(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored config lists every field, so a value that was ever the default shows no choice."""
    tables = [defaults_of(version, stored) for version in range(1, CONFIG_FORMAT)]
    tables += [dict(Config.model_validate({}))]
    return {key: old for table in tables for key, old in table.items() if stored.get(key) == old}


def config_of(checkpoint: Path) -> Config:
    try:
        return _OfManifest(**dict(read_manifest(checkpoint))).config
    except ValidationError as error:
        raise damaged(checkpoint, f"{MANIFEST}: {first_problem(error)}") from None


def config_for_rules(checkpoint: Path, name: str, version: str) -> Config:
    """The config of the agent that the user called `name`, which must be for this version."""
    config = config_of(checkpoint)
    if config.rules != version:
        raise JaxlocmError(f"{name} was trained for LOCM {config.rules}, not {version}")
    return config
