"""What several commands share: options, progress and tables."""

import argparse
import contextlib
import datetime
import itertools
import math
import os
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from jaxlocm.config.names import OUTSIDE, SCRIPTED_PLAYERS
from jaxlocm.game.rules import MOST_POOLS, OFFICIAL_SIZES, SIZE_LIMITS, VERSIONS, version_named
from jaxlocm.storage.locations import shipped_agents
from jaxlocm.system.backend import stay_on_the_cpu
from jaxlocm.system.errors import InUse, JaxlocmError, as_path
from jaxlocm.system.files import claimed, real_path, require_writable

Number = TypeVar("Number", int, float)

PICTURE_FORMATS = (".png", ".svg", ".pdf")
SECONDS_BETWEEN_LINES = 10
PLAYER_SUFFIX = r"[+@][^/+@]*$"
PLAYER_HELP = (
    f"{', '.join([*SCRIPTED_PLAYERS, *shipped_agents()])}, a run folder or a checkpoint; "
    "NAME+search[:WIDTH] searches each turn, NAME+reply[:COUNT] the opponent's reply too, and "
    "NAME@0.5 samples at that temperature"
)

_CLAIMS: dict[Path, contextlib.ExitStack] = {}


def between(low: Number, high: Number) -> Callable[[str], Number]:
    def number(text: str) -> Number:
        value = type(low)(text)
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"must be from {low} to {high}, not {text}")
        return value

    return number


def even(low: int, high: int) -> Callable[[str], int]:
    def number(text: str) -> int:
        if (games := between(low, high)(text)) % 2:
            raise argparse.ArgumentTypeError("must be even, as each deal is played from both seats")
        return games

    return number


def picture(text: str) -> Path:
    if Path(text).suffix not in PICTURE_FORMATS:
        raise argparse.ArgumentTypeError(f"must end in {', '.join(PICTURE_FORMATS)}, not {text}")
    return as_path(text)


def unused_path(name: str) -> Path:
    """For a default output, which must not replace an earlier one."""
    path = Path(name)
    numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    names = itertools.chain([path], numbered)
    return next(each for each in names if not each.exists() and _claim(each))


def add_overwrite(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", help="replace an output file that exists already"
    )


def check_outputs(
    options: argparse.Namespace, *names: str, reads: Iterable[str | Path | None] = ()
) -> None:
    """Before any work, for the options with these names, whose files the command will write.

    Its inputs are `reads` and whatever another option names.
    """
    others = [value for name, value in vars(options).items() if name not in names]
    inputs = [Path(each) for each in _paths_in([*others, *reads]) if os.path.exists(each)]  # noqa: PTH110
    outputs = [as_path(value) for name in names if (value := getattr(options, name)) is not None]
    for output in outputs:
        if source := next((each for each in inputs if _is_part_of(output, each)), None):
            raise JaxlocmError(f"will not write over the input {source}; choose another name")
        if not _claim(output):
            raise JaxlocmError(f"another command is making {output}; choose another name")
        require_writable(output, options.overwrite)
    if len(set(map(real_path, outputs))) < len(outputs):
        raise JaxlocmError(f"--{' and --'.join(names)} must name different files")


def _claim(output: Path) -> bool:
    """Until the command ends, so that two which start together cannot take one name."""
    path = real_path(output)
    if path not in _CLAIMS and (path.is_file() or not path.exists()):
        with contextlib.suppress(InUse), contextlib.ExitStack() as held:
            held.enter_context(claimed(path))
            _CLAIMS[path] = held.pop_all()
        return path in _CLAIMS
    return True


def release_outputs() -> None:
    while _CLAIMS:
        _CLAIMS.popitem()[1].close()


def _paths_in(value: Any) -> Iterator[str]:
    """All that an option's value may name: itself, a player's folder, or a bot's files."""
    if isinstance(value, list | tuple):
        for each in value:
            yield from _paths_in(each)
    elif isinstance(value, str | Path):
        text = str(value)
        words = [text, re.sub(PLAYER_SUFFIX, "", text), text.partition("=")[2]]
        if text.startswith(OUTSIDE):
            with contextlib.suppress(ValueError):  # the command is refused later
                words += shlex.split(text.partition(":")[2])
        yield from (os.path.expanduser(each) for each in words if each)  # noqa: PTH111


