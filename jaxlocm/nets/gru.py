"""A recurrent memory between any encoder and the heads."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.nets.encoder import Encoding, dense


class GRU(nn.Module):
    """It reads the summary. Unlike flax's cell, it leaves one product to the loop over time."""

    size: int
    dtype: DTypeLike = jnp.float32

    def setup(self) -> None:
        self.from_summary = dense(3 * self.size, self.dtype, "from_summary", gain=0.7, bias=True)
        self.from_carry = dense(3 * self.size, self.dtype, "from_carry", gain=0.7)
        self.recall = Recall(self.dtype)

    def inputs(self, summary: Array) -> Float[Array, " 3*size"]:
        return self.from_summary(summary).astype(jnp.float32)

    def __call__(
        self, carry: Float[Array, " size"], inputs: Float[Array, " 3*size"]
    ) -> Float[Array, " size"]:
        new, old = jnp.split(inputs, 3), jnp.split(self.from_carry(carry), 3)
        # The 1 makes a new network keep most of its carry, so that gradients reach back a turn.
        reset, keep = nn.sigmoid(new[0] + old[0]), nn.sigmoid(new[1] + old[1] + 1)
        return keep * carry + (1 - keep) * jnp.tanh(new[2] + reset * old[2])


class Recall(nn.Module):
    """Adds what is remembered to each embedding. All slots get the same, which is equivariant."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, encoding: Encoding, carry: Float[Array, " size"]) -> Encoding:
        def recalled(name: str, part: Array) -> Array:
            return part + dense(part.shape[-1], self.dtype, name, gain=0.3)(carry)

        parts = encoding._asdict().items()
        return Encoding(**{name: recalled(name, part) for name, part in parts if part is not None})
