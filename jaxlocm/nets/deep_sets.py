"""A Deep Sets encoder: embed each card alone, add them up, and tell each card the result."""

import functools
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlocm.env.observation import Observation
from jaxlocm.game.rules import LANES
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import FEATURES, Features
from jaxlocm.nets.relations import Fights, with_mana_fit


class DeepSets(nn.Module):
    """Equivariant in hand order, in the order within a lane, and in swapping the lanes."""

    width: int
    depth: int = 1
    dtype: DTypeLike = jnp.float32
    features: Features = FEATURES
    relations: bool = False

    cpu_tile: ClassVar[int] = 256  # positions whose embeddings fit in a CPU's cache

    @nn.compact
    def __call__(self, observation: Observation, *extras: Array) -> Encoding:
        position, width = observation.position, self.width
        layer = functools.partial(dense, dtype=self.dtype)

        in_hand = self.features.hand(position.hand, position.me.mana)
        creatures = layer(width, name="creature")(self.features.board(position.board))
        if self.relations:
            in_hand = with_mana_fit(in_hand, position.hand, position.me.mana)
            creatures += Fights(self.dtype, name="fights")(nn.relu(creatures), position.board)
        cards = layer(width, name="card")(in_hand)

        # Each lane is a pair of sets, and the board is a set of lanes.
        own, enemy = nn.relu(creatures).sum(axis=2)
        sides = jnp.concatenate([own, enemy], axis=-1)
        lanes = nn.relu(layer(2 * width, name="lane", gain=0.6)(sides))
        hand, players = nn.relu(cards).sum(axis=0) / 4, self.features.players(position)
        parts = [hand, lanes.sum(axis=0) / 2, players, *extras]
        summary = nn.relu(layer(4 * width, name="summary", bias=True)(jnp.concatenate(parts)))
        for extra_layer in range(1, self.depth):
            summary += nn.relu(layer(4 * width, name=f"summary_{extra_layer}", gain=0.5)(summary))
        summary = nn.relu(layer(2 * width, name="summary_out")(summary))

        lanes = nn.relu(lanes + layer(2 * width, name="summary_to_lane", gain=0.7)(summary))
        to_sides = layer(2 * width, name="lane_to_creature", gain=0.7)(lanes)
        to_sides = to_sides.reshape(LANES, width, 2).transpose(2, 0, 1)
        to_cards = layer(width, name="summary_to_card", gain=0.7)(summary)
        board = nn.relu(creatures + to_sides[:, :, None])
        return Encoding(summary, nn.relu(cards + to_cards), board, lanes)
