"""The action heads. The main one scores each action by the worth of all that it changes.

Each creature's embedding says what its traits are worth in this position, and the rules say how an
action changes them. So the head knows which creature an area item kills, and not only how many.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.arrays.ops import short_sum, take, unstack_columns
from jaxlocm.game import combat
from jaxlocm.game.actions import NUM_ACTIONS, ActionTable, by_number
from jaxlocm.game.cards import Creature, creature_from
from jaxlocm.game.combat import Effects
from jaxlocm.game.rules import ENEMY, LANES, OWN, Keyword
from jaxlocm.game.state import Position
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import STAT_LIMIT, effect_columns
from jaxlocm.nets.relations import OUTCOMES, fight_outcomes

Columns = Sequence[Array]
"""A vector as an array for each component. Their short sums of products fuse into one kernel."""

TRAITS, EFFECTS, MATCH_SIZE = 7, 4, 8
# The size of each kind of output, and the gain of its first weights.
BASE, QUERY, KEY = (1, 0.05), (MATCH_SIZE, 0.05), (MATCH_SIZE, 0.7)
OF_TRAITS, OF_EFFECTS, OF_OUTCOMES = (TRAITS, 0.02), (EFFECTS, 0.02), (OUTCOMES, 0.02)


class FlatHead(nn.Module):
    """For an encoder that gives only a summary. Each action has weights of its own."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Array:
        return dense(NUM_ACTIONS, self.dtype, "flat", gain=0.02, bias=True)(encoding.summary)


class CreatureHead(nn.Module):
    """No weight belongs to a slot, so the logits follow the cards."""

    dtype: DTypeLike = jnp.float32
    relations: bool = False  # a summon is also judged by its fights with the enemies in its lane

    def outputs(self, name: str, embedding: Any, *kinds: tuple, bias: bool = True) -> list[Columns]:
        """One layer for all that is read from an embedding."""
        sizes, gains = zip(*kinds, strict=True)
        usual = nn.initializers.variance_scaling(2, "fan_in", "uniform")

        def weights(*arguments: Any) -> Array:
            return usual(*arguments) * jnp.asarray(np.repeat(gains, sizes), jnp.float32)

        layer = nn.Dense(sum(sizes), bias, self.dtype, kernel_init=weights, name=name)
        columns = iter(unstack_columns(layer(embedding)))
        return [[next(columns) for _ in range(size)] for size in sizes]

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Float[Array, "145"]:
        summary, hand, board, lanes = encoding
        assert board is not None
        card_query, (card_base,) = self.outputs("card", hand, QUERY, BASE, bias=False)
        kinds = OF_TRAITS, KEY, QUERY, *[OF_OUTCOMES] * self.relations
        weights, creature_key, queries, *outcome_weights = self.outputs("creature", board, *kinds)
        attacker_query = take(queries, OWN)
        lane_weights, lane_key = self.outputs("lane", lanes, OF_TRAITS, KEY)
        (passing,), effect_weights, opponent_key = self.outputs(
            "summary", summary, (1, 0.02), OF_EFFECTS, KEY
        )
        own, worth = position.board[OWN], dot(weights, traits(position.board))

        def of_effects(effects: Effects) -> Array:
            return dot(effect_weights, effect_columns(effects, position))

        def gain(slots: Any, after: Creature) -> Array:
            return dot(take(weights, slots), traits(after)) - worth[slots]

        def of_card(at: Any, key: Columns) -> Array:
            return card_base[at] + dot(take(card_query, at), key)

        def summon() -> Array:
            card = position.hand[at := np.s_[:, None]]
            left, right = unstack_columns(combat.arrivals(card.area, jnp.arange(LANES), own))
            in_lane = dot(lane_weights, traits(creature_from(card)))
            if self.relations:
                outcomes = fight_outcomes(card[:, :, None], position.board[ENEMY])
                in_lane += short_sum(dot(take(outcome_weights[0], ENEMY), outcomes))
            placed = left * in_lane[:, :1] + right * in_lane[:, 1:]
            effects = of_effects(combat.card_effects(card, left + right))
            return of_card(at, lane_key) + placed + effects

        def use_on_creature() -> Array:
            item, board = position.hand[at := np.s_[:, None, None, None]], position.board
            gains = gain(..., combat.item_on_creature(item, board))
            effects = of_effects(combat.card_effects(item, combat.creatures_hit(item, board)))
            return of_card(at, creature_key) + combat.sum_over_area(item.area, gains) + effects

        def attack_creature() -> Array:
            attacker, defender = np.s_[OWN, :, :, None], np.s_[ENEMY, :, None, :]
            fight = combat.fight(position.board[attacker], position.board[defender])
            match = dot(take(attacker_query, np.s_[..., None]), take(creature_key, defender))
            gains = gain(attacker, fight.attacker) + gain(defender, fight.defender)
            return match + gains + of_effects(fight.effects)

        logits = ActionTable(
            end_turn=passing,
            summon=summon(),
            use_on_opponent=of_card(..., opponent_key)
            + of_effects(combat.item_on_opponent(position.hand)),
            use_on_creature=use_on_creature(),
            attack_opponent=dot(attacker_query, opponent_key)
            + gain(OWN, combat.exhausted(own))
            + of_effects(combat.attack_opponent(own)),
            attack_creature=attack_creature(),
        )
        return by_number(logits)


def traits(creature: Creature) -> Columns:
    """What a creature is worth something for. An empty slot has none."""
    attack = jnp.minimum(creature.attack, STAT_LIMIT) / 3
    defense = jnp.minimum(creature.defense, STAT_LIMIT) / 3
    keywords = map(creature.has, (Keyword.WARD, Keyword.GUARD, Keyword.LETHAL))
    return [creature.present, attack, defense, *keywords, attack * creature.ready]


def dot(weights: Columns, values: Columns) -> Array:
    return functools.reduce(operator.add, (a * b for a, b in zip(weights, values, strict=True)))
