"""A Deep Sets encoder: embed each card alone, add them up, and tell each card the result."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxlocm.arrays.ops import once
from jaxlocm.env.observation import Observation
from jaxlocm.game.rules import ENEMY, LANES, OWN
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import board_features, hand_features, player_features


class DeepSets(nn.Module):
    """Equivariant in hand order, in the order within a lane, and in swapping the lanes."""

    width: int
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, observation: Observation) -> Encoding:
        position, width = observation.position, self.width
        layer = functools.partial(dense, dtype=self.dtype)

        hand = layer(width, name="card")(hand_features(position.hand, position.me.mana))
        hand = once(nn.relu(hand) * position.hand.present[:, None])
        board = layer(width, name="creature")(board_features(position.board))
        board = once(nn.relu(board) * position.board.present[..., None])

        sides = board.sum(axis=2)
        lanes = jnp.concatenate([sides[OWN], sides[ENEMY]], axis=-1)
        lanes = nn.relu(layer(2 * width, name="lane", gain=0.6)(lanes))
        summary = jnp.concatenate(
            [hand.sum(axis=0) / 4, lanes.sum(axis=0) / 2, player_features(position)]
        )
        summary = nn.relu(layer(4 * width, name="summary")(summary))
        summary = nn.relu(layer(2 * width, name="summary_out")(summary))

        lanes = nn.relu(lanes + layer(2 * width, name="summary_to_lane", gain=0.7)(summary))
        to_sides = layer(2 * width, name="lane_to_creature", gain=0.7)(lanes).reshape(
            LANES, width, 2
        )
        board = layer(width, name="creature_in_context", bias=False, gain=0.7)(board)
        board = nn.relu(board + to_sides.transpose(2, 0, 1)[:, :, None])
        hand = layer(width, name="card_in_context", bias=False, gain=0.7)(hand)
        hand = nn.relu(hand + layer(width, name="summary_to_card", gain=0.7)(summary))
        return Encoding(summary, hand, board, lanes)
