"""The cards played and the pool, as one more vector for any encoder."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from jaxlocm.env.history import ObservationWithPlays
from jaxlocm.env.plays import MOST_PLAYS
from jaxlocm.game.cards import Card
from jaxlocm.nets.encoder import dense
from jaxlocm.nets.features import card_features

PLAY_WIDTH, POOL_WIDTH = 12, 4


class HistoryInput(nn.Module):
    """Each player's plays, embedded with how recent they are and summed; and the pool's mean."""

    dtype: DTypeLike = jnp.float32

    @nn.compact
    def __call__(self, observation: ObservationWithPlays) -> Float[Array, " features"]:
        cards, turns = observation.plays
        turns_ago = observation.position.turn - turns
        plays_ago = jnp.maximum(cards.present.sum() - np.arange(MOST_PLAYS), 1)
        is_own = turns_ago % 2 == 0
        features = card_features(cards, is_own, turns_ago / 8, 2 / plays_ago, products=False)
        plays = nn.relu(dense(PLAY_WIDTH, self.dtype, "play")(features))
        sides = [jnp.where(side[:, None], plays, 0).sum(axis=0) / 8 for side in (is_own, ~is_own)]

        # Given decks have no pool. Its weights are there all the same, so that fine-tuning fits.
        pool = Card.empty(1) if observation.pool is None else observation.pool
        offered = dense(POOL_WIDTH, self.dtype, "pool")(card_features(pool, products=False))
        return jnp.concatenate([*sides, nn.relu(offered).mean(axis=0)])
