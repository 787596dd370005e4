"""Does a study's batches as processes of their own, and starts again those that are lost.

A job gets all that it needs from the study's folder, and its outcome is read from there too. So it
makes no difference where it ran, or whether the command that started it is still there.
"""

import collections
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from jaxlocm.runs.folder import OnRunMetrics
from jaxlocm.runs.signals import stopping
from jaxlocm.studies.folder import Batch, Run, Study, StudyFolder

MOST_STARTS = 4
START, WARNING, ERROR = "jaxlocm: job starts", "jaxlocm: warning: ", "jaxlocm: error: "


class Job(NamedTuple):
    batch: Batch
    command: tuple[str, ...]
    log: Path


class Place(Protocol):
    """Where jobs run."""

    seconds_between_looks: float

    def start(self, jobs: Sequence[Job]) -> Sequence[Job]:
        """Those for which there was room."""

    def has_ended(self, jobs: Sequence[Job]) -> list[bool]: ...

    def leave(self) -> None:
        """The command is about to end, perhaps before its jobs do."""


def label(runs: Sequence[Run]) -> str:
    return ", ".join(map(str, runs))


def as_jobs(
    place: Place,
    imports: Sequence[Path],
    folder: StudyFolder,
    study: Study,
    batches: Sequence[Batch],
    on_metrics: OnRunMetrics,
) -> dict[Batch, str]:
    """A `Spread`, given its first two arguments."""
    folder.logs.mkdir(exist_ok=True)
    waiting = [_job(folder, batch, imports) for batch in batches]
    running: list[Job] = []
    starts, failures = collections.Counter[Job](), {}
    with stopping(at_once=False) as caught:
        try:
            while (waiting or running) and not caught:
                for job in place.start(list(waiting)) if waiting else ():
                    waiting.remove(job)
                    running.append(job)
                    starts[job] += 1
                time.sleep(place.seconds_between_looks)
                for job, has_ended in zip(list(running), place.has_ended(running), strict=True):
                    if not has_ended or caught:
                        continue
                    running.remove(job)
                    error = _error_in(job.log)
                    if all(folder.finished(study, run) for run in job.batch):
                        continue
                    if error or starts[job] == MOST_STARTS:
                        failures[job.batch] = error or f"its job keeps being lost; see {job.log}"
                        news = f"failed: {failures[job.batch]}"
                    else:
                        waiting.append(job)
                        news = "lost its job, and goes on from its last checkpoint"
                    if waiting or running:
                        warnings.warn(f"{label(job.batch)} {news}", stacklevel=1)
                done = 1 - (len(waiting) + len(running)) / len(batches)
                _show_progress(folder, study, running, done, on_metrics)
        finally:
            place.leave()
    return failures


def _job(folder: StudyFolder, batch: Batch, imports: Sequence[Path]) -> Job:
    # A file in the working folder must not take a library's place, unless it does so here too.
    safe_path = [] if Path.cwd() in {Path(each).resolve() for each in sys.path} else ["-P"]
    command = [sys.executable, *safe_path, "-m", "jaxlocm", "ablate", f"--out={folder.path}"]
    command += [*(f"--import={file}" for file in imports), *(f"--job={run}" for run in batch)]
    return Job(batch, tuple(command), folder.logs / f"{batch[0]}.log")


def _error_in(log: Path) -> str | None:
    """That with which its last start ended, if any. It passes that start's warnings on."""
    text = log.read_text("utf-8", errors="replace") if log.exists() else ""
    lines = text.rpartition(START)[2].strip().splitlines()
    for line in lines:
        if line.startswith(WARNING):
            warnings.warn(line.removeprefix(WARNING), stacklevel=1)
    if errors := [line.removeprefix(ERROR) for line in lines if line.startswith(ERROR)]:
        return errors[-1]
    return f"an exception, which is in {log}" if "Traceback (most" in "".join(lines) else None


def _show_progress(
    folder: StudyFolder, study: Study, running: Sequence[Job], done: float, show: OnRunMetrics
) -> None:
    """Of the run that logged last, since others may only be waiting in a queue."""
    files = {job.batch[0]: folder.run_folder(job.batch[0]).metrics_file for job in running}
    if logged_at := {run: file.stat().st_mtime for run, file in files.items() if file.exists()}:
        run = max(logged_at, key=logged_at.__getitem__)
        for row in collections.deque(folder.run_folder(run).rows(), maxlen=1):
            show(str(run), study.variants[run.variant].config, done, row)
