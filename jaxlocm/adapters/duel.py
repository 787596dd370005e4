"""The battle as a game for one agent: the opponent's turns happen inside the step."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxlocm.arrays.chance import fold_in, split, uniform
from jaxlocm.arrays.ops import select, stack
from jaxlocm.env.auto_reset import replace_ended
from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import Env
from jaxlocm.env.observation import flat_observation
from jaxlocm.env.state import State, at_battle_start, seen_from
from jaxlocm.game.decks import Pool, battle_with, deal, public_pool
from jaxlocm.players.player import Memory, Player, battle_for, shown_to, wants_history


class Duel(NamedTuple):
    state: State
    seat: Int[Array, ""]  # the agent's
    memory: Memory  # the opponent's
    pool: Pool | None  # only if the opponent wants it
    key: PRNGKeyArray


class Glimpse(NamedTuple):
    """What the agent is told."""

    observation: Float[Array, " features"]
    action_mask: Bool[Array, "145"]
    reward: Float[Array, ""]
    terminated: Bool[Array, ""]
    illegal_action: Bool[Array, ""]


@functools.partial(jax.jit, static_argnums=(0, 1))
def new_duels(
    env: Env, count: int, opponent: Player, key: PRNGKeyArray, chance_second: float
) -> Duel:
    """A batch of games, each at the agent's first decision. `env.builder` builds its deck.

    `key` is raw key data: one for the batch, or one for each game.
    """

    def new_duel(key: PRNGKeyArray) -> Duel:
        deal_key, seat_key, own_key, their_key, play_key = split(key, 5)
        dealt, seat = (
            deal(env.rules, deal_key),
            (uniform(seat_key) < chance_second).astype(jnp.int32),
        )
        own = (env.builder or default_builder(env.rules))(own_key, dealt.pool)
        theirs = (opponent.build_deck or default_builder(env.rules))(their_key, dealt.pool)
        picks = select(seat == 0, stack(own, theirs), stack(theirs, own))
        state = at_battle_start(battle_for([opponent], battle_with(env.rules, dealt, picks)))
        pool = public_pool(env.rules, dealt.pool) if wants_history(opponent) else None
        return _let_opponent_play(env, opponent, Duel(state, seat, opponent.memory, pool, play_key))

    keys = split(key, count) if key.ndim == 1 else jax.vmap(fold_in, (0, None))(key, 0)
    return jax.vmap(new_duel)(keys)


@functools.partial(jax.jit, static_argnums=0)
def step_duels(env: Env, opponent: Player, duels: Duel, actions: Int[Array, " duels"]) -> Duel:
    def step(duel: Duel, action: Array) -> Duel:
        return _let_opponent_play(env, opponent, duel._replace(state=env.step(duel.state, action)))

    return jax.vmap(step)(duels, actions)


restart_duels = jax.jit(replace_ended)


@functools.partial(jax.jit, static_argnums=(0, 1))
def glimpse(env: Env, mean_deck_card: bool, duels: Duel) -> Glimpse:
    def of_one(duel: Duel) -> Glimpse:
        # A game can end in the opponent's turn, when `observe` would show the opponent's hand.
        state = seen_from(duel.state, duel.seat)
        vector = flat_observation(env.rules, env.observe(state), mean_deck_card)
        return Glimpse(
            vector,
            state.legal_action_mask,
            state.rewards[duel.seat],
            state.terminated,
            state.illegal_action,
        )

    return jax.vmap(of_one)(duels)


def _let_opponent_play(env: Env, opponent: Player, duel: Duel) -> Duel:
    def move(duel: Duel) -> Duel:
        key, move_key = split(duel.key)
        seen = shown_to(opponent, env.observe(duel.state), duel.state.battle, duel.pool)
        action, memory = opponent.act(move_key, seen, duel.memory)
        return duel._replace(state=env.step(duel.state, action), memory=memory, key=key)

    return jax.lax.while_loop(
        lambda duel: ~duel.state.terminated & (duel.state.current_player != duel.seat), move, duel
    )
