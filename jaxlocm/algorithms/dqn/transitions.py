"""DQN's experience: each player's steps from one choice of its own to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxlocm.algorithms.dqn.q_values import Decision, Rewards
from jaxlocm.arrays.ops import concatenate, select, take
from jaxlocm.env.observation import Observation
from jaxlocm.game.actions import PASS
from jaxlocm.learn.losses import even_weights


class Choice(NamedTuple):
    decision: Decision
    option: Int[Array, ""]


class Waiting(NamedTuple):
    """Each seat's latest choice, which becomes a transition when that seat next chooses."""

    choices: Choice  # [seat]
    was_made: Bool[Array, "seat=2"]
    result: Float[Array, "seat=2"]  # for that seat, if the game has ended since


class Transition(NamedTuple):
    """From a player's choice to its next one. The other's turn is part of what happens."""

    decision: Decision
    option: Int[Array, ""]
    reward: Float[Array, ""]
    following: Decision
    goes_on: Bool[Array, ""]
    is_whole: Bool[Array, ""]  # false for the padding before a seat's very first choice

    @property
    def observation(self) -> Observation:
        return self.decision.observation

    @property
    def action(self) -> Int[Array, "*samples"]:
        """Of a whole turn, the first."""
        lines = self.decision.afterstates
        return self.option if lines is None else lines.actions[..., 0, 0]

    @property
    def weight(self) -> Float[Array, "*samples"]:
        return even_weights(self.is_whole)


def transitions_of(
    rewards: Rewards,
    waiting: Waiting,
    choices: Choice,
    played: Bool[Array, " time"],
    result: Float[Array, " time"],  # for the player who chose, if that ended the game
) -> tuple[Waiting, Transition]:
    """Of one table. Each choice completes that seat's one before it, however it turned out."""

    def note(latest: tuple, step: tuple) -> tuple[tuple, tuple]:
        (rows, were_made, results), (row, seat, is_played, result) = latest, step
        is_own = jnp.arange(2) == seat
        noted = select(is_own & is_played, (row, True, 0.0), latest)
        payoffs = jnp.where(noted[2] == 0, jnp.where(is_own, result, -result), noted[2])
        return (*noted[:2], payoffs), (rows[seat], were_made[seat] & is_played, results[seat])

    steps = 2 + jnp.arange(len(played)), choices.decision.observation.position.seat, played, result
    start = jnp.arange(2), waiting.was_made, waiting.result
    (latest, *rest), (rows, is_whole, result) = jax.lax.scan(note, start, steps)
    every = concatenate(waiting.choices, choices)
    rows = jnp.where(is_whole, rows, steps[0])  # a real position pads better than zeros
    decision, option = jax.vmap(Decision.narrowed_to)(*take(every, rows))

    def shaped(decision: Decision, option: Array, following: Decision) -> Array:
        next_start = rewards.for_starting(following.observation.position)
        if decision.afterstates is None:
            ending = rewards.for_ending(decision.observation.position)
            return (option == PASS) * (ending + next_start)
        return jax.vmap(rewards.for_ending)(decision.afterstates.position)[option] + next_start

    goes_on, following = result == 0, choices.decision
    reward = jnp.where(goes_on, jax.vmap(shaped)(decision, option, following), result)
    transitions = Transition(decision, option, reward, following, goes_on, is_whole)
    return Waiting(take(every, latest), *rest), transitions
