"""The starts of a player's turns in whole games, on which a belief or a search is judged."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxlocm
from jaxlocm.env.builders import default_builder
from jaxlocm.env.environment import at_battle_start
from jaxlocm.env.observation import Observation, with_history
from jaxlocm.game.battle import Battle
from jaxlocm.game.decks import battle_with, deal

STEPS = 160  # of each game; few last longer


class Turns(NamedTuple):
    seen: Observation
    battle: Battle  # the truth


def turn_starts(env: jaxlocm.Env, players: list[jaxlocm.Player], games: int, seed: int) -> Turns:
    """Those of the first player, from both seats. Each builds its deck, and neither may search."""
    keys, seats = jax.random.split(jax.random.key(seed), games), np.arange(games) % 2
    steps, is_start = jax.jit(jax.vmap(functools.partial(_play, env, players)))(keys, seats)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.asarray(is_start)], steps)


def _play(
    env: jaxlocm.Env, players: list[jaxlocm.Player], key: Array, seat: Array
) -> tuple[Turns, Array]:
    deal_key, deck_key, move_key = jax.random.split(key, 3)
    dealt = deal(env.rules, deal_key)
    builders = [player.build_deck or default_builder(env.rules) for player in players]
    keys = jax.random.split(deck_key)
    picks = jnp.stack([build(key, dealt.pool) for build, key in zip(builders, keys, strict=True)])

    def step(state: jaxlocm.State, key: Array) -> tuple[jaxlocm.State, jaxlocm.State]:
        seen = env.observe(state)
        own, theirs = (player.act(key, seen, player.memory)[0] for player in players)
        return env.step(state, jnp.where(state.current_player == seat, own, theirs)), state

    start = at_battle_start(battle_with(env.rules, dealt, jnp.roll(picks, seat, axis=0)))
    _, states = jax.lax.scan(step, start, jax.random.split(move_key, STEPS))
    seen = jax.vmap(lambda state: with_history(env.observe(state), state.battle, dealt.pool))(
        states
    )
    is_own_turn = (states.current_player == seat) & ~states.terminated
    return Turns(seen, states.battle), is_own_turn & (jnp.diff(seen.position.turn, prepend=-1) > 0)
