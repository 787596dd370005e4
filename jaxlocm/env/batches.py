"""For users' own loops: games that start again as they end, and drawing a legal action.

Dealing costs as much as dozens of steps, and under `vmap` every game would pay that on every step.
So new games are dealt a batch at a time into a reserve, and handed out one by one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, UInt32

from jaxlocm.env.environment import Environment, State, compiled_method
from jaxlocm.game.arrays import entry, fold_in, sample, select, split
from jaxlocm.system.errors import JaxlocmError, require_type, whole_number
from jaxlocm.xla.guards import key_shape, key_words, usual_settings, varying_with
from jaxlocm.xla.hints import TILE, fast_vmap, materialize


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
        states = self._deal(deal_key)
        taken = varying_with(key, jnp.int32(self.num_envs))
        return Batch(states, reserve=states, taken=taken, key=jax.random.key_data(key))

    @compiled_method
    def step(self, batch: Batch, actions: Int[Array, " envs"]) -> Batch:
        """A game that ends is replaced at once.

        As in pgx, the new game's first state carries the old one's `rewards`, `terminated` and
        `illegal_action`.
        """
        require_type("step: batch", batch, Batch, "what AutoReset's init or step gave")
        actions = jnp.asarray(actions)
        games = jnp.shape(batch.states.terminated)
        if not games == actions.shape == (self.num_envs,):
            raise JaxlocmError(
                f"step takes {self.num_envs} games and an action for each, "
                f"not games of shape {games} and actions of shape {actions.shape}"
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
        fresh = entry(reserve, taken + jnp.cumsum(ended) - 1)._replace(
            rewards=states.rewards, terminated=ended, illegal_action=states.illegal_action
        )
        return Batch(jax.vmap(select)(ended, fresh, states), reserve, taken + needed, key)

    def _deal(self, key: PRNGKeyArray) -> State:
        return fast_vmap(self.env.init, tile=TILE, batch_last=False)(split(key, self.num_envs))


@usual_settings()
@jax.jit
def sample_action(
    key: PRNGKeyArray,
    mask: Bool[Array, "*games actions"],
    logits: Float[Array, "*games actions"] | None = None,
) -> Int[Array, "*games"]:
    """A legal action for one game, or for each of a batch: uniformly, or by softmax of `logits`.

    It spends one random number on a game, where `jax.random.categorical` spends one on every
    action, which costs more than the game itself. A mask with no legal action gives 0.

    Args:
        key: one key, or one for each game.
        mask: `legal_action_mask`, true for the actions that may be drawn.
        logits: of the mask's shape, or one row for all games. Illegal actions' are ignored.

    Raises:
        JaxlocmError: if the shapes do not fit each other, or the mask is of floats.
    """
    mask = jnp.asarray(mask)
    if mask.ndim == 0 or jnp.issubdtype(mask.dtype, jnp.floating):
        raise JaxlocmError("sample_action: mask must be booleans; give logits as logits=")
    games = mask.shape[:-1]
    weights = mask.astype(bool)
    if (keys := key_shape("sample_action", key)) not in ((), games):
        raise JaxlocmError(f"sample_action: keys of shape {keys} do not fit games of shape {games}")
    if logits is not None:
        logits = jnp.asarray(logits, jnp.float32)
        if logits.shape not in (mask.shape, mask.shape[-1:]):
            raise JaxlocmError(f"sample_action: logits of shape {logits.shape} do not fit the mask")
        # Infinite logits must still give a legal action.
        logits = jnp.where(weights, jnp.nan_to_num(logits), -jnp.inf)
        weights = jnp.exp(logits - logits.max(axis=-1, keepdims=True))
    if not games:
        return sample(key, weights)
    weights = weights.reshape(-1, mask.shape[-1])
    if keys:
        each = key_words(key).reshape(len(weights), -1)
    else:
        each = materialize(fold_in(key, jnp.arange(len(weights))))
    return jax.vmap(sample)(each, weights).reshape(games)
