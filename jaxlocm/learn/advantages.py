"""Generalised advantage estimation."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int


def gae(
    rewards: Float[Array, "time env"],
    values: Float[Array, "time+1 env"],
    discounts: Float[Array, "time env"],  # 0 where a game ends
    gae_lambda: ArrayLike,
) -> Float[Array, "time env"]:
    td_errors = rewards + discounts * values[1:] - values[:-1]

    def look_back(later: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        td_error, decay = step
        advantage = td_error + decay * later
        return advantage, advantage

    steps = td_errors, discounts * gae_lambda
    return jax.lax.scan(look_back, jnp.zeros_like(td_errors[0]), steps, reverse=True)[1]


def sign_of(seat: Int[Array, "*steps"]) -> Array:
    """Turns the first seat's values into those of this seat, and back."""
    return 1 - 2 * seat
