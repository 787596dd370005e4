"""Gradient steps, averaged over the devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from jaxlocm.nets.network import Params
from jaxlocm.train.losses import Metrics
from jaxlocm.train.setup import DEVICE_AXIS, Hyperparameters
from jaxlocm.train.state import TrainState


def optimizer(hyper: Hyperparameters) -> optax.GradientTransformation:
    return optax.chain(
        optax.clip_by_global_norm(hyper.max_grad_norm), optax.scale_by_adam(b2=0.99, eps=1e-6)
    )


def budget_used(hyper: Hyperparameters, train: TrainState, time_used: Array) -> Float[Array, ""]:
    return jnp.maximum(train.games / hyper.games, time_used)


def descend(
    hyper: Hyperparameters,
    train: TrainState,
    time_used: Float[Array, ""],
    gradient_of: Callable[[Params, Any], tuple[Params, Metrics]],
    minibatches: Int[Array, " steps"],
) -> tuple[TrainState, Metrics]:
    """One step for each number in `minibatches`, and the mean of their metrics."""
    decay = hyper.learning_rate_decay * budget_used(hyper, train, time_used)
    step_size = hyper.learning_rate * (1 - decay)
    # As one vector, the weights need one exchange between devices and one pass of the optimiser.
    weights, unravel = ravel_pytree(train.params)

    def step(carry: tuple, minibatch: Array) -> tuple[tuple, Metrics]:
        weights, optimizer_state = carry
        gradient, metrics = gradient_of(unravel(weights), minibatch)
        gradient = jax.lax.pmean(ravel_pytree(gradient)[0], DEVICE_AXIS)
        direction, optimizer_state = optimizer(hyper).update(gradient, optimizer_state)
        return (weights - step_size * direction, optimizer_state), metrics

    (weights, optimizer_state), metrics = jax.lax.scan(
        step, (weights, train.optimizer_state), minibatches
    )
    train = train._replace(params=unravel(weights), optimizer_state=optimizer_state)
    return train, jax.tree.map(jnp.mean, metrics)
