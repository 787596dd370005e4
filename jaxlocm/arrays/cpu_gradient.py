"""Gives a loss a derivative that is laid out for a CPU, forward and backward pass alike."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.hints import applies
from jaxlocm.arrays.tiles import mean_in_tiles

Loss = Callable[[Any, Any], tuple[Array, dict[str, Array]]]
"""From weights and a batch to means over the batch: the loss, and metrics without a gradient."""


def with_cpu_gradient(loss: Loss, tile: int | None = None) -> Loss:
    """The same function. `tile` is the most samples to differentiate at a time."""
    if not (applies("column_major") or applies("tiles")):
        return loss
    value_and_grad = column_major(jax.value_and_grad(loss, has_aux=True))

    def hinted(params: Any, batch: Any) -> tuple[Array, dict[str, Array]]:
        def derivative(primals: tuple, tangents: tuple) -> tuple:
            size = tile or len(jax.tree.leaves(batch)[0])
            in_tiles = mean_in_tiles(lambda batch: value_and_grad(*primals, batch), size)
            (value, metrics), gradient = in_tiles(batch)
            products = jax.tree.map(lambda a, b: (a * b).sum(), gradient, *tangents)
            slope = sum(jax.tree.leaves(products))
            return (value, metrics), (slope, jax.tree.map(jnp.zeros_like, metrics))

        of_params = jax.custom_jvp(lambda params: loss(params, batch))
        of_params.defjvp(derivative)
        return of_params(params)

    return hinted
