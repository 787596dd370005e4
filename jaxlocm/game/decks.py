"""Building decks: what each game offers, and what a player may pick from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray, Shaped

from jaxlocm.arrays.chance import permutation, split
from jaxlocm.arrays.ops import select
from jaxlocm.game.cards import Card
from jaxlocm.game.draft import generate_offers
from jaxlocm.game.generator import generate_pool
from jaxlocm.game.rules import DECK_SIZE, MAX_COPIES, OFFER_SIZE, POOL_SIZE, GivenCard, Rules
from jaxlocm.game.state import Battle
from jaxlocm.game.turns import start_battle

Pool = Shaped[Card, " pool"]
"""The 120 cards of a 1.5 game, or the 30 offers of a 1.2 game laid end to end."""

Picks = Int[Array, "30"]
"""A deck, as places in the pool, in the order picked."""

DeckBuilder = Callable[[PRNGKeyArray, Pool], Picks]
"""Builds a whole deck. In a draft, each pick may depend only on the offers up to its own."""

NOT_PICKED = -1


class Deal(NamedTuple):
    """All the chance in a game."""

    pool: Pool
    draw_order: Int[Array, "seat=2 30"]


def deal(rules: Rules, key: PRNGKeyArray) -> Deal:
    keys = split(key, 3)
    pool = (generate_offers if rules.draft else generate_pool)(keys[0])
    if rules.given_deck:
        pool = _with_given_deck(rules, pool)
    return Deal(pool, jax.vmap(lambda key: permutation(key, DECK_SIZE))(keys[1:]))


def given_picks(key: PRNGKeyArray, pool: Pool) -> Picks:
    """The places of a given deck: one in every so many, so that a draft can take them all."""
    return jnp.arange(DECK_SIZE) * (pool.shape[0] // DECK_SIZE)


def _with_given_deck(rules: Rules, pool: Pool) -> Pool:
    cards = np.repeat(rules.given_deck, rules.pool_size // DECK_SIZE, axis=0)
    is_given = np.arange(rules.pool_size) % (rules.pool_size // DECK_SIZE) == 0
    return select(is_given, pool.replace(**GivenCard(*cards.T)._asdict()), pool)


def battle_with(rules: Rules, deal: Deal, picks: Int[Array, "seat=2 30"]) -> Battle:
    return start_battle(rules, deal.pool[picks], deal.draw_order)


def first_on_offer(rules: Rules, picks: Picks) -> Int[Array, ""]:
    """Where in the pool the cards start that a player with these picks chooses from."""
    return OFFER_SIZE * (picks != NOT_PICKED).sum() if rules.draft else jnp.int32(0)


def on_offer(rules: Rules, pool: Pool, picks: Picks) -> Shaped[Card, " offer"]:
    return pool[first_on_offer(rules, picks) + jnp.arange(OFFER_SIZE)] if rules.draft else pool


def legal_picks(rules: Rules, picks: Picks) -> Bool[Array, " offer"]:
    if rules.draft:
        return jnp.ones(OFFER_SIZE, bool)
    return (picks[:, None] == jnp.arange(POOL_SIZE)).sum(axis=0) < MAX_COPIES
