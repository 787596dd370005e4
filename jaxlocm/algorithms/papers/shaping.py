"""The 1.5 paper's reward shaping. A potential is how good a position looks to the player in it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.agent.agent import Agent
from jaxlocm.env.observation import Observation, as_sent
from jaxlocm.env.state import State, seen_from
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import ENEMY, HAND_SIZE, OWN, STARTING_HEALTH, Keyword
from jaxlocm.game.state import Position
from jaxlocm.players.search import PolicyValue, PolicyValueFn


class Shaping(NamedTuple):
    """A step's reward is the rise in the potential."""

    potential: Callable[[Position], Float[Array, ""]]
    pays_result: bool  # whether a win or a loss is paid as well

    def rewards(self, before: State, after: State) -> Float[Array, "seat=2"]:
        """The mover's potential counts against the other seat, until the game's last position."""

        def for_each_seat(state: State) -> Array:
            signs = jnp.where(jnp.arange(2) == state.current_player, 1, -1)
            return signs * self.potential(as_sent(state.battle.position))

        last = [self.potential(seen_from(after, jnp.int32(n)).battle.position) for n in (0, 1)]
        reached = jnp.where(after.terminated, jnp.stack(last), for_each_seat(after))
        return self.pays_result * after.rewards + reached - for_each_seat(before)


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


SHAPINGS = {
    "opponent-health": Shaping(opponent_health, pays_result=True),
    "coac": Shaping(coac, pays_result=False),
}


class ShapedAgent(Agent):
    """A value that was learned with shaping lacks the potential, which is added back."""

    def _policy_value_fn(self, ends_turn: bool) -> Partial:
        return Partial(_with_potential, self._potential, super()._policy_value_fn(ends_turn))

    def _critic(self) -> Partial:
        return Partial(_plus_potential, self._potential, super()._critic())

    @property
    def _potential(self) -> Partial:
        return Partial(SHAPINGS[self.config.shaping].potential)


def _with_potential(
    potential: Callable,
    policy_value_fn: PolicyValueFn,
    key: PRNGKeyArray,
    seen: Observation,
    *carry: Any,
) -> PolicyValue:
    result = policy_value_fn(key, seen, *carry)
    return result._replace(value=result.value + potential(seen.position))


def _plus_potential(
    potential: Callable, critic: Callable, seen: Observation, hand: Card, *carry: Any
) -> Array:
    return critic(seen, hand, *carry) + potential(seen.position)
