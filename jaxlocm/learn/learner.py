"""The learner interface: pure `init` and `update`, and what every algorithm shares."""

import collections
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PRNGKeyArray

from jaxlocm.agent.agent import Agent
from jaxlocm.arrays.chance import fold_in, split
from jaxlocm.arrays.keys import require_one_key
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.rows import Rows
from jaxlocm.arrays.varying import varying_with
from jaxlocm.config.schema import HYPERPARAMETER, PROGRAM, Config, fields_that_shape
from jaxlocm.env.base import Method
from jaxlocm.env.environment import Env
from jaxlocm.env.state import State
from jaxlocm.learn.losses import ExtraLoss, Loss, Metrics
from jaxlocm.learn.optimizers import (
    Optimizer,
    at_learning_rate,
    has_own_learning_rate,
    linear_decay,
)
from jaxlocm.learn.shard import Shard
from jaxlocm.nets.network import Network, Params
from jaxlocm.system.errors import JaxlocmError, unknown_name

Hyperparameters: Any = collections.namedtuple(  # type: ignore[misc]
    "Hyperparameters", fields_that_shape(HYPERPARAMETER)
)

LearnerState = Any
"""A named tuple that starts with `params`, `optimizer_state`, `key`, `updates` and `games`."""


def hyperparameters_of(config: Config) -> Any:
    def number(name: str) -> Any:
        value = getattr(config, name)
        dtype = np.float32 if Config.model_fields[name].annotation is float else np.int32
        # A copy of a config that is made under `vmap` may hold a tracer.
        return value.astype(dtype) if isinstance(value, Array) else dtype(value or 0)

    return Hyperparameters(*map(number, fields_that_shape(HYPERPARAMETER)))


def in_32_bits(method: Method) -> Method:
    """In JAX's 64-bit mode too, so that a run and its checkpoints are the same in either."""

    @functools.wraps(method)
    def call(*arguments: Any, **named: Any) -> Any:
        with jax.enable_x64(False):
            return method(*arguments, **named)

    return cast(Method, call)


