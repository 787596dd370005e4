"""The 1.5 paper's potentials for reward shaping: how good a position looks to the player in it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxlocm.game.rules import ENEMY, HAND_SIZE, OWN, STARTING_HEALTH, Keyword
from jaxlocm.game.state import Position


class Shaping(NamedTuple):
    """A step's reward is the rise in the potential."""

    potential: Callable[[Position], Float[Array, ""]]
    pays_result: bool  # whether a win or a loss is paid as well


def opponent_health(position: Position) -> Float[Array, ""]:
    return -jnp.maximum(position.enemy.health, 0) / STARTING_HEALTH


def coac(position: Position) -> Float[Array, ""]:
    """The evaluation of the bot Coac, scaled so that a win is 1 and a loss -1."""
    me, enemy, hand, board, _ = position
    threat = (
        20
        + 10 * board.attack
        + 5 * board.defense
        + 5 * board.attack * board.has(Keyword.WARD)
        + 20 * board.has(Keyword.LETHAL)
    )
    creatures = 9 * board.has(Keyword.GUARD) + (board.attack > 0) * threat
    score = (
        creatures[OWN].sum()
        - creatures[ENEMY].sum()
        + 21 * (hand.present & ~hand.is_creature).sum()
        + 5 * me.draws * (me.hand_size + me.draws <= HAND_SIZE)
        + 2 * (me.health - enemy.health)
        - 100 * (me.health < 5)
        + 100_000 * jnp.where(enemy.health <= 0, 1, jnp.where(me.health <= 0, -1, 0))
    )
    return jnp.clip(score / 2000, -1, 1)


def flat(position: Position) -> Float[Array, ""]:
    return jnp.float32(0)


SHAPINGS = {
    "none": Shaping(flat, pays_result=True),
    "opponent-health": Shaping(opponent_health, pays_result=True),
    "coac": Shaping(coac, pays_result=False),
}
