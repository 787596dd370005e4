"""The active-genes paper's round robin of draft methods, with the shipped agent's drafts added.

    python scripts/design/draft_round_robin.py PLAYER

PLAYER, such as random or greedy, plays every battle. Each method gets 1,000,000 games, and its best
five individuals take the fresh drafts in turn. If it is stopped, the same command goes on.
"""

import itertools
import sys

import jax
import numpy as np

import jaxlocm
from jaxlocm.arena.duels import Duels, journal_of, paired
from jaxlocm.arena.match import match_key
from jaxlocm.arena.statistics import mean_interval
from jaxlocm.design.evolution import DraftGames, evolve
from jaxlocm.design.settings import DRAFT_METHODS, DraftMethod
from jaxlocm.game.rules import LOCM_12

METHODS = (*DRAFT_METHODS, "active-weighted/2d", "active-weighted/2g")
AGENT, BUDGET, BEST, DRAFTS, GAMES = "champion-1.2", 10**6, 5, 500, 20


def main(name: str) -> None:
    jaxlocm.configure_jax()
    env, player = jaxlocm.Env(LOCM_12, auto_pass=True), jaxlocm.load_player(name, "1.2")
    agent = jax.device_put(jaxlocm.load_player(AGENT))
    with journal_of((__file__, name)) as journal:
        arena = DraftGames(LOCM_12, duels := Duels(env, match_key(0), journal), player)
        best = []
        for method in METHODS:
            best.append(evolve(arena, DraftMethod.named(method), BUDGET, seed=0)[:BEST])
            print(f"{method} is done", file=sys.stderr)

        names, build = [*METHODS, AGENT], jax.jit(lambda agent, *inputs: agent.build_deck(*inputs))
        first, second = np.array(list(itertools.combinations(range(len(names)), 2))).T
        scores = np.full((len(names), len(names), DRAFTS), np.nan)
        for number, draft in enumerate(arena.fresh_drafts(DRAFTS)):
            offers = arena.cards[draft.ravel()]
            learned = offers[np.asarray(build(agent, jax.random.key(0), offers))[None]]
            evolved = arena.decks(np.array(best)[:, number % BEST], draft)
            decks = jax.tree.map(lambda *parts: np.concatenate(parts), evolved, learned)
            pairs, deals = paired(decks[first], decks[second]), duels.fresh_deals(GAMES // 2)
            scores[first, second, number] = duels.scores(player, player, pairs, deals).mean(axis=1)
        scores[second, first] = 1 - scores[first, second]

    columns = [*map(str, range(1, len(names) + 1)), f"mean against 1-{len(DRAFT_METHODS)}"]
    print(f"| drafter | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for number, (drafter, row) in enumerate(zip(names, 100 * scores, strict=True), start=1):
        cells = " | ".join("" if np.isnan(rate) else f"{rate:.1f}" for rate in row.mean(axis=1))
        by_draft = np.nanmean(row[: len(DRAFT_METHODS)], axis=0)
        low, high = mean_interval(by_draft, (0, 100))
        print(f"| {number} {drafter} | {cells} | {by_draft.mean():.1f} ({low:.1f}-{high:.1f}) |")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        main(sys.argv[1])
    except ValueError as error:
        sys.exit(f"error: {error}")
