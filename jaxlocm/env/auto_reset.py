"""A batch of games in which each one that ends gives way to a new one.

Dealing costs as much as dozens of steps, and under `vmap` every game would pay that on every
step. So new games are dealt a batch at a time into a reserve, and handed out one by one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray, UInt32

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.keys import key_shape, key_words
from jaxlocm.arrays.ops import Tree, entry, select
from jaxlocm.arrays.tiles import in_tiles
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.base import Environment, compiled_method
from jaxlocm.env.state import State
from jaxlocm.system.arguments import require_type, whole_number
from jaxlocm.system.errors import JaxlocmError


class Batch(NamedTuple):
    states: State  # the games in play
    reserve: State  # new games, of which the first `taken` are used up
    taken: Int[Array, ""]
    key: UInt32[Array, "2"]  # raw, since serializers do not know typed keys


@dataclass(frozen=True)
class AutoReset:
    """`num_envs` endless games. No deal is ever played twice. Do not `vmap` this: it is a batch.

    Raises:
        JaxlocmError: for more than one key, or for actions that are not one for each game.
    """

    env: Environment
    num_envs: int

    def __post_init__(self) -> None:
        require_type("env", self.env, Environment, "an environment, from jaxlocm.make")
        object.__setattr__(self, "num_envs", whole_number("num_envs", self.num_envs, least=1))

    @compiled_method
    def init(self, key: PRNGKeyArray) -> Batch:
        """A new batch. Its `states` are the games in play, as a `State` with a leading axis."""
        if shape := key_shape("init", key):
            raise JaxlocmError(f"init takes one key for the whole batch, not {shape} of them")
        key, deal_key = split(key)
        states, taken = self._deal(deal_key), varying_with(key, jnp.int32(self.num_envs))
        return Batch(states, reserve=states, taken=taken, key=jax.random.key_data(key))

    @compiled_method
    def step(self, batch: Batch, actions: Int[Array, " envs"]) -> Batch:
        """A game that ends is replaced at once.

        As in pgx, the new game's first state carries the old one's `rewards`, `terminated` and
        `illegal_action`.
        """
        require_type("step: batch", batch, Batch, "what AutoReset's init or step gave")
        shapes = jnp.shape(batch.states.terminated), jnp.shape(actions := jnp.asarray(actions))
        if shapes != ((self.num_envs,),) * 2:
            raise JaxlocmError(
                f"step takes {self.num_envs} games and an action for each, "
                "not games of shape {} and actions of shape {}".format(*shapes)
            )
        ongoing = jnp.zeros(self.num_envs, bool)
        states = batch.states._replace(terminated=ongoing, illegal_action=ongoing)
        states = jax.vmap(self.env.step)(states, actions)
        ended = states.terminated
        needed = ended.sum(dtype=jnp.int32)

        def restock(stock: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            key, deal_key = split(stock[2])
            none_taken = varying_with(stock, jnp.int32(0))
            return self._deal(deal_key), none_taken, jax.random.key_data(key)

        # This loop runs once or not at all. Unlike `cond`, it leaves the reserve where it is.
        reserve, taken, key = jax.lax.while_loop(
            lambda stock: stock[1] + needed > self.num_envs,
            restock,
            (batch.reserve, batch.taken, key_words(batch.key)),
        )
        fresh = replace_ended(states, ended, reserve, taken + jnp.cumsum(ended) - 1)._replace(
            rewards=states.rewards, terminated=ended, illegal_action=states.illegal_action
        )
        return Batch(fresh, reserve, taken + needed, key)

    def _deal(self, key: PRNGKeyArray) -> State:
        return in_tiles(jax.vmap(self.env.init))(split(key, self.num_envs))


def replace_ended(
    games: Tree, ended: Bool[Array, " envs"], reserve: Tree, rows: Int[Array, " envs"]
) -> Tree:
    """Each game that has ended is replaced by its row of the reserve."""
    fresh = entry(reserve, rows)
    return jax.vmap(select)(ended, fresh, games)
