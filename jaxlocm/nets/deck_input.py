"""What a player knows of its own deck, as one more vector for any encoder."""

import flax.linen as nn
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.env.observation import Observation, flat_cards
from jaxlocm.game.rules import Rules
from jaxlocm.nets.encoder import dense
from jaxlocm.nets.features import card_features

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
