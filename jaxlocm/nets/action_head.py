"""Scores each action from its source, its target and what it would change."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.game.actions import TABLE_SHAPES, ActionTable, by_number
from jaxlocm.game.arrays import once
from jaxlocm.game.preview import preview
from jaxlocm.game.rules import ENEMY, OWN
from jaxlocm.game.state import Position
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import change_features


class ActionHead(nn.Module):
    """No weight belongs to a slot, so the logits follow the cards wherever they are."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Float[Array, "145"]:
        summary, hand, board, lanes = encoding
        width = hand.shape[-1]
        layer = functools.partial(dense, dtype=self.dtype)

        cards = layer(width, name="card", gain=0.02)(hand)
        attackers = layer(width, name="attacker", gain=0.02)(board[OWN])
        opponent = layer(width, name="opponent", gain=0.7)(summary)
        targets = jnp.concatenate([opponent[None], lanes, board.reshape(-1, width)])
        at_opponent, at_lanes, at_creatures = jnp.split(cards @ targets.T, [1, 3], axis=1)

        changes = preview(position).map(lambda change: change_features(change, position))
        worth = layer(1 + len(changes.summon), name="worth", gain=0.02)(summary)
        matches = ActionTable(
            end_turn=worth[0],
            summon=at_lanes,
            use_on_opponent=at_opponent[:, 0],
            use_on_creature=at_creatures.reshape(TABLE_SHAPES.use_on_creature),
            attack_opponent=attackers @ opponent,
            attack_creature=jnp.einsum("law,ldw->lad", attackers, board[ENEMY]),
        )
        import os
        if os.environ.get("NOPRE"):
            return by_number(matches).astype(jnp.float32)
        columns = [by_number(once(ActionTable(*column))) for column in zip(*changes, strict=True)]
        outcomes = once(jnp.stack(columns))
        return (by_number(matches) + worth[1:] @ outcomes).astype(jnp.float32)
