"""A game's public history: the cards on offer, and those that have been played."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Shaped

from jaxlocm.arrays.ops import in_order_of
from jaxlocm.env.observation import Observation, over_batch
from jaxlocm.env.plays import Plays
from jaxlocm.game.cards import Card, is_same_card
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.game.state import Battle, Position


class ObservationWithHistory(NamedTuple):
    """An `Observation`, which it can stand in for, and what gives the opponent's deck away."""

    position: Position
    legal_action_mask: Bool[Array, "145"]
    deck: Shaped[Card, "30"]
    undrawn: Bool[Array, "30"]
    offer: Shaped[Card, " offer"] | None
    played: Shaped[Card, "30"]  # by the opponent, in order of id; the rest is empty
    pool: Pool | None  # all that both players were offered, if they built their own decks


class ObservationWithPlays(NamedTuple):
    """Stands in for an `ObservationWithHistory`, and has both players' cards in order."""

    position: Position
    legal_action_mask: Bool[Array, "145"]
    deck: Shaped[Card, "30"]
    undrawn: Bool[Array, "30"]
    offer: Shaped[Card, " offer"] | None
    plays: Plays
    pool: Pool | None

    @property
    def played(self) -> Shaped[Card, "30"]:
        def by_enemy(seen: Any) -> Card:
            cards, turns = seen.plays
            return in_order_of_id(cards.only(turns & 1 != seen.position.seat))[:DECK_SIZE]

        return over_batch(by_enemy, self)  # type: ignore[arg-type]


WithHistory = ObservationWithHistory | ObservationWithPlays


def with_plays(observation: Observation, plays: Plays, pool: Pool | None) -> ObservationWithPlays:
    return ObservationWithPlays(**observation._asdict(), plays=plays, pool=pool)


def with_history(
    observation: Observation, battle: Battle | Shaped[Card, "30"], pool: Pool | None
) -> ObservationWithHistory:
    """A bot has no battle, and gives in its place the cards that it saw the opponent play."""
    played = in_order_of_id(battle) if isinstance(battle, Card) else played_by_enemy(battle)
    return ObservationWithHistory(**observation._asdict(), played=played, pool=pool)


def without_history(observation: Observation | WithHistory) -> Observation:
    return Observation(**{name: getattr(observation, name) for name in Observation._fields})


def played_by_enemy(battle: Battle) -> Shaped[Card, "30"]:
    """What it has drawn and no longer holds."""
    enemy, seat = battle.position.enemy, 1 - battle.position.seat
    deck = battle.decks[seat, battle.draw_order[seat]].replace(instance=0)
    drawn = deck.only(np.arange(DECK_SIZE) < DECK_SIZE - enemy.deck_size)
    earlier_copies = jnp.tril(is_same_card(drawn, drawn), k=-1).sum(axis=1)
    held_copies = is_same_card(drawn, battle.enemy_hand).sum(axis=1)
    return in_order_of_id(drawn.only(earlier_copies >= held_copies))


def in_order_of_id(cards: Shaped[Card, " cards"]) -> Shaped[Card, " cards"]:
    """This hides when each was drawn. A user's cards may share an id, so every field counts."""
    cards = in_order_of(cards.stats, cards)
    return in_order_of(jnp.where(cards.present, cards.traits, jnp.iinfo(jnp.int32).max), cards)
