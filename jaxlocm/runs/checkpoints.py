"""A run's `latest` and `best` folders, each of which keeps one checkpoint."""

import shutil
from pathlib import Path

from jaxlocm.agent import checkpoint
from jaxlocm.config.manifest import Progress
from jaxlocm.config.schema import Config
from jaxlocm.learn.learner import LearnerState


def add_checkpoint(folder: Path, config: Config, progress: Progress, state: LearnerState) -> None:
    """Only once it is on the disk are the ones before it removed."""
    path = folder / str(progress.updates)
    if path.exists():  # a resumed run has come back to where an earlier one saved
        return
    checkpoint.save(path, config, progress, state)
    for older in set(folder.iterdir()) - {path}:
        if older.name.partition(".")[0].isdecimal() or older.name == "unfinished":
            # Renamed first, so that a kill leaves no half-deleted folder with a checkpoint's name.
            discarded = older.rename(older.with_suffix(".old")) if older.name.isdecimal() else older
            shutil.rmtree(discarded, ignore_errors=True)
