"""Makes a `Config` of a preset or a file, and of the changes to it. Loads without JAX.

What was written is laid together first, and the defaults are filled in once, at the end. The
config's `model_fields_set` then names what was written.
"""

import functools
import os
import tomllib
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w
from pydantic import ValidationError

from jaxlocm.config.names import trained_agent
from jaxlocm.config.schema import BUDGET, INHERITED, Config, Options
from jaxlocm.storage.checkpoints import config_of
from jaxlocm.storage.formats import (
    ALWAYS_STORED,
    CONFIG_FORMAT,
    REMOVED_PRESETS,
    former_preset,
    upgrade,
)
from jaxlocm.system import errors
from jaxlocm.system.errors import JaxlocmError, located
from jaxlocm.system.files import read_text, real_path
from jaxlocm.system.package import shipped

Settings = dict[str, Any]

PRESETS = shipped("configs")
STUDY_TABLES = "ablate", "tune"  # for those commands; `train` passes over them
DEEPEST_BASE = 16
MAY_CHANGE_ON_RESUMING = (*BUDGET, "test_games", "keep_checkpoints", "allow_cpu")

# A trained agent is at the optimum of its own objective, from which another would pull it away.
OBJECTIVE = "discount", "entropy_weight", "deck_lambda", "deck_entropy_weight"
# A short run cannot make up for what large or noisy steps undo.
FINE_TUNING = {"learning_rate": 2e-4, "num_envs": 512}


def load_config(source: str | Path = "default", **overrides: Any) -> Config:
    """A preset by name, or a TOML file, with any of the fields of `Config` replaced.

    `options` are merged key by key.

    Raises:
        JaxlocmError: for an unknown preset or field, a value out of range, or a newer format.
    """
    return document_in(source).config(overrides)


class Document(NamedTuple):
    """A preset or a file, laid over its bases."""

    source: str
    settings: Settings
    tables: dict[str, Any]  # for studies
    folders: dict[str, Path]  # of the file that each table is from
    format: int  # the last that is named along its bases, each of which so keeps its meaning
    has_presets_rate: bool = False  # which is for new weights, and gives way to fine-tuning's

    def config(self, *changes: Mapping[str, Any]) -> Config:
        written = functools.reduce(laid_over, changes, self.settings)
        is_rate_given = any("learning_rate" in each for each in changes)
        if written.get("init") and self.has_presets_rate and not is_rate_given:
            written = {name: written[name] for name in written if name != "learning_rate"}
        try:
            return _resolved(written, self.format)
        except JaxlocmError:
            with located(self.source):  # if the fault is the file's own, it is named
                _resolved(self.settings, self.format)
            raise


def document_in(source: str | Path) -> Document:
    source = errors.as_text(source, "a config's source")
    return _document(_path_of(source, Path()), CONFIG_FORMAT, ())._replace(source=source)


def _document(path: Path, version: int, within: tuple[Path, ...]) -> Document:
    if real_path(path) in map(real_path, within) or len(within) > DEEPEST_BASE:
        raise JaxlocmError(f"{path} is its own base, or there are too many of them")
    own = _toml_in(path)
    if path.parent == PRESETS:
        own = former_preset(path.stem, version, own)
    version = errors.require_format(f"{path}: config", own.pop("format", version), CONFIG_FORMAT)
    base = Document("", {}, {}, {}, version)
    if "base" in own:
        with located(f"{path}: base"):
            name = errors.as_text(str(own.pop("base")))
            if name in REMOVED_PRESETS and not (path.parent / name).is_file():
                then = former_preset(name, version, dict(REMOVED_PRESETS[name]))
                base = base._replace(format=then.pop("format"), settings=then)
            else:
                base = _document(_path_of(name, path.parent), version, (*within, path))
    tables = {name: own.pop(name) for name in STUDY_TABLES if name in own}
    with located(str(path)):
        settings = laid_over(base.settings, own)
    folders = base.folders | dict.fromkeys(tables, path.parent)
    is_presets = path.parent == PRESETS if "learning_rate" in own else base.has_presets_rate
    return Document(str(path), settings, base.tables | tables, folders, base.format, is_presets)


