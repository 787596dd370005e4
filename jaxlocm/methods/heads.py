"""The other heads: former designs, which stored agents and the papers use, and the hand's."""

import functools
from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int, Shaped

from jaxlocm.config.schema import FLAT_ENCODERS, Config
from jaxlocm.env.observation import Observation
from jaxlocm.game.arrays import dot, stack_columns, unstack_columns
from jaxlocm.game.battle import ActionTable, Position, by_number
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool
from jaxlocm.game.play import Change, preview
from jaxlocm.game.rules import ENEMY, OWN
from jaxlocm.nets.building import fields_of
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import STAT_LIMIT, card_features, effect_columns
from jaxlocm.nets.heads import MATCH_SIZE, DeckHead, FlatHead
from jaxlocm.nets.network import Network, Params, Plugin

# The move


def with_action_head(network: Network, config: Config) -> Network:
    head: FlatHead = TotalsHead(network.dtype, config.outcome_features)
    if config.action_head == "flat" and config.encoder not in FLAT_ENCODERS:
        head = SlotHead(network.dtype) if config.outcome_features else FlatHead(network.dtype)
    return network.clone(creature_head=None, action_head=head)


class TotalsHead(FlatHead):
    """Scores each action from its source, its target and the totals of what it would change."""

    uses_outcomes: bool = True

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Array:
        summary, hand, board, lanes = encoding
        if hand is None or board is None or lanes is None:
            return super().__call__(encoding, position)

        layer = functools.partial(dense, dtype=self.dtype)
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
            outcomes = outcome_totals(position)
            worth = layer(len(outcomes.end_turn), name="worth", gain=0.02, bias=True)(summary)
            logits = jax.tree.map(lambda match, outcome: match + outcome @ worth, logits, outcomes)
        passing = layer(1, name="pass", gain=0.02, bias=True)(summary)[0]
        return by_number(position, logits._replace(end_turn=passing))


class SlotHead(FlatHead):
    """It weighs the same outcomes as `TotalsHead`, but each action has weights of its own."""

    @nn.compact
    def __call__(self, encoding: Encoding, position: Position) -> Array:
        by_kind = outcome_totals(position).map(unstack_columns)
        columns = zip(*by_kind, strict=True)
        outcomes = [by_number(position, ActionTable(*column)) for column in columns]
        size = position.layout.num_actions * len(outcomes)
        layer = dense(size, self.dtype, "worth", gain=0.02, bias=True)
        weights = jnp.split(layer(encoding.summary), len(outcomes))
        return super().__call__(encoding, position) + dot(weights, outcomes)


def outcome_totals(position: Position) -> ActionTable[Array]:
    return preview(position).map(lambda change: _totals(change, position))


def _totals(change: Change, position: Position) -> Array:
    (creatures, *stats), effects = change
    stats = [jnp.clip(stat, -STAT_LIMIT, STAT_LIMIT) / 3 for stat in stats]
    columns = jnp.broadcast_arrays(creatures, *stats, *effect_columns(effects, position))
    return stack_columns(columns)


# The deck


def with_policy_deck_head(network: Network, config: Config) -> Network:
    if network.deck_head is None:
        return network
    return network.clone(deck_head=PolicyDeckHead(**fields_of(network.deck_head)))


class PolicyDeckHead(DeckHead):
    """It learns a policy, from the sum of the embeddings of the cards that it has picked."""

    learns_values: ClassVar[bool] = False
    roles: ClassVar[int] = 0

    def query_after(self, deck: Array, picks_made: Array) -> Array:
        so_far = jnp.concatenate([deck, picks_made[..., None]], axis=-1) / self.deck_size
        return self.query(nn.relu(self.deck(so_far)))


# The opponent's hand, guessed from what anyone at the table may know

HAND_WIDTH = 16


def with_hand_head(network: Network, config: Config) -> Network:
    return network.clone(heads=(*network.heads, HandHead(network.dtype)))


class PoolHistory(NamedTuple):
    pool: Pool
    played: Int[Array, " pool"]  # copies that the opponent has played
    owned: Int[Array, " pool"]  # copies in the player's own deck


def copies_in(cards: Shaped[Card, " cards"], pool: Pool) -> Int[Array, " pool"]:
    return ((cards.id[:, None] == pool.id) & cards.present[:, None]).sum(axis=0)


class HandHead(Plugin):
    dtype: DTypeLike = jnp.float32

    stored_as = "hand_head"

    @nn.compact
    def __call__(self, summary: Array, history: PoolHistory) -> Float[Array, " pool"]:
        """The log-probability that a card taken from the other hand is each card of the pool."""
        pool, played, owned = history
        features = card_features(pool, played, owned, owned > played, products=False)
        cards = nn.relu(dense(HAND_WIDTH, self.dtype, "card")(features))
        seen = played.astype(cards.dtype) @ cards / 8
        query = dense(HAND_WIDTH, self.dtype, "query", gain=0.1, bias=True)
        return nn.log_softmax((cards @ query(jnp.concatenate([summary, seen]))).astype(jnp.float32))

    def use_every_weight(self, summary: Array, pool: Pool) -> Array:
        return self(summary, PoolHistory(pool, pool.cost, pool.cost))


def guess_hand(
    network: Network, params: Params, observation: Observation, history: PoolHistory
) -> Float[Array, " pool"]:
    summary = network.bind({"params": params}).encode(observation).summary
    return HandHead(network.dtype).bind({"params": params[HandHead.stored_as]})(summary, history)
