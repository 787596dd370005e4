"""An auxiliary loss for guessing the opponent's hand from the history."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlocm.algorithms.ppo import Batch
from jaxlocm.arrays.ops import computed_once, take
from jaxlocm.game.cards import Card
from jaxlocm.learn.losses import Loss, Metrics, even_weights, weighted_means
from jaxlocm.nets.hand_head import PoolHistory, copies_in
from jaxlocm.nets.network import Network, Params

INTERVAL = 8  # a guess scores the whole pool, so only one sample in this many makes one


def hand_guess_loss(network: Network, weight: Array, params: Params, batch: Batch) -> Loss:
    """An accuracy is the chance that a likeliest card is in the hand."""

    def terms(seen: Any, hand: Card) -> Metrics:
        pool = seen.deck if seen.pool is None else seen.pool  # both were given the same deck
        held, played, owned = (copies_in(x, pool) for x in (hand, seen.played, seen.deck))
        log_probs = network.guess_hand(params, seen, PoolHistory(pool, played, owned))

        def accuracy(scores: Array) -> Array:
            scores = computed_once(scores)
            return (held > 0).mean(where=scores == scores.max())

        return {
            "hand_loss": -(held * log_probs).sum() / jnp.maximum(held.sum(), 1),
            "hand_accuracy": accuracy(log_probs),
            "hand_prior_accuracy": accuracy(owned - played),  # if they built our deck
            "hand_chance_accuracy": (held > 0).mean(),
        }

    batch = take(batch, slice(None, None, INTERVAL))
    counted = even_weights((batch.weight > 0) & batch.enemy_hand.present.any(axis=-1))
    means = weighted_means(jax.vmap(terms)(batch.observation, batch.enemy_hand), counted)
    return weight * means["hand_loss"], means
