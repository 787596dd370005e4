"""The papers' encoder: fully connected layers over the flat observation."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlocm.env.observation import Observation, flat_observation
from jaxlocm.game.rules import Rules
from jaxlocm.nets.encoder import Encoding, dense


class MLP(nn.Module):
    """Each slot has weights of its own, so what it learns of one tells it nothing of the next."""

    rules: Rules
    width: int
    depth: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, observation: Observation, *extras: Array) -> Encoding:
        flat = flat_observation(self.rules, observation._replace(offer=None))
        hidden = jnp.concatenate([flat, *extras])
        for layer in range(self.depth):
            hidden = nn.relu(dense(self.width, self.dtype, f"hidden_{layer}", bias=True)(hidden))
        return Encoding(hidden)
