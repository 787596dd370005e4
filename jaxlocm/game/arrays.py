"""Branch-free operations on small arrays, and cheap random numbers from ordinary JAX keys."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Num, PRNGKeyArray, Shaped, UInt32

from jaxlocm.xla.guards import key_words
from jaxlocm.xla.hints import hints_apply, materialize

Tree = TypeVar("Tree")

CHUNK = 32  # XLA on a CPU writes out the terms of any longer sum before it adds them


def select(condition: Any, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` over pytrees. A leaf that both share is not copied."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def stack(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def concatenate(*trees: Tree) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)


def take(tree: Tree, index: Any) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def entry(tree: Tree, index: Array) -> Tree:
    """`take`, where an index that is out of range means a result that will not be used."""
    # Clipped here, and not by the gather's mode, so that `checkify` finds nothing to report.
    rows = jnp.clip(index, 0, len(jax.tree.leaves(tree)[0]) - 1)
    return jax.tree.map(lambda leaf: jnp.take(leaf, rows, axis=0, mode="clip"), tree)


def zeros(shapes: Tree, batch: tuple[int, ...] = ()) -> Tree:
    """Arrays for what `jax.eval_shape` gave, with the axes of `batch` before their own."""
    return jax.tree.map(lambda leaf: jnp.zeros((*batch, *leaf.shape), leaf.dtype), shapes)


def stack_columns(columns: Sequence[Array]) -> Float[Array, "*rows columns"]:
    """`jnp.stack` on a new last axis. XLA fuses eight at most: more would each be a kernel."""
    groups = [
        jnp.stack(columns[start : start + 8], axis=-1, dtype=jnp.float32)
        for start in range(0, len(columns), 8)
    ]
    return materialize(
        groups[0] if len(groups) == 1 else jnp.concatenate(materialize(groups), axis=-1)
    )


def unstack_columns(rows: Num[Array, "*rows columns"]) -> Sequence[Num[Array, "*rows"]]:
    """The inverse, whose columns share the work that made the rows."""
    return jnp.unstack(materialize(rows), axis=-1)


def total(columns: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, columns)


def dot(weights: Sequence[Array], values: Sequence[Array]) -> Array:
    """Of vectors that have an array for each component. It fuses into one kernel."""
    return total(a * b for a, b in zip(weights, values, strict=True))


def short_sum(values: Num[Array, "*rows n"]) -> Num[Array, "*rows"]:
    """A sum over a few entries, written out so that it fuses with the work around it."""
    return sum(jnp.unstack(values, axis=-1), jnp.int32(0))


def grid_sum(values: Shaped[Array, "*grids rows columns"]) -> Num[Array, "*grids"]:
    """Over two long axes, one after the other: at once, a CPU takes a second to compile it."""
    return materialize(values.sum(axis=-2)).sum(axis=-1)


def first(mask: Bool[Array, "*rows n"]) -> Int[Array, "*rows"]:
    """The place of the first true entry, or n if there is none."""
    size = mask.shape[-1]
    return jnp.where(mask, jnp.arange(size), size).min(axis=-1)


def computed_once(values: Array) -> Array:
    """For floats that are compared with themselves.

    XLA may work a value out anew in each kernel that reads it, and round it differently each time.
    """
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return values
    return materialize(values) if hints_apply() else jax.lax.optimization_barrier(values)


def first_best(scores: Num[Array, "*rows n"], allowed: Any = True) -> Int[Array, "*rows"]:
    """The first allowed place with the highest score, or n if none is allowed."""
    if not jnp.issubdtype(scores.dtype, jnp.floating):
        best = jnp.where(allowed, scores, jnp.iinfo(scores.dtype).min).max(axis=-1, keepdims=True)
        return first(allowed & (scores == best))
    lowest = jnp.finfo(scores.dtype).min
    ranked = jnp.where(allowed, jnp.where(scores > lowest / 2, scores, lowest / 2), lowest)
    if hints_apply():  # far faster on a CPU than `argmax`, and both reads see one array
        ranked = materialize(ranked)
        return first(allowed & (ranked >= ranked.max(axis=-1, keepdims=True)))
    return jnp.where(jnp.any(ranked > lowest, axis=-1), ranked.argmax(axis=-1), ranked.shape[-1])


def ranks(values: Num[Array, " n"], count: int | None = None) -> Int[Array, " count"]:
    """Each value's place in rising order, ties to the first. Counting beats sorting here.

    With `count`, only the first so many values' places.
    """
    values = computed_once(values)
    places = jnp.arange(values.size)
    ranked = values[:count]

    def count_below(start: int) -> Array:
        rivals = values[start:, None][:CHUNK]
        earlier = places[start:, None][:CHUNK] < places[:count]
        return jnp.where(earlier, rivals <= ranked, rivals < ranked).sum(axis=0)

    return sum(map(count_below, range(CHUNK, values.size, CHUNK)), count_below(0))


def in_order_of(values: Num[Array, " n"], tree: Tree) -> Tree:
    """The entries of `tree` by rising value, ties in their own order. For short arrays."""
    return take(tree, first(materialize(ranks(values)) == jnp.arange(values.size)[:, None]))


def without(slots: Tree, removed: Int[Array, "*rows"]) -> Tree:
    """Removes one entry from each row; those after it close up, and the row ends with a zero."""

    def close_up(words: Array) -> Array:
        following = jnp.concatenate([words[..., 1:], jnp.zeros_like(words[..., :1])], axis=-1)
        return jnp.where(jnp.arange(words.shape[-1]) < removed[..., None], words, following)

    return jax.tree.map(close_up, slots)


# Cheap random numbers from ordinary JAX keys, and choices that spend few of them.
#
# With `jax.random`, the bits for a game cost more than its rules, and each call adds a dozen
# kernels to compile on a CPU. Here a number is a keyed hash of its index: two rounds of a 32-bit
# avalanche mixer. That is ample for shuffling cards, and is not for cryptography.

ROW = 16


def bits(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> UInt32[Array, "..."]:
    return _hash(key, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))


def _hash(key: PRNGKeyArray, index: Array) -> Array:
    words = key_words(key)
    return mix(mix((index + 1) * np.uint32(0x9E3779B9) + words[0]) ^ words[-1])


def mix(x: Array) -> Array:
    x = (x ^ x >> 16) * np.uint32(0x7FEB352D)
    x = (x ^ x >> 15) * np.uint32(0x846CA68B)
    return x ^ x >> 16


def fold_in(key: PRNGKeyArray, number: Int[Array, "*keys"] | int) -> PRNGKeyArray:
    """Keys derived from `key`, one for each number."""
    index = 2 * jnp.asarray(number, jnp.uint32)[..., None] + np.arange(2, dtype=np.uint32)
    return jax.random.wrap_key_data(_hash(key, index), impl="threefry2x32")


def split(key: PRNGKeyArray, count: int = 2) -> PRNGKeyArray:
    return materialize(fold_in(key, jnp.arange(count)))


def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Strictly between 0 and 1."""
    return ((bits(key, shape) >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) / 2**23


def permutation(key: PRNGKeyArray, size: int, count: int | None = None) -> Int[Array, " count"]:
    """The numbers below `size` in a random order, or only the first `count` of them."""
    return materialize(ranks(materialize(bits(key, (size,))), count))


def by_weight(uniforms: Float[Array, "*shape"], weights: Sequence[float]) -> Int[Array, "*shape"]:
    """Turns uniform numbers into options, drawn by a few fixed weights."""
    bounds = np.cumsum(weights)[:-1] / np.sum(weights)
    return sum((uniforms >= float(bound) for bound in bounds), jnp.zeros(uniforms.shape, jnp.int32))


def sample(key: PRNGKeyArray, weights: Num[Array, " n"]) -> Int[Array, ""]:
    """One index, in proportion to the weights, and never one whose weight is 0.

    It finds a row and then a place in it, since one long running sum is slow.
    """
    padding = jnp.zeros(-weights.size % ROW, weights.dtype)
    rows = jnp.concatenate([materialize(weights), padding])
    rows = materialize(materialize(rows).astype(jnp.float32)).reshape(-1, ROW)
    row_weights = jnp.unstack(jnp.dot(rows, np.ones(ROW, np.float32), precision="highest"))
    row, rest = materialize(_locate(uniform(key) * sum(row_weights), row_weights))
    place, _ = _locate(rest, jnp.unstack(materialize(rows[row])))
    return row * ROW + place


def _locate(point: Float[Array, ""], widths: Sequence[Array]) -> tuple[Array, Array]:
    """The segment that a point falls in, and how far into it. Unrolled, this is one kernel."""
    found = jnp.int32(0), point
    start = jnp.float32(0)
    for segment, width in enumerate(widths):
        found = select((width > 0) & (start <= point), (jnp.int32(segment), point - start), found)
        start += width
    return found
