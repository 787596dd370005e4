"""Jobs as a SLURM array, by submitit. Loads without JAX."""

import contextlib
import getpass
import os
import re
import shutil
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from jaxlocm.studies.jobs import START, Job
from jaxlocm.system.errors import JaxlocmError, needs_extra
from jaxlocm.system.files import read_text, write_text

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
