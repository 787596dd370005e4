"""What every learner's loss has in common, and a user's addition to it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxlocm.nets.network import Output, Params
from jaxlocm.system.errors import JaxlocmError

Metrics = dict[str, Array]
Loss = tuple[Float[Array, ""], Metrics]

ExtraLoss = Callable[[Params, Any, Output], Loss]
"""From the weights, a minibatch and the network's output on it, to means over that minibatch."""

COUNTS = ("steps", "games", "updates", "seconds", "steps_per_second", "win_rate")  # in a run's log


def no_loss(params: Params, batch: Any, output: Output) -> Loss:
    return jnp.float32(0), {}


def total(*losses: Loss) -> Loss:
    """The sum of the losses, and all their metrics."""
    metrics: Metrics = {}
    for _, more in losses:
        if taken := more.keys() & {*metrics, *COUNTS}:
            raise JaxlocmError(f"the metric {min(taken)!r} exists already; choose another name")
        metrics |= more
    return sum((loss for loss, _ in losses), jnp.float32(0)), metrics


def checked(result: Any) -> Loss:
    """What a user's `extra_loss` returned."""
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise JaxlocmError("extra_loss must return the loss and a dict of metrics")
    for name, value in {"the loss": result[0], **result[1]}.items():
        if jax.tree.map(jnp.shape, value) != ():
            shape = jax.tree.map(jnp.shape, value)
            raise JaxlocmError(f"extra_loss: {name} must be one number, not of shape {shape}")
    return jax.tree.map(lambda value: jnp.asarray(value, jnp.float32), result)


def weighted_means(terms: Metrics, weight: Float[Array, "*samples"]) -> Metrics:
    return {name: (term * weight).mean() for name, term in terms.items()}


def even_weights(counted: Bool[Array, "*samples"]) -> Float[Array, "*samples"]:
    """0 for what is not counted, and a mean of 1."""
    return counted * counted.size / jnp.maximum(counted.sum(), 1)
