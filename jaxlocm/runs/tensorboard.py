"""A run's metrics for TensorBoard."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxlocm.runs.folder import Row
from jaxlocm.system.errors import needs_extra


@contextlib.contextmanager
def tensorboard_log(folder: Path) -> Iterator[Callable[[Row], None]]:
    """An `on_metrics` that logs each number against the updates."""
    with needs_extra("tensorboard"):
        from tensorboardX import SummaryWriter

    with contextlib.ExitStack() as held:
        writer = None

        def log(row: Row) -> None:
            nonlocal writer
            if writer is None:  # not before: a new run wants an empty folder
                # Purging hides what a killed run logged after its last checkpoint.
                writer = SummaryWriter(str(folder), purge_step=row["updates"], flush_secs=10)
                held.callback(writer.close)
            for name, value in row.items():
                if isinstance(value, int | float):
                    writer.add_scalar(name, value, row["updates"])

        yield log
