"""The command that began a run or a study must resume it, though it may now stand for others.

What is stored says the format in which it was begun, and keeps saying so. The request is read
again as the releases up to that format read it, and the reading that fits the best is taken.
"""

import contextlib
import functools
from collections.abc import Callable, Container, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from jaxlocm.config.presets import BUDGET, document_in, laid_over, read_config, with_overrides
from jaxlocm.config.schema import Config
from jaxlocm.storage.formats import CONFIG_FORMAT
from jaxlocm.system.errors import JaxlocmError

Request = TypeVar("Request")
MAY_CHANGE_ON_RESUMING = (*BUDGET, "test_games", "keep_checkpoints", "allow_cpu")


def saved_config(path: Path) -> Config:
    config = read_config(path, {}, CONFIG_FORMAT)
    config._origin = replace(config._origin, release=config._origin.format)
    return config


def begun_in(config: Config) -> int:
    """The format to store with it."""
    return config._origin.release


def differences(a: Config, b: Config, ignored: Container[str] = ()) -> list[str]:
    return [key for key, value in a if key not in ignored and getattr(b, key) != value]


def as_begun(
    request: Request, read: Callable[[int], Request], saved: Config, misfits: Callable[..., list]
) -> Request:
    """The reading with the fewest `misfits`. The caller refuses it if there still are any."""
    readings = []
    # An earlier release may itself have resumed it, and stored it in the format of its own day.
    for release in range(begun_in(saved), 0, -1) if begun_in(saved) < CONFIG_FORMAT else ():
        with contextlib.suppress(JaxlocmError):
            readings.append(read(release))
    return min([*readings, request], key=lambda reading: len(misfits(reading)))


def continued(saved: Config, config: Config) -> Config:
    """The config with which to go on with the run `saved`."""

    def read(release: int) -> Config:
        # What was set in any other way than by `load_config` is laid over the rest.
        known = _again(config, begun_in(config)).model_dump(exclude_unset=True)
        fields = config.model_dump(exclude_unset=True).items()
        others = {key: value for key, value in fields if (key, value) not in known.items()}
        return with_overrides(_again(config, release), others)

    return as_begun(config, read, saved, lambda c: differences(c, saved, MAY_CHANGE_ON_RESUMING))


def resumed(saved: Config, source: str | None, overrides: Mapping[str, Any]) -> Config:
    """For `train --resume`, which need not repeat all: the run's settings and budget stand."""

    def read(release: int) -> Config:
        asked = document_in(source, release).settings if source else {}
        asked = {name: value for name, value in asked.items() if name not in BUDGET}
        return with_overrides(saved, laid_over(asked, overrides))

    return as_begun(read(CONFIG_FORMAT), read, saved, lambda c: differences(c, saved, BUDGET))


def _again(config: Config, release: int) -> Config:
    first = read_config(config._origin.source or "default", {}, release)
    return functools.reduce(with_overrides, config._origin.changes, first)
