"""A batch of games in which each one that ends gives way to a new one.

Dealing costs as much as dozens of steps, and under `vmap` every game would pay that on every
step. So new games are dealt a batch at a time into a reserve, and handed out one by one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int, PRNGKeyArray

from jaxlocm.arrays.chance import split
from jaxlocm.arrays.ops import Tree, select
from jaxlocm.arrays.tiles import in_tiles
from jaxlocm.env.base import Environment, compiled_method
from jaxlocm.env.state import State
from jaxlocm.system.errors import JaxlocmError


class Batch(NamedTuple):
    states: State  # the games in play
    reserve: State  # new games, of which the first `taken` are used up
    taken: Int[Array, ""]
    key: PRNGKeyArray


@dataclass(frozen=True)
class AutoReset:
    """`num_envs` endless games. No deal is ever played twice. Do not `vmap` this: it is a batch."""

    env: Environment
    num_envs: int

    def __post_init__(self) -> None:
        if self.num_envs < 1:
            raise JaxlocmError(f"num_envs must be at least 1, not {self.num_envs}")

    @compiled_method
    def init(self, key: PRNGKeyArray) -> Batch:
        key, deal_key = split(key)
        states = self._deal(deal_key)
        return Batch(states, reserve=states, taken=jnp.int32(self.num_envs), key=key)

    @compiled_method
    def step(self, batch: Batch, actions: Int[Array, " envs"]) -> Batch:
        """A game that ends is replaced at once.

        As in pgx, the new game's first state carries the old one's `rewards`, `terminated` and
        `illegal_action`.
        """
        ongoing = jnp.zeros(self.num_envs, bool)
        states = batch.states._replace(terminated=ongoing, illegal_action=ongoing)
        states = jax.vmap(self.env.step)(states, actions)
        ended = states.terminated
        needed = ended.sum(dtype=jnp.int32)

        def restock(stock: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            key, deal_key = split(stock[2])
            return self._deal(deal_key), jnp.int32(0), key

        # This loop runs once or not at all. Unlike `cond`, it leaves the reserve where it is.
        reserve, taken, key = jax.lax.while_loop(
            lambda stock: stock[1] + needed > self.num_envs, restock, batch[1:]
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
    fresh = jax.tree.map(lambda leaf: jnp.take(leaf, rows, axis=0, mode="clip"), reserve)
    return jax.vmap(select)(ended, fresh, games)
