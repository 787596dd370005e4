"""The network's heads: for a move's logits, for a position's value, and for the deck's picks."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.env.observation import Observation, battle_mask
from jaxlocm.game import play as combat
from jaxlocm.game.arrays import (
    dot,
    first_best,
    ranks,
    sample,
    short_sum,
    split,
    stack_columns,
    take,
    total,
    unstack_columns,
)
from jaxlocm.game.battle import PASS, ActionTable, Position, by_number
from jaxlocm.game.cards import Card, Creature, creature_from
from jaxlocm.game.decks import Picks, Pool
from jaxlocm.game.play import Effects
from jaxlocm.game.rules import ENEMY, MAX_COPIES, OFFER_SIZE, OWN, Keyword, Rules
from jaxlocm.nets.encoder import Encoding, dense
from jaxlocm.nets.features import (
    OUTCOMES,
    STAT_LIMIT,
    UNAFFORDABLE,
    arrivals_by_lane,
    card_features,
    effect_columns,
    fight_outcomes,
    hand_features,
    reach,
)
from jaxlocm.xla.guards import key_words, varying_with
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


# The deck

COSTS = 8  # on a mana curve; the last stands for all dearer cards too
SKETCH_ROUNDS = 6

Scorer = Callable[[Array, Array, Array], Float[Array, "*picks pool"]]
"""The next pick's logits, from the sum of the picks so far, each card's copies, and their count."""


class DeckHead(nn.Module):
    """Picks one card at a time, given the sum of those before it.

    It is equivariant over the pool, and in a draft it is blind to the offers still to come.
    """

    rules: Rules
    width: int
    depth: int
    products: bool = True
    sees_curve: bool = False
    dtype: DTypeLike = jnp.float32
    attend: nn.Module | None = None  # lets the cards of a pool see each other

    learns_values: ClassVar[bool] = True  # its logits are cards' values over a temperature
    sees_whole_decks: ClassVar[bool] = False
    roles: ClassVar[int] = 8  # columns of `_roles` in a card's embedding

    @property
    def deck_size(self) -> int:
        return self.rules.sizes.deck_size

    def setup(self) -> None:
        size = self.width // 4
        self.card = dense(self.width, self.dtype, "card")
        self.deeper = [
            dense(self.width, self.dtype, f"card_{n}", gain=0.5) for n in range(1, self.depth)
        ]
        self.embedding = dense(size, self.dtype, "embedding", gain=0.7)
        self.deck = dense(self.width, self.dtype, "deck", bias=True)
        size += self.roles + (COSTS if self.sees_curve else 0)
        # Checkpoints store this layer as "wish".
        self.query = dense(size, self.dtype, "wish", gain=0.05, bias=True)

    def embed(self, pool: Pool) -> Float[Array, "pool embedding"]:
        hidden = nn.relu(self.card(card_features(pool, products=self.products)))
        for layer in self.deeper:
            hidden += nn.relu(layer(hidden))
        cards = self.embedding(hidden)
        if self.attend is not None:
            cards = self.attend(cards)
        if self.sees_curve:  # a deck's sum then holds its mana curve, and a query can name a cost
            cost = jax.nn.one_hot(jnp.minimum(pool.cost, COSTS - 1), COSTS, dtype=cards.dtype)
            cards = jnp.concatenate([cards, 2 * cost], axis=-1)
        if self.roles:
            cards = jnp.concatenate([cards, _roles(pool).astype(cards.dtype)], axis=-1)
        return cards

    def log_probs(
        self,
        logits: Float[Array, "*picks pool"],
        copies: Int[Array, "*picks pool"],
        picks_made: Int[Array, "*picks"],
    ) -> Float[Array, "*picks pool"]:
        """Of the next pick, among the cards that the rules allow."""
        allowed = copies < MAX_COPIES
        if self.rules.draft:
            allowed = jnp.arange(logits.shape[-1]) // OFFER_SIZE == picks_made[..., None]
        return nn.log_softmax(masked(logits, allowed))

    def scorer(self, cards: Float[Array, "pool embedding"]) -> Scorer:
        return lambda deck, _, picks_made: _scores(self.query_after(deck, picks_made), cards)

    def query_after(self, deck: Array, picks_made: Array) -> Float[Array, "*picks embedding"]:
        count = picks_made[..., None]
        # About the mean card, so that what a deck lacks shows from its first few picks on.
        so_far = jnp.concatenate([2 * deck / (count + 4), 2 * count / self.deck_size - 1], -1)
        return 2 * self.query(nn.relu(self.deck(so_far)))

    def of_picks(self, pool: Pool, picks: Int[Array, "*decks 30"]) -> Float[Array, "*decks 30"]:
        """The logit that each pick had, for which no other card need be scored."""
        cards = self.embed(pool[picks]) if self.attend is None else self.embed(pool)[picks]
        return (self.queries_of(cards) * cards).sum(axis=-1, dtype=jnp.float32)

    def queries_of(self, decks: Float[Array, "*decks 30 embedding"]) -> Array:
        return self.query_after(jnp.tri(self.deck_size, k=-1) @ decks, _numbers_of(decks[..., 0]))

    def offer_logits(self, offer: Card, picked: Shaped[Card, "30"]) -> Float[Array, " offer"]:
        """Of the next pick, from what an observation shows while decks are being built."""
        cards = self.embed(offer)
        own = self.embed(picked) if self.rules.draft else cards[picked.id]
        deck = picked.present.astype(own.dtype) @ own
        copies = picked.present @ jax.nn.one_hot(picked.id, len(cards))
        return self.scorer(cards)(deck, copies, picked.present.sum())

    def __call__(
        self, pool: Pool, picks: Int[Array, "*decks 30"]
    ) -> Float[Array, "*decks 30 pool"]:
        """The log-probabilities that stood before each of the given picks, all at once."""
        cards = self.embed(pool)
        copies = jnp.tri(self.deck_size, k=-1) @ jax.nn.one_hot(picks, len(cards))
        logits = self.scorer(cards)(copies @ cards, copies, _numbers_of(picks))
        return self.log_probs(logits, copies, _numbers_of(picks))

    def build(
        self, key: PRNGKeyArray | None, pool: Pool, temperature: ArrayLike = 1.0
    ) -> tuple[Picks, Float[Array, "30"]]:
        """A deck and each pick's log-probability: sampled, or without a key the likeliest."""
        cards = self.embed(pool)
        score = self.scorer(cards)

        def pick(so_far: tuple[Array, Array], step: tuple[Array, Any]) -> tuple[tuple, tuple]:
            (deck, copies), (picks_made, key) = so_far, step
            logits = score(deck, copies, picks_made) / temperature
            log_probs = self.log_probs(logits, copies, picks_made)
            card = first_best(log_probs) if key is None else sample(key, jnp.exp(log_probs))
            copies += jnp.arange(len(cards)) == card
            return (deck + cards[card], copies), (card, log_probs[card])

        # Raw, since `vmap` transposes them, which JAX's check for reused keys takes for a use.
        keys = None if key is None else key_words(split(key, self.deck_size))
        nothing = jnp.zeros(cards.shape[-1], jnp.float32), jnp.zeros(len(cards), jnp.float32)
        nothing = varying_with((key, cards), nothing)
        return jax.lax.scan(pick, nothing, (jnp.arange(self.deck_size), keys))[1]

    def expected_copies(
        self, pool: Pool, temperature: ArrayLike, bonus: Float[Array, " pool"]
    ) -> Float[Array, " pool"]:
        """About the mean of many sampled decks, from one that takes a share of every card."""
        cards = self.embed(pool)
        score = self.scorer(cards)

        def pick(copies: Array, picks_made: Array) -> tuple[Array, None]:
            logits = score(copies @ cards, copies, picks_made) / temperature + bonus
            room = jnp.minimum(MAX_COPIES - copies, 1)
            if self.rules.draft:
                room = jnp.where(jnp.arange(len(cards)) // OFFER_SIZE == picks_made, 1.0, 0.0)
            return jnp.minimum(copies + nn.softmax(logits + jnp.log(room)), MAX_COPIES), None

        nothing = varying_with((bonus, cards), jnp.zeros(len(cards), jnp.float32))
        return jax.lax.scan(pick, nothing, jnp.arange(self.deck_size))[0]


class WholeDeckHead(DeckHead):
    """Values a card in the whole deck that it expects to end with, and so to play against.

    Whether games on a pool are short or long decides which cards are good, and a deck's first
    picks cannot tell that. It needs the whole pool at once, which a draft does not show.
    """

    sees_whole_decks: ClassVar[bool] = True

    def query_in(self, deck: Float[Array, "*decks embedding"]) -> Array:
        return 2 * self.query(nn.relu(self.deck(2 * deck / (self.deck_size + 4))))

    def queries_of(self, decks: Float[Array, "*decks 30 embedding"]) -> Array:
        """A game's two decks share one, so that its luck cancels in the cards that both hold."""
        return self.query_in(decks.sum(axis=-2).reshape(-1, decks.shape[-1]).mean(axis=0))

    def sketch(self, cards: Float[Array, "pool embedding"]) -> Float[Array, " pool"]:
        """The copies to expect of each card, by fictitious play: a mean of best answers to it."""

        def best_deck(copies: Array) -> Array:
            places = ranks(-_scores(self.query_in(copies @ cards), cards))
            return jnp.clip(self.deck_size - MAX_COPIES * places, 0.0, MAX_COPIES)

        def revise(copies: Array, rate: Array) -> tuple[Array, None]:
            return copies + rate * (best_deck(copies) - copies), None

        rates = 2 / (2 + jnp.arange(1, SKETCH_ROUNDS, dtype=jnp.float32))
        return jax.lax.scan(revise, best_deck(jnp.zeros(len(cards), jnp.float32)), rates)[0]

    def scorer(self, cards: Float[Array, "pool embedding"]) -> Scorer:
        sketch = self.sketch(cards)

        def score(deck: Array, copies: Array, picks_made: Array) -> Array:
            rest = nn.relu(sketch - copies)
            share = (self.deck_size - picks_made) / jnp.maximum(rest.sum(axis=-1), 1)
            return _scores(self.query_in(deck + share[..., None] * (rest @ cards)), cards)

        return score


def _scores(query: Array, cards: Float[Array, "pool embedding"]) -> Float[Array, "*picks pool"]:
    return (query @ cards.T).astype(jnp.float32)


def _numbers_of(picks: Shaped[Array, "*decks 30"]) -> Int[Array, "*decks 30"]:
    return jnp.broadcast_to(jnp.arange(picks.shape[-1]), picks.shape)


def _roles(card: Card) -> Float[Array, "*cards 8"]:
    """What a deck can have too much or too little of: each kind, draw, damage, cost and areas."""
    has_area = card.area > 0
    effects = card.draw * (1 + has_area), -card.enemy_health * (1 + has_area) / 2
    kinds = (2 * card.is_a(kind) for kind in range(4))
    return stack_columns([*kinds, *effects, card.cost - 1, 2 * has_area - 1.5])