class Learner(struct.PyTreeNode, ABC):
    """What `make_learner` gives. Its methods are pure, and work under `jit`, `scan` and `vmap`.

    Its state is a named tuple with `params`, `optimizer_state`, `updates` and `games`, among
    others. It is itself a pytree, with the hyperparameters in `hyper` as leaves.

    Raises:
        JaxlocmError: from any method, for a batch in place of one key, state or number.
    """

    config: Config = struct.field(pytree_node=False, repr=False)
    env: Env = struct.field(pytree_node=False, repr=False)
    network: Network = struct.field(pytree_node=False, repr=False)
    optimizer: Optimizer = struct.field(pytree_node=False)
    extra_loss: ExtraLoss = struct.field(pytree_node=False)
    augment: Callable[[PRNGKeyArray, State], State] = struct.field(pytree_node=False)
    shard: Shard = struct.field(pytree_node=False)
    hyper: Any
    inherited_params: Params = struct.field(repr=False)  # they replace new ones in `init`

    per_game: ClassVar[tuple[str, ...]]  # the state's fields that have a row for each game

    @in_32_bits
    def init(self, key: PRNGKeyArray) -> LearnerState:
        """The state before the first update. All the chance of a run comes from `key`."""
        require_one_key("init", key)
        params_key, key = split(key)
        params = self.network.init_params(params_key) | self.inherited_params
        optimizer_state = at_learning_rate(self.optimizer, self.hyper.learning_rate).init(params)
        zero = jnp.int32(0)
        state = self.first_state(params, optimizer_state, jax.random.key_data(key), zero, zero)
        return varying_with((key, self.hyper), state)

    @abstractmethod
    def first_state(self, params: Params, *shared: Any) -> LearnerState:
        """From the fields that every learner's state starts with."""

    @abstractmethod
    def update(
        self, state: LearnerState, time_used: ArrayLike = 0.0
    ) -> tuple[LearnerState, Metrics]:
        """Deals, builds decks, plays one rollout and learns from it.

        Schedules follow the share of the config's `games` that has been played, or `time_used`,
        the share of a time budget that has gone, if that is greater. The metrics are a dict of
        single numbers: the mean of each loss, and the `steps` played.
        """

    def agent(self, state: LearnerState) -> Agent:
        """The network with the weights that `state` has."""
        return Agent(self.config, self.network, state.params)

    def require_one_state(self, state: Any) -> None:
        if not all(hasattr(state, name) for name in ("updates", *self.per_game)):
            raise JaxlocmError(f"state must be what init gave, not {type(state).__name__}")
        if np.ndim(state.updates):
            raise JaxlocmError("this state is a batch of seeds: call the function through jax.vmap")

    def with_hyperparameters(self, **values: ArrayLike) -> Self:
        """The same learner with other numbers, which may be traced: `vmap` over this to sweep."""
        for name, value in values.items():
            if name not in Hyperparameters._fields:
                raise unknown_name("hyperparameter", name, Hyperparameters._fields)
            if np.ndim(value):
                raise JaxlocmError(f"{name} is one number; for several, call this under jax.vmap")
            if name in fields_that_shape(PROGRAM) and not getattr(self.config, name):
                raise JaxlocmError(f"{name} is switched off in the config; set it there first")
            if name.startswith("learning_rate") and has_own_learning_rate(self.optimizer):
                raise JaxlocmError(
                    f"{name} has no effect on an optimiser with a learning rate of its own; "
                    "give make_learner a function of the rate, such as optax.adam"
                )
        typed = {
            name: jnp.asarray(values[name], getattr(self.hyper, name).dtype) for name in values
        }
        return self.replace(hyper=self.hyper._replace(**typed))

    def sharded(self, axis_name: str, devices: int) -> Self:
        """The learner of one device under `shard_map`, which divides the `per_game` fields."""
        config, shard = self.config, Shard(axis_name, devices)
        num_envs, left_over = divmod(config.num_envs, devices)
        if left_over or num_envs * config.rollout_steps % config.minibatches:
            raise JaxlocmError(
                f"num_envs ({config.num_envs}) does not divide evenly over {devices} devices "
                f"and {config.minibatches} minibatches"
            )
        return self.replace(shard=shard)

    @property
    def num_envs(self) -> int:
        """On this device."""
        return self.config.num_envs // self.shard.count

    def share_of_rollout(self, share: float) -> int:
        """That share of a rollout's steps, rounded up to fill the minibatches evenly."""
        minibatches, steps = self.config.minibatches, self.num_envs * self.config.rollout_steps
        return math.ceil(round(steps * share / minibatches, 6)) * minibatches

    def update_keys(self, state: LearnerState, count: int) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        """This update's key that all devices share, and `count` of this device's own."""
        self.require_one_state(state)
        shared = fold_in(state.key, state.updates)
        return shared, split(fold_in(shared, self.shard.index), count)

    def budget_used(self, state: LearnerState, time_used: ArrayLike) -> Float[Array, ""]:
        return jnp.maximum(state.games / self.hyper.games, jnp.asarray(time_used, jnp.float32))

    @jax.named_scope("optimizer")
    def optimize(
        self,
        state: LearnerState,
        time_used: ArrayLike,
        loss: Callable[[Params, Any], Loss],
        minibatch: Callable[[Array], Any],
    ) -> tuple[LearnerState, Metrics]:
        """A gradient step on `minibatch(0)`, `minibatch(1)` and so on, and their mean metrics."""
        hyper, used = self.hyper, self.budget_used(state, time_used)
        rate = linear_decay(hyper.learning_rate, hyper.learning_rate_decay, used)
        optimizer = at_learning_rate(self.optimizer, rate)
        clip = optax.flatten(optax.clip_by_global_norm(hyper.max_grad_norm))

        def step(carry: tuple, number: Array) -> tuple[tuple, Rows[Metrics]]:
            (params, optimizer_state), batch = carry, materialize(minibatch(number))
            (value, metrics), gradient = jax.value_and_grad(loss, has_aux=True)(params, batch)
            value, gradient = self.shard.mean((value, gradient))
            clipped, _ = clip.update(gradient, clip.init(params))
            updates, optimizer_state = optimizer.update(
                clipped,
                optimizer_state,
                params,
                value=value,  # these three are for line searches and the like
                grad=gradient,
                value_fn=lambda params: self.shard.mean(loss(params, batch)[0]),
            )
            one_row = Rows.of(jax.tree.map(lambda metric: metric[None], metrics))
            return (optax.apply_updates(params, updates), optimizer_state), one_row

        numbers = jnp.arange(self.config.minibatches * self.config.epochs)
        start = state.params, state.optimizer_state
        (params, optimizer_state), metrics = jax.lax.scan(step, start, numbers)
        state = state._replace(params=params, optimizer_state=optimizer_state)
        return state, jax.tree.map(jnp.mean, metrics.tree)
