"""Scores each action from its source, its target and what it would change."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.arrays.materialize import materialize
from jaxlocm.game.actions import NUM_ACTIONS, ActionTable, by_number
from jaxlocm.game.preview import preview
from jaxlocm.game.rules import ENEMY, OWN
from jaxlocm.game.state import Position
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import outcome_features

MATCH_SIZE = 8


class ActionHead(nn.Module):
    """Given cards' embeddings, no weight belongs to a slot, so the logits follow the cards."""

    uses_outcomes: bool = True
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Float[Array, "145"]:
        summary, hand, board, lanes = encoding
        layer = functools.partial(dense, dtype=self.dtype)
        if hand is None or board is None or lanes is None:
            flat = layer(NUM_ACTIONS, name="flat", gain=0.02, bias=True)
            return materialize(flat(summary)).astype(jnp.float32)

        source = functools.partial(layer, MATCH_SIZE, gain=0.05)
        target = functools.partial(layer, MATCH_SIZE, gain=0.7)

        cards, attackers = source(name="card")(hand), source(name="attacker")(board)[OWN]
        opponent, creatures = target(name="opponent")(summary), target(name="creature")(board)
        logits = ActionTable(
            end_turn=0,
            summon=cards @ target(name="lane")(lanes).T,
            use_on_opponent=cards @ opponent,
            use_on_creature=jnp.einsum("cm,slpm->cslp", cards, creatures),
            attack_opponent=attackers @ opponent,
            attack_creature=jnp.einsum("lam,ldm->lad", attackers, creatures[ENEMY]),
        )
        if self.uses_outcomes:
            outcomes = preview(position).map(lambda change: outcome_features(change, position))
            worth = layer(len(outcomes.end_turn), name="worth", gain=0.02, bias=True)(summary)
            logits = ActionTable(
                *(match + outcome @ worth for match, outcome in zip(logits, outcomes, strict=True))
            )
        passing = layer(1, name="pass", gain=0.02, bias=True)(summary)[0]
        return materialize(by_number(logits._replace(end_turn=passing))).astype(jnp.float32)
