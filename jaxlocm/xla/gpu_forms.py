"""Two operations of a search, each with a form that saves a GPU kernels or memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Bool, Float, Int, UInt32

from jaxlocm.xla.guards import varying_with
from jaxlocm.xla.hints import Tree, hints_apply

DIGIT_BITS = 4


def top_k(scores: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """The places that `lax.top_k` gives: the best first, and of equals the earlier."""
    return jax.lax.top_k(scores, count)[1] if hints_apply() else radix_top_k(scores, count)


def radix_top_k(scores: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """The GPU's form, which sorts only what it keeps."""
    # XLA may work the scores out anew in each kernel that reads them, and round them differently.
    keys = _in_order_as_integers(jax.lax.optimization_barrier(scores))
    last = _kth_highest(keys, count)
    is_tied = keys == last
    is_kept = (keys > last) | (is_tied & (jnp.cumsum(is_tied) <= count - (keys > last).sum()))
    slots = jnp.where(is_kept, jnp.cumsum(is_kept) - 1, count)
    places = _placed(jnp.arange(len(keys), dtype=jnp.int32), slots, count)
    kept = keys[places]
    comes_before = jnp.where(places < places[:, None], kept >= kept[:, None], kept > kept[:, None])
    return _placed(places, comes_before.sum(axis=1), count)


def _in_order_as_integers(scores: Float[Array, " n"]) -> UInt32[Array, " n"]:
    bits, sign = scores.astype(jnp.float32).view(jnp.uint32), jnp.uint32(1 << 31)
    return jnp.where(bits >= sign, ~bits, bits | sign)


def _kth_highest(keys: UInt32[Array, " n"], k: int) -> UInt32[Array, ""]:
    """A radix select, which finds it one digit at a time."""

    def add_digit(found: Array, shift: Array) -> tuple[Array, None]:
        candidates = found | jnp.arange(2**DIGIT_BITS, dtype=jnp.uint32) << shift
        return jnp.where((keys >= candidates[:, None]).sum(axis=1) >= k, candidates, 0).max(), None

    shifts = jnp.arange(0, 32, DIGIT_BITS, dtype=jnp.uint32)
    return jax.lax.scan(add_digit, varying_with(keys, jnp.uint32(0)), shifts, reverse=True)[0]


def _placed(values: Array, slots: Array, count: int) -> Array:
    return jnp.zeros(count, values.dtype).at[slots].set(values, mode="drop")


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
    if hints_apply():
        return sequential_vmap(for_one)(is_needed, otherwise, arguments)
    conditional = custom_vmap(for_one)
    conditional.def_vmap(for_batch)
    return conditional(is_needed, otherwise, arguments)
