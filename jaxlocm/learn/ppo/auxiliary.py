"""Auxiliary losses: targets that a rollout knows and an observation does not show."""

from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Shaped

from jaxlocm.arrays.ops import take
from jaxlocm.env.environment import Env
from jaxlocm.env.state import State, seen_from
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Deal, Pool
from jaxlocm.learn.losses import Loss, Metrics, even_weights, weighted_means
from jaxlocm.learn.ppo.rollout import MoveSamples
from jaxlocm.nets.hand_head import PoolHistory, copies_in
from jaxlocm.nets.network import Network, Params

HAND_GUESS_INTERVAL = 8  # a guess scores the whole pool, so only one sample in this many makes one


class AuxiliaryLoss(Protocol):
    """Says what to keep of each game and each step, and gets both back with every sample."""

    def of_game(self, dealt: Deal) -> Any: ...

    def of_step(self, env: Env, state: State) -> Any: ...

    def loss(
        self, hyper: Any, params: Params, moves: MoveSamples, of_game: Any, of_step: Any, /
    ) -> Loss: ...


@dataclass(frozen=True)
class HandGuess:
    """Guesses the opponent's hand. An accuracy is the chance that a likeliest card is in it."""

    network: Network

    def of_game(self, dealt: Deal) -> Pool:
        return dealt.pool

    def of_step(self, env: Env, state: State) -> Shaped[Card, "30"]:
        """The cards that the opponent has drawn."""
        theirs = env.observe(seen_from(state, 1 - state.current_player))
        return theirs.deck.only(~theirs.undrawn)

    def loss(
        self, hyper: Any, params: Params, moves: MoveSamples, pools: Pool, drawn: Card
    ) -> Loss:
        def terms(move: MoveSamples, pool: Pool, drawn: Card) -> Metrics:
            held, owned = copies_in(move.enemy_hand, pool), copies_in(move.observation.deck, pool)
            played = copies_in(drawn, pool) - held
            log_probs = self.network.guess_hand(
                params, move.observation, PoolHistory(pool, played, owned)
            )

            def accuracy(scores: Array) -> Array:
                return (held > 0).mean(where=scores == scores.max())

            return {
                "hand_loss": -(held * log_probs).sum() / jnp.maximum(held.sum(), 1),
                "hand_accuracy": accuracy(log_probs),
                "hand_prior_accuracy": accuracy(owned - played),  # if they built our deck
                "hand_chance_accuracy": (held > 0).mean(),
            }

        moves, pools, drawn = take((moves, pools, drawn), slice(None, None, HAND_GUESS_INTERVAL))
        weight = even_weights((moves.weight > 0) & moves.enemy_hand.present.any(axis=-1))
        means = weighted_means(jax.vmap(terms)(moves, pools, drawn), weight)
        return hyper.hand_weight * means["hand_loss"], means
