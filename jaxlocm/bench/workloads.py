"""What is timed. Each workload uses every local device, and consumes all that it computes."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxlocm.arena.games import batch_size, play_games
from jaxlocm.arena.match import match_key
from jaxlocm.arrays.chance import fold_in, split
from jaxlocm.arrays.materialize import materialize
from jaxlocm.bench.timing import Round
from jaxlocm.catalog.environments import make
from jaxlocm.config.schema import Config
from jaxlocm.env.auto_reset import AutoReset, Batch
from jaxlocm.game.rules import LOCM_15
from jaxlocm.players import scripted
from jaxlocm.players.player import Player
from jaxlocm.runs.trainer import Trainer

STEPS_PER_ROUND = 256


def usual_num_envs() -> int:
    return jax.local_device_count() * (512 if jax.default_backend() == "cpu" else 16_384)


def random_play(version: str, num_envs: int) -> Round:
    """Steps of battle with the flat observation, the mask, and a new deal after each game."""
    start, play = random_play_programs(version, num_envs)
    batch = start(np.arange(jax.local_device_count()))
    play = play.lower(batch).compile()

    def one_round() -> float:
        nonlocal batch
        batch, checksums = play(batch)
        if not np.isfinite(checksums).all():
            raise FloatingPointError("an observation is not finite")
        return num_envs * STEPS_PER_ROUND

    return one_round


def random_play_programs(version: str, num_envs: int) -> tuple[Any, Any]:
    env = make(f"locm-{version}", decks="random")
    games = AutoReset(env, num_envs // jax.local_device_count())

    def step(carry: tuple[Batch, Array], key: Array) -> tuple[tuple[Batch, Array], None]:
        batch, checksum = carry
        keys, observations = split(key, games.num_envs), jax.vmap(env.observe)(batch.states)
        batch = games.step(batch, jax.vmap(scripted.random)(keys, observations))
        return (batch, checksum + materialize(jax.vmap(env.observe_flat)(batch.states)).sum()), None

    def play(batch: Batch) -> tuple[Batch, Array]:
        key, play_key = split(batch.key)
        start = batch._replace(key=key), jnp.float32(0)
        return jax.lax.scan(step, start, split(play_key, STEPS_PER_ROUND))[0]

    return _on_each_device(
        lambda device: games.init(fold_in(jax.random.key(0), device))
    ), _on_each_device(play)


def _on_each_device(function: Callable[[Any], Any]) -> Any:
    """As `vmap` over a leading axis of devices."""

    def on_one(argument: Any) -> Any:
        result = function(jax.tree.map(lambda leaf: leaf[0], argument))
        return jax.tree.map(lambda leaf: leaf[None], result)

    mesh, each = Mesh(jax.local_devices(), "devices"), PartitionSpec("devices")
    return jax.jit(jax.shard_map(on_one, mesh=mesh, in_specs=each, out_specs=each, check_vma=False))


def greedy_games() -> Round:
    """Whole games of 1.5 with inspirai decks, just as `jaxlocm evaluate greedy greedy` plays."""
    greedy, seeds = Player.from_policy(scripted.greedy), itertools.count()

    def play(batches: int = 8) -> float:
        games = play_games(LOCM_15, greedy, greedy, match_key(next(seeds)), batches * batch_size())
        return sum(len(batch.a_won) for batch in games)

    play(batches=1)
    return play


def training(config: Config) -> Round:
    """Decisions played and learned from. Forced passes are skipped, and not counted."""
    trainer = Trainer(config, jax.local_devices())
    state = trainer.init()

    def one_round() -> float:
        nonlocal state
        state, metrics = trainer.train_chunk(state)
        return int(metrics["steps"])

    return one_round


def matrix_products(size: int = 1024) -> Round:
    """Billions of float32 operations."""
    matrices = _on_each_device(lambda device: jnp.ones((size, size)) * device)(
        np.arange(jax.local_device_count())
    )
    square = _on_each_device(lambda matrix: jnp.dot(matrix, matrix, precision="highest"))
    square = square.lower(matrices).compile()
    return lambda: 2 * size**3 / 1e9 * len(square(matrices).block_until_ready())
