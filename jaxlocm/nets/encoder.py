"""The encoder's interface, and the default encoder: Deep Sets."""

import functools
from typing import ClassVar, NamedTuple, TypeVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, Shaped

from jaxlocm.env.observation import Observation, flat_cards
from jaxlocm.game import play as combat
from jaxlocm.game.arrays import stack_columns
from jaxlocm.game.cards import Card, Creature
from jaxlocm.game.rules import ENEMY, HAND_SIZE, LANES, OWN, Rules
from jaxlocm.nets.features import FEATURES, Features, card_features
from jaxlocm.xla.hints import materialize

# The encoder interface: a flax module from one `Observation` to an `Encoding`.
#
# It is called as `encoder(observation, *extras)`. The extras are vectors that the config adds to
# the input, such as the mean deck card.


class Encoding(NamedTuple):
    """What an encoder returns. With only a summary, each action gets weights of its own.

    With the other three too, an action is scored from its source's and its target's embeddings.
    """

    summary: Float[Array, " summary"]
    hand: Float[Array, "8 width"] | None = None
    board: Float[Array, "side=2 lane=2 place=3 width"] | None = None
    lanes: Float[Array, "lane=2 lane_width"] | None = None


def dense(
    size: int, dtype: DTypeLike, name: str, gain: float = 1.0, bias: bool = False
) -> nn.Dense:
    """A linear layer. The default gain suits a ReLU after it; an output layer wants a small one."""
    weights = nn.initializers.variance_scaling(2 * gain**2, "fan_in", "uniform")
    return nn.Dense(size, use_bias=bias, dtype=dtype, kernel_init=weights, name=name)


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


class DeepSets(nn.Module):
    """Equivariant in hand order, in the order within a lane, and in swapping the lanes."""

    width: int
    depth: int = 1
    dtype: DTypeLike = jnp.float32
    features: Features = FEATURES
    relations: bool = False

    cpu_tile: ClassVar[int] = 256  # positions whose embeddings fit in a CPU's cache

    @nn.compact
    def __call__(self, observation: Observation, *extras: Array) -> Encoding:
        position, width = observation.position, self.width
        layer = functools.partial(dense, dtype=self.dtype)

        in_hand = self.features.hand(position.hand, position.me.mana)
        creatures = layer(width, name="creature")(self.features.board(position.board))
        if self.relations:
            in_hand = with_mana_fit(in_hand, position.hand, position.me.mana)
            creatures += Fights(self.dtype, name="fights")(nn.relu(creatures), position.board)
        cards = layer(width, name="card")(in_hand)

        # Each lane is a pair of sets, and the board is a set of lanes.
        own, enemy = nn.relu(creatures).sum(axis=2)
        sides = jnp.concatenate([own, enemy], axis=-1)
        lanes = nn.relu(layer(2 * width, name="lane", gain=0.6)(sides))
        hand, players = nn.relu(cards).sum(axis=0) / 4, self.features.players(position)
        parts = [hand, lanes.sum(axis=0) / 2, players, *extras]
        summary = nn.relu(layer(4 * width, name="summary", bias=True)(jnp.concatenate(parts)))
        for extra_layer in range(1, self.depth):
            summary += nn.relu(layer(4 * width, name=f"summary_{extra_layer}", gain=0.5)(summary))
        summary = nn.relu(layer(2 * width, name="summary_out")(summary))

        lanes = nn.relu(lanes + layer(2 * width, name="summary_to_lane", gain=0.7)(summary))
        to_sides = layer(2 * width, name="lane_to_creature", gain=0.7)(lanes)
        to_sides = to_sides.reshape(LANES, width, 2).transpose(2, 0, 1)
        to_cards = layer(width, name="summary_to_card", gain=0.7)(summary)
        board = nn.relu(creatures + to_sides[:, :, None])
        return Encoding(summary, nn.relu(cards + to_cards), board, lanes)


EMBEDDING = 16


class DeckInput(nn.Module):
    """The mean card, of the whole deck or of what is left: in the papers' coding, or learned."""

    rules: Rules
    undrawn_only: bool
    learned: bool
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, observation: Observation) -> Float[Array, " features"]:
        deck = observation.deck
        if self.undrawn_only:
            deck = deck.only(observation.undrawn)
        if self.learned:
            features = card_features(deck, products=False)
            cards = nn.relu(dense(EMBEDDING, self.dtype, "card")(features))
        else:
            cards = flat_cards(self.rules, deck)
        return cards.sum(axis=0) / jnp.maximum(deck.present.sum(), 1)
