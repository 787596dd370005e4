"""A guess at the opponent's deck and hand, from the clues in an observation."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.env.observation import Observation
from jaxlocm.game.arrays import concatenate, entry, in_order_of, ranks, select, split, uniform
from jaxlocm.game.battle import Position
from jaxlocm.game.cards import Card, is_same_card
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import Rules

SHARED_BY_CHANCE = 0.8  # of another builder's cards, the share that is in the player's deck too
# The odds that a card is in the hand fall by these in the first turn that could pay for it, and in
# each later one. They are fitted to the baseline agents' games against themselves.
KEEPS_CREATURE, KEEPS_ITEM, KEEPS_AGAIN = 0.4, 0.75, 0.9

DeckPrior = Callable[[Pool, Bool[Array, " pool"]], Float[Array, " pool"]]
"""The copies of each card that a builder is expected to take, given some that it is known to."""


def any_card(rules: Rules, pool: Pool, is_taken: Bool[Array, " pool"]) -> Float[Array, " pool"]:
    """The deck prior of a builder of which nothing is known."""
    return jnp.full(pool.shape, rules.sizes.deck_size / pool.shape[0])


def sample_enemy_deck(
    deck_prior: DeckPrior, key: PRNGKeyArray, seen: Observation
) -> Shaped[Card, "30"]:
    """In draw order: the cards that the opponent has played, its hand, and then its deck."""
    card_key, hand_key, order_key = split(key, 3)
    assert seen.played, "it needs the clues"
    enemy = seen.position.enemy
    count = enemy.hand_size + enemy.deck_size
    cards, copies = _unplayed_copies(deck_prior, seen.deck, seen.played, seen.pool)
    places = np.arange(len(seen.deck), dtype=np.int32)
    is_unplayed = count > places
    unplayed = entry(cards, _systematic_sample(card_key, copies, count, places))
    deck = select(is_unplayed, unplayed, entry(seen.played, jnp.subtract(places, count)))

    waits = -jnp.log(uniform(hand_key, deck.shape)) / _odds_of_holding(deck, seen.position)
    is_held = ranks(jnp.where(is_unplayed, waits, jnp.inf)) < enemy.hand_size
    stage = jnp.select([~is_unplayed, is_held], [0, 2], 4)
    return in_order_of(stage + uniform(order_key, deck.shape), deck)


def _unplayed_copies(
    deck_prior: DeckPrior, deck: Card, played: Card, pool: Pool | None
) -> tuple[Card, Float[Array, " n"]]:
    """The cards that the opponent may have left, and how many of each to expect.

    Either it built the player's own deck, which grows likelier with each card that fits and is
    ruled out by one that does not, or it built another by `deck_prior`.
    """
    if_same = _less(played, deck, deck.present.astype(jnp.float32))
    if pool is None:
        return deck, if_same
    if_other = _less(played, pool, deck_prior(pool, is_same_card(pool, played).any(axis=1)))
    fits = is_same_card(played, played).sum(axis=1) <= is_same_card(played, deck).sum(axis=1)
    is_same = fits.all() / (1 + SHARED_BY_CHANCE ** played.present.sum())
    return concatenate(deck, pool), jnp.concatenate([is_same * if_same, (1 - is_same) * if_other])


def _less(played: Card, cards: Card, copies: Float[Array, " n"]) -> Float[Array, " n"]:
    """A card may stand in several places, and its played copies come off the first of them."""
    so_far = (jnp.tril(is_same_card(cards, cards)) * copies).sum(axis=1)
    return jnp.clip(so_far - is_same_card(cards, played).sum(axis=1), 0, copies)


def _systematic_sample(
    key: PRNGKeyArray, weights: Float[Array, " n"], count: Int[Array, ""], places: np.ndarray
) -> Int[Array, "30"]:
    """The first `count` are evenly spaced over the weights, so each gets its share, rounded."""
    bounds = jnp.cumsum(weights)
    points = (places + uniform(key)) * bounds[-1] / jnp.maximum(count, 1)
    last = jnp.where(weights > 0, np.arange(len(weights)), 0).max()
    return jnp.minimum((points[:, None] >= bounds).sum(axis=1), last)


def _odds_of_holding(cards: Card, position: Position) -> Float[Array, " cards"]:
    """A card that the opponent could have paid for, and has not played, is less likely held."""
    turns_affordable = position.enemy.max_mana - jnp.maximum(cards.cost, 1) + 1
    odds = jnp.where(cards.is_creature, KEEPS_CREATURE, KEEPS_ITEM)
    odds *= KEEPS_AGAIN ** (turns_affordable - 1)
    return jnp.where((turns_affordable > 0) & (position.turn > 0), odds, 1)
