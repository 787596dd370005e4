"""The encoder interface: a flax module from one `Observation` to an `Encoding`.

It is called as `encoder(observation, *extras)`. The extras are vectors that the config adds to the
input, such as the mean deck card.
"""

from typing import NamedTuple

import flax.linen as nn
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float


class Encoding(NamedTuple):
    """What an encoder returns. With only a summary, each action gets weights of its own.

    With the other three too, an action is scored from its source's and its target's embeddings.
    """

    summary: Float[Array, " summary"]
    hand: Float[Array, "8 width"] | None = None
    board: Float[Array, "side=2 lane=2 place=3 width"] | None = None
    lanes: Float[Array, "lane=2 lane_width"] | None = None


def dense(
    size: int, dtype: DTypeLike, name: str, gain: float = 1.0, bias: bool = False
) -> nn.Dense:
    """A linear layer. The default gain suits a ReLU after it; an output layer wants a small one."""
    weights = nn.initializers.variance_scaling(2 * gain**2, "fan_in", "uniform")
    return nn.Dense(size, use_bias=bias, dtype=dtype, kernel_init=weights, name=name)
