"""Progress on standard error: a bar in a terminal, and plain lines anywhere else."""

import contextlib
import datetime
import math
import sys
import time
from collections.abc import Callable, Iterator

Report = Callable[[float, str], None]
"""Takes the share of the work that is done, and words about it."""

SECONDS_BETWEEN_LINES = 10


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
