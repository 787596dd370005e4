"""A battle, split into what the player to move sees and what it does not."""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Int, Shaped

from jaxlocm.arrays.packed import Bits, Flag, Packed
from jaxlocm.game.cards import Card, Creature


class Hero(Packed):
    """A player's public numbers."""

    health: Array
    draws: Array  # due at the start of its next turn
    counters: Array

    mana = Bits("counters", 0, 4)
    max_mana = Bits("counters", 4, 4)
    has_bonus = Flag("counters", 8)  # the second player's extra mana
    hand_size = Bits("counters", 9, 4)
    deck_size = Bits("counters", 13, 5)
    rune = Bits("counters", 18, 5)  # 1.2: the highest one left, or 0
    health_lost = Bits("counters", 23, 3)  # 1.5: loss that has not yet earned a draw


class Position(NamedTuple):
    """The table as the player to move sees it. No action but a pass needs anything else."""

    me: Hero
    enemy: Hero
    hand: Shaped[Card, "8"]  # in draw order
    board: Shaped[Creature, "side=2 lane=2 place=3"]  # own side first; oldest first in a lane
    turn: Int[Array, ""]  # counts both players' turns from 0

    @property
    def seat(self) -> Int[Array, ""]:
        return self.turn & 1

    @property
    def is_over(self) -> Bool[Array, ""]:
        return (self.me.health <= 0) | (self.enemy.health <= 0)

    @property
    def winner(self) -> Int[Array, ""]:
        """The winning seat, once the game is over. If both are dead, the player to move wins."""
        return self.seat ^ (self.enemy.health > 0)


class Battle(NamedTuple):
    """A position, and the cards that it hides."""

    position: Position
    enemy_hand: Shaped[Card, "8"]
    decks: Shaped[Card, "seat=2 30"]  # whole, in pick order
    draw_order: Int[Array, "seat=2 30"]  # which pick is drawn first, second, ...
