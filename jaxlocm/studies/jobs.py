"""Does a study's batches as processes of their own, on this machine or under SLURM.

A job gets all that it needs from the study's folder, and leaves its outcome there: a summary for
each run, or the reason for its failure. One that leaves neither was lost, and is started again.
"""

import collections
import contextlib
import getpass
import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from jaxlocm.config.schema import Config
from jaxlocm.runs.folder import OnRunMetrics, stopping
from jaxlocm.studies.folder import Batch, Study, StudyFolder
from jaxlocm.system.errors import JaxlocmError, needs_extra
from jaxlocm.system.files import read_text, write_text
from jaxlocm.system.nvidia import visible_cards

MOST_STARTS = 4
MEMORY_OF_A_CARD = 0.8  # for all the jobs on it; each also needs some that JAX does not count
SBATCH_DEFAULTS = {"job-name": "jaxlocm", "time": "60"}
SBATCH_OURS = "array", "ntasks", "ntasks-per-node", "nodes", "signal", "output", "error", "chdir"
MOST_TIME_LIMITS = 1000  # a run goes on from its checkpoint after each


@dataclass
class Job:
    command: Sequence[str]
    log: Path

    def start(self, **how: Any) -> subprocess.Popen:
        with self.log.open("ab") as log:
            return subprocess.Popen(
                self.command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **how
            )


Watch = Callable[[int], None]  # is told now and then how many jobs have not ended
Place = Callable[[Sequence[Job], Watch], None]  # returns when they all have


def as_jobs(
    place: Place,
    imports: Sequence[Path],
    folder: StudyFolder,
    study: Study,
    batches: Sequence[Batch],
    on_metrics: OnRunMetrics,
) -> None:
    """A `Spread`, given its first two arguments."""

    def watch(jobs_left: int) -> None:
        """Shows the run that logged last, since others may only be waiting in a queue."""
        files = {batch[0]: folder.run_folder(batch[0]).metrics_file for batch in batches}
        if logged_at := {run: file.stat().st_mtime for run, file in files.items() if file.exists()}:
            run = max(logged_at, key=logged_at.__getitem__)
            if rows := list(folder.run_folder(run).rows()):
                config = study.variants[run.variant].config
                on_metrics(str(run), config, 1 - jobs_left / len(batches), rows[-1])

    def has_outcome(batch: Batch) -> bool:
        return bool(folder.failure(batch)) or all(folder.is_finished(study, run) for run in batch)

    with stopping(at_once=True):
        for _ in range(MOST_STARTS):
            if left := [batch for batch in batches if not has_outcome(batch)]:
                place([_job(folder, batch, imports) for batch in left], watch)


def _job(folder: StudyFolder, batch: Batch, imports: Sequence[Path]) -> Job:
    # A file in the working folder must not take a library's place, unless it does so here too.
    safe_path = [] if Path.cwd() in {Path(each).resolve() for each in sys.path} else ["-P"]
    command = [sys.executable, *safe_path, "-m", "jaxlocm", "ablate", f"--out={folder.path}"]
    command += [f"--import={file}" for file in imports]
    command += [f"--job={run}" for run in batch]
    return Job(command, folder.log_file(batch))


def cards_for_jobs() -> list[str]:
    """Those that JAX would use. Another process asks, so that this one takes no card's memory."""
    if not (cards := visible_cards()):
        return []
    probe = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    answer = subprocess.run(probe, capture_output=True, text=True, env=environment, check=False)
    return cards if answer.stdout.split()[-1:] == ["gpu"] else []


