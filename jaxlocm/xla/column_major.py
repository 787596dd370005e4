"""TEMP."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxlocm.xla.hints import _with_batch_last, fast_value_and_grad

column_major = _with_batch_last


def with_cpu_gradient(loss: Any, tile: int | None = None) -> Any:
    def hinted(params: Any, batch: Any) -> Any:
        def derivative(primals: tuple, tangents: tuple) -> tuple:
            (value, metrics), gradient = fast_value_and_grad(loss, tile=tile)(*primals, batch)
            products = jax.tree.map(lambda a, b: (a * b).sum(), gradient, *tangents)
            slope = sum(jax.tree.leaves(products))
            return (value, metrics), (slope, jax.tree.map(jnp.zeros_like, metrics))

        of_params = jax.custom_jvp(lambda params: loss(params, batch))
        of_params.defjvp(derivative)
        return of_params(params)

    return hinted
