"""The other encoders: the papers' MLP, a control that shares no weights, and a Set Transformer."""

import functools
import math
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int

from jaxlocm.config.schema import Config
from jaxlocm.env.observation import Observation, flat_observation
from jaxlocm.game.arrays import stack_columns
from jaxlocm.game.battle import Position
from jaxlocm.game.rules import Rules, rules_named
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import (
    board_features,
    fight_outcomes,
    hand_features,
    opposing_pairs,
    player_features,
    with_mana_fit,
)
from jaxlocm.nets.network import Network


def mlp(config: Config) -> nn.Module:
    return MLP(rules_named(config.rules), config.width, config.depth, jnp.dtype(config.precision))


def slot_mlp(config: Config) -> nn.Module:
    return SlotMLP(*_sizes_and_features(config), embeds_slots=config.action_head != "flat")


def set_transformer(config: Config) -> nn.Module:
    return SetTransformer(*_sizes_and_features(config))


def _sizes_and_features(config: Config) -> tuple[int, int, DTypeLike, bool, bool]:
    dtype = jnp.dtype(config.precision)
    return config.width, config.depth, dtype, config.product_features, config.relations


def with_attention_to_pool(network: Network, config: Config) -> Network:
    """Not in a draft, where cards would see later offers."""
    if network.deck_head is None or network.rules.draft:
        return network
    return network.clone(deck_head=network.deck_head.clone(attend=InducedAttention(network.dtype)))


# Fully connected networks

SLOT_WIDTH = 8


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


class SlotMLP(nn.Module):
    """It has the set encoders' features, and lacks only their equivariance.

    Every slot's features go in, and every slot's embedding comes out, through weights of its own.
    """

    width: int
    depth: int
    dtype: DTypeLike = jnp.float32
    products: bool = True
    relations: bool = False
    embeds_slots: bool = True  # for an action head that reads them

    @nn.compact
    def __call__(self, observation: Observation, *extras: Array) -> Encoding:
        position = observation.position
        hand = hand_features(position.hand, position.me.mana, products=self.products)
        board = board_features(position.board)
        players = player_features(position)
        if self.relations:
            hand = with_mana_fit(hand, position.hand, position.me.mana)
            extras += tuple(map(jnp.ravel, fight_outcomes(*opposing_pairs(position.board))))
        hidden = jnp.concatenate([hand.ravel(), board.ravel(), players, *extras])
        for layer in range(self.depth):
            hidden = nn.relu(dense(self.width, self.dtype, f"hidden_{layer}", bias=True)(hidden))
        if not self.embeds_slots:
            return Encoding(hidden)

        def embeddings(name: str, slots: tuple[int, ...]) -> Array:
            layer = dense(math.prod(slots) * SLOT_WIDTH, self.dtype, name, bias=True)
            return nn.relu(layer(hidden)).reshape(*slots, SLOT_WIDTH)

        lanes = (position.layout.lanes,)
        slots = {"hand": position.hand.shape, "board": position.board.shape, "lanes": lanes}
        return Encoding(hidden, *(embeddings(*each) for each in slots.items()))


# A Set Transformer (Lee et al., 2019): cards attend to each other, and attention pools them

HEADS = 2
LIMIT = 20  # of an attention score, whose exponential then cannot overflow
SUMMARY_SEEDS = 3
INDUCED_POINTS = 4
NO_LANE = -1


def _lanes_of_tokens(position: Position) -> Int[np.ndarray, " tokens"]:
    """They are the hand, the board, and one for both players that is always there to attend to."""
    in_hand = np.full(len(position.hand), NO_LANE)
    return np.r_[in_hand, np.indices(position.board.shape)[1].ravel(), NO_LANE]


