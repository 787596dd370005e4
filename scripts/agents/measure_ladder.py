"""Rates the rungs of a benchmark by a round robin, and prints the benchmark with those ratings.

    python scripts/agents/measure_ladder.py jaxlocm/arena/ladders/locm-1.5-v1.json 1024

The number is of games for each pair. They are on other deals than the benchmark's own, and the
first rung is the zero of the scale. A released benchmark never changes: a new one starts as a copy
with another name. The ratings of the v1 ladders were fitted with half a win each way in every
pairing, so their recorded wins now give a slightly wider spread.
"""

import json
import sys
import zlib
from operator import itemgetter
from pathlib import Path

import jax
import numpy as np

import jaxlocm
from jaxlocm.arena.games import deal_game, play_games
from jaxlocm.arena.ladder import STREAM, Ladder
from jaxlocm.arena.match import match_key, play_tournament
from jaxlocm.game.rules import rules_named
from jaxlocm.referee.table import lines_of
from jaxlocm.storage.formats import read_document

FIRST_GAMES = 8


def fingerprints(ladder: Ladder) -> dict[str, str]:
    """Of all its deals, and of each rung's first games against greedy, move for move."""
    rules, players = rules_named(ladder.rules), ladder.players()
    deal_all = jax.jit(jax.vmap(lambda number: deal_game(rules, ladder.key, number)[0]))
    deals = jax.device_get(deal_all(np.arange(0, ladder.games, 2, dtype=np.int32)))
    pools = [lines_of(jax.tree.map(itemgetter(at), deals.pool)) for at in range(ladder.games // 2)]
    prints = {"deals": _digest(pools, deals.draw_order.tolist())}
    greedy = players["greedy"]
    for name, player in players.items():
        (games,) = play_games(rules, player, greedy, ladder.key, FIRST_GAMES)
        prints[name] = " ".join(map(_digest, games.picks.tolist(), games.digest.tolist()))
    return prints


def _digest(*parts: object) -> str:
    return f"{zlib.crc32(json.dumps(parts).encode()):08x}"


def measured(ladder: Ladder, games: int) -> Ladder:
    seed = ladder.seed + 1
    report = play_tournament(
        rules_named(ladder.rules), ladder.players(), games, match_key(seed, STREAM)
    )
    ratings = {entry["name"]: entry for entry in report["ratings"]}
    zero = ratings[ladder.rungs[0].name]["rating"]
    rungs = [
        rung.model_copy(update={"elo": float(round(ratings[rung.name]["rating"] - zero))})
        for rung in ladder.rungs
    ]
    wins = {
        name: " ".join("-" if rate is None else str(round(rate * games)) for rate in row)
        for name, row in zip(report["players"], report["win_matrix"], strict=True)
    }
    method = {"games_per_pair": games, "seed": seed, "wins": wins}
    method["fingerprints"] = fingerprints(ladder)
    return ladder.model_copy(update={"rungs": rungs, "measured": method})


if __name__ == "__main__":
    jaxlocm.configure_jax()
    ladder = measured(read_document(Path(sys.argv[1]), Ladder), int(sys.argv[2]))
    print(ladder.model_dump_json(indent=2))
