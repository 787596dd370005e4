"""Distributions over the allowed choices only."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

FORBIDDEN = -1e9  # finite, so that its probability of 0 times its logarithm is not NaN


def masked(logits: Float[Array, "*rows n"], allowed: Bool[Array, "*rows n"]) -> Array:
    return jnp.where(allowed, logits, FORBIDDEN)


def entropy(log_probs: Float[Array, "*rows n"]) -> Float[Array, "*rows"]:
    return -(jnp.exp(log_probs) * log_probs).sum(axis=-1)


def chosen(log_probs: Float[Array, "*rows n"], choice: Int[Array, "*rows"]) -> Array:
    """Indexing by a mask, whose gradient needs no scatter."""
    is_choice = jnp.arange(log_probs.shape[-1]) == choice[..., None]
    return jnp.where(is_choice, log_probs, 0).sum(axis=-1)
