"""The clipped PPO losses, of the moves and of the picks, and the auxiliary loss."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxlocm.game.decks import Pool
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.nets.hand_head import Clues, copies_in
from jaxlocm.nets.masking import chosen, entropy
from jaxlocm.nets.network import Network, Params
from jaxlocm.train.advantages import DeckSamples, even_weights
from jaxlocm.train.rollout import Step
from jaxlocm.train.setup import Hyperparameters

Metrics = dict[str, Array]


class MoveSamples(NamedTuple):
    step: Step
    advantage: Float[Array, " samples"]  # for the player who moved, normalised
    target: Float[Array, " samples"]  # of that player's value
    weight: Float[Array, " samples"]  # 0 for a step that was not played; the mean is 1


def move_loss(
    network: Network, params: Params, samples: MoveSamples, hyper: Hyperparameters
) -> tuple[Array, Metrics]:
    step = samples.step
    judged = jax.vmap(network.judge, (None, 0, 0))(params, step.observation, step.enemy_hand)
    log_probs = jax.nn.log_softmax(judged.logits)
    log_ratio = _log_ratio(chosen(log_probs, step.action), step.log_prob, samples.weight)
    terms = {
        "policy_loss": _clipped_loss(log_ratio, samples.advantage, hyper.clip),
        "value_loss": (
            (judged.value - samples.target) ** 2 + (judged.informed_value - samples.target) ** 2
        )
        / 2,
        "entropy": entropy(log_probs),
        "kl": jnp.expm1(log_ratio) - log_ratio,
    }
    metrics = {name: (term * samples.weight).mean() for name, term in terms.items()}
    critic, bonus = (
        hyper.value_weight * metrics["value_loss"],
        hyper.entropy_weight * metrics["entropy"],
    )
    return metrics["policy_loss"] + critic - bonus, metrics


def deck_loss(
    network: Network, params: Params, samples: DeckSamples, hyper: Hyperparameters
) -> tuple[Array, Metrics]:
    build = samples.build
    log_probs = jax.vmap(network.pick_log_probs, (None, 0, 0))(params, build.pool, build.picks)
    weight = samples.weight[..., None]
    log_ratio = _log_ratio(chosen(log_probs, build.picks), build.log_probs, weight)

    is_drawn_at = build.draw_order[..., None] == jnp.arange(DECK_SIZE)  # [game, seat, draw, pick]
    credit = (build.credit[..., None] * is_drawn_at).sum(axis=-2) * jnp.array([[1], [-1]])
    terms = {
        "deck_loss": _clipped_loss(log_ratio, credit, hyper.clip),
        "deck_entropy": entropy(log_probs),
    }
    metrics = {name: (term * weight).mean() for name, term in terms.items()}
    return metrics["deck_loss"] - hyper.deck_entropy_weight * metrics["deck_entropy"], metrics


def hand_loss(
    network: Network, params: Params, samples: MoveSamples, pools: Pool, hyper: Hyperparameters
) -> tuple[Array, Metrics]:
    """Its accuracies are the chances that a likeliest card is in the other hand."""

    def terms(step: Any, pool: Pool) -> Metrics:
        held = copies_in(step.enemy_hand, pool)
        played = copies_in(step.enemy_drawn, pool) - held
        owned = copies_in(step.observation.deck, pool)
        log_probs = network.guess_hand(params, step.observation, Clues(pool, played, owned))

        def accuracy(scores: Array) -> Array:
            return (held > 0).mean(where=scores == scores.max())

        return {
            "hand_loss": -(held * log_probs).sum() / jnp.maximum(held.sum(), 1),
            "hand_accuracy": accuracy(log_probs),
            "hand_prior_accuracy": accuracy(owned - played),  # if they built the deck that we did
            "hand_chance_accuracy": (held > 0).mean(),
        }

    step = samples.step
    weight = even_weights((samples.weight > 0) & step.enemy_hand.present.any(axis=-1))
    every_term = jax.vmap(terms)(step, pools[step.game])
    metrics = {name: (term * weight).mean() for name, term in every_term.items()}
    return metrics["hand_loss"] * hyper.hand_weight, metrics


def _log_ratio(new: Array, old: Array, weight: Array) -> Array:
    """A rival's choice may have had no chance at all, and no weight cancels an infinite ratio."""
    return jnp.where(weight > 0, new - old, 0)


def _clipped_loss(log_ratio: Array, advantage: Array, clip: ArrayLike) -> Array:
    ratio = jnp.exp(log_ratio)
    return -jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - clip, 1 + clip) * advantage)
