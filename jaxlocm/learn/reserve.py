"""New games for a rollout. Dealing costs dozens of steps, so each rollout deals once, ahead."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxlocm.arrays.ops import zeros
from jaxlocm.env.auto_reset import replace_ended
from jaxlocm.env.environment import Env
from jaxlocm.env.state import State
from jaxlocm.game.cards import Card

# A reserve is sized for games of this mean length. If it runs out, finished games wait.
SHORT_GAME_STEPS, SHORT_GAME_TURNS = 40, 10


def finished_games(env: Env, count: int) -> State:
    """For a learner to start from: its first rollout replaces them all."""
    one = jax.eval_shape(env.start, jax.random.key(0), Card.empty(2, 30))
    states = zeros(one, batch=(count,))
    return states._replace(
        terminated=~states.terminated, legal_action_mask=~states.legal_action_mask
    )


def restock(
    states: State, reserve: State, taken: Int[Array, ""], may_take: ArrayLike = True
) -> tuple[State, Bool[Array, " envs"], Int[Array, " envs"]]:
    """The games for the next step, which of them are new, and their rows in the reserve."""
    rows = taken + jnp.cumsum(states.terminated) - 1
    replaced = states.terminated & (rows < len(reserve.terminated)) & may_take
    return replace_ended(states, replaced, reserve, rows), replaced, rows


def unchanged(key: PRNGKeyArray, state: State) -> State:
    """The augmentation that does nothing."""
    return state
