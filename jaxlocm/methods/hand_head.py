"""Guesses which cards of the pool the opponent holds, from what anyone at the table may know."""

from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, Int, Shaped

from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool
from jaxlocm.nets.encoder import dense
from jaxlocm.nets.features import card_features

WIDTH = 16


class PoolHistory(NamedTuple):
    pool: Pool
    played: Int[Array, " pool"]  # copies that the opponent has played
    owned: Int[Array, " pool"]  # copies in the player's own deck


def copies_in(cards: Shaped[Card, " cards"], pool: Pool) -> Int[Array, " pool"]:
    return ((cards.id[:, None] == pool.id) & cards.present[:, None]).sum(axis=0)


class HandHead(nn.Module):
    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, summary: Array, history: PoolHistory) -> Float[Array, " pool"]:
        """The log-probability that a card taken from the other hand is each card of the pool."""
        pool, played, owned = history
        features = card_features(pool, played, owned, owned > played, products=False)
        cards = nn.relu(dense(WIDTH, self.dtype, "card")(features))
        seen = played.astype(cards.dtype) @ cards / 8
        query = dense(WIDTH, self.dtype, "query", gain=0.1, bias=True)
        return nn.log_softmax((cards @ query(jnp.concatenate([summary, seen]))).astype(jnp.float32))