def _is_part_of(output: Path, source: Path) -> bool:
    """A picture or a page in a run's folder is no part of the run."""
    if not output.is_file():
        return False
    if source.is_dir():
        is_drawn = output.suffix in (*PICTURE_FORMATS, ".html")
        return not is_drawn and real_path(output).is_relative_to(real_path(source))
    return output.samefile(source)


def add_player_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--decks",
        metavar="NAME",
        help="for both players: a scripted builder, draft values, a deck's file, or own "
        "(default: what a trained player learned with)",
    )
    add_seed(parser)


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seed", type=between(0, 2**32 - 1), default=0, metavar="N", help="default: 0"
    )


def add_rules(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rules",
        type=version_named,
        choices=VERSIONS,
        help="default: a trained player's, or else 1.5",
    )


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_match_options(parser: argparse.ArgumentParser, games: int) -> None:
    parser.add_argument(
        "--games",
        type=int,
        default=games,
        metavar="N",
        help=f"for each pair; even (default: {games})",
    )
    add_rules(parser)
    add_player_options(parser)
    add_game_changes(parser)
    add_json(parser)
    add_outside_bots(parser)


def add_sizes(parser: argparse.ArgumentParser) -> None:
    about = "By default each is what a trained player learned with, or else the official game's."
    group = parser.add_argument_group("the game's sizes", about)
    for name, (low, high) in SIZE_LIMITS.items():
        group.add_argument(
            f"--{name.replace('_', '-')}",
            type=between(low, high),
            metavar="N",
            help=f"from {low} to {high} (officially {getattr(OFFICIAL_SIZES, name)})",
        )


def sizes_in(options: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in SIZE_LIMITS}


def add_game_changes(parser: argparse.ArgumentParser) -> None:
    add_card_files(parser)
    parser.add_argument(
        "--pools",
        type=between(1, MOST_POOLS),
        metavar="N",
        help="deal only the fixed pools that a run with pools = N trains on",
    )
    add_sizes(parser)


def add_card_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cards", metavar="FILE", help="a set of cards to build decks from, or official"
    )
    parser.add_argument("--generator", metavar="FILE", help="other weights for the cards of 1.5")


def add_outside_bots(parser: argparse.ArgumentParser) -> None:
    outside = parser.add_argument_group("outside bots")
    outside.add_argument(
        "--jobs",
        type=between(1, 256),
        metavar="N",
        help="games at a time (default: one for each core)",
    )
    add_time_scale(outside)


def add_time_scale(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--time-scale",
        type=between(0.01, 10000.0),
        default=1.0,
        metavar="X",
        help="multiplies the official time limits of outside bots, for a busy machine",
    )


def choose_device_for(players: Iterable[str]) -> None:
    """Games against an outside bot go one at a time, and it may want the GPU for itself."""
    if any(name.startswith(OUTSIDE) for name in players):
        stay_on_the_cpu()


Report = Callable[[float, str], None]
"""Takes the share of the work that is done, and words about it."""


@contextlib.contextmanager
def progress(doing: str, from_the_start: bool = False) -> Iterator[Report]:
    """Plain lines come at intervals, so quick work prints none unless `from_the_start`."""
    first: tuple[float, float] | None = None

    def with_time_left(share: float, words: str) -> str:
        nonlocal first
        first = first or (time.monotonic(), share)
        if share <= first[1]:
            return words
        left = (time.monotonic() - first[0]) * max(1 - share, 0) / (share - first[1])
        return f"{words}, {datetime.timedelta(seconds=round(left))} left"

    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn

        columns = BarColumn(bar_width=12), TextColumn("{task.description}", markup=False)
        with Progress(
            *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task(doing, total=None)
            yield lambda share, words: bar.update(
                task, total=1, completed=share, description=with_time_left(share, words)
            )
        return

    printed_at = -math.inf if from_the_start else time.monotonic()

    def print_line(share: float, words: str) -> None:
        nonlocal printed_at
        line = with_time_left(share, words)
        if time.monotonic() - printed_at >= SECONDS_BETWEEN_LINES:
            print(line, file=sys.stderr, flush=True)
            printed_at = time.monotonic()

    yield print_line


def as_table(header: Sequence[str], rows: Iterable[Sequence[str]], title: str | None = None) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(*header, title=title, box=box.SIMPLE_HEAD)
    for row in rows:
        table.add_row(*row)
    never_cuts = 10_000
    console = Console(width=never_cuts, markup=False, emoji=False, highlight=False)
    with console.capture() as captured:
        console.print(table)
    return "\n".join(line.rstrip() for line in captured.get().splitlines()).rstrip()
