"""The highest scores without a sort. For a GPU, XLA sorts them all to find more than 16."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, UInt32

from jaxlocm.arrays.hints import applies
from jaxlocm.arrays.ops import computed_once
from jaxlocm.arrays.varying import varying_with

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
