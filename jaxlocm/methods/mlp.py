"""Fully connected networks: the papers' encoder, and a control that shares no weights."""

import math

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxlocm.env.observation import Observation, flat_observation
from jaxlocm.game.arrays import unstack_columns
from jaxlocm.game.battle import NUM_ACTIONS, ActionTable, Position, by_number
from jaxlocm.game.rules import LANES, Rules
from jaxlocm.methods.former import outcome_totals
from jaxlocm.nets.encoder import Encoding, dense, fight_outcomes, opposing_pairs, with_mana_fit
from jaxlocm.nets.features import FEATURES, Features
from jaxlocm.nets.heads import FlatHead, dot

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
    features: Features = FEATURES
    relations: bool = False
    embeds_slots: bool = True  # for an action head that reads them

    @nn.compact
    def __call__(self, observation: Observation, *extras: Array) -> Encoding:
        position = observation.position
        hand = self.features.hand(position.hand, position.me.mana)
        board = self.features.board(position.board)
        players = self.features.players(position)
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

        slots = {"hand": position.hand.shape, "board": position.board.shape, "lanes": (LANES,)}
        return Encoding(hidden, *(embeddings(*each) for each in slots.items()))


class SlotHead(FlatHead):
    """It weighs the same outcomes as `TotalsHead`, but each action has weights of its own."""

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Array:
        by_kind = outcome_totals(position).map(unstack_columns)
        outcomes = [by_number(ActionTable(*column)) for column in zip(*by_kind, strict=True)]
        layer = dense(NUM_ACTIONS * len(outcomes), self.dtype, "worth", gain=0.02, bias=True)
        weights = jnp.split(layer(encoding.summary), len(outcomes))
        return super().__call__(encoding, position) + dot(weights, outcomes)
