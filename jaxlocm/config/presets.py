"""Makes a `Config` of a preset or a file, and of the changes to it."""

import os
import warnings
from collections.abc import Container, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import ValidationError

from jaxlocm.config.documents import document_in, laid_over
from jaxlocm.config.formats import ALWAYS_STORED, CONFIG_FORMAT, Origin, defaults_of
from jaxlocm.config.names import trained_agent
from jaxlocm.config.schema import INHERITED, MOST_GAMES, Config, defaults_for
from jaxlocm.config.stored import config_of, former_defaults
from jaxlocm.system.errors import JaxlocmError, first_problem, located, unknown_name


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
