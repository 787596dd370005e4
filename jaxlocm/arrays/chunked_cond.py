"""A `cond` that still skips work under `vmap`, where `lax.cond` runs both branches for all."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Bool

from jaxlocm.arrays.hints import applies
from jaxlocm.arrays.ops import Tree
from jaxlocm.arrays.varying import varying_with


def chunked_cond(
    is_needed: Bool[Array, ""],
    function: Callable[..., Tree],
    otherwise: Tree,
    *arguments: Any,
    chunk_size: int,
) -> Tree:
    """`function(*arguments)` if it is needed, and else `otherwise`. It must close over no tracer.

    Under `vmap`, the rows that need it are gathered and run `chunk_size` at a time, so that the
    memory does not grow with the batch. A CPU is faster with one at a time.
    """

    def for_one(is_needed: Array, otherwise: Tree, arguments: tuple) -> Tree:
        return jax.lax.cond(is_needed, lambda: function(*arguments), lambda: otherwise)

    def for_batch(size: int, is_batched: list, *inputs: Any) -> tuple[Tree, Any]:
        def with_batch_axis(leaf: Array, has_it: bool) -> Array:
            return leaf if has_it else jnp.broadcast_to(leaf, (size, *leaf.shape))

        needed, results = jax.tree.map(with_batch_axis, inputs[:2], tuple(is_batched[:2]))
        step = min(chunk_size, size)
        (rows,) = jnp.nonzero(needed, size=size + step, fill_value=size)

        def for_row(row: Array) -> Tree:
            def own_part(leaf: Array, has_rows: bool) -> Array:
                return jnp.asarray(leaf)[row] if has_rows else leaf

            return function(*jax.tree.map(own_part, inputs[2], is_batched[2]))

        def add_chunk(number: Array, results: Tree) -> Tree:
            chunk = jax.lax.dynamic_slice_in_dim(rows, number * step, step)
            # Padding repeats the first row, and so keeps no loop in `function` going for longer.
            new = jax.vmap(for_row)(jnp.where(chunk < size, chunk, chunk[0]))
            return jax.tree.map(lambda old, new: old.at[chunk].set(new, mode="drop"), results, new)

        results = jax.lax.fori_loop(0, -(-needed.sum() // step), add_chunk, results)
        return results, jax.tree.map(lambda _: True, results)

    is_needed, otherwise = varying_with((is_needed, arguments), (is_needed, otherwise))
    if applies("sequential"):
        return sequential_vmap(for_one)(is_needed, otherwise, arguments)
    conditional = custom_vmap(for_one)
    conditional.def_vmap(for_batch)
    return conditional(is_needed, otherwise, arguments)
