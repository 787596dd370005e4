"""Building decks: what each game offers, and what a player may pick from it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray, Shaped

from jaxlocm.arrays.chance import bits, permutation, split
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import ranks, select
from jaxlocm.game.cards import Card, as_cards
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
    if rules.draft:
        pool = generate_offers(keys[0], rules)
    elif rules.card_set:
        pool = _pool_from_set(keys[0], rules.card_set)
    else:
        pool = generate_pool(keys[0], rules.weights)
    for number, deck in enumerate(rules.given_decks):
        pool = _with_given_deck(pool, deck, number)
    return Deal(pool, jax.vmap(lambda key: permutation(key, DECK_SIZE))(keys[1:]))


def _pool_from_set(key: PRNGKeyArray, card_set: tuple[GivenCard, ...]) -> Pool:
    """Sorted by cost, as a generated one is. A set that is too small is repeated."""
    cards = as_cards(sorted(card_set, key=lambda card: card.cost))
    drawn = permutation(key, len(card_set))[np.arange(POOL_SIZE) % len(card_set)]
    return jax.tree.map(jnp.asarray, cards)[jnp.sort(drawn)].replace(id=np.arange(POOL_SIZE))


def given_picks(key: PRNGKeyArray, pool: Pool, number: int = 0) -> Picks:
    """The places of a given deck: one in every so many, so that a draft can take them all."""
    return jnp.arange(DECK_SIZE) * (pool.shape[0] // DECK_SIZE) + number


def _with_given_deck(pool: Pool, deck: tuple[GivenCard, ...], number: int) -> Pool:
    (size,) = pool.shape
    cards = np.repeat(deck, size // DECK_SIZE, axis=0)
    is_given = np.arange(size) % (size // DECK_SIZE) == number
    return select(is_given, pool.replace(**GivenCard(*cards.T)._asdict()), pool)


def public_pool(rules: Rules, pool: Pool | None) -> Pool | None:
    """What a player may be shown. With given decks, the pool only carries them to the table."""
    return None if rules.given_decks else pool


def battle_with(rules: Rules, deal: Deal, picks: Int[Array, "seat=2 30"]) -> Battle:
    return start_battle(rules, deal.pool[picks], deal.draw_order)


def shuffled(key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> Int[Array, "seat=2 30"]:
    """A draw order with the empty places first. Emptying one leaves the rest in their order."""
    tickets = jnp.where(decks.present, bits(key, decks.shape) | 1, 0)
    turns, places = (
        materialize(jax.vmap(ranks)(materialize(tickets))),
        np.arange(DECK_SIZE, dtype=np.int32),
    )
    return materialize(
        jnp.where(turns[:, None] == places[:, None], places, 0).sum(-1, dtype=jnp.int32)
    )


def battle_between(rules: Rules, key: PRNGKeyArray, decks: Shaped[Card, "seat=2 30"]) -> Battle:
    """A deck may have empty places, which count as drawn before the game."""
    order, gone = shuffled(key, decks), (~decks.present).sum(axis=1)
    battle = start_battle(rules, decks, jax.vmap(jnp.roll)(order, -gone))
    heroes = zip(battle.position[:2], gone, strict=True)
    me, enemy = (hero.replace(deck_size=hero.deck_size - count) for hero, count in heroes)
    return battle._replace(position=battle.position._replace(me=me, enemy=enemy), draw_order=order)


def first_on_offer(rules: Rules, picks: Picks) -> Int[Array, ""]:
    """Where in the pool the cards start that a player with these picks chooses from."""
    return OFFER_SIZE * (picks != NOT_PICKED).sum() if rules.draft else jnp.int32(0)


def on_offer(rules: Rules, pool: Pool, picks: Picks) -> Shaped[Card, " offer"]:
    return pool[first_on_offer(rules, picks) + jnp.arange(OFFER_SIZE)] if rules.draft else pool


def legal_picks(rules: Rules, picks: Picks) -> Bool[Array, " offer"]:
    if rules.draft:
        return jnp.ones(OFFER_SIZE, bool)
    return (picks[:, None] == jnp.arange(POOL_SIZE)).sum(axis=0) < MAX_COPIES