def _pooled_by(lane_of: Int[np.ndarray, " tokens"]) -> Bool[np.ndarray, "seeds tokens"]:
    """The summary's seeds see every token, and a lane's its own creatures and the players."""
    by_lane = np.arange(lane_of.max() + 1)[:, None] == lane_of
    by_lane[:, -1] = True
    return np.vstack([np.ones((SUMMARY_SEEDS, len(lane_of)), bool), by_lane])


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
        layer = functools.partial(dense, dtype=self.dtype)
        size = math.ceil(width / (2 * HEADS))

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
    products: bool = True
    relations: bool = False

    cpu_tile: ClassVar[int] = 128  # positions whose attention fits in a CPU's cache

    @nn.compact
    def __call__(self, observation: Observation, *extras: Array) -> Encoding:
        position, width = observation.position, self.width
        layer = functools.partial(dense, dtype=self.dtype)

        players = jnp.concatenate([player_features(position), *extras])
        in_hand = hand_features(position.hand, position.me.mana, products=self.products)
        outcomes = None
        if self.relations:
            in_hand = with_mana_fit(in_hand, position.hand, position.me.mana)
            outcomes = _fights_between_tokens(position)
        parts = [
            layer(width, name="card")(in_hand),
            layer(width, name="creature")(board_features(position.board)).reshape(-1, width),
            layer(width, name="players")(players)[None],
        ]
        tokens = nn.relu(jnp.concatenate(parts))
        present = jnp.concatenate(
            [position.hand.present, position.board.present.ravel(), np.array([True])]
        )
        lane_of = _lanes_of_tokens(position)
        share_a_lane = (lane_of[:, None] == lane_of) & (lane_of != NO_LANE)
        for block in range(self.depth):
            attend = AttentionBlock(self.dtype, name=f"attend_{block}")
            tokens = attend(tokens, tokens, present, share_a_lane, outcomes)

        seeds = self.param("seeds", _points, (SUMMARY_SEEDS + 1, width)).astype(self.dtype)
        for_more_lanes = [seeds[-1:] for _ in range(1, position.layout.lanes)]  # all have the same
        seeds = jnp.concatenate([seeds, *for_more_lanes])
        pool = AttentionBlock(self.dtype, name="pool")
        pooled = pool(seeds, tokens, present & _pooled_by(lane_of))
        whole, lanes = pooled[:SUMMARY_SEEDS].ravel(), pooled[SUMMARY_SEEDS:]

        summary = jnp.concatenate([whole, lanes.mean(axis=0), players])
        summary = nn.relu(layer(4 * width, name="summary", gain=0.7, bias=True)(summary))
        summary = nn.relu(layer(2 * width, name="summary_out")(summary))

        lanes = nn.relu(lanes + layer(width, name="summary_to_lane", gain=0.7)(summary))
        tokens = nn.relu(tokens + layer(width, name="summary_to_card", gain=0.7)(summary))
        cards = len(position.hand)
        board = tokens[cards:-1].reshape(*position.board.shape, width)
        return Encoding(summary, tokens[:cards], board, lanes)


def _fights_between_tokens(position: Position) -> Float[Array, "tokens tokens outcomes"]:
    creatures = position.board.reshape(-1)
    side, lane, _ = np.indices(position.board.shape).reshape(3, -1)
    oppose = (side[:, None] != side) & (lane[:, None] == lane)
    outcomes = [oppose & each for each in fight_outcomes(creatures[:, None], creatures)]
    return stack_columns([jnp.pad(each, (len(position.hand), 1)) for each in outcomes])


class InducedAttention(nn.Module):
    """Lets the cards of a pool see each other through a few learned points, at linear cost."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, cards: Float[Array, "pool width"]) -> Float[Array, "pool width"]:
        points = self.param("points", _points, (INDUCED_POINTS, cards.shape[-1]))
        digest = AttentionBlock(self.dtype, name="gather")(points.astype(self.dtype), cards)
        return AttentionBlock(self.dtype, name="spread")(cards, digest)


_points = nn.initializers.variance_scaling(1, "fan_in", "uniform")
