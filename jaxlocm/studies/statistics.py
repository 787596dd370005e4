"""Estimates over seeds, and comparisons between variants that share them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats


class Estimate(NamedTuple):
    mean: float
    ci95: tuple[float, float] | None  # Student's; None for one seed


def estimate(values: Sequence[float] | np.ndarray, games: int) -> Estimate:
    """Of a rate, from one for each seed, each over so many games.

    Seeds can agree by chance, so the interval is at least Wilson's for all their games together.
    """
    mean, total = float(np.mean(values)), games * len(values)
    if len(values) < 2:
        return Estimate(mean, None)
    margin = float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
    low, high = stats.binomtest(round(mean * total), total).proportion_ci(method="wilson")
    return Estimate(
        mean, (float(max(min(mean - margin, low), 0)), float(min(max(mean + margin, high), 1)))
    )


def paired_p_value(a: Sequence[float], b: Sequence[float]) -> float:
    """Of a two-sided t-test. Differences that do not vary give it nothing to go on."""
    return 1.0 if np.ptp(np.subtract(a, b)) < 1e-12 else float(stats.ttest_rel(a, b).pvalue)


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false finding among them all is held."""
    order = np.argsort(p_values)
    rising = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(rising, 1)[np.argsort(order)].tolist()


def on_one_grid(
    curves: Sequence[tuple[Sequence[float], Sequence[float]]],
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "curves points"]]:
    """Each seed's evaluations fall at slightly different places, so they are interpolated."""
    count = min(len(x) for x, _ in curves)
    grid = np.mean([[*x[: count - 1], x[-1]] for x, _ in curves], axis=0)
    return grid, np.array([np.interp(grid, x, y) for x, y in curves])


def first_reaching(x: np.ndarray, y: np.ndarray, level: float) -> float | None:
    """Where the line through the points first reaches the level."""
    if not (y >= level).any():
        return None
    at = int(np.argmax(y >= level))
    return float(x[0] if at == 0 else np.interp(level, y[at - 1 : at + 1], x[at - 1 : at + 1]))
