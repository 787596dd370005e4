"""Configs as TOML: the presets that ship, and users' own files."""

import os
import tomllib
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from jaxlocm.config.manifest import read_manifest
from jaxlocm.config.schema import CONFIG_FORMAT, INHERITED, MOST_GAMES, Config
from jaxlocm.players.locations import trained_agent
from jaxlocm.system.errors import JaxlocmError, first_problem, located, require_format, unknown_name
from jaxlocm.system.files import read_text, real_path
from jaxlocm.system.package import shipped

PRESETS = shipped("configs")
STUDY_TABLES = ("ablate", "tune")  # for those commands; `train` passes over them
BUDGET = ("games", "minutes")
DEEPEST_BASE = 16


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: str | Path = "default", **overrides: Any) -> Config:
    """A preset by name or a TOML file, with any fields replaced."""
    return with_overrides(config_from(settings_in(source), str(source)), overrides)


def settings_in(source: str | Path) -> dict[str, Any]:
    """The fields that a preset or file sets, with those of its `base`."""
    return {key: value for key, value in document_in(source).items() if key not in STUDY_TABLES}


def document_in(source: str | Path, within: tuple[Path, ...] = ()) -> dict[str, Any]:
    """All of a preset or file, laid over the one that it names as its `base`."""
    path = _path_of(str(source), within[-1].parent if within else Path())
    if real_path(path) in map(real_path, within) or len(within) > DEEPEST_BASE:
        raise JaxlocmError(f"{path} is its own base, or there are too many of them")
    text = read_text(path)
    if not text.strip():  # more likely a failed save than a request for the defaults
        raise JaxlocmError(f"{path} is empty")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxlocmError(f"{path} is not valid TOML: {error}") from None
    require_format(f"{path}: config", document.pop("format", 1), CONFIG_FORMAT)
    if "base" not in document:
        return document
    with located(f"{path}: base"):
        base = document_in(str(document.pop("base")), (*within, path))
    return laid_over(base, document)


def _path_of(source: str, folder: Path) -> Path:
    path = folder / source
    if source in preset_names() and not path.is_file():
        return PRESETS / f"{source}.toml"
    if not os.path.exists(path) and path.name == source and not path.suffix:  # noqa: PTH110
        raise unknown_name("preset", source, preset_names())
    return path


def laid_over(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Minutes given without games are the whole budget, and so are games without minutes."""
    is_new_budget = "games" in changes or changes.get("minutes") is not None
    kept = {key: value for key, value in base.items() if not (is_new_budget and key in BUDGET)}
    return {**kept, **changes}


def config_from(settings: Mapping[str, Any], origin: str) -> Config:
    with located(origin):
        return _validated(settings)


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    return _validated(laid_over(config.model_dump(exclude_unset=True), overrides))


def _validated(settings: Mapping[str, Any]) -> Config:
    for key, value in settings.items():
        if key not in Config.model_fields:
            raise unknown_name("config key", key, Config.model_fields)
        if isinstance(value, bool) and Config.model_fields[key].annotation is not bool:
            raise JaxlocmError(f"{key} cannot be {str(value).lower()}")
    settings = _inherited(settings) | dict(settings)
    if isinstance(settings.get("rules"), float):
        settings["rules"] = str(settings["rules"])
    if settings.get("minutes") is not None:
        settings.setdefault("games", MOST_GAMES)
    try:
        return Config(**settings)
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None


def _inherited(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A run's own config.toml says it all, and so opens even when its `init` is gone."""
    if not isinstance(settings.get("init"), str) or set(INHERITED) <= set(settings):
        return {}
    with located("init"):
        return read_manifest(trained_agent(settings["init"])).config.model_dump(
            include=set(INHERITED)
        )


def first_difference(a: Config, b: Config, ignored: Container[str] = ()) -> str | None:
    return next((key for key, value in a if key not in ignored and getattr(b, key) != value), None)


def as_toml(config: Config) -> str:
    return tomli_w.dumps({"format": CONFIG_FORMAT, **config.model_dump(exclude_none=True)})
