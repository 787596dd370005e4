"""Scores each action from its source, its target and what it would change."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.arrays.ops import once
from jaxlocm.game.actions import ActionTable, by_number
from jaxlocm.game.preview import preview
from jaxlocm.game.rules import ENEMY, OWN
from jaxlocm.game.state import Position
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import change_features

MATCH_SIZE = 8


class ActionHead(nn.Module):
    """No weight belongs to a slot, so the logits follow the cards wherever they are."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Float[Array, "145"]:
        summary, hand, board, lanes = encoding
        layer = functools.partial(dense, dtype=self.dtype)
        source = functools.partial(layer, MATCH_SIZE, gain=0.05)
        target = functools.partial(layer, MATCH_SIZE, gain=0.7)

        cards, attackers = source(name="card")(hand), source(name="attacker")(board[OWN])
        opponent, creatures = target(name="opponent")(summary), target(name="creature")(board)
        matches = ActionTable(
            end_turn=0,
            summon=cards @ target(name="lane")(lanes).T,
            use_on_opponent=cards @ opponent,
            use_on_creature=jnp.einsum("cm,slpm->cslp", cards, creatures),
            attack_opponent=attackers @ opponent,
            attack_creature=jnp.einsum("lam,ldm->lad", attackers, creatures[ENEMY]),
        )
        changes = preview(position).map(lambda change: change_features(change, position))
        worth = layer(1 + len(changes.summon), name="worth", gain=0.02)(summary)
        matches = matches._replace(end_turn=worth[0])

        def score(match: Array, change: list[Array]) -> Array:
            return match + sum(
                weight * part for weight, part in zip(worth[1:], change, strict=True)
            )

        return by_number(once(ActionTable(*map(score, matches, changes)))).astype(jnp.float32)
