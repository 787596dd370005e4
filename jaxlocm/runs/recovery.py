"""Tells a run that was killed, which simply goes on, from one that is half copied or damaged."""

import warnings
from pathlib import Path
from typing import Any

from jaxlocm.checkpoints.checkpoint import read_arrays
from jaxlocm.checkpoints.locations import newest_in
from jaxlocm.checkpoints.manifest import Progress, read_manifest
from jaxlocm.config.resuming import MAY_CHANGE_ON_RESUMING, differences
from jaxlocm.config.schema import Config
from jaxlocm.config.stored import config_of
from jaxlocm.runs.folder import RunFolder
from jaxlocm.system.errors import JaxlocmError


def checkpoint_to_resume(folder: RunFolder, config: Config) -> Path | None:
    """None if the run was killed before it first saved, and so has nothing to lose."""
    saved, best = newest_in(folder.latest), newest_in(folder.best)
    progress = read_manifest(saved).progress if saved else Progress()
    _require_last_saved(folder, progress.updates)
    if saved:
        for name in _changes(saved, config):
            raise JaxlocmError(
                f"cannot resume with {name} = {getattr(config, name)!r}: the run has "
                f"{getattr(config_of(saved), name)!r}, and only "
                f"{', '.join(MAY_CHANGE_ON_RESUMING)} may change"
            )
    if best:
        for name in _changes(best, config):
            raise JaxlocmError(f"{best} is of a run with another {name}; remove it to go on")
        read_arrays(best)  # damage is found now, and not after all the training
    _warn_of_gaps(folder, progress, best)
    return saved


def _changes(checkpoint: Path, config: Config) -> list[str]:
    return differences(config_of(checkpoint), config, ignored=MAY_CHANGE_ON_RESUMING)


def _require_last_saved(folder: RunFolder, updates: int) -> None:
    """A validation is logged and then saved, so a kill loses the checkpoint of the last alone."""
    summary, rows = folder.summary(), list(folder.rows())
    saves = [row["updates"] for row in rows[:-1] if "win_rate" in row]
    may_have_saved = summary.get("has_saved") or (rows and not folder.summary_file.exists())
    if max([summary.get("saved_at", 0), *saves]) > updates or (may_have_saved and not updates):
        remedy = f"to go on from update {updates}, delete run.json and the later lines of metrics"
        raise JaxlocmError(
            f"the last checkpoint in {folder.latest} is missing; is the run half copied?"
            + f" If that is lost, {remedy}" * bool(updates)
        )


def _warn_of_gaps(folder: RunFolder, progress: Progress, best: Path | None) -> None:
    rows = [row for row in folder.rows() if row["updates"] <= progress.updates]
    if len(rows) < progress.chunks:
        warnings.warn(
            f"{folder.metrics_file} has only {len(rows)} of its {progress.chunks} lines; "
            "is the run half copied?",
            stacklevel=1,
        )
    validated = (row for row in rows if "win_rate" in row)
    scores: list[Any] = [row.get("champion_win_rate", row["win_rate"]) for row in validated]
    scores += [progress.score] * (progress.win_rate is not None)
    if scores and (best is None or read_manifest(best).progress.score < max(scores)):
        warnings.warn(
            f"the best checkpoint in {folder.best} is missing; any new result is that of the "
            "best weights that are left",
            stacklevel=1,
        )
