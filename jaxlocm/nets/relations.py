"""What the rules say about cards together: who would win a fight, and what the mana can buy."""

import functools
from typing import TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, Shaped

from jaxlocm.arrays.materialize import materialize
from jaxlocm.arrays.ops import stack_columns
from jaxlocm.game import combat
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import ENEMY, HAND_SIZE, OWN
from jaxlocm.nets.encoder import dense

FIGHT_WIDTH = 16
OUTCOMES = 3

BySlot = TypeVar("BySlot", Array, Creature)


def fight_outcomes(own: Card | Creature, enemy: Creature) -> list[Bool[Array, "*pairs"]]:
    """Whether the enemy would die, whether ours would, and whether both. It broadcasts."""
    meet = own.present & enemy.present
    kills, dies = meet & combat.kills(own, enemy), meet & combat.kills(enemy, own)
    return [kills, dies, kills & dies]


def opposing_pairs(board: BySlot) -> tuple[BySlot, BySlot]:
    """Ours [lane, 3, 1] and the enemy's [lane, 1, 3], which broadcast to the pairs in each lane."""
    return board[OWN, :, :, None], board[ENEMY, :, None, :]


class Fights(nn.Module):
    """Embeds each pair of opposing creatures, and tells a creature the sum of its pairs."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, embeddings: Float[Array, "side=2 lane=2 place=3 width"], board: Creature
    ) -> Float[Array, "side=2 lane=2 place=3 width"]:
        layer, (own, enemy) = functools.partial(dense, dtype=self.dtype), opposing_pairs(board)
        meet = own.present & enemy.present
        outcomes = stack_columns([meet, *fight_outcomes(own, enemy)])
        ours, theirs = opposing_pairs(layer(FIGHT_WIDTH, name="fighter", gain=0.5)(embeddings))
        pairs = nn.relu(ours + theirs + layer(FIGHT_WIDTH, name="outcome")(outcomes))
        pairs = jnp.where(meet[..., None], pairs, 0)
        # Not `stack`, which `vmap` would give the batch as its second axis.
        sums = jnp.concatenate([pairs.sum(axis=2)[None], pairs.sum(axis=1)[None]])
        return layer(embeddings.shape[-1], name="to_creature", gain=0.4)(sums)


def most_spent(
    hand: Shaped[Card, "8"], mana: Int[Array, ""]
) -> tuple[Int[Array, "8"], Int[Array, "8"]]:
    """For each card, the most mana that can be spent with it (0 if too dear), and without it."""
    # Bit n of a card's word says that some of the other cards cost n together.
    sums = jnp.ones(HAND_SIZE, jnp.int32)
    for other, cost in enumerate(jnp.unstack(hand.cost)):
        sums |= jnp.where(np.arange(HAND_SIZE) == other, 0, sums << cost)

    def within(budget: Array) -> Array:
        return 31 - jax.lax.clz(sums & ((2 << budget) - 1))

    spare = mana - hand.cost
    return jnp.where(spare >= 0, hand.cost + within(jnp.maximum(spare, 0)), 0), within(mana)


def with_mana_fit(
    features: Float[Array, "8 features"], hand: Shaped[Card, "8"], mana: Int[Array, ""]
) -> Float[Array, "8 more_features"]:
    """Adds the mana that would go to waste with each card and without it."""
    with_it, without_it = most_spent(hand, mana)
    wasted = (jnp.minimum(mana - spent, 4) / 2 for spent in (with_it, without_it))
    columns = *wasted, with_it >= without_it, with_it > without_it
    fit = stack_columns([jnp.where(hand.present, column, 0) for column in columns])
    return materialize(jnp.concatenate([features, fit], axis=-1))
