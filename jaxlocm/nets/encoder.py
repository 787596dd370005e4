"""The encoder's interface, and the default encoder: Deep Sets.

An encoder is a flax module that is called as `encoder(observation, *extras)` and returns an
`Encoding`. The extras are vectors that the config adds to the input, such as the mean deck card.
"""

import functools
from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.env.observation import Observation
from jaxlocm.game.arrays import stack_columns
from jaxlocm.game.cards import Creature
from jaxlocm.nets.features import (
    board_features,
    fight_outcomes,
    hand_features,
    opposing_pairs,
    player_features,
    with_mana_fit,
)

FIGHT_WIDTH = 16


class Encoding(NamedTuple):
    """What an encoder returns. With only a summary, each action gets weights of its own.

    With the other three too, an action is scored from its source's and its target's embeddings.
    """

    summary: Float[Array, " summary"]
    hand: Float[Array, "8 width"] | None = None
    board: Float[Array, "side=2 lane=2 place=3 width"] | None = None
    lanes: Float[Array, "lane=2 lane_width"] | None = None

    @property
    def has_embeddings(self) -> bool:
        return all(part is not None for part in self)


def dense(
    size: int, dtype: DTypeLike, name: str, gain: float = 1.0, bias: bool = False
) -> nn.Dense:
    """A linear layer. The default gain suits a ReLU after it; an output layer wants a small one."""
    weights = nn.initializers.variance_scaling(2 * gain**2, "fan_in", "uniform")
    return nn.Dense(size, use_bias=bias, dtype=dtype, kernel_init=weights, name=name)


class Fights(nn.Module):
    """Embeds each pair of opposing creatures, and tells a creature the sum of its pairs."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, embeddings: Float[Array, "side=2 lane=2 place=3 width"], board: Creature
    ) -> Float[Array, "side=2 lane=2 place=3 width"]:
        layer = functools.partial(dense, dtype=self.dtype)
        own, enemy = opposing_pairs(board)
        meet = own.present & enemy.present
        outcomes = stack_columns([meet, *fight_outcomes(own, enemy)])
        ours, theirs = opposing_pairs(layer(FIGHT_WIDTH, name="fighter", gain=0.5)(embeddings))
        pairs = nn.relu(ours + theirs + layer(FIGHT_WIDTH, name="outcome")(outcomes))
        pairs = jnp.where(meet[..., None], pairs, 0)
        # Not `stack`, which `vmap` would give the batch as its second axis.
        sums = jnp.concatenate([pairs.sum(axis=2)[None], pairs.sum(axis=1)[None]])
        return layer(embeddings.shape[-1], name="to_creature", gain=0.4)(sums)


class DeepSets(nn.Module):
    """Equivariant in hand order, in the order within a lane, and in swapping the lanes."""

    width: int
    depth: int = 1
    dtype: DTypeLike = jnp.float32
    products: bool = True
    relations: bool = False

    cpu_tile: ClassVar[int] = 256  # positions whose embeddings fit in a CPU's cache

    @nn.compact
    def __call__(self, observation: Observation, *extras: Array) -> Encoding:
        position, width = observation.position, self.width
        layer = functools.partial(dense, dtype=self.dtype)

        in_hand = hand_features(position.hand, position.me.mana, products=self.products)
        creatures = layer(width, name="creature")(board_features(position.board))
        if self.relations:
            in_hand = with_mana_fit(in_hand, position.hand, position.me.mana)
            creatures += Fights(self.dtype, name="fights")(nn.relu(creatures), position.board)
        cards = layer(width, name="card")(in_hand)

        # Each lane is a pair of sets, and the board is a set of lanes.
        own, enemy = nn.relu(creatures).sum(axis=2)
        sides = jnp.concatenate([own, enemy], axis=-1)
        lanes = nn.relu(layer(2 * width, name="lane", gain=0.6)(sides))
        hand = nn.relu(cards).sum(axis=0) / 4
        parts = [hand, lanes.sum(axis=0) / 2, player_features(position), *extras]
        summary = nn.relu(layer(4 * width, name="summary", bias=True)(jnp.concatenate(parts)))
        for extra_layer in range(1, self.depth):
            summary += nn.relu(layer(4 * width, name=f"summary_{extra_layer}", gain=0.5)(summary))
        summary = nn.relu(layer(2 * width, name="summary_out")(summary))

        lanes = nn.relu(lanes + layer(2 * width, name="summary_to_lane", gain=0.7)(summary))
        to_sides = layer(2 * width, name="lane_to_creature", gain=0.7)(lanes)
        to_sides = to_sides.reshape(-1, width, 2).transpose(2, 0, 1)
        to_cards = layer(width, name="summary_to_card", gain=0.7)(summary)
        board = nn.relu(creatures + to_sides[:, :, None])
        return Encoding(summary, nn.relu(cards + to_cards), board, lanes)
