"""The heads that turn an encoding into a move's logits and a position's value."""

from collections.abc import Sequence
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxlocm.env.observation import Observation, battle_mask
from jaxlocm.game import play as combat
from jaxlocm.game.arrays import dot, short_sum, stack_columns, take, total, unstack_columns
from jaxlocm.game.battle import PASS, ActionTable, Position, by_number
from jaxlocm.game.cards import Card, Creature, creature_from
from jaxlocm.game.play import Effects
from jaxlocm.game.rules import ENEMY, OWN, Keyword
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import (
    OUTCOMES,
    STAT_LIMIT,
    UNAFFORDABLE,
    arrivals_by_lane,
    effect_columns,
    fight_outcomes,
    hand_features,
    reach,
)
from jaxlocm.xla.hints import materialize

FORBIDDEN = -1e9  # finite, so that its probability of 0 times its logarithm is not NaN


def masked(logits: Float[Array, "*rows n"], allowed: Bool[Array, "*rows n"]) -> Array:
    """The mask may go on beyond the logits, with numbers that are never allowed."""
    if lacking := allowed.shape[-1] - logits.shape[-1]:
        logits = jnp.pad(logits, (0, lacking))
    return jnp.where(allowed, logits, FORBIDDEN)


def entropy(log_probs: Float[Array, "*rows n"]) -> Float[Array, "*rows"]:
    return -(jnp.exp(log_probs) * log_probs).sum(axis=-1)


def chosen(log_probs: Float[Array, "*rows n"], choice: Int[Array, "*rows"]) -> Array:
    """Indexing by a mask, whose gradient needs no scatter."""
    is_choice = jnp.arange(log_probs.shape[-1]) == choice[..., None]
    return jnp.where(is_choice, log_probs, 0).sum(axis=-1)


# The move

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
        layer = dense(position.layout.num_actions, self.dtype, "flat", gain=0.02, bias=True)
        return layer(encoding.summary)


class CreatureHead(nn.Module):
    """Scores each action by the worth of all that it changes. No weight belongs to a slot.

    Each creature's embedding says what its traits are worth in this position, and the rules say how
    an action changes them. So it knows which creature an area item kills, and not only how many.
    """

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
        kinds = [OF_TRAITS, KEY, QUERY]
        if self.relations:
            kinds.append(OF_OUTCOMES)
        weights, creature_key, queries, *outcome_weights = self.outputs("creature", board, *kinds)
        attacker_query = take(queries, OWN)
        lane_weights, lane_key = self.outputs("lane", lanes, OF_TRAITS, KEY)
        (passing,), effect_weights, opponent_key = self.outputs(
            "summary", summary, (1, 0.02), OF_EFFECTS, KEY
        )
        own = position.board[OWN]
        worth = dot(weights, traits(position.board))

        def of_effects(effects: Effects) -> Array:
            return dot(effect_weights, effect_columns(effects, position))

        def gain(slots: Any, after: Creature) -> Array:
            return dot(take(weights, slots), traits(after)) - worth[slots]

        def of_card(at: Any, key: Columns) -> Array:
            return card_base[at] + dot(take(card_query, at), key)

        def summon() -> Array:
            at = np.s_[:, None]
            card = position.hand[at]
            arriving = arrivals_by_lane(card, own)
            in_lane = dot(lane_weights, traits(creature_from(card)))
            if self.relations:
                outcomes = fight_outcomes(card[:, :, None], position.board[ENEMY])
                in_lane += short_sum(dot(take(outcome_weights[0], ENEMY), outcomes))
            placed = dot(arriving, [in_lane[:, lane : lane + 1] for lane in range(len(own))])
            effects = of_effects(combat.card_effects(card, total(arriving)))
            return of_card(at, lane_key) + placed + effects

        def use_on_creature() -> Array:
            at = np.s_[:, None, None, None]
            item, board = position.hand[at], position.board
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
        return by_number(position, logits)


def traits(creature: Creature) -> Columns:
    """What a creature is worth something for. An empty slot has none."""
    attack = jnp.minimum(creature.attack, STAT_LIMIT) / 3
    defense = jnp.minimum(creature.defense, STAT_LIMIT) / 3
    keywords = map(creature.has, (Keyword.WARD, Keyword.GUARD, Keyword.LETHAL))
    return [creature.present, attack, defense, *keywords, attack * creature.ready]


# Of the four terms. Wins are too rare for a short run to learn by itself that they are good.
PRIOR = np.array([0.5, 0.5, 0, 0], np.float32)


class LethalHead(nn.Module):
    """After any encoder, it gives a summary that knows the reach, and a term for each logit."""

    shares_weights: bool = True  # between the actions
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(
        self, summary: Float[Array, " summary"], observation: Observation
    ) -> tuple[Float[Array, " summary"], Float[Array, "145"]]:
        position, legal = observation.position, battle_mask(observation)
        spare = materialize(jnp.where(legal, reach(position) - position.enemy.health, UNAFFORDABLE))
        most = materialize(spare.max())
        outlook = stack_columns(
            [2 * (most >= 0), *(jnp.clip(most, -n, n) / (n / 2) for n in (4, 20))]
        )
        summary = nn.relu(summary + dense(len(summary), self.dtype, "outlook", gain=0.3)(outlook))

        forgone = jnp.maximum(spare - most, -8) / 4
        columns = 4 * (spare >= 0), 4 * (most >= 0) * forgone, jnp.clip(spare, -4, 4) / 2, forgone
        rows = 1 if self.shares_weights else len(legal)
        learned = dense(rows * len(columns), self.dtype, "weights", gain=0.02, bias=True)(summary)
        weights = materialize(learned + np.repeat(PRIOR, rows))
        return summary, materialize(dot(jnp.split(weights, len(columns)), columns))


# The value

CRITIC_WIDTH = 16
MOST_NATS = 40  # a masked pass would have a billion


class Critic(nn.Module):
    """The value, and a privileged one that also sees the other hand and lowers the variance."""

    products: bool = True
    is_privileged: bool = True  # else its two values are the same
    is_bounded: bool = True  # from -1 to 1, which a shaped return is not
    asks_policy: bool = False  # the value gains by how much the policy prefers acting to passing
    dtype: DTypeLike = jnp.float32

    def setup(self) -> None:
        self.value_head = dense(1, self.dtype, "value_head", gain=0.1, bias=not self.is_bounded)
        self.hidden_card = dense(CRITIC_WIDTH, self.dtype, "hidden_card")
        self.both = dense(CRITIC_WIDTH, self.dtype, "informed")
        self.correction = dense(1, self.dtype, "informed_head", gain=0.1)
        self.initiative = dense(1, self.dtype, "initiative", gain=0.0)

    def __call__(
        self, summary: Array, logits: Array, position: Position, enemy_hand: Card | None
    ) -> list[Array]:
        lead = self.value_head(summary)[0]
        if self.asks_policy:
            surprise = -jax.nn.log_softmax(jax.lax.stop_gradient(logits))[PASS, None]
            lead += self.initiative(jnp.minimum(surprise, MOST_NATS) / 10)[0]
        privileged_lead = lead
        if enemy_hand is not None and self.is_privileged:
            cards = hand_features(enemy_hand, position.enemy.max_mana + 1, products=self.products)
            hidden = nn.relu(self.hidden_card(cards)).sum(axis=0) / 4
            both = nn.relu(self.both(jnp.concatenate([summary, hidden])))
            privileged_lead += self.correction(both)[0]
        values = [each.astype(jnp.float32) for each in (lead, privileged_lead)]
        return list(map(jnp.tanh, values)) if self.is_bounded else values
