"""The config that a checkpoint holds."""

from pathlib import Path

from pydantic import TypeAdapter, ValidationError

from jaxlocm.checkpoints.locations import MANIFEST, damaged
from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.formats import StoredConfig
from jaxlocm.config.schema import Config
from jaxlocm.system.errors import JaxlocmError, first_problem


def config_of(checkpoint: Path) -> Config:
    try:
        return TypeAdapter(StoredConfig).validate_python(read_manifest(checkpoint).config)
    except ValidationError as error:
        raise damaged(checkpoint, f"{MANIFEST}: config: {first_problem(error)}") from None


def config_for_rules(checkpoint: Path, name: str, version: str) -> Config:
    """The config of the agent that the user called `name`, which must be for this version."""
    config = config_of(checkpoint)
    if config.rules != version:
        raise JaxlocmError(f"{name} was trained for LOCM {config.rules}, not {version}")
    return config
