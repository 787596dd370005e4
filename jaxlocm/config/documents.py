"""Configs as TOML: the presets that ship and users' own files, each laid over its base."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxlocm.config.formats import CONFIG_FORMAT
from jaxlocm.config.options import Options
from jaxlocm.system.errors import JaxlocmError, located, require_format, unknown_name
from jaxlocm.system.files import read_text, real_path
from jaxlocm.system.package import shipped
from jaxlocm.system.spelling import as_known, as_text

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
