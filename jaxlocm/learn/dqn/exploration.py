"""DQN's experience: epsilon-greedy self-play, as each player's steps from choice to choice."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import fold_in, sample, split, uniform
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.ops import first_best, select, stack
from jaxlocm.arrays.varying import varying_with
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State
from jaxlocm.game.actions import PASS
from jaxlocm.learn.advantages import sign_of
from jaxlocm.learn.learner import Learner
from jaxlocm.learn.losses import even_weights
from jaxlocm.learn.reserve import restock
from jaxlocm.nets.network import Params
from jaxlocm.players.history import History
from jaxlocm.players.lines import Actions
from jaxlocm.players.q_values import Decision, QFunction, Rewards


class Transition(NamedTuple):
    """From a player's choice to its next one. The other's turn is part of what happens."""

    decision: Decision
    option: Int[Array, ""]
    reward: Float[Array, ""]
    following: Decision
    goes_on: Bool[Array, ""]
    is_whole: Bool[Array, ""]  # false if the rollout ended before what followed was known

    @property
    def observation(self) -> Observation:
        return self.decision.observation

    @property
    def action(self) -> Int[Array, "*samples"]:
        """Of a whole turn, the first."""
        ends = self.decision.afterstates
        return self.option if ends is None else ends.actions[..., 0, 0]

    @property
    def weight(self) -> Float[Array, "*samples"]:
        return even_weights(self.is_whole)


class Choice(NamedTuple):
    decision: Decision
    option: Int[Array, ""]
    seat: Int[Array, ""]
    played: Bool[Array, ""]  # false while a finished game waits because the reserve ran out
    result: Float[Array, ""]  # for the first seat, if this ended the game


class Explored(NamedTuple):
    transitions: Transition  # [env, time]
    states: State
    histories: History | None
    steps: Int[Array, ""]
    games: Int[Array, ""]


def blank_histories(learner: Learner) -> History | None:
    if not learner.config.memory_turns:
        return None
    blank = History.empty(learner.config.memory_turns)
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(leaf, (learner.num_envs, 2, *leaf.shape)), blank
    )


def explore(
    learner: Learner,
    q: QFunction,
    rewards: Rewards,
    params: Params,
    states: State,
    histories: History | None,
    reserve: State,
    epsilon: ArrayLike,
    key: PRNGKeyArray,
) -> Explored:
    def decide(key: PRNGKeyArray, state: State, histories: History | None) -> tuple:
        observation = learner.env.observe(state)
        if histories is not None:
            first, second = (jax.tree.map(lambda leaf, at=at: leaf[at], histories) for at in (0, 1))
            is_first = state.current_player == 0
            own = select(is_first, first, second).noting(observation.position)
            histories = select(is_first, stack(own, second), stack(first, own))
            observation = own.added_to(observation)
        return q.decision(key, observation), histories

    def choose(key: PRNGKeyArray, decision: Decision) -> Array:
        best = first_best(q.values(params, rewards, decision), decision.allowed)
        return jnp.where(uniform(fold_in(key, 1)) < epsilon, sample(key, decision.allowed), best)

    def advance(carry: tuple, key: PRNGKeyArray) -> tuple[tuple, Choice]:
        (states, histories, taken), keys = carry, split(key, learner.num_envs)
        states, replaced, _ = restock(states, reserve, taken)
        states = jax.vmap(learner.augment)(jax.vmap(fold_in, (0, None))(keys, 0), states)
        histories = jax.vmap(select)(replaced, blank_histories(learner), histories)
        decisions, histories = jax.vmap(decide)(keys, states, histories)
        options = column_major(jax.vmap(choose))(keys, decisions)
        after = jax.vmap(functools.partial(_take, learner.env))(states, decisions, options)
        choices = Choice(
            decisions, options, states.current_player, ~states.terminated, after.rewards[:, 0]
        )
        return (after, histories, taken + replaced.sum()), choices

    start = varying_with(key, (states, histories, jnp.int32(0)))
    (states, histories, _), choices = jax.lax.scan(
        advance, start, split(key, learner.config.rollout_steps)
    )
    transitions = jax.vmap(functools.partial(transitions_of, rewards), in_axes=1)(choices)
    games = (choices.result != 0).sum()
    return Explored(transitions, states, histories, choices.played.sum(), games)


def _take(env: Env, state: State, decision: Decision, option: Int[Array, ""]) -> State:
    if decision.afterstates is None:
        return env.step(state, option)
    return _play_turn(env, state, decision.afterstates.actions[option])


def _play_turn(env: Env, state: State, actions: Actions) -> State:
    def goes_on(loop: tuple[Array, State]) -> Array:
        return (loop[1].current_player == state.current_player) & ~loop[1].terminated

    start = jnp.int32(0), state._replace(rewards=jnp.zeros_like(state.rewards))
    return jax.lax.while_loop(
        goes_on, lambda loop: (loop[0] + 1, env.step(loop[1], actions[loop[0]])), start
    )[1]


def transitions_of(rewards: Rewards, choices: Choice) -> Transition:
    """Of one environment's choices, in order of time."""

    def look_back(later: tuple, step: tuple) -> tuple[tuple, tuple]:
        (next_by_seat, result), (time, seat, own_result) = later, step
        has_ended = own_result != 0
        next_by_seat = jnp.where(has_ended, -1, next_by_seat)
        result = jnp.where(has_ended, own_result, result)
        return (next_by_seat.at[seat].set(time), result), (next_by_seat[seat], result)

    steps = jnp.arange(len(choices.seat)), choices.seat, choices.result
    unknown = jnp.full(2, -1), jnp.float32(0)
    _, (next_time, result) = jax.lax.scan(look_back, unknown, steps, reverse=True)
    goes_on = next_time >= 0
    following = jax.tree.map(lambda leaf: leaf[next_time], choices.decision)

    def shaped(decision: Decision, option: Array, following: Decision) -> Array:
        next_start = rewards.for_starting(following.observation.position)
        if decision.afterstates is None:
            ending = rewards.for_ending(decision.observation.position)
            return (option == PASS) * (ending + next_start)
        return jax.vmap(rewards.for_ending)(decision.afterstates.position)[option] + next_start

    decision, option = jax.vmap(Decision.narrowed_to)(choices.decision, choices.option)
    reward = jnp.where(
        goes_on, jax.vmap(shaped)(decision, option, following), sign_of(choices.seat) * result
    )
    is_whole = choices.played & (goes_on | (result != 0))
    return Transition(decision, option, reward, following, goes_on, is_whole)
