"""Forms of a few operations that save a GPU kernels or memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap
from jaxtyping import Bool, Float, Int, UInt32

from jaxlocm.game.arrays import Tree, computed_once, short_sum
from jaxlocm.xla.hints import applies, varying_with

# A batch of pytrees as one row of numbers for each, so that a GPU moves it in a kernel or two.
#
# Otherwise every leaf that a `scan` carries or stacks is a kernel of its own, in every step.

WORD = 32  # bits


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows(Generic[Tree]):
    """A matrix of 32-bit words. Index or stack it as you would the tree's leaves."""

    words: Any
    layout: tuple | None = field(metadata={"static": True})  # None if the tree is left as it is

    @staticmethod
    def of(batch: Tree) -> "Rows[Tree]":
        """Its leaves must be booleans, or numbers of at most 32 bits."""
        if applies("separate_leaves"):
            return Rows(batch, None)
        leaves, structure = jax.tree.flatten(batch)
        columns = [_as_words(leaf.reshape(len(leaf), -1)) for leaf in leaves]
        ends = np.cumsum([part.shape[1] for part in columns]).tolist()
        leaf_types = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        return Rows(jnp.concatenate(columns, axis=1), (structure, leaf_types, tuple(ends[:-1])))

    @property
    def tree(self) -> Tree:
        if self.layout is None:
            return self.words
        structure, leaf_types, bounds = self.layout
        columns = jnp.split(self.words, bounds, axis=-1)
        leaves = (_from_words(part, *kind) for part, kind in zip(columns, leaf_types, strict=True))
        return jax.tree.unflatten(structure, leaves)


def _as_words(columns: Array) -> Array:
    if columns.dtype != bool:
        return columns.astype(_widened(columns.dtype)).view(jnp.int32)
    count = columns.shape[1]
    bits = jnp.pad(columns, ((0, 0), (0, -count % WORD))).reshape(len(columns), -1, WORD)
    return short_sum((bits << np.arange(WORD, dtype=np.int32))[..., :count])


def _from_words(words: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype != np.dtype(bool):
        return words.view(_widened(dtype)).astype(dtype).reshape(*words.shape[:-1], *shape)
    bits = (words[..., None] >> np.arange(WORD, dtype=np.int32)) & 1 != 0
    rows = words.shape[:-1]
    return bits.reshape(*rows, -1)[..., : math.prod(shape)].reshape(*rows, *shape)


def _widened(dtype: np.dtype) -> type:
    return jnp.float32 if jnp.issubdtype(dtype, jnp.floating) else jnp.int32


DIGIT_BITS = 4


def top_k(scores: Float[Array, " n"], count: int) -> Int[Array, " count"]:
    """The places that `lax.top_k` gives: the best first, and of equals the earlier."""
    if applies("sequential"):
        return jax.lax.top_k(scores, count)[1]
    keys = _in_order_as_integers(computed_once(scores))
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
    if applies("sequential"):
        return sequential_vmap(for_one)(is_needed, otherwise, arguments)
    conditional = custom_vmap(for_one)
    conditional.def_vmap(for_batch)
    return conditional(is_needed, otherwise, arguments)
