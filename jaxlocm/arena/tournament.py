"""A round robin, and its report."""

from collections import Counter
from collections.abc import Callable, Mapping
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxlocm.arena.match import play_match
from jaxlocm.arena.referee import Contestant
from jaxlocm.arena.statistics import bradley_terry, win_rate
from jaxlocm.game.rules import Rules


def play_tournament(
    rules: Rules,
    contestants: Mapping[str, Contestant],
    games: int,
    key: PRNGKeyArray,
    jobs: int = 1,
    on_progress: Callable[[int], object] = lambda played: None,
) -> dict[str, Any]:
    """Every pair plays `games` games, all on the same deals. The report is plain JSON data.

    In the matrices, a row's player is A and a column's is B.
    """
    names, players = list(contestants), list(contestants.values())
    won: dict[tuple[int, int], np.ndarray] = {}
    faults: list[Counter[str]] = [Counter() for _ in names]
    skipped = np.zeros(len(names), int)
    for done, (row, column) in enumerate(combinations(range(len(names)), 2)):
        match = play_match(
            rules,
            players[row],
            players[column],
            games,
            key,
            jobs=jobs,
            on_progress=lambda played, done=done: on_progress(done * games + played),  # type: ignore[misc]
            names=(names[row], names[column]),
            in_parts=len(names) > 2,
        )
        won[row, column], won[column, row] = match.a_won, ~match.a_won
        faults[row] += match.faults[0]
        faults[column] += match.faults[1]
        skipped[[row, column]] += match.skipped

    def matrix(entry: Callable[[np.ndarray], Any], diagonal: Any = None) -> list[list[Any]]:
        places = range(len(names))
        return [[diagonal if r == c else entry(won[r, c]) for c in places] for r in places]

    by_deal = matrix(lambda results: results.reshape(-1, 2).sum(axis=1), np.zeros(games // 2))
    ratings = bradley_terry(np.array(by_deal))
    return {
        "rules": rules.version,
        "games_per_pair": games,
        "players": names,
        "win_matrix": matrix(lambda results: win_rate(results).win_rate),
        "win_matrix_ci95": matrix(lambda results: win_rate(results).ci95),
        "ratings_relative_to": "the mean of these players",
        "ratings": [
            {
                "name": names[at],
                "rating": float(ratings.ratings[at]),
                "ci95": ratings.ci95[at].tolist(),
                "faults": dict(faults[at]),
                "skipped_actions": int(skipped[at]),
            }
            for at in np.argsort(-ratings.ratings, kind="stable")
        ],
    }
