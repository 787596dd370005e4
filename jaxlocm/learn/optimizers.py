"""Optimisers, and the schedule of their learning rate."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxlocm.system.errors import JaxlocmError

Optimizer: TypeAlias = optax.GradientTransformation | Callable[[Any], optax.GradientTransformation]
"""An optax optimiser with a learning rate of its own, or a function from ours to one."""


def adam(learning_rate: ArrayLike) -> optax.GradientTransformation:
    # Over one vector it is a few kernels, and not a few for each layer.
    return optax.flatten(optax.adam(learning_rate, b2=0.99, eps=1e-6))


def linear_decay(learning_rate: ArrayLike, decay: ArrayLike, budget_used: ArrayLike) -> Array:
    """Loses the share `decay` over the budget, and stays there after it."""
    return (1 - jnp.minimum(budget_used, 1) * decay) * learning_rate


def has_own_learning_rate(optimizer: Optimizer) -> bool:
    return hasattr(optimizer, "init") and hasattr(optimizer, "update")


def at_learning_rate(optimizer: Any, rate: ArrayLike) -> optax.GradientTransformationExtraArgs:
    if isinstance(rate, np.generic):  # which `inject_hyperparams` would not take for a number
        rate = np.asarray(rate)
    built = optimizer(rate) if callable(optimizer) else optimizer
    if not has_own_learning_rate(built):
        raise JaxlocmError(
            "optimizer must be an optax optimiser, such as optax.adam(1e-3), or a function from "
            f"a learning rate to one, such as optax.adam; got {optimizer!r}"
        )
    if isinstance(built, optax.MultiSteps):  # it passes keywords on, though its type hides that
        return optax.GradientTransformationExtraArgs(built.init, built.update)
    return optax.with_extra_args_support(built)
