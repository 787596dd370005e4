"""The Double DQN loss."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Int

from jaxlocm.algorithms.dqn.q_values import Decision, QFunction, Rewards
from jaxlocm.algorithms.dqn.transitions import Transition
from jaxlocm.arrays.ops import first_best
from jaxlocm.learn.losses import Loss, Metrics, weighted_means
from jaxlocm.nets.masking import chosen
from jaxlocm.nets.network import Params


def q_loss(
    q: QFunction,
    rewards: Rewards,
    discount: ArrayLike,
    params: Params,
    target_params: Params,
    batch: Transition,
) -> Loss:
    """The learner picks the next option, and the target network says what it is worth."""

    def value_of(params: Params, decision: Decision, option: Int[Array, ""]) -> Array:
        return chosen(q.values(params, rewards, decision), option)

    def terms(sample: Transition) -> Metrics:
        following = sample.following
        best = first_best(q.values(params, rewards, following), following.allowed)
        later = value_of(target_params, *following.narrowed_to(best))
        target = sample.reward + jnp.where(sample.goes_on, discount * later, 0)
        value = value_of(params, sample.decision, sample.option)
        td_error = jax.lax.stop_gradient(target) - value
        return {"value_loss": td_error**2 / 2, "q_value": value}

    means = weighted_means(jax.vmap(terms)(batch), batch.weight)
    return means["value_loss"], means
