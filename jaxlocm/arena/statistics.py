"""Win rates and ratings, with intervals that respect the pairing of games.

The two games of a deal are not independent, so the deal is the unit of every estimate here.
"""

from collections import Counter
from collections.abc import Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Z95 = NormalDist().inv_cdf(0.975)
ELO_PER_LOG_ODDS = 400 / np.log(10)
RESAMPLES = 1000
NEWTON_STEPS = 50


class WinRate(NamedTuple):
    games: int
    wins: int
    win_rate: float
    ci95: tuple[float, float]
    wins_as_first: int
    wins_as_second: int
    # For A and for B, the games lost outside the rules, by the kind of fault.
    faults: tuple[Mapping[str, int], Mapping[str, int]] = ({}, {})

    def __str__(self) -> str:
        low, high = self.ci95
        text = f"{self.win_rate:.1%} of {self.games:,} games (95% interval {low:.1%} to {high:.1%})"
        for side, faults in zip("AB", self.faults, strict=True):
            if faults:
                text += f"; games that {side} lost by a fault: {faults_in_words(faults)}"
        return text


def faults_in_words(faults: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {kind}" for kind, count in Counter(faults).most_common())


def win_rate(won: Bool[np.ndarray, " games"]) -> WinRate:
    """From results in which each deal's first-seat game is followed by its second-seat game.

    The interval is Agresti and Coull's, over deals: it adds about two deals won twice and two lost
    twice, which keeps it honest for few games and for rates near 0 or 1.
    """
    deals = won.reshape(-1, 2)
    scores, added = deals.mean(axis=1), Z95**2 / 2
    count = len(scores) + 2 * added
    centre = (scores.sum() + added) / count
    variance = (np.square(scores).sum() + added) / count - centre**2
    margin = Z95 * np.sqrt(variance / count)
    interval = float(max(centre - margin, 0)), float(min(centre + margin, 1))
    first, second = deals.sum(axis=0).tolist()
    return WinRate(won.size, first + second, float(won.mean()), interval, first, second)


def mean_interval(
    samples: Float[np.ndarray, " deals"], bounds: tuple[float, float] = (0, 1)
) -> tuple[float, float]:
    """At 95%, of the mean of one number for each deal, which must lie within `bounds`.

    It is Student's, widened to allow for an outcome at either bound that no deal happened to show.
    """
    from scipy import special  # slow to import

    count, mean = len(samples), float(samples.mean())
    margin = 0.0
    if count > 1:
        margin = special.stdtrit(count - 1, 0.975) * samples.std(ddof=1) / np.sqrt(count)
    unseen = 1 - 0.025 ** (1 / count)  # the likeliest that such an outcome can be
    low, high = (mean + unseen * (bound - mean) for bound in bounds)
    low, high = np.clip([min(mean - margin, low), max(mean + margin, high)], *bounds)
    return float(low), float(high)


class Ratings(NamedTuple):
    """On the Elo scale, with a mean of 0."""

    ratings: Float[np.ndarray, " players"]
    ci95: Float[np.ndarray, "players 2"]


def bradley_terry(wins: Float[np.ndarray, "players players deals"], seed: int = 0) -> Ratings:
    """From each row player's wins against each column player, deal by deal.

    Every pairing plays the same deals, so the interval comes from reweighting whole deals: a
    Bayesian bootstrap. A prior keeps an unbeaten player's rating finite, and leaves doubt about it.
    It is about one win and one loss for each player, since one for each pairing would draw a wide
    field together by more than its intervals.
    """
    generator, players = np.random.default_rng(seed), len(wins)
    prior = (1 - np.eye(players)) / players
    resampled = [
        wins @ generator.exponential(size=wins.shape[-1]) + generator.gamma(prior)
        for _ in range(RESAMPLES)
    ]
    interval = np.quantile(_fit(np.array(resampled)), [0.025, 0.975], axis=0)
    return Ratings(_fit(wins.sum(axis=-1) + prior), interval.T)


def _fit(
    wins: Float[np.ndarray, "*fields players players"],
) -> Float[np.ndarray, "*fields players"]:
    """The likeliest ratings, by Newton's method in steps of at most one in the log odds."""
    wins = wins / wins.mean()
    games, identity = wins + wins.swapaxes(-1, -2), np.eye(wins.shape[-1])
    strengths = np.zeros(wins.shape[:-1])
    for _ in range(NEWTON_STEPS):
        chances = 1 / (1 + np.exp(strengths[..., None, :] - strengths[..., None]))
        slope = (wins - games * chances).sum(axis=-1, keepdims=True)
        variances = games * chances * (1 - chances)
        curvature = identity * (variances.sum(axis=-1, keepdims=True) + 1e-12) - variances
        step = np.linalg.solve(curvature + 1, slope)[..., 0]  # the 1 holds the mean at 0
        strengths += step / np.maximum(np.abs(step).max(axis=-1, keepdims=True), 1)
    return ELO_PER_LOG_ODDS * strengths


class Elo(NamedTuple):
    elo: float
    ci95: tuple[float | None, float | None]  # None where the games set no bound


def expected_score(elo: float, anchors: Float[np.ndarray, " players"]) -> np.ndarray:
    return 1 / (1 + np.exp((anchors - elo) / ELO_PER_LOG_ODDS))


def anchored_elo(
    won: Bool[np.ndarray, "players games"], anchors: Float[np.ndarray, " players"]
) -> Elo:
    """From games on the same deals against players whose ratings are fixed.

    The likeliest rating is the one that expects as many wins as there were, so the interval of
    the mean score, over deals, gives that of the rating.
    """
    from scipy import optimize  # slow to import

    def rating(score: float) -> float:
        lead = ELO_PER_LOG_ODDS * np.log(score / (1 - score))
        bracket = anchors.min() + lead - 1, anchors.max() + lead + 1
        return optimize.brentq(lambda elo: expected_score(elo, anchors).mean() - score, *bracket)

    scores = won.reshape(len(anchors), -1, 2).mean(axis=(0, 2))
    low, high = (rating(end) if 0 < end < 1 else None for end in mean_interval(scores))
    half_a_game = 0.5 / won.size  # keeps the rating of a clean sweep finite
    return Elo(rating(np.clip(scores.mean(), half_a_game, 1 - half_a_game)), (low, high))
