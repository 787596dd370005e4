"""Does a study's batches as processes of their own, and starts again those that are lost.

A job gets all that it needs from the study's folder, and its outcome is read from there too. So it
makes no difference where it ran, or whether the command that started it is still there.
"""

import collections
import contextlib
import getpass
import os
import re
import shutil
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

import psutil

from jaxlocm.config.schema import Config
from jaxlocm.runs.folder import OnRunMetrics, stopping
from jaxlocm.studies.folder import Batch, Run, Study, StudyFolder
from jaxlocm.system.errors import JaxlocmError, needs_extra
from jaxlocm.system.files import read_text, write_text
from jaxlocm.system.nvidia import visible_cards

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


Resource = TypeVar("Resource")
MEMORY_OF_A_CARD = 0.8  # for all the jobs on it; each also needs some that JAX does not count


def cards_for_jobs() -> list[str]:
    """Those that JAX would use. Another process asks, so that this one takes no card's memory."""
    if not (cards := visible_cards()):
        return []
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    answer = subprocess.run(probe, capture_output=True, text=True, env=environment, check=False)
    return cards if answer.stdout.split()[-1:] == ["gpu"] else []


class ThisMachine:
    seconds_between_looks = 0.5

    def __init__(
        self, jobs: int, devices: int, cards: Sequence[str], configs: Iterable[Config]
    ) -> None:
        can_pin = hasattr(psutil.Process, "cpu_affinity")  # macOS cannot
        cores = psutil.Process().cpu_affinity() if can_pin else list(range(os.cpu_count() or 1))
        self._cores = _shares(cores, jobs, max(len(cores) // jobs, 1)) if can_pin else None
        self._cards = _shares(cards, jobs, devices) if cards else None
        self._processes: dict[Job, subprocess.Popen] = {}
        self._slots: dict[Job, int] = {}
        self._free = collections.deque(range(jobs))
        kind, count = ("cards", len(cards)) if cards else ("cores", len(cores))
        if jobs * devices > count:
            need = f"{jobs} jobs need {jobs * devices} {kind}, and this machine has {count}"
            if any(each.minutes and (cards or each.clock == "wall") for each in configs):
                raise JaxlocmError(
                    f"{need}; runs that share one get fewer games from their minutes"
                )
            warnings.warn(f"{need}, so their seconds and speeds mean little", stacklevel=1)

    def start(self, jobs: Sequence[Job]) -> Sequence[Job]:
        started = jobs[: len(self._free)]
        for job in started:
            self._slots[job] = slot = self._free.popleft()
            with job.log.open("a", encoding="utf-8") as log:
                print(START, file=log, flush=True)
                self._processes[job] = process = subprocess.Popen(
                    job.command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    env=self._environment(slot),
                )
            if self._cores:
                psutil.Process(process.pid).cpu_affinity(self._cores[slot])
        return started

    def _environment(self, slot: int) -> dict[str, str]:
        environment = dict(os.environ)
        if self._cards is None:
            return environment
        own = self._cards[slot]
        environment["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(own))
        if (sharers := max(sum(card in each for each in self._cards) for card in own)) > 1:
            # JAX has two names for this setting, and raises if it finds both.
            former = environment.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)
            whole = float(environment.get("XLA_CLIENT_MEM_FRACTION") or former or MEMORY_OF_A_CARD)
            environment["XLA_CLIENT_MEM_FRACTION"] = f"{whole / sharers:.3f}"
        return environment

    def has_ended(self, jobs: Sequence[Job]) -> list[bool]:
        for job, process in list(self._processes.items()):
            if process.poll() is not None:
                del self._processes[job]
                self._free.append(self._slots.pop(job))
        return [job not in self._processes for job in jobs]

    def leave(self) -> None:
        """Each saves its run before it ends."""
        for process in self._processes.values():
            process.terminate()
        for process in self._processes.values():
            process.wait()


def _shares(resources: Sequence[Resource], jobs: int, each: int) -> list[list[Resource]]:
    """They go round again if there are too few."""
    places = (range(job * each, (job + 1) * each) for job in range(jobs))
    return [[resources[place % len(resources)] for place in share] for share in places]


with needs_extra("slurm"):
    import submitit
    from submitit.core.utils import FailedJobError, FailedSubmissionError
    from submitit.helpers import DelayedSubmission

OURS = "array", "ntasks", "ntasks-per-node", "nodes", "signal", "output", "error", "chdir"
DEFAULTS = {"job-name": "jaxlocm", "time": "60"}
MOST_TIME_LIMITS = 1000  # a run goes on from its checkpoint after each


class Task:
    """Runs a job's command. Before a time limit or a preemption it stops it, to be queued again."""

    def __call__(self, command: Sequence[str], log: Path) -> int:
        with log.open("a", encoding="utf-8") as file:
            print(START, file=file, flush=True)
            # SLURM warns every process of the step, and the warning would kill this one.
            self._process = subprocess.Popen(
                command,
                stdout=file,
                stderr=file,
                preexec_fn=lambda: signal.signal(signal.SIGUSR2, signal.SIG_IGN),
            )
        return self._process.wait()

    def checkpoint(self, command: Sequence[str], log: Path) -> DelayedSubmission:
        with contextlib.suppress(AttributeError, OSError):  # it has not begun, or has just ended
            os.kill(self._process.pid, signal.SIGTERM)
            os.waitpid(self._process.pid, 0)  # `wait` is not reentrant, and we interrupt it
        return DelayedSubmission(Task(), command, log)


class Slurm:
    seconds_between_looks = 5.0

    def __init__(self, settings: Mapping[str, str | bool], at_once: int | None) -> None:
        """`settings` are options of `sbatch`, by their long names."""
        for name in filter(OURS.__contains__, settings):
            raise JaxlocmError(f"--slurm cannot set {name}: each run is one task of an array")
        for program in ("sbatch", "srun", "squeue"):
            if shutil.which(program) is None:
                raise JaxlocmError(f"--slurm needs SLURM's {program}, which is not on the path")
        self._settings, self._at_once = DEFAULTS | dict(settings), at_once
        self._ids: dict[Job, str] = {}

    def start(self, jobs: Sequence[Job]) -> Sequence[Job]:
        """A job that an earlier command queued is taken over, if it is still there."""
        noted = {job: file for job in jobs if (file := job.log.with_suffix(".job")).exists()}
        if (queued := _queued() if noted else set()) is None:
            return []
        ids = {job: read_text(file).strip() for job, file in noted.items()}
        self._ids |= {job: number for job, number in ids.items() if number in queued}
        if new := [job for job in jobs if job not in self._ids]:
            for job, number in zip(new, self._submit(new), strict=True):
                write_text(job.log.with_suffix(".job"), f"{number}\n")
                self._ids[job] = number
            print(f"Queued {len(new)} jobs as {_arrays(self._ids.values())}.", file=sys.stderr)
        return jobs

    def _submit(self, jobs: Sequence[Job]) -> list[str]:
        for job in jobs:  # so that an earlier start's error is not taken for this one's
            with job.log.open("a", encoding="utf-8") as log:
                print(START, file=log)
        executor = submitit.SlurmExecutor(jobs[0].log.parent / "slurm", MOST_TIME_LIMITS)
        executor.update_parameters(
            array_parallelism=self._at_once or len(jobs),
            additional_parameters={key.replace("-", "_"): v for key, v in self._settings.items()},
            # Some versions of `srun` do not inherit it.
            srun_args=[
                f"--{key}={v}" for key, v in self._settings.items() if key == "cpus-per-task"
            ],
        )
        try:
            arguments = [job.command for job in jobs], [job.log for job in jobs]
            return [each.job_id for each in executor.map_array(Task(), *arguments)]
        except (FailedJobError, FailedSubmissionError) as error:
            reason = re.sub(r"\s+", " ", str(error)).strip()
            raise JaxlocmError(f"SLURM refused the jobs: {reason}") from None

    def has_ended(self, jobs: Sequence[Job]) -> list[bool]:
        if (queued := _queued()) is not None:
            self._ids = {job: number for job, number in self._ids.items() if number in queued}
        return [job not in self._ids for job in jobs]

    def leave(self) -> None:
        if self._ids:
            stop = f"scancel {_arrays(self._ids.values())}"
            print(f"SLURM's jobs go on without this command; {stop} stops them.", file=sys.stderr)


def _arrays(ids: Iterable[str]) -> str:
    return " ".join(dict.fromkeys(number.partition("_")[0] for number in ids))


def _queued() -> set[str] | None:
    """Waiting or running. `sacct`, which submitit would ask, needs a database that some lack."""
    command = ["squeue", "--noheader", "--array", "--format=%i", f"--user={getpass.getuser()}"]
    answer = subprocess.run(command, capture_output=True, text=True, check=False)
    if answer.returncode:
        warnings.warn(f"squeue fails, and is tried again: {answer.stderr.strip()}", stacklevel=1)
        return None
    return set(answer.stdout.split())
