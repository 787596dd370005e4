"""Builds a deck one pick at a time, each pick seeing the sum of those before it."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Int, PRNGKeyArray, Shaped

from jaxlocm.arrays.chance import sample, split
from jaxlocm.arrays.ops import first_best
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Picks, Pool
from jaxlocm.game.rules import DECK_SIZE, MAX_COPIES, OFFER_SIZE, Rules
from jaxlocm.nets.encoder import dense
from jaxlocm.nets.features import card_features
from jaxlocm.nets.masking import masked
from jaxlocm.nets.set_transformer import InducedAttention

COSTS = 8  # on a mana curve; the last stands for all dearer cards too


class DeckHead(nn.Module):
    """Equivariant over the pool. In a draft it is blind to the offers still to come."""

    rules: Rules
    width: int
    attends_to_pool: bool = False  # not for a draft, where cards would see later offers
    dtype: DTypeLike = jnp.float32
    sees_curve: bool = False
    products: bool = True

    def setup(self) -> None:
        size = self.width // 4
        self.card = dense(self.width, self.dtype, "card")
        self.embedding = dense(size, self.dtype, "embedding", gain=0.7)
        self.attend = InducedAttention(self.dtype)
        self.deck = dense(self.width, self.dtype, "deck", bias=True)
        # Checkpoints store this layer as "wish".
        self.query = dense(size + COSTS * self.sees_curve, self.dtype, "wish", gain=0.05, bias=True)

    def embed(self, pool: Pool) -> Float[Array, "pool embedding"]:
        cards = self.embedding(nn.relu(self.card(card_features(pool, products=self.products))))
        if self.attends_to_pool:
            cards = self.attend(cards)
        if self.sees_curve:  # a deck's sum then holds its mana curve, and a query can name a cost
            cost = jax.nn.one_hot(jnp.minimum(pool.cost, COSTS - 1), COSTS, dtype=cards.dtype)
            cards = jnp.concatenate([cards, 2 * cost], axis=-1)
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
        so_far = jnp.concatenate([deck, picks_made[..., None]], axis=-1) / DECK_SIZE
        return (self.query(nn.relu(self.deck(so_far))) @ cards.T).astype(jnp.float32)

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
        copies = jnp.tri(DECK_SIZE, k=-1) @ jax.nn.one_hot(picks, len(cards))
        picks_made = jnp.broadcast_to(jnp.arange(DECK_SIZE), picks.shape)
        return self.log_probs(cards, copies @ cards, copies, picks_made)

    def build(
        self, key: PRNGKeyArray | None, pool: Pool, temperature: ArrayLike = 1.0
    ) -> tuple[Picks, Float[Array, "30"]]:
        """A deck and each pick's log-probability: sampled, or without a key the likeliest."""
        cards = self.embed(pool)

        def pick(
            so_far: tuple[Array, Array], step: tuple[Array, Array | None]
        ) -> tuple[tuple, tuple]:
            (deck, copies), (picks_made, key) = so_far, step
            log_probs = self.log_probs(cards, deck, copies, picks_made, temperature)
            card = first_best(log_probs) if key is None else sample(key, jnp.exp(log_probs))
            return (deck + cards[card], copies + jax.nn.one_hot(card, len(cards))), (
                card,
                log_probs[card],
            )

        keys = None if key is None else split(key, DECK_SIZE)
        nothing = jnp.zeros(cards.shape[-1]), jnp.zeros(len(cards))
        return jax.lax.scan(pick, nothing, (jnp.arange(DECK_SIZE), keys))[1]
