"""The environment's workloads. They use public names alone, so a copy of one runs as fast."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

import jaxlocm

STEPS_PER_ROUND = 256
GYMNASIUM_STEPS_PER_ROUND = 32


def random_play(version: str, num_envs: int, decks: str | None = "random") -> Callable[[], float]:
    """Steps with the flat observation, the mask, and a new deal after each game.

    Without `decks`, each game begins with the 60 steps in which the players build theirs.
    """
    start, play = random_play_programs(version, num_envs, decks)
    games = start(jax.random.split(jax.random.key(0), jax.local_device_count()))
    play = play.lower(games).compile()

    def one_round() -> float:
        nonlocal games
        games, checksums = play(games)
        if not np.isfinite(checksums).all():
            raise FloatingPointError("an observation is not finite")
        return num_envs * STEPS_PER_ROUND

    return one_round


def random_play_programs(version: str, num_envs: int, decks: str | None = "random") -> tuple:
    env = jaxlocm.make(f"locm-{version}", decks=decks)
    games = jaxlocm.AutoReset(env, num_envs // jax.local_device_count())

    def start(key: Array) -> tuple:
        deal_key, play_key = jax.random.split(key)
        return games.init(deal_key), play_key

    def step(carry: tuple, key: Array) -> tuple[tuple, Array]:
        batch, observations = carry
        batch = games.step(batch, jaxlocm.sample_action(key, batch.states.legal_action_mask))
        return (batch, jax.vmap(env.observe_flat)(batch.states)), observations.sum()

    def play(carry: tuple) -> tuple[tuple, Array]:
        batch, (key, play_key) = carry[0], jax.random.split(carry[1])
        first = batch, jax.vmap(env.observe_flat)(batch.states)
        (batch, _), sums = jax.lax.scan(step, first, jax.random.split(play_key, STEPS_PER_ROUND))
        return (batch, key), jnp.sum(sums)

    return on_each_device(start), on_each_device(play)


def on_each_device(function: Callable[[Any], Any]) -> Any:
    """As `vmap` over a leading axis of devices."""

    def on_one(argument: Any) -> Any:
        result = function(jax.tree.map(lambda leaf: leaf[0], argument))
        return jax.tree.map(lambda leaf: leaf[None], result)

    mesh, each = Mesh(jax.local_devices(), "devices"), PartitionSpec("devices")
    return jax.jit(jax.shard_map(on_one, mesh=mesh, in_specs=each, out_specs=each, check_vma=False))


def gymnasium_vector_play(num_envs: int) -> Callable[[], float]:
    """A random agent's steps against greedy, with NumPy arrays in and out, on one device."""
    from jaxlocm.adapters.gymnasium import BattleVectorEnv

    envs, generator = BattleVectorEnv(num_envs), np.random.default_rng(0)
    envs.reset(seed=0)

    def one_round() -> float:
        for _ in range(GYMNASIUM_STEPS_PER_ROUND):
            key = generator.integers(2**32, size=2, dtype=np.uint32)
            envs.step(jaxlocm.sample_action(key, envs.action_masks()))
        return num_envs * GYMNASIUM_STEPS_PER_ROUND

    one_round()
    return one_round
