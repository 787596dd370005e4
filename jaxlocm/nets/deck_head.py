"""Builds a deck one pick at a time, each pick seeing the sum of those before it."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import sample, split
from jaxlocm.arrays.ops import first_best
from jaxlocm.game.decks import Picks, Pool
from jaxlocm.game.rules import DECK_SIZE, MAX_COPIES, OFFER_SIZE, Rules
from jaxlocm.nets.encoder import dense
from jaxlocm.nets.features import card_features
from jaxlocm.nets.masking import masked

EMBEDDING = 16


class DeckHead(nn.Module):
    """Equivariant over the pool. In a draft it is blind to the offers still to come."""

    rules: Rules
    width: int
    dtype: DTypeLike = jnp.float32

    def setup(self) -> None:
        self.card = dense(self.width, self.dtype, "card")
        self.embedding = dense(EMBEDDING, self.dtype, "embedding", gain=0.7)
        self.deck = dense(self.width, self.dtype, "deck")
        self.wish = dense(EMBEDDING, self.dtype, "wish", gain=0.05)

    def embed(self, pool: Pool) -> Float[Array, "pool embedding"]:
        return self.embedding(nn.relu(self.card(card_features(pool))))

    def logits(
        self,
        cards: Float[Array, "pool embedding"],
        copies: Int[Array, "*picks pool"],
        picks_made: Int[Array, "*picks"],
    ) -> Float[Array, "*picks pool"]:
        """The logits of the next pick, given the copies of each card already picked."""
        so_far = jnp.concatenate([copies @ cards, picks_made[..., None]], axis=-1) / DECK_SIZE
        wish = self.wish(nn.relu(self.deck(so_far)))
        return masked((wish @ cards.T).astype(jnp.float32), self._allowed(copies, picks_made))

    def _allowed(self, copies: Array, picks_made: Array) -> Bool[Array, "*picks pool"]:
        if self.rules.draft:
            return jnp.arange(copies.shape[-1]) // OFFER_SIZE == picks_made[..., None]
        return copies < MAX_COPIES

    def __call__(
        self, pool: Pool, picks: Int[Array, "*decks 30"]
    ) -> Float[Array, "*decks 30 pool"]:
        """The log-probabilities that stood before each of the given picks, all at once."""
        picked = jax.nn.one_hot(picks, pool.shape[0])
        copies = jnp.tri(DECK_SIZE, k=-1) @ picked
        picks_made = jnp.broadcast_to(jnp.arange(DECK_SIZE), picks.shape)
        return nn.log_softmax(self.logits(self.embed(pool), copies, picks_made))

    def build(self, key: PRNGKeyArray | None, pool: Pool) -> tuple[Picks, Float[Array, "30"]]:
        """A deck and each pick's log-probability: sampled, or without a key the likeliest."""
        cards = self.embed(pool)

        def pick(copies: Array, step: tuple[Array, Array | None]) -> tuple[Array, tuple]:
            picks_made, key = step
            log_probs = nn.log_softmax(self.logits(cards, copies, picks_made))
            card = first_best(log_probs) if key is None else sample(key, jnp.exp(log_probs))
            return copies + jax.nn.one_hot(card, copies.size), (card, log_probs[card])

        keys = None if key is None else split(key, DECK_SIZE)
        return jax.lax.scan(pick, jnp.zeros(pool.shape), (jnp.arange(DECK_SIZE), keys))[1]
