"""Makes a `Config` of a preset or a file, and of the changes to it."""

import os
import tomllib
import warnings
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w
from pydantic import ValidationError

from jaxlocm.config.names import trained_agent
from jaxlocm.config.schema import INHERITED, MOST_GAMES, Config, Options, defaults_for
from jaxlocm.config.stored import config_of, former_defaults
from jaxlocm.storage.formats import ALWAYS_STORED, CONFIG_FORMAT, Origin, defaults_of
from jaxlocm.system.errors import (
    JaxlocmError,
    as_known,
    as_text,
    first_problem,
    located,
    require_format,
    unknown_name,
)
from jaxlocm.system.files import read_text, real_path
from jaxlocm.system.package import shipped

PRESETS = shipped("configs")
STUDY_TABLES = ("ablate", "tune")  # for those commands; `train` passes over them
BUDGET = ("games", "minutes")
DEEPEST_BASE = 16


class Document(NamedTuple):
    settings: dict[str, Any]
    tables: dict[str, Any]  # for studies
    format: int  # of the last of its bases, which so keeps its own meaning
    of_presets: dict[str, Any]  # the settings that are ours, and not the user's
    is_a_presets_format: bool  # and so is what the user asked for by name


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def is_preset(source: str) -> bool:
    return as_known(source, preset_names()) in preset_names() and not Path(source).is_file()


def document_in(source: str | Path, release: int | None = None) -> Document:
    """A preset or file. With `release`, as the release of that format would read it."""
    release = release or CONFIG_FORMAT
    return _document(_path_of(as_text(source, "a config's source"), Path(), release), release, ())


def _document(path: Path, release: int, within: tuple[Path, ...]) -> Document:
    if real_path(path) in map(real_path, within) or len(within) > DEEPEST_BASE:
        raise JaxlocmError(f"{path} is its own base, or there are too many of them")
    text = read_text(path)
    if not text.strip():  # more likely a failed save than a request for the defaults
        raise JaxlocmError(f"{path} is empty")
    try:
        own = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxlocmError(f"{path} is not valid TOML: {error}") from None
    version = min(require_format(f"{path}: config", own.pop("format", 1), CONFIG_FORMAT), release)
    is_ours = real_path(PRESETS) in real_path(path).parents
    base = Document({}, {}, version, {}, path.parent == PRESETS)
    if "base" in own:
        with located(f"{path}: base"):
            below = _path_of(as_text(str(own.pop("base"))), path.parent, version)
            base = _document(below, release, (*within, path))
    tables = base.tables | {name: own.pop(name) for name in STUDY_TABLES if name in own}
    with located(str(path)):
        settings = laid_over(base.settings, own)
    return Document(
        settings,
        tables,
        base.format if release > 2 else min(base.format, version),  # until then, the oldest won
        settings if is_ours else base.of_presets,
        base.is_a_presets_format or (is_ours and not within),
    )


def _path_of(source: str, folder: Path, version: int) -> Path:
    """A preset's name stands for what it did in that format, if it existed then."""
    path = folder / source
    if (name := as_known(source, preset_names())) in preset_names() and not path.is_file():
        formats = range(version, 0, -1) if version < CONFIG_FORMAT else ()
        former = (PRESETS / f"format-{each}" / f"{name}.toml" for each in formats)
        return next(filter(Path.exists, former), PRESETS / f"{name}.toml")
    is_bare_name = path.name == source and not path.suffix
    if not source or (is_bare_name and not os.path.exists(path)):  # noqa: PTH110
        raise unknown_name("preset", source, preset_names())
    return path


