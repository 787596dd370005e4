"""A Set Transformer (Lee et al., 2019): cards attend to each other, and attention pools them."""

import functools
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float

from jaxlocm.env.observation import Observation
from jaxlocm.game.arrays import stack_columns
from jaxlocm.game.cards import Creature
from jaxlocm.game.rules import HAND_SIZE, LANE_SIZE, LANES
from jaxlocm.nets.encoder import Encoding, dense, fight_outcomes, with_mana_fit
from jaxlocm.nets.features import FEATURES, Features

HEADS = 2
LIMIT = 20  # of an attention score, whose exponential then cannot overflow
SUMMARY_SEEDS = 3
INDUCED_POINTS = 4

# The tokens are the hand, the board, and one for both players, which is always there to attend to.
BOARD_SHAPE = (2, LANES, LANE_SIZE)
NO_LANE = -1
LANE_OF = np.r_[[NO_LANE] * HAND_SIZE, np.indices(BOARD_SHAPE)[1].ravel(), NO_LANE]
SHARE_A_LANE = (LANE_OF[:, None] == LANE_OF) & (LANE_OF != NO_LANE)
IS_PLAYERS = np.arange(len(LANE_OF)) == len(LANE_OF) - 1
POOLED_BY = np.vstack(  # the summary's seeds see every token, and a lane's its own creatures
    [
        np.ones((SUMMARY_SEEDS, len(LANE_OF)), bool),
        (np.arange(LANES)[:, None] == LANE_OF) | IS_PLAYERS,
    ]
)


class AttentionBlock(nn.Module):
    """Each query takes in the keys that it is allowed, then passes through a layer of its own."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self,
        queries: Float[Array, "queries width"],
        keys: Float[Array, "keys width"],
        allowed: ArrayLike = True,
        related: np.ndarray | None = None,  # pairs for which each head learns a bias
        outcomes: Float[Array, "queries keys outcomes"] | None = None,  # likewise, for each
    ) -> Float[Array, "queries width"]:
        width = queries.shape[-1]
        layer, size = functools.partial(dense, dtype=self.dtype), -(-width // (2 * HEADS))

        def heads(tokens: Array, name: str) -> Array:
            return layer(HEADS * size, name=name, gain=0.7)(tokens).reshape(-1, size, HEADS)

        scores = jnp.einsum("qdh,kdh->hqk", heads(queries, "query"), heads(keys, "key"))
        scores = scores.astype(jnp.float32) / np.sqrt(size)
        if related is not None:
            bias = self.param("bias", lambda key: 3.0 * (jnp.arange(HEADS) % 2))
            scores += bias[:, None, None] * related
        if outcomes is not None:
            scores += jnp.moveaxis(layer(HEADS, name="outcome")(outcomes), -1, 0)
        # A softmax, with the division put off until the result is small.
        weights = jnp.where(allowed, jnp.exp(jnp.clip(scores, -LIMIT, LIMIT)), 0)
        taken = jnp.einsum("hqk,kdh->qdh", weights.astype(self.dtype), heads(keys, "value"))
        taken /= weights.sum(axis=-1).T[:, None].astype(self.dtype)
        queries += layer(width, name="out", gain=0.5)(taken.reshape(len(queries), -1))
        return queries + nn.relu(layer(width, name="own", gain=0.7)(queries))


class SetTransformer(nn.Module):
    """Equivariant as `DeepSets` is: no token knows its slot or lane, only who shares its lane."""

    width: int
    depth: int = 1
    dtype: DTypeLike = jnp.float32
    features: Features = FEATURES
    relations: bool = False

    cpu_tile: ClassVar[int] = 128  # positions whose attention fits in a CPU's cache

    @nn.compact
    def __call__(self, observation: Observation, *extras: Array) -> Encoding:
        position, width = observation.position, self.width
        layer = functools.partial(dense, dtype=self.dtype)

        players = jnp.concatenate([self.features.players(position), *extras])
        in_hand, outcomes = self.features.hand(position.hand, position.me.mana), None
        if self.relations:
            in_hand = with_mana_fit(in_hand, position.hand, position.me.mana)
            outcomes = _fights_between_tokens(position.board)
        parts = [
            layer(width, name="card")(in_hand),
            layer(width, name="creature")(self.features.board(position.board)).reshape(-1, width),
            layer(width, name="players")(players)[None],
        ]
        tokens = nn.relu(jnp.concatenate(parts))
        present = jnp.concatenate(
            [position.hand.present, position.board.present.ravel(), np.array([True])]
        )
        for block in range(self.depth):
            attend = AttentionBlock(self.dtype, name=f"attend_{block}")
            tokens = attend(tokens, tokens, present, SHARE_A_LANE, outcomes)

        seeds = self.param("seeds", _points, (SUMMARY_SEEDS + 1, width)).astype(self.dtype)
        seeds = jnp.concatenate([seeds, seeds[-1:]])  # both lanes have the same one
        pooled = AttentionBlock(self.dtype, name="pool")(seeds, tokens, present & POOLED_BY)
        whole, lanes = pooled[:SUMMARY_SEEDS].ravel(), pooled[SUMMARY_SEEDS:]

        summary = jnp.concatenate([whole, lanes.mean(axis=0), players])
        summary = nn.relu(layer(4 * width, name="summary", gain=0.7, bias=True)(summary))
        summary = nn.relu(layer(2 * width, name="summary_out")(summary))

        lanes = nn.relu(lanes + layer(width, name="summary_to_lane", gain=0.7)(summary))
        tokens = nn.relu(tokens + layer(width, name="summary_to_card", gain=0.7)(summary))
        board = tokens[HAND_SIZE:-1].reshape(*BOARD_SHAPE, width)
        return Encoding(summary, tokens[:HAND_SIZE], board, lanes)


def _fights_between_tokens(board: Creature) -> Float[Array, "tokens tokens outcomes"]:
    creatures, (side, lane, _) = board.reshape(-1), np.indices(BOARD_SHAPE).reshape(3, -1)
    oppose = (side[:, None] != side) & (lane[:, None] == lane)
    outcomes = [oppose & each for each in fight_outcomes(creatures[:, None], creatures)]
    return stack_columns([jnp.pad(each, (HAND_SIZE, 1)) for each in outcomes])


class InducedAttention(nn.Module):
    """Lets the cards of a pool see each other through a few learned points, at linear cost."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, cards: Float[Array, "pool width"]) -> Float[Array, "pool width"]:
        points = self.param("points", _points, (INDUCED_POINTS, cards.shape[-1]))
        digest = AttentionBlock(self.dtype, name="gather")(points.astype(self.dtype), cards)
        return AttentionBlock(self.dtype, name="spread")(cards, digest)


_points = nn.initializers.variance_scaling(1, "fan_in", "uniform")
