"""Cheap random numbers from ordinary JAX keys, and choices that spend few of them.

With `jax.random`, the bits for a game cost more than its rules, and each call adds a dozen kernels
to compile on a CPU. Here a number is a keyed hash of its index: two rounds of a 32-bit avalanche
mixer. That is ample for shuffling cards, and is not for cryptography.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Num, PRNGKeyArray, UInt32

from jaxlocm.arrays.keys import key_words
from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import ranks, select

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
    found, start = (jnp.int32(0), point), jnp.float32(0)
    for segment, width in enumerate(widths):
        found = select((width > 0) & (start <= point), (jnp.int32(segment), point - start), found)
        start += width
    return found
