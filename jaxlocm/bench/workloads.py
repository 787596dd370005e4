"""What is timed. Each workload uses every local device, and consumes all that it computes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from jaxlocm.arena.games import batch_size, play_games
from jaxlocm.arena.match import match_key
from jaxlocm.bench.environment import on_each_device
from jaxlocm.bench.timing import Round
from jaxlocm.config.schema import Config
from jaxlocm.game.rules import LOCM_15
from jaxlocm.players import scripted
from jaxlocm.players.player import Player
from jaxlocm.runs.trainer import Trainer

MOST_STEPS_ON_A_CPU = 200_000  # in a round of training


def usual_num_envs() -> int:
    return jax.local_device_count() * (512 if jax.default_backend() == "cpu" else 16_384)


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
    trainer = Trainer(config)
    state, updates = trainer.init(), config.updates_per_chunk
    if jax.default_backend() == "cpu":
        updates = min(updates, -(-MOST_STEPS_ON_A_CPU // (config.num_envs * config.rollout_steps)))

    def one_round() -> float:
        nonlocal state
        state, metrics = trainer.train_chunk(state, updates, donate=True)
        return int(metrics["steps"])

    return one_round


def matrix_products(size: int = 1024) -> Round:
    """Billions of float32 operations."""
    matrices = on_each_device(lambda device: jnp.ones((size, size)) * device)(
        np.arange(jax.local_device_count())
    )
    square = on_each_device(lambda matrix: jnp.dot(matrix, matrix, precision="highest"))
    square = square.lower(matrices).compile()
    return lambda: 2 * size**3 / 1e9 * len(square(matrices).block_until_ready())
