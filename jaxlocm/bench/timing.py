"""Times a workload: its compilation once, and then its steady speed several times."""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

Round = Callable[[], float]
"""Does some work, waits for it, and returns how much it was."""

Workload = Callable[[], Round]
"""Compiles, and returns what is to be timed."""


class Speed(NamedTuple):
    """Work a second, over the samples."""

    median: float
    low: float
    high: float
    samples: int
    compile_seconds: float

    def __str__(self) -> str:
        return f"{self.median:,.0f} ({self.low:,.0f} to {self.high:,.0f})"


def measure(workload: Workload, samples: int, seconds: float) -> Speed:
    started = time.perf_counter()
    one_round = workload()
    compile_seconds = time.perf_counter() - started

    def sample() -> float:
        started, work = time.perf_counter(), one_round()
        while time.perf_counter() - started < seconds:
            work += one_round()
        return work / (time.perf_counter() - started)

    sample()  # games that all start together are not typical, and nor are cold caches
    rates = [sample() for _ in range(samples)]
    return Speed(statistics.median(rates), min(rates), max(rates), samples, compile_seconds)
