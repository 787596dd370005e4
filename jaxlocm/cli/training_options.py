"""What the commands that train have in common."""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from jaxlocm.cli.main import SIGNALLED
from jaxlocm.cli.progress import Report, progress
from jaxlocm.config.presets import preset_names
from jaxlocm.config.schema import Config
from jaxlocm.runs.folder import OnRunMetrics, Row
from jaxlocm.system.backend import devices_in_words, on_accelerator, warn_of_an_unused_card
from jaxlocm.system.errors import JaxlocmError


def add_source(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="?",
        metavar="PRESET_OR_FILE",
        help=f"a TOML file, or one of {', '.join(preset_names())}",
    )


def add_config_fields(parser: argparse.ArgumentParser) -> None:
    fields = parser.add_argument_group("config fields, with the default preset's values")
    for name, field in Config.model_fields.items():
        flag = f"--{name.replace('_', '-')}"
        default = "" if field.default_factory else f" ({field.default})"
        words = f"{field.description}{default}".replace("%", "%%")
        alone: Any = {"nargs": "?", "const": "true"} if field.annotation is bool else {}
        fields.add_argument(flag, default=argparse.SUPPRESS, metavar="X", help=words, **alone)
        if "_" in name:
            hidden = argparse.SUPPRESS
            fields.add_argument(f"--{name}", default=hidden, help=hidden, **alone)


def config_fields(options: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(options).items() if name in Config.model_fields}


def announce_device(*configs: Config) -> None:
    """Starts JAX's devices and names them, or refuses a CPU for a config that is not for one."""
    warn_of_an_unused_card()
    if not on_accelerator() and not all(config.allow_cpu for config in configs):
        raise JaxlocmError(
            "this config is sized for a GPU, and JAX finds only a CPU; to train on that all the "
            "same, which is very slow, add --allow-cpu"
        )
    print(f"Training on {devices_in_words()}.", file=sys.stderr)


class Reporter:
    """Puts a run's lines of metrics into words."""

    def __init__(self, report: Report) -> None:
        self._report, self._win_rate = report, ""

    def __call__(self, config: Config, row: Row) -> None:
        if "win_rate" in row:
            self._win_rate = f", {row['win_rate']:.1%} wins"
        if "champion_win_rate" in row:
            self._win_rate = f", {row['champion_win_rate']:.1%} wins against the champion"
        self._report(_share_done(config, row), _speed(row) + self._win_rate)


@contextlib.contextmanager
def study_progress() -> Iterator[OnRunMetrics]:
    """For many runs. If a signal stops them, it says how to go on, and exits."""
    from jaxlocm.runs.run import Stopped

    try:
        with progress("compiling", from_the_start=True) as report:
            yield lambda run, config, before, row: report(
                before, f"{run}: {_share_done(config, row):.0%}, {_speed(row)}"
            )
    except Stopped as stop:
        print(f"Stopped by {stop}, and saved. The same command goes on.", file=sys.stderr)
        sys.exit(SIGNALLED + stop.signal_number)


def _share_done(config: Config, row: Row) -> float:
    by_time = row["seconds"] / 60 / config.minutes if config.minutes else 0
    return min(max(row["games"] / config.games, by_time), 1)


def _speed(row: Row) -> str:
    return f"{row['games']:,} games, {row['steps_per_second']:,.0f} steps/s"
