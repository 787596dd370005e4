"""Configs as TOML: the presets that ship, and users' own files."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from jaxlocm.system.errors import JaxlocmError, first_problem, located, unknown_name
from jaxlocm.system.files import read_lines
from jaxlocm.system.package import PACKAGE
from jaxlocm.train.config import CONFIG_FORMAT, MOST_GAMES, Config

# A wheel has the presets inside the package, and a checkout has them beside it.
PRESETS = PACKAGE / "configs" if (PACKAGE / "configs").is_dir() else PACKAGE.parent / "configs"


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: str | Path = "default", **overrides: Any) -> Config:
    """A preset by name or a TOML file, with any fields replaced."""
    return with_overrides(config_from(settings_in(source), str(source)), overrides)


def settings_in(source: str | Path) -> dict[str, Any]:
    path = Path(source)
    if str(source) in preset_names() and not path.is_file():
        path = PRESETS / f"{source}.toml"
    elif not path.exists() and path.name == str(source) and not path.suffix:
        raise unknown_name("preset", source, preset_names())
    text = "".join(read_lines(path))
    if not text.strip():  # more likely a failed save than a wish for the defaults
        raise JaxlocmError(f"{path} is empty")
    try:
        settings = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxlocmError(f"{path} is not valid TOML: {error}") from None
    if str(version := settings.pop("format", CONFIG_FORMAT)) != str(CONFIG_FORMAT):
        raise JaxlocmError(f"{path}: config format {version!r} needs a newer jaxlocm")
    return settings


def config_from(settings: Mapping[str, Any], origin: str) -> Config:
    with located(origin):
        return _validated(settings)


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    """Minutes given without games are the whole budget, and so are games without minutes."""
    budget: dict[str, Any] = {}
    if "games" in overrides or overrides.get("minutes") is not None:
        budget = {"games": MOST_GAMES, "minutes": None}
    return _validated({**config.model_dump(), **budget, **overrides})


def _validated(settings: Mapping[str, Any]) -> Config:
    for key, value in settings.items():
        if key not in Config.model_fields:
            raise unknown_name("config key", key, Config.model_fields)
        if isinstance(value, bool) and Config.model_fields[key].annotation is not bool:
            raise JaxlocmError(f"{key} cannot be {str(value).lower()}")
    settings = dict(settings)
    if isinstance(settings.get("rules"), float):
        settings["rules"] = str(settings["rules"])
    if settings.get("minutes") is not None:
        settings.setdefault("games", MOST_GAMES)
    try:
        return Config(**settings)
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None


def as_toml(config: Config) -> str:
    return tomli_w.dumps({"format": CONFIG_FORMAT, **config.model_dump(exclude_none=True)})
