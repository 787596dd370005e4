"""A recurrent summary of the last few turns, as one more vector for any encoder."""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.game.state import Position
from jaxlocm.nets.features import player_features

TURN_FEATURES = 30
WIDTH = 16


def turn_features(position: Position) -> Float[Array, "30"]:
    """The players' numbers, and each side's total creatures, attack and defense."""
    board = position.board
    totals = jnp.stack([board.present / 3, board.attack / 12, board.defense / 12]).sum(axis=(2, 3))
    return jnp.concatenate([player_features(position), totals.ravel()], dtype=jnp.float32)


class TurnMemory(nn.Module):
    turns: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, observation: Any) -> Float[Array, " features"]:
        # An observation without any is that of a player who remembers nothing.
        recent = getattr(observation, "recent_turns", jnp.zeros((self.turns, TURN_FEATURES)))
        weights = nn.initializers.lecun_uniform()
        cell = nn.GRUCell(
            WIDTH, kernel_init=weights, recurrent_kernel_init=weights, dtype=self.dtype
        )
        state = jnp.zeros(WIDTH, self.dtype)
        for turn in jnp.unstack(recent):
            state, _ = cell(state, turn)
        return state
