"""The order in which cards were played. No rule needs it, so a battle keeps it only on request."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, Shaped

from jaxlocm.arrays.ops import entry, select
from jaxlocm.game.actions import decode
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import DECK_SIZE, HAND_SIZE
from jaxlocm.game.state import Battle, Position

MOST_PLAYS = 2 * DECK_SIZE


class Plays(NamedTuple):
    """The cards that both players have played, the earliest first. The rest is empty."""

    cards: Shaped[Card, "60"]
    turns: Int[Array, "60"]  # in which each was played; the first seat's are even

    @staticmethod
    def none() -> "Plays":
        empty = Plays._make([Card.empty(MOST_PLAYS), np.zeros(MOST_PLAYS, np.int32)])
        return jax.tree.map(jnp.asarray, empty)

    def after(self, position: Position, action: Int[Array, ""]) -> "Plays":
        """With the card, if any, that this legal action plays from the position's hand."""
        slot = decode(action).card
        play = Plays(entry(position.hand, slot).replace(instance=0), position.turn)
        is_next = np.arange(MOST_PLAYS) == self.cards.present.sum()
        return select(is_next & (slot < HAND_SIZE), play, self)


class BattleWithPlays(NamedTuple):
    """Stands in for a `Battle`. `Env.step` adds to its plays."""

    position: Position
    enemy_hand: Shaped[Card, "8"]
    decks: Shaped[Card, "seat=2 30"]
    draw_order: Int[Array, "seat=2 30"]
    plays: Plays
    pool: Pool | None  # for a state that would otherwise forget it


def keeping_plays(battle: Battle, plays: Plays | None = None, pool: Pool | None = None) -> Battle:
    """Without `plays`, the battle must be at its start."""
    parts = {name: getattr(battle, name) for name in Battle._fields}
    return cast(Battle, BattleWithPlays(**parts, plays=plays or Plays.none(), pool=pool))


def plays_of(holder: object) -> Plays | None:
    """Of a battle or an observation, if it has them."""
    return getattr(holder, "plays", None)


def with_play(battle: Battle, action: Int[Array, ""]) -> Battle:
    """Notes a legal action that is about to be played, if the battle keeps its plays."""
    if (plays := plays_of(battle)) is None:
        return battle
    return battle._replace(plays=plays.after(battle.position, action))  # type: ignore[call-arg]
