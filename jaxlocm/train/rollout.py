"""Collecting experience: one network plays both seats of many games."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxlocm.arrays.chance import sample, split
from jaxlocm.arrays.column_major import column_major
from jaxlocm.arrays.ops import select
from jaxlocm.arrays.tiles import in_tiles
from jaxlocm.env.auto_reset import replace_ended
from jaxlocm.env.observation import Observation
from jaxlocm.env.state import State, at_battle_start
from jaxlocm.game.cards import Card
from jaxlocm.game.decks import Pool, battle_with, deal
from jaxlocm.game.rules import DECK_SIZE
from jaxlocm.nets.network import Params
from jaxlocm.train.setup import Setup


class Build(NamedTuple):
    """How a game's two decks were built, and what each card has earned so far."""

    pool: Pool
    picks: Int[Array, "seat=2 30"]
    log_probs: Float[Array, "seat=2 30"]
    draw_order: Int[Array, "seat=2 30"]
    credit: Float[Array, "seat=2 30"]  # in draw order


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


class Rollout(NamedTuple):
    steps: Step  # [time + 1, env]: the last is not played, and only says where each game stands
    states: State


def new_games(setup: Setup, params: Params, key: PRNGKeyArray) -> tuple[State, Build | None]:
    """The reserve for one rollout."""
    env, network = setup.env, setup.network

    def with_learned_decks(key: PRNGKeyArray) -> tuple[State, Build]:
        keys = split(key, 3)
        dealt = deal(env.rules, keys[0])
        build_deck = functools.partial(network.build_deck, params, pool=dealt.pool)
        picks, log_probs = jax.vmap(build_deck)(keys[1:])
        build = Build(dealt.pool, picks, log_probs, dealt.draw_order, jnp.zeros((2, DECK_SIZE)))
        return at_battle_start(battle_with(env.rules, dealt, picks)), build

    keys = split(key, setup.reserve_size)
    if network.builds_decks:
        return in_tiles(jax.vmap(with_learned_decks))(keys)
    return in_tiles(jax.vmap(env.init))(keys), None


def collect(
    setup: Setup, params: Params, states: State, reserve: State, key: PRNGKeyArray
) -> Rollout:
    env, network = setup.env, setup.network

    def judge(state: State) -> tuple[Array, Array]:
        judgement = network.judge(params, env.observe(state), state.battle.enemy_hand)
        return jax.nn.softmax(judgement.logits), judgement.informed_value

    def decide(
        key: PRNGKeyArray, state: State, game: Array, probabilities: Array, value: Array
    ) -> tuple[State, Step]:
        observation, enemy_hand = env.observe(state), state.battle.enemy_hand
        action = sample(key, probabilities)
        after = env.step(state, action)
        return after, Step(
            observation,
            enemy_hand,
            action,
            jnp.log(probabilities[action]),
            value=value * seat_sign(observation),
            reward=after.rewards[0],
            played=~state.terminated,
            ended=after.terminated,
            game=game,
        )

    def advance(carry: tuple, step: tuple[PRNGKeyArray, Array]) -> tuple[tuple, Step]:
        (states, games, taken), (key, is_last) = carry, step
        rows = taken + jnp.cumsum(states.terminated) - 1
        replaced = states.terminated & (rows < setup.reserve_size) & ~is_last
        states = replace_ended(states, replaced, reserve, rows)
        games = jnp.where(replaced, setup.num_envs + rows, games)
        judged = in_tiles(column_major(jax.vmap(judge)))(states)
        after, steps = jax.vmap(decide)(split(key, setup.num_envs), states, games, *judged)
        states = select(is_last, states, after)
        return (states, games, taken + replaced.sum()), steps

    # One step more than is kept gives the last value without compiling the network again.
    length = setup.rollout_steps + 1
    start = states, jnp.arange(setup.num_envs), jnp.int32(0)
    (states, _, _), steps = jax.lax.scan(
        advance, start, (split(key, length), jnp.arange(length) == length - 1)
    )
    return Rollout(steps, states)


def seat_sign(observation: Observation) -> Array:
    """Turns the first seat's values into those of the player to move, and back."""
    return 1 - 2 * observation.position.seat
