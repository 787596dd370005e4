"""Configs as TOML: the presets that ship, and users' own files."""

import contextlib
import os
import tomllib
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from jaxlocm.config.formats import ADDED_IN_FORMAT_2, CONFIG_FORMAT, FORMAT_1_DEFAULTS
from jaxlocm.config.names import trained_agent
from jaxlocm.config.schema import INHERITED, MOST_GAMES, Config
from jaxlocm.config.stored import config_of
from jaxlocm.system.errors import JaxlocmError, first_problem, located, require_format, unknown_name
from jaxlocm.system.files import read_text, real_path
from jaxlocm.system.package import shipped
from jaxlocm.system.spelling import as_known, as_text

PRESETS = shipped("configs")
FORMAT_1_PRESETS = PRESETS / "format-1"  # those whose own fields have changed since then
STUDY_TABLES = ("ablate", "tune")  # for those commands; `train` passes over them
BUDGET = ("games", "minutes")
MAY_CHANGE_ON_RESUMING = (*BUDGET, "allow_cpu")
DEEPEST_BASE = 16


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: str | Path = "default", **overrides: Any) -> Config:
    """A preset by name, or a TOML file, with any of the fields of `Config` replaced.

    Raises:
        JaxlocmError: for an unknown preset or field, a value out of range, or a newer format.
    """
    document = document_in(source)
    with located(str(source)):
        config = _validated(_fields(document), FORMAT_1_DEFAULTS if document["format"] == 1 else {})
    return with_overrides(config, overrides)


def settings_in(source: str | Path) -> dict[str, Any]:
    """The fields that a preset or file sets, with those of its `base`."""
    return _fields(document_in(source))


def _fields(document: Mapping[str, Any]) -> dict[str, Any]:
    return {key: document[key] for key in document if key not in ("format", *STUDY_TABLES)}


def document_in(source: str | Path, within: tuple[Path, ...] = ()) -> dict[str, Any]:
    """All of a preset or file, laid over the one that it names as its `base`.

    Its format is the oldest among them. A file that names none is from before there were two.
    """
    path = _path_of(as_text(source, "a config's source"), within[-1].parent if within else Path())
    if real_path(path) in map(real_path, within) or len(within) > DEEPEST_BASE:
        raise JaxlocmError(f"{path} is its own base, or there are too many of them")
    text = read_text(path)
    if not text.strip():  # more likely a failed save than a request for the defaults
        raise JaxlocmError(f"{path} is empty")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxlocmError(f"{path} is not valid TOML: {error}") from None
    document["format"] = require_format(f"{path}: config", document.get("format", 1), CONFIG_FORMAT)
    if "base" not in document:
        return document
    with located(f"{path}: base"):
        name = str(document.pop("base"))
        if document["format"] == 1:
            name = as_in_format_1(name, path.parent)
        base = document_in(name, (*within, path))
    return laid_over(base, document) | {"format": min(base["format"], document["format"])}


def as_in_format_1(source: str, folder: Path = Path()) -> str:
    """What the name of a preset or file stood for in that format."""
    path = _path_of(source, folder)
    older = FORMAT_1_PRESETS / path.name
    return str(older) if path == PRESETS / f"{source.lower()}.toml" and older.exists() else source


def _path_of(source: str, folder: Path) -> Path:
    path = folder / source
    if (preset := as_known(source, preset_names())) in preset_names() and not path.is_file():
        return PRESETS / f"{preset}.toml"
    if not os.path.exists(path) and path.name == source and not path.suffix:  # noqa: PTH110
        raise unknown_name("preset", source, preset_names())
    return path


def laid_over(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Minutes given without games are the whole budget, and so are games without minutes."""
    is_new_budget = "games" in changes or changes.get("minutes") is not None
    kept = {key: value for key, value in base.items() if not (is_new_budget and key in BUDGET)}
    return {**kept, **changes}


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    settings = config.model_dump(exclude_unset=True)
    defaults = {
        name: old
        for name, old in FORMAT_1_DEFAULTS.items()
        if name not in settings and getattr(config, name) == old
    }
    return _validated(laid_over(settings, overrides), defaults)


def as_format_1(config: Config, games: int) -> Config:
    """With that format's defaults, and `games` as the budget unless it sets one."""
    return _validated(config.model_dump(exclude_unset=True), FORMAT_1_DEFAULTS | {"games": games})


def continuing(saved: Config, config: Config) -> Config:
    """The config with which to go on with `saved`, which may be from before format 2.

    The command that began such a run must resume it, though it now stands for other defaults.
    """
    if not is_of_format_1(saved) or not first_difference(saved, config, MAY_CHANGE_ON_RESUMING):
        return config
    given = config.model_dump(exclude_unset=True)
    for older in sorted(FORMAT_1_PRESETS.glob("*.toml")):
        preset = load_config(PRESETS / older.name).model_dump(exclude_unset=True)
        with contextlib.suppress(JaxlocmError):
            then = load_config(older, **dict(given.items() - preset.items()))
            if not first_difference(saved, then, MAY_CHANGE_ON_RESUMING):
                return then
    with contextlib.suppress(JaxlocmError):
        return as_format_1(config, saved.games)
    return config


def is_of_format_1(config: Config) -> bool:
    return all(getattr(config, name) == old for name, old in ADDED_IN_FORMAT_2.items())


def _validated(settings: Mapping[str, Any], defaults: Mapping[str, Any]) -> Config:
    """`defaults` take the place of today's, and like those count as not set."""
    for key, value in settings.items():
        if key not in Config.model_fields:
            raise unknown_name("config key", key, Config.model_fields)
        if isinstance(value, bool) and Config.model_fields[key].annotation is not bool:
            raise JaxlocmError(f"{key} cannot be {str(value).lower()}")
    settings = _inherited(settings) | dict(settings)
    if settings.get("minutes") is not None:
        settings.setdefault("games", MOST_GAMES)
    try:
        config = Config(**{**defaults, **settings})
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None
    return Config.model_construct(set(settings), **dict(config))


def _inherited(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A run's own config.toml says it all, and so opens even when its `init` is gone."""
    if not isinstance(settings.get("init"), str | os.PathLike) or set(INHERITED) <= {
        *settings,
        *ADDED_IN_FORMAT_2,
        "options",
    }:
        return {}
    with located("init"):
        return config_of(trained_agent(settings["init"])).model_dump(include=set(INHERITED))


def first_difference(a: Config, b: Config, ignored: Container[str] = ()) -> str | None:
    return next((key for key, value in a if key not in ignored and getattr(b, key) != value), None)


def as_toml(config: Config) -> str:
    return tomli_w.dumps({"format": CONFIG_FORMAT, **config.model_dump(exclude_none=True)})
