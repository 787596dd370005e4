"""Jobs side by side on this machine, each with cores and cards of its own. Loads without JAX."""

import collections
import os
import subprocess
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import TypeVar

import psutil

from jaxlocm.config.schema import Config
from jaxlocm.studies.jobs import START, Job
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.nvidia import visible_cards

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
                    env=os.environ | self._settings(slot),
                )
            if self._cores:
                psutil.Process(process.pid).cpu_affinity(self._cores[slot])
        return started

    def _settings(self, slot: int) -> dict[str, str]:
        if self._cards is None:
            return {}
        own = self._cards[slot]
        settings = {"CUDA_VISIBLE_DEVICES": ",".join(dict.fromkeys(own))}
        if (sharers := max(sum(card in each for each in self._cards) for card in own)) > 1:
            settings["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{MEMORY_OF_A_CARD / sharers:.3f}"
        return settings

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
