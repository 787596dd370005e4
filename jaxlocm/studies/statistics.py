"""Estimates over seeds, and comparisons between variants that share them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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


class Difference(NamedTuple):
    mean: float
    ci95: tuple[float, float] | None  # Student's
    p: float  # of a two-sided t-test


def paired_difference(a: Sequence[float], b: Sequence[float]) -> Difference:
    """Differences that do not vary give the test nothing to go on."""
    differences = np.subtract(a, b)
    if np.ptp(differences) < 1e-12:
        return Difference(float(differences.mean()), None, 1.0)
    test = stats.ttest_rel(a, b)
    low, high = map(float, test.confidence_interval())
    return Difference(float(differences.mean()), (low, high), float(test.pvalue))


def holm(p_values: Sequence[float]) -> list[float]:
    """Adjusted so that the chance of any false finding among them all is held."""
    order = np.argsort(p_values)
    rising = np.maximum.accumulate(np.take(p_values, order) * np.arange(len(order), 0, -1))
    return np.minimum(rising, 1)[np.argsort(order)].tolist()


def on_one_grid(
    curves: Sequence[Any],
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, "curves points"]]:
    """From each seed's x and y. Its evaluations fall at slightly other places than another's."""
    count = min(len(x) for x, _ in curves)
    grid = np.mean([[*x[: count - 1], x[-1]] for x, _ in curves], axis=0)
    return grid, np.array([np.interp(grid, x, y) for x, y in curves])


class Crossing(NamedTuple):
    at: float  # by interpolation; or the first evaluation, which is then only a bound
    between: tuple[float, float]  # the evaluations on either side, or 0 and the first


def first_reaching(x: np.ndarray, y: np.ndarray, level: float) -> Crossing | None:
    """Where the line through the points first reaches the level."""
    if not (y >= level).any():
        return None
    if (after := int(np.argmax(y >= level))) == 0:
        return Crossing(float(x[0]), (0.0, float(x[0])))
    around = slice(after - 1, after + 1)
    return Crossing(float(np.interp(level, y[around], x[around])), tuple(x[around].tolist()))
