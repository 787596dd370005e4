"""Searches each pool for a deck that beats an agent's own, with that agent playing both.

    python scripts/agents/search_decks.py AGENT [POOLS [GAMES]]

What the searched decks win above 50% is a lower bound on what the deck head leaves. Each of two
steps plays GAMES games of noisy decks against the agent's, and corrects each card's worth by a
regression on the results. Five decks between the agent's own and the best by those worths then play
GAMES / 8 games each, and the winner is tested on fresh games.
"""

import sys

import jax
import numpy as np
from jaxtyping import Float, Int

import jaxlocm
from jaxlocm.arena.duels import Duels, paired
from jaxlocm.arena.statistics import win_rate
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import deal
from jaxlocm.game.rules import DECK_SIZE, LOCM_15, MAX_COPIES, POOL_SIZE, Kind
from jaxlocm.studies.report import estimate

STEPS, BATCH, TEST_GAMES, SEED = 2, 128, 4000, 7
# A card's worth is what one copy adds to the chance to win. The head's values are of a drawn card,
# and on a scale from -1 to 1.
WORTH_OF_VALUE = 0.3
NOISE, DOUBT = 0.006, 0.008  # in the decks that are tried, and of the head's worths
LEAN = 0.003  # both of those, for each trait that cards have in common
LOYALTIES = np.array([0, 0.004, 0.008, 0.016, 0.032])  # bonuses for the agent's own cards


def best_picks(worths: Float[np.ndarray, "*decks copies"]) -> Int[np.ndarray, "*decks 30"]:
    return np.argsort(-worths)[..., :DECK_SIZE] // MAX_COPIES


def copies_in(picks: Int[np.ndarray, "*decks 30"]) -> Int[np.ndarray, "*decks pool"]:
    return (picks[..., None] == np.arange(POOL_SIZE)).sum(axis=-2)


def traits_of(pool: Card) -> Float[np.ndarray, "pool traits"]:
    """Along these a whole deck can lean, such as toward cheap cards or toward damage."""
    columns = pool.cost, pool.is_a(Kind.CREATURE), pool.attack, pool.draw, pool.enemy_health
    traits = np.column_stack([np.clip(column, -6, 6) for column in columns]).astype(float)
    return (traits - traits.mean(axis=0)) / (traits.std(axis=0) + 1e-8)


def search(
    duels: Duels, agent: jaxlocm.Agent, pool: Card, own: Int[np.ndarray, "30"], games: int
) -> Int[np.ndarray, "30"]:
    player, generator, traits = agent.player(), np.random.default_rng(duels.played), traits_of(pool)
    picked = pool[own].only(np.arange(DECK_SIZE) > 0)
    logits = agent.network.offer_logits(agent.params, pool, picked)
    worths = prior = WORTH_OF_VALUE * agent.config.deck_entropy_weight * np.asarray(logits)
    is_own = (np.arange(MAX_COPIES) < copies_in(own)[:, None]).ravel()
    precision = np.linalg.inv(DOUBT**2 * np.eye(POOL_SIZE) + LEAN**2 * traits @ traits.T)
    evidence, decks = np.zeros(POOL_SIZE), min(games, BATCH) // 2
    for _ in range(STEPS):
        for _ in range(max(games // BATCH, 1)):  # the decks of a batch share one deal
            leaning = worths + LEAN * generator.normal(size=(decks, traits.shape[1])) @ traits.T
            noise = NOISE * generator.gumbel(size=(decks, is_own.size))
            tried = best_picks(leaning.repeat(MAX_COPIES, axis=1) + NOISE * is_own + noise)
            pairs = paired(pool[tried], pool[own])
            scores = duels.scores(player, player, pairs, duels.fresh_deals(1))
            copies = copies_in(tried) - copies_in(tried).mean(axis=0)
            variance = 1 / 8  # of the mean of two games
            precision += copies.T @ copies / variance
            evidence += copies.T @ (scores[:, 0] - copies @ prior) / variance
        worths = prior + np.linalg.solve(precision, evidence)

    # Worths add up only near the decks that were tried, so games decide how far to follow them.
    finalists = best_picks(worths.repeat(MAX_COPIES) + LOYALTIES[:, None] * is_own)
    deals = duels.fresh_deals(max(games // 16, 1))
    scores = duels.scores(player, player, paired(pool[finalists], pool[own]), deals).mean(axis=1)
    return finalists[scores.argmax()] if scores.max() > 0.5 else own


def main(name: str, pools: int = 8, games: int = 32_000) -> None:
    agent = jaxlocm.load_agent(name)
    config, player = agent.config, agent.player()
    if config.rules != "1.5" or not config.learns_decks or config.deck_head != "values":
        raise jaxlocm.JaxlocmError(f"{name} must be an agent of LOCM 1.5 that learned card values")
    assert player.build_deck is not None
    duels, rates = Duels(jaxlocm.Env(LOCM_15, auto_pass=True), jax.random.key(SEED)), []
    for key in jax.random.split(jax.random.key(SEED), pools):
        pool = jax.device_get(jax.jit(deal, static_argnums=0)(LOCM_15, key).pool)
        own = np.asarray(player.build_deck(key, jax.device_put(pool)))
        found = search(duels, agent, pool, own, games)
        deals = duels.fresh_deals(TEST_GAMES // 2)
        result = win_rate(duels.won(player, player, paired(pool[found], pool[own]), deals).ravel())
        changed = np.maximum(copies_in(found) - copies_in(own), 0).sum()
        costs = f"{pool.cost[own].mean():.1f} to {pool.cost[found].mean():.1f}"
        print(f"{changed} cards changed, mean cost {costs}: wins {result}", flush=True)
        rates.append(result.win_rate)
    low, high = estimate(rates, TEST_GAMES).ci95 or (0, 1)
    print(f"The mean of {pools} pools is {np.mean(rates):.1%} ({low:.1%} to {high:.1%}).")


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4 or not all(n.isdigit() and int(n) > 1 for n in sys.argv[2:]):
        sys.exit(__doc__)
    jaxlocm.configure_jax()
    try:
        main(sys.argv[1], *map(int, sys.argv[2:]))
    except jaxlocm.JaxlocmError as error:
        sys.exit(f"error: {error}")
