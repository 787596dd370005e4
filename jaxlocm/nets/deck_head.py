"""Builds a deck one pick at a time, each pick seeing the sum of those before it."""

from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Int, PRNGKeyArray, Shaped

from jaxlocm.game.arrays import first_best, sample, split, stack_columns
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Picks, Pool
from jaxlocm.game.rules import MAX_COPIES, OFFER_SIZE, Rules
from jaxlocm.nets.encoder import dense
from jaxlocm.nets.features import card_features
from jaxlocm.nets.heads import masked
from jaxlocm.xla.guards import key_words, varying_with

COSTS = 8  # on a mana curve; the last stands for all dearer cards too


class DeckHead(nn.Module):
    """Equivariant over the pool. In a draft it is blind to the offers still to come."""

    rules: Rules
    width: int
    depth: int
    products: bool = True
    sees_curve: bool = False
    dtype: DTypeLike = jnp.float32
    attend: nn.Module | None = None  # lets the cards of a pool see each other

    learns_values: ClassVar[bool] = True  # its logits are cards' values over a temperature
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
        cards: Float[Array, "pool embedding"],
        deck: Float[Array, "*picks embedding"],
        copies: Int[Array, "*picks pool"],
        picks_made: Int[Array, "*picks"],
        temperature: ArrayLike = 1.0,
    ) -> Float[Array, "*picks pool"]:
        """Of the next pick, given the sum of the cards picked so far and the copies of each."""
        allowed = copies < MAX_COPIES
        if self.rules.draft:
            allowed = jnp.arange(len(cards)) // OFFER_SIZE == picks_made[..., None]
        return nn.log_softmax(masked(self.logits(cards, deck, picks_made) / temperature, allowed))

    def logits(self, cards: Array, deck: Array, picks_made: Array) -> Float[Array, "*picks pool"]:
        return (self.query_after(deck, picks_made) @ cards.T).astype(jnp.float32)

    def query_after(self, deck: Array, picks_made: Array) -> Float[Array, "*picks embedding"]:
        count = picks_made[..., None]
        # About the mean card, so that what a deck lacks shows from its first few picks on.
        so_far = jnp.concatenate([2 * deck / (count + 4), 2 * count / self.deck_size - 1], -1)
        return 2 * self.query(nn.relu(self.deck(so_far)))

    def of_picks(self, pool: Pool, picks: Int[Array, "*decks 30"]) -> Float[Array, "*decks 30"]:
        """The logit that each pick had, for which no other card need be scored."""
        cards = self.embed(pool[picks]) if self.attend is None else self.embed(pool)[picks]
        queries = self.query_after(jnp.tri(self.deck_size, k=-1) @ cards, _numbers_of(picks))
        return (queries * cards).sum(axis=-1, dtype=jnp.float32)

    def offer_logits(self, offer: Card, picked: Shaped[Card, "30"]) -> Float[Array, " offer"]:
        """Of the next pick, from what an observation shows while decks are being built."""
        cards = self.embed(offer)
        own = self.embed(picked) if self.rules.draft else cards[picked.id]
        return self.logits(cards, picked.present.astype(own.dtype) @ own, picked.present.sum())

    def __call__(
        self, pool: Pool, picks: Int[Array, "*decks 30"]
    ) -> Float[Array, "*decks 30 pool"]:
        """The log-probabilities that stood before each of the given picks, all at once."""
        cards = self.embed(pool)
        copies = jnp.tri(self.deck_size, k=-1) @ jax.nn.one_hot(picks, len(cards))
        return self.log_probs(cards, copies @ cards, copies, _numbers_of(picks))

    def build(
        self, key: PRNGKeyArray | None, pool: Pool, temperature: ArrayLike = 1.0
    ) -> tuple[Picks, Float[Array, "30"]]:
        """A deck and each pick's log-probability: sampled, or without a key the likeliest."""
        cards = self.embed(pool)

        def pick(so_far: tuple[Array, Array], step: tuple[Array, Any]) -> tuple[tuple, tuple]:
            (deck, copies), (picks_made, key) = so_far, step
            log_probs = self.log_probs(cards, deck, copies, picks_made, temperature)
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

        def pick(copies: Array, picks_made: Array) -> tuple[Array, None]:
            logits = self.logits(cards, copies @ cards, picks_made) / temperature + bonus
            room = jnp.minimum(MAX_COPIES - copies, 1)
            if self.rules.draft:
                room = jnp.where(jnp.arange(len(cards)) // OFFER_SIZE == picks_made, 1.0, 0.0)
            return jnp.minimum(copies + nn.softmax(logits + jnp.log(room)), MAX_COPIES), None

        nothing = varying_with((bonus, cards), jnp.zeros(len(cards), jnp.float32))
        return jax.lax.scan(pick, nothing, jnp.arange(self.deck_size))[0]


def _numbers_of(picks: Int[Array, "*decks 30"]) -> Int[Array, "*decks 30"]:
    return jnp.broadcast_to(jnp.arange(picks.shape[-1]), picks.shape)


def _roles(card: Card) -> Float[Array, "*cards 8"]:
    """What a deck can have too much or too little of: each kind, draw, damage, cost and areas."""
    has_area = card.area > 0
    effects = card.draw * (1 + has_area), -card.enemy_health * (1 + has_area) / 2
    kinds = (2 * card.is_a(kind) for kind in range(4))
    return stack_columns([*kinds, *effects, card.cost - 1, 2 * has_area - 1.5])