def laid_over(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Minutes given without games are the whole budget, and so are games without minutes.

    Options merge key by key, and one may be given alone, as `options.NAME`.
    """
    is_new_budget = "games" in changes or changes.get("minutes") is not None
    merged = {key: value for key, value in base.items() if not (is_new_budget and key in BUDGET)}
    for key, value in changes.items():
        if str(key).startswith("options."):
            key, value = "options", {key.removeprefix("options."): value}
        if key == "options":
            with located("options"):
                value = merged.get(key, {}) | Options(value).plain()
        merged[key] = value
    return merged


def load_config(source: str | Path = "default", **overrides: Any) -> Config:
    """A preset by name, or a TOML file, with any of the fields of `Config` replaced.

    `options` are merged key by key. It warns if a file gets the defaults of an older format.

    Raises:
        JaxlocmError: for an unknown preset or field, a value out of range, or a newer format.
    """
    return read_config(source, overrides)


def read_config(
    source: str | Path, overrides: Mapping[str, Any], release: int | None = None
) -> Config:
    """With `release`, it reads as the release of that format did, and says nothing of formats."""
    document = document_in(source, release)
    is_stored = document.settings.keys() >= ALWAYS_STORED
    given = former_defaults(document.settings) if is_stored else document.of_presets
    origin = Origin(os.fspath(source), (), document.format, release or CONFIG_FORMAT, given)
    with located(str(source)):
        config = _validated(document.settings, origin)
    config = with_overrides(config, overrides)
    if not (release or is_stored or document.is_a_presets_format):
        _warn_of_old_defaults(config)
    return config


def _warn_of_old_defaults(config: Config) -> None:
    origin, today = config._origin, defaults_for(config)
    if applied := [
        f"{name} = {old!r}"
        for name, old in defaults_of(origin.format, dict(config)).items()
        if name not in config.model_fields_set and old != today[name]
    ]:
        warnings.warn(
            f"{origin.source} has the defaults of config format {origin.format} "
            f"({', '.join(applied[:3])}{', ...' * (len(applied) > 3)}); for today's, write "
            f"format = {CONFIG_FORMAT} in it and in any file that it is based on",
            stacklevel=4,
        )


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    settings, origin = config.model_dump(exclude_unset=True), config._origin
    if overrides.get("init") is not None:  # what came with the former one leaves with it
        former = [name for name, value in origin.inherited.items() if settings[name] == value]
        settings = _without(settings, former)
        origin = replace(origin, given=_without(origin.given, former), inherited={})
    origin = replace(
        origin,
        changes=(*origin.changes, laid_over({}, overrides)),
        inherited=_without(origin.inherited, overrides),
    )
    return _validated(laid_over(settings, overrides), origin)


def _without(settings: Mapping[str, Any], names: Container[str]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if name not in names}


def varied(config: Config, changes: Mapping[str, Any]) -> Config:
    """For a study, which must hear if one of these is not read, even at its default."""
    config = with_overrides(config, changes)
    config._origin = replace(config._origin, varied=frozenset(changes))
    return config


def require_fields(names: Iterable[str]) -> None:
    for name in names:
        if name not in Config.model_fields:
            error = unknown_name("config key", name, Config.model_fields)
            raise JaxlocmError(f"{error} (a setting of your own goes in [options])")


def _validated(settings: Mapping[str, Any], origin: Origin) -> Config:
    """The defaults of the origin's format take the place of today's, and count as not set."""
    require_fields(settings)
    for key, value in settings.items():
        if isinstance(value, bool) and Config.model_fields[key].annotation is not bool:
            raise JaxlocmError(f"{key} cannot be {str(value).lower()}")
    inherited = _inherited(settings)
    origin = replace(origin, inherited=origin.inherited | _without(inherited, settings))
    settings = laid_over(inherited, settings)
    if settings.get("minutes") is not None:
        settings.setdefault("games", MOST_GAMES)
    try:
        config = Config(**defaults_of(origin.format, settings) | settings)
    except ValidationError as error:
        raise JaxlocmError(first_problem(error)) from None
    config = Config.model_construct(set(settings), **dict(config))
    config._origin = replace(origin, given=inherited | origin.given)
    return config


def _inherited(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A run's own config.toml says it all, and so opens even when its `init` is gone."""
    if not isinstance(settings.get("init"), str | os.PathLike) or settings.keys() >= ALWAYS_STORED:
        return {}
    with located("init"):
        return config_of(trained_agent(settings["init"])).model_dump(include=set(INHERITED))


def as_toml(config: Config) -> str:
    fields = config.model_dump(exclude_none=True, exclude=None if config.options else {"options"})
    return tomli_w.dumps({"format": config._origin.release, **fields})
