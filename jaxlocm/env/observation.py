"""What the player to move may know: as sets of cards, or as the papers' flat vector."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import DECK_SIZE, ENEMY, KEYWORD_LETTERS, OWN, Rules
from jaxlocm.game.state import Battle, Hero, Position


class Observation(NamedTuple):
    position: Position  # blank while decks are being built
    legal_action_mask: Bool[Array, "145"]
    deck: Shaped[Card, "30"]  # own picks so far, in pick order
    undrawn: Bool[Array, "30"]  # which of them are still in the deck
    offer: Shaped[Card, " offer"] | None = None  # the cards to pick from; blank in battle


def as_sent(position: Position) -> Position:
    """Leaves out what a bot is not told or cannot rely on, so that both see the same."""
    return position._replace(
        enemy=position.enemy.replace(mana=0),
        hand=position.hand.replace(instance=0),
        board=position.board.replace(instance=0),
    )


def observe_battle(battle: Battle, legal_action_mask: Bool[Array, "145"]) -> Observation:
    position, places = battle.position, jnp.arange(DECK_SIZE)
    in_deck = places >= DECK_SIZE - position.me.deck_size
    # A bit for each pick undoes the shuffle without a scatter.
    undrawn_bits = jnp.where(in_deck, 1 << battle.draw_order[position.seat], 0).sum()
    deck = battle.decks[position.seat].replace(instance=0)
    return Observation(as_sent(position), legal_action_mask, deck, undrawn_bits >> places & 1 == 1)


def flat_observation(
    rules: Rules, observation: Observation, mean_deck_card: bool = False
) -> Float[Array, " features"]:
    """The papers' vector: 244 numbers in 1.5 and 238 in 1.2, then optionally the mean deck card.

    An environment with deck building appends the cards on offer.
    """
    position = observation.position
    parts = [
        _hero(rules, position.me, position.me.mana),
        _hero(rules, position.enemy, position.enemy.max_mana),
        _cards(rules, position.hand),
        _creatures(position.board[OWN], with_ready=True),
        _creatures(position.board[ENEMY], with_ready=False),
    ]
    if mean_deck_card:
        parts.append(_cards(rules, observation.deck).mean(axis=0))
    if observation.offer is not None:
        parts.append(_cards(rules, observation.offer))
    return jnp.concatenate([part.ravel() for part in parts])


def _hero(rules: Rules, hero: Hero, mana: Array) -> Array:
    rune = [hero.rune / 30] if rules.runes else []
    return jnp.stack([hero.health / 30, mana / 13, *rune, hero.draws / 6])


def _cards(rules: Rules, card: Card) -> Array:
    kinds = [card.is_a(kind) for kind in range(4)]
    defense = jnp.maximum(card.defense, -12)
    numbers = [card.cost, card.attack, defense, card.own_health, card.enemy_health]
    area = [card.area / 2] if rules.areas else []
    columns = [*kinds, *(number / 12 for number in numbers), card.draw / 2, *_keywords(card), *area]
    return jnp.stack(columns, axis=-1, dtype=np.float32)


def _creatures(creature: Creature, with_ready: bool) -> Array:
    ready = [creature.ready] if with_ready else []
    columns = [creature.attack / 12, creature.defense / 12, *ready, *_keywords(creature)]
    return jnp.stack(columns, axis=-1, dtype=np.float32)


def _keywords(card: Card | Creature) -> list[Array]:
    return [card.has(1 << bit) for bit in range(len(KEYWORD_LETTERS))]
