"""Reward shaping: each step also earns the rise in a potential. A flat one changes nothing."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxlocm.env.observation import as_sent
from jaxlocm.env.potentials import Shaping
from jaxlocm.env.state import State, seen_from
from jaxlocm.learn.advantages import sign_of
from jaxlocm.learn.ppo.rollout import Step


def potential_and_reward(
    shaping: Shaping, state: State, after: State, by_learner: Bool[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Of one step, for the first seat. A game's last potential is paid with its result."""
    seat, learner = state.current_player, state.current_player ^ ~by_learner
    last = sign_of(learner) * shaping.potential(seen_from(after, learner).battle.position)
    reward = shaping.pays_result * after.rewards[0] + last * (after.terminated & ~state.terminated)
    return sign_of(seat) * shaping.potential(as_sent(state.battle.position)), reward


def with_shaped_rewards(steps: Step) -> Step:
    following = jnp.roll(steps.potential, -1, axis=0) * ~steps.ended
    return steps._replace(reward=steps.reward + following - steps.potential)
