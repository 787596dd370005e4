"""What every learner's loss has in common, and a user's addition to it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxlocm.nets.network import Output, Params
from jaxlocm.system.errors import JaxlocmError

Metrics = dict[str, Array]
Loss = tuple[Float[Array, ""], Metrics]

ExtraLoss = Callable[[Params, Any, Output], Loss]
"""From the weights, a minibatch and the network's output on it, to means over that minibatch."""

COUNTS = ("steps", "games", "updates", "seconds", "steps_per_second", "win_rate")  # in a run's log
# These of ours give way to a user's metric of the same name.
YIELDING = {"clip_fraction", "explained_variance", "gradient_norm", "learning_rate"}


def no_loss(params: Params, batch: Any, output: Output) -> Loss:
    return jnp.float32(0), {}


def total(*losses: Loss) -> Loss:
    """The sum of the losses, and all their metrics."""
    metrics: Metrics = {}
    for _, more in losses:
        if taken := more.keys() & {*metrics, *COUNTS} - YIELDING:
            raise JaxlocmError(f"the metric {min(taken)!r} exists already; choose another name")
        metrics |= more
    return sum((loss for loss, _ in losses), jnp.float32(0)), metrics


def checked(result: Any, function: str) -> Loss:
    """What a user's function returned."""
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise JaxlocmError(f"{function} must return the loss and a dict of metrics")
    for name, value in {"the loss": result[0], **result[1]}.items():
        if jax.tree.map(jnp.shape, value) != ():
            shape = jax.tree.map(jnp.shape, value)
            raise JaxlocmError(f"{function}: {name} must be one number, not of shape {shape}")
    return jax.tree.map(lambda value: jnp.asarray(value, jnp.float32), result)


def weighted_means(terms: Metrics, weight: Float[Array, "*samples"]) -> Metrics:
    return {name: (term * weight).mean() for name, term in terms.items()}


def even_weights(counted: Bool[Array, "*samples"]) -> Float[Array, "*samples"]:
    """0 for what is not counted, and a mean of 1."""
    return counted * counted.size / jnp.maximum(counted.sum(), 1)


def clipped_loss(log_ratio: Array, advantage: Array, clip: ArrayLike) -> Array:
    ratio = jnp.exp(log_ratio)
    return -jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - clip, 1 + clip) * advantage)


def log_ratio_of(new: Array, old: Array, weight: Array) -> Array:
    """Padding may hold a choice that had no chance, and no weight cancels an infinite ratio."""
    return jnp.where(weight > 0, new - old, 0)