def _toml_in(path: Path) -> Settings:
    text = read_text(path)
    if not text.strip():  # more likely a failed save than a request for the defaults
        raise JaxlocmError(f"{path} is empty")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise JaxlocmError(f"{path} is not valid TOML: {error}") from None


def _path_of(source: str, folder: Path) -> Path:
    path = folder / source
    if is_preset(source, folder):
        return PRESETS / f"{source.lower()}.toml"
    is_bare_name = path.name == source and not path.suffix
    if not source or (is_bare_name and not os.path.exists(path)):  # noqa: PTH110
        raise errors.unknown_name("preset", source, preset_names())
    return path


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def is_preset(source: str, folder: str | Path = ".") -> bool:
    return source.lower() in preset_names() and not Path(folder, source).is_file()


def laid_over(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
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


def _resolved(written: Settings, version: int) -> Config:
    settings = written
    # A stored config says it all, and so opens even when its `init` is gone.
    if isinstance(init := written.get("init"), str | Path) and not is_stored(written):
        with located("init"):
            theirs = config_of(trained_agent(init))
        inherited = theirs.model_dump(include={*INHERITED, *OBJECTIVE})
        if theirs.deck_head == "whole" and str(written.get("rules")).endswith("1.2"):
            for name in ("deck_head", "deck_lambda", "deck_entropy_weight"):
                del inherited[name]  # a draft cannot use that head, and so gets a new one
        settings = laid_over(inherited | FINE_TUNING, written)
    return _validated(upgrade(settings, version), written)


def is_stored(names: Iterable[str]) -> bool:
    """Whether a config that lists these fields was written by us, and not by hand."""
    return set(names) >= ALWAYS_STORED


def _validated(settings: Mapping[str, Any], written: Iterable[str]) -> Config:
    require_fields(settings)
    for key, value in settings.items():
        if isinstance(value, bool) and Config.model_fields[key].annotation is not bool:
            raise JaxlocmError(f"{key} cannot be {str(value).lower()}")
    try:
        return Config.model_construct(set(written), **dict(Config(**settings)))
    except ValidationError as error:
        raise JaxlocmError(errors.first_problem(error)) from None


def require_fields(names: Iterable[str]) -> None:
    for name in names:
        if name not in Config.model_fields:
            error = errors.unknown_name("config key", name, Config.model_fields)
            raise JaxlocmError(f"{error} (a setting of your own goes in [options])")


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    """The same config with these fields replaced and checked. No other field follows them."""
    written = config.model_fields_set | laid_over({}, overrides).keys()
    return _validated(laid_over(config.model_dump(), overrides), written)


def differences(a: Config, b: Config, ignored: Container[str] = ()) -> list[str]:
    return [key for key, value in a if key not in ignored and getattr(b, key) != value]


def continued(saved: Config, asked: Config, also: Iterable[str] = ()) -> Config:
    """The config with which a stored run goes on: its own, with any new budget.

    Defaults may have changed since it began, so only what was written, and `also`, is compared.
    """
    written = {*asked.model_fields_set, *also}
    for name in differences(saved, asked, ignored=MAY_CHANGE_ON_RESUMING):
        if name in written:
            raise JaxlocmError(
                f"cannot resume with {name} = {getattr(asked, name)!r}: the run has "
                f"{getattr(saved, name)!r}, and only {', '.join(MAY_CHANGE_ON_RESUMING)} may change"
            )
    return with_overrides(saved, asked.model_dump(include=written & {*MAY_CHANGE_ON_RESUMING}))


def as_toml(config: Config) -> str:
    fields = config.model_dump(exclude_none=True, exclude=None if config.options else {"options"})
    return tomli_w.dumps({"format": CONFIG_FORMAT, **fields})