class ThisMachine:
    """A `Place` with a slot for each job that may run at once, which has its cores and cards."""

    seconds_between_looks = 0.5

    def __init__(
        self, jobs: int, devices: int, cards: Sequence[str], configs: Iterable[Config]
    ) -> None:
        self._can_pin = hasattr(psutil.Process, "cpu_affinity")  # macOS cannot
        cores = psutil.Process().cpu_affinity() if self._can_pin else range(os.cpu_count() or 1)
        if not cards:  # jobs that shared a core would end no sooner, and their times would be wrong
            jobs = min(jobs, max(len(cores) // devices, 1))
        elif jobs * devices > len(cards):
            need = f"{jobs} jobs need {jobs * devices} cards, and this machine has {len(cards)}"
            if any(config.minutes for config in configs):
                raise JaxlocmError(f"{need}; runs that share one get fewer games from a minute")
            warnings.warn(f"{need}, so their seconds and speeds mean little", stacklevel=1)
        self._cores = _shares(cores, jobs, max(len(cores) // jobs, 1))
        self._cards = _shares(cards, jobs, devices) if cards else []

    def __call__(self, jobs: Sequence[Job], watch: Watch) -> None:
        waiting = collections.deque(jobs)
        running: dict[int, subprocess.Popen] = {}  # by their slots
        try:
            while waiting or running:
                for slot, cores in enumerate(self._cores):
                    if waiting and slot not in running:
                        running[slot] = waiting.popleft().start(env=self._environment(slot))
                        if self._can_pin:
                            psutil.Process(running[slot].pid).cpu_affinity(cores)
                time.sleep(self.seconds_between_looks)
                running = {slot: each for slot, each in running.items() if each.poll() is None}
                watch(len(waiting) + len(running))
        finally:
            for process in running.values():
                process.terminate()  # it saves its run first
            for process in running.values():
                process.wait()

    def _environment(self, slot: int) -> dict[str, str]:
        environment = dict(os.environ)
        if not self._cards:
            return environment
        own = self._cards[slot]
        environment["CUDA_VISIBLE_DEVICES"] = ",".join(dict.fromkeys(own))
        if (sharers := max(sum(card in each for each in self._cards) for card in own)) > 1:
            # JAX has two names for this setting, and raises if it finds both.
            former = environment.pop("XLA_PYTHON_CLIENT_MEM_FRACTION", None)
            whole = float(environment.get("XLA_CLIENT_MEM_FRACTION") or former or MEMORY_OF_A_CARD)
            environment["XLA_CLIENT_MEM_FRACTION"] = f"{whole / sharers:.3f}"
        return environment


def _shares(resources: Sequence[Any], jobs: int, each: int) -> list[list[Any]]:
    """They go round again if there are too few."""
    places = (range(job * each, (job + 1) * each) for job in range(jobs))
    return [[resources[place % len(resources)] for place in share] for share in places]


class Slurm:
    """A `Place` that sends the jobs as one array. `settings` are `sbatch`'s long options."""

    seconds_between_looks = 5.0

    def __init__(self, settings: Mapping[str, str | bool], at_once: int | None) -> None:
        if ours := [name for name in settings if name in SBATCH_OURS]:
            raise JaxlocmError(f"--slurm cannot set {ours[0]}: each run is one task of an array")
        for program in ("sbatch", "srun", "squeue"):
            if shutil.which(program) is None:
                raise JaxlocmError(f"--slurm needs SLURM's {program}, which is not on the path")
        self._settings = SBATCH_DEFAULTS | dict(settings)
        self._at_once = at_once

    def __call__(self, jobs: Sequence[Job], watch: Watch) -> None:
        """A job that an earlier command queued is taken over, if it is still there."""
        queued = self._queued()
        if new := [job for job in jobs if _noted_id(job) not in queued]:
            self._submit(new)
        ids = {_noted_id(job) for job in jobs}
        arrays = " ".join(sorted({each.partition("_")[0] for each in ids}))
        print(f"Queued; the jobs outlive Ctrl-C, and scancel {arrays} stops them.", file=sys.stderr)
        while ids:
            time.sleep(self.seconds_between_looks)
            ids &= self._queued()
            watch(len(ids))

    def _submit(self, jobs: Sequence[Job]) -> None:
        with needs_extra("slurm"):
            from submitit import SlurmExecutor
            from submitit.core.utils import FailedJobError, FailedSubmissionError

        cpus = self._settings.get("cpus-per-task")  # which some versions of `srun` do not inherit
        executor = SlurmExecutor(jobs[0].log.parent / "slurm", MOST_TIME_LIMITS)
        executor.update_parameters(
            array_parallelism=self._at_once or len(jobs),
            additional_parameters={key.replace("-", "_"): v for key, v in self._settings.items()},
            srun_args=[f"--cpus-per-task={cpus}"] if cpus else [],
        )
        try:
            sent = executor.map_array(_Task(), jobs)
        except (FailedJobError, FailedSubmissionError) as error:
            raise JaxlocmError(f"SLURM refused the jobs: {error}") from None
        for job, each in zip(jobs, sent, strict=True):
            write_text(job.log.with_suffix(".job"), f"{each.job_id}\n")

    def _queued(self) -> set[str]:
        """Waiting or running. `sacct`, which submitit asks, needs a database that some lack."""
        command = ["squeue", "--noheader", "--array", "--format=%i", f"--user={getpass.getuser()}"]
        while (answer := subprocess.run(command, capture_output=True, text=True)).returncode:
            warnings.warn(f"squeue is tried again: {answer.stderr.strip()}", stacklevel=1)
            time.sleep(self.seconds_between_looks)
        return set(answer.stdout.split())


def _noted_id(job: Job) -> str:
    file = job.log.with_suffix(".job")
    return read_text(file).strip() if file.exists() else ""


class _Task:
    """What submitit runs. Before a time limit or a preemption it calls `checkpoint`."""

    def __call__(self, job: Job) -> int:
        # SLURM warns every process of the step, and the warning would kill this one.
        self._process = job.start(preexec_fn=lambda: signal.signal(signal.SIGUSR2, signal.SIG_IGN))
        return self._process.wait()

    def checkpoint(self, job: Job) -> Any:
        """Has the run saved, and asks to be queued again."""
        from submitit.helpers import DelayedSubmission

        with contextlib.suppress(AttributeError, OSError):  # it has not begun, or has just ended
            os.kill(self._process.pid, signal.SIGTERM)
            os.waitpid(self._process.pid, 0)  # `wait` is not reentrant, and we interrupt it
        return DelayedSubmission(_Task(), job)
