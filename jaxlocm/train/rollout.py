"""Collecting experience: many games at once, in which the learner has one seat or both."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.arrays.chance import child, sample, split
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.ops import select
from jaxlocm.arrays.tiles import LARGEST_TILE, in_tiles
from jaxlocm.env.auto_reset import replace_ended
from jaxlocm.env.observation import Observation
from jaxlocm.env.reordering import reordered
from jaxlocm.env.state import State, seen_from
from jaxlocm.game.cards import Card
from jaxlocm.nets.network import Params
from jaxlocm.players.player import only_if
from jaxlocm.train.reserve import Cast, Role
from jaxlocm.train.setup import Setup


class Step(NamedTuple):
    """One decision. Values and rewards are the first seat's, whoever moved."""

    observation: Observation  # as packed integers: features are computed in the loss
    enemy_hand: Shaped[Card, "8"]  # for the critic only
    action: Int[Array, ""]
    log_prob: Float[Array, ""]
    value: Float[Array, ""]
    reward: Float[Array, ""]
    played: Bool[Array, ""]  # false while a finished game waits because the reserve ran out
    ended: Bool[Array, ""]
    game: Int[Array, ""]  # numbers the games in play as the rollout began, then the reserve
    by_learner: Bool[Array, ""] | None = None  # None if every step is
    first_seat_won: Bool[Array, ""] | None = None  # only for the record against a rival
    potential: Float[Array, ""] | None = None  # with shaping; the last one is in the reward
    enemy_drawn: Shaped[Card, "30"] | None = None  # for guessing the other hand


class Rollout(NamedTuple):
    steps: Step  # [time + 1, env]: the last is not played, and only says where each game stands
    states: State


def collect(
    setup: Setup,
    cast: Cast,
    states: State,
    reserve: State,
    roles: Int[Array, "games seat=2"] | None,
    key: PRNGKeyArray,
) -> Rollout:
    def advance(carry: tuple, step: tuple[PRNGKeyArray, Array]) -> tuple[tuple, Step]:
        (states, games, taken), (key, is_last) = carry, step
        keys = split(key, setup.num_envs)
        states, replaced, rows = restocked(setup, keys, states, reserve, taken, ~is_last)
        games = jnp.where(replaced, setup.num_envs + rows, games)
        movers = None if roles is None else roles[games, states.current_player]
        choices = _choose(setup, cast, keys, states, movers)
        after, steps = jax.vmap(functools.partial(_play, setup))(states, games, movers, *choices)
        states = select(is_last, states, after)
        return (states, games, taken + replaced.sum()), steps

    # One step more than is kept gives the last value without compiling the network again.
    length = setup.rollout_steps + 1
    start = states, jnp.arange(setup.num_envs), jnp.int32(0)
    (states, _, _), steps = jax.lax.scan(
        advance, start, (split(key, length), jnp.arange(length) == length - 1)
    )
    return Rollout(steps, states)


def restocked(
    setup: Setup,
    keys: PRNGKeyArray,
    states: State,
    reserve: State,
    taken: Int[Array, ""],
    may_take: ArrayLike = True,
) -> tuple[State, Bool[Array, " envs"], Int[Array, " envs"]]:
    """The games for the next step, which of them are new, and their rows in the reserve."""
    rows = taken + jnp.cumsum(states.terminated) - 1
    replaced = states.terminated & (rows < setup.reserve_size) & may_take
    states = replace_ended(states, replaced, reserve, rows)
    if setup.shuffles:
        states = jax.vmap(reordered)(jax.vmap(child, (0, None))(keys, 0), states)
    return states, replaced, rows


def _choose(
    setup: Setup, cast: Cast, keys: PRNGKeyArray, states: State, movers: Array | None
) -> tuple[Array, Array, Array]:
    """Each game's action, and the probability and the value that the learner would give it."""

    def judge(params: Params, state: State) -> tuple[Array, Array]:
        judged = setup.network.judge(params, setup.env.observe(state), state.battle.enemy_hand)
        return jax.nn.softmax(judged.logits), judged.informed_value

    def judge_all(params: Params) -> tuple[Array, Array]:
        batched = column_major(jax.vmap(functools.partial(judge, params)))
        return in_tiles(batched, setup.network.cpu_tile or LARGEST_TILE)(states)

    probabilities, values = judge_all(cast.learner)
    if cast.frozen is not None and movers is not None:
        is_frozen = movers[:, None] == Role.FROZEN
        probabilities = jax.lax.cond(
            cast.frozen_is_learner,
            lambda own: own,
            lambda own: jnp.where(is_frozen, judge_all(cast.frozen)[0], own),
            probabilities,
        )
    actions = jax.vmap(sample)(keys, probabilities)
    if cast.fixed is not None and movers is not None:
        # It starts each step with its first memory, so a search plans again after each action.
        is_fixed, act = movers == Role.FIXED, jax.vmap(cast.fixed.act, (0, 0, None))
        seen = jax.vmap(only_if)(is_fixed, jax.vmap(setup.env.observe)(states))
        actions = jnp.where(is_fixed, column_major(act)(keys, seen, cast.fixed.memory)[0], actions)
    return actions, jax.vmap(jnp.take)(probabilities, actions), values


def _play(
    setup: Setup,
    state: State,
    game: Array,
    mover: Array | None,
    action: Array,
    probability: Array,
    value: Array,
) -> tuple[State, Step]:
    env, seat = setup.env, state.current_player
    observation, after = env.observe(state), env.step(state, action)
    step = Step(
        observation,
        state.battle.enemy_hand,
        action,
        jnp.log(probability),
        value=value * sign_of(seat),
        reward=after.rewards[0],
        played=~state.terminated,
        ended=after.terminated,
        game=game,
    )
    if mover is not None:
        step = step._replace(by_learner=mover == Role.LEARNER, first_seat_won=step.reward > 0)
    if setup.shaping is not None:
        potential, pays_result = setup.shaping
        learner = seat if mover is None else seat ^ (mover != Role.LEARNER)
        last = sign_of(learner) * potential(seen_from(after, learner).battle.position)
        step = step._replace(
            reward=pays_result * step.reward + last * (step.ended & step.played),
            potential=sign_of(seat) * potential(observation.position),
        )
    if setup.network.guesses_hand:
        theirs = env.observe(seen_from(state, 1 - seat))
        step = step._replace(enemy_drawn=theirs.deck.only(~theirs.undrawn))
    return after, step


def sign_of(seat: Int[Array, "*steps"]) -> Array:
    """Turns the first seat's values into those of this seat, and back."""
    return 1 - 2 * seat
