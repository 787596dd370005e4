"""The clipped PPO loss."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxlocm.learn.losses import Loss, weighted_means
from jaxlocm.learn.ppo.rollout import MoveSamples
from jaxlocm.nets.masking import chosen, entropy
from jaxlocm.nets.network import Output


def move_loss(hyper: Any, moves: MoveSamples, output: Output) -> Loss:
    log_probs = jax.nn.log_softmax(output.logits)
    log_ratio = log_ratio_of(chosen(log_probs, moves.action), moves.log_prob, moves.weight)
    errors = output.value - moves.target, output.informed_value - moves.target
    terms = {
        "policy_loss": clipped_loss(log_ratio, moves.advantage, hyper.clip),
        "value_loss": (errors[0] ** 2 + errors[1] ** 2) / 2,
        "entropy": entropy(log_probs),
        "kl": jnp.expm1(log_ratio) - log_ratio,
    }
    means = weighted_means(terms, moves.weight)
    critic, bonus = (
        hyper.value_weight * means["value_loss"],
        hyper.entropy_weight * means["entropy"],
    )
    return means["policy_loss"] + critic - bonus, means


def clipped_loss(log_ratio: Array, advantage: Array, clip: ArrayLike) -> Array:
    ratio = jnp.exp(log_ratio)
    return -jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - clip, 1 + clip) * advantage)


def log_ratio_of(new: Array, old: Array, weight: Array) -> Array:
    """A rival's choice may have had no chance at all, and no weight cancels an infinite ratio."""
    return jnp.where(weight > 0, new - old, 0)
