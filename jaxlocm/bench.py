"""Measures this machine: the speed of play and of training, and the time to strength.

Each workload uses every local device, and consumes all that it computes. Those of the environment
use public names alone, so a copy of one runs as fast.
"""

import importlib.util
import itertools
import math
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

import jaxlocm
from jaxlocm.arena import games as arena
from jaxlocm.arena.match import match_key, play_match
from jaxlocm.arena.statistics import WinRate
from jaxlocm.config.schema import Config
from jaxlocm.game.rules import LOCM_15
from jaxlocm.runs.run import TEST, VALIDATION, Evaluation
from jaxlocm.system.backend import on_accelerator
from jaxlocm.system.errors import JaxlocmError

STEPS_PER_ROUND, GYMNASIUM_STEPS_PER_ROUND, PRODUCTS_PER_ROUND = 256, 32, 16
MOST_TRAINING_STEPS_ON_A_CPU = 200_000  # in a round

Round = Callable[[], float]
"""Does some work, waits for it, and returns how much it was."""

Workload = Callable[[], Round]
"""Compiles, and returns what is to be timed."""


class Speed(NamedTuple):
    """Work a second, over the samples."""

    median: float
    low: float
    high: float
    samples: int
    compile_seconds: float

    def __str__(self) -> str:
        return f"{self.median:,.0f} ({self.low:,.0f} to {self.high:,.0f})"


class Level(NamedTuple):
    """When a run drew level with its version's baseline agent."""

    is_reached: bool
    seconds: float  # of training, without compiling or matches
    games: int
    opponent: str
    result: WinRate  # on other deals than those that stopped the run

    def __str__(self) -> str:
        spent = f"{self.seconds:,.1f} s and {self.games:,} games of training"
        return f"{'after' if self.is_reached else 'not within'} {spent}; wins {self.result}"


def measure(workload: Workload, samples: int, seconds: float, deadline: float = math.inf) -> Speed:
    """Takes one sample at least, and no more once `time.monotonic` has passed the deadline."""
    started = time.monotonic()
    one_round = workload()
    compile_seconds = time.monotonic() - started

    def sample() -> float:
        started = time.monotonic()
        work = one_round()
        while time.monotonic() < min(started + seconds, deadline):
            work += one_round()
        return work / (time.monotonic() - started)

    sample()  # games that all start together are not typical, and nor are cold caches
    rates = [sample()]
    while len(rates) < samples and time.monotonic() < deadline:
        rates.append(sample())
    return Speed(statistics.median(rates), min(rates), max(rates), len(rates), compile_seconds)


def usual_num_envs() -> int:
    return jax.local_device_count() * (16_384 if on_accelerator() else 512)


def workloads(num_envs: int, config: Config) -> dict[str, Workload]:
    """By the name of their row. The most telling come first, in case time runs out."""
    if num_envs % (devices := jax.local_device_count()):
        raise JaxlocmError(f"{num_envs} environments do not divide over {devices} devices")
    rows: dict[str, Workload] = {
        "random play 1.5, steps/s": partial(random_play, "1.5", num_envs),
        "random play 1.2, steps/s": partial(random_play, "1.2", num_envs),
        "greedy against greedy, games/s": greedy_games,
        "training, steps/s": partial(training, config),
        "float32 matrix products, GFLOP/s": matrix_products,
        "with deck building 1.5, steps/s": partial(random_play, "1.5", num_envs, decks=None),
        "with deck building 1.2, steps/s": partial(random_play, "1.2", num_envs, decks=None),
    }
    if importlib.util.find_spec("gymnasium"):
        rows["Gymnasium vector env, steps/s"] = partial(gymnasium_vector_play, num_envs)
    return rows


def random_play(version: str, num_envs: int, decks: str | None = "random") -> Round:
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
        batch, key = carry
        key, play_key = jax.random.split(key)
        first = batch, jax.vmap(env.observe_flat)(batch.states)
        (batch, _), sums = jax.lax.scan(step, first, jax.random.split(play_key, STEPS_PER_ROUND))
        return (batch, key), jnp.sum(sums)

    return on_each_device(start), on_each_device(play)


def on_each_device(function: Callable[[Any], Any]) -> Any:
    """As `vmap` over a leading axis of devices."""

    def on_one(argument: Any) -> Any:
        result = function(jax.tree.map(lambda leaf: leaf[0], argument))
        return jax.tree.map(lambda leaf: leaf[None], result)

    mesh = Mesh(jax.local_devices(), "devices")
    each = PartitionSpec("devices")
    return jax.jit(jax.shard_map(on_one, mesh=mesh, in_specs=each, out_specs=each, check_vma=False))


def gymnasium_vector_play(num_envs: int) -> Round:
    """A random agent's steps against greedy, with NumPy arrays in and out, on one device."""
    from jaxlocm.adapters.gymnasium import BattleVectorEnv

    envs = BattleVectorEnv(num_envs)
    envs.reset(seed=0)
    generator = np.random.default_rng(0)

    def one_round() -> float:
        for _ in range(GYMNASIUM_STEPS_PER_ROUND):
            key = generator.integers(2**32, size=2, dtype=np.uint32)
            envs.step(jaxlocm.sample_action(key, envs.action_masks()))
        return num_envs * GYMNASIUM_STEPS_PER_ROUND

    one_round()
    return one_round


def greedy_games() -> Round:
    """Whole games of 1.5 with inspirai decks, as `jaxlocm evaluate` plays a large match."""
    greedy = jaxlocm.load_player("greedy")
    seeds = itertools.count()

    def one_round() -> float:
        games = arena.FEW_GAMES + 8 * arena.batch_size()
        return len(play_match(LOCM_15, greedy, greedy, games, match_key(next(seeds))).a_won)

    one_round()
    return one_round


def training(config: Config) -> Round:
    """Steps played and learned from. With `auto_pass`, forced passes are no steps."""
    trainer = jaxlocm.Trainer(config.model_copy(update={"games": 10**9, "minutes": None}))
    state = trainer.init()
    updates = config.updates_per_chunk
    if not on_accelerator():
        steps = config.num_envs * config.rollout_steps
        updates = min(updates, math.ceil(MOST_TRAINING_STEPS_ON_A_CPU / steps))

    def one_round() -> float:
        nonlocal state
        state, metrics = trainer.train_chunk(state, updates, donate=True)
        return int(metrics["steps"])

    return one_round


def matrix_products() -> Round:
    """Billions of float32 operations, on random numbers and in a chain that outlasts its launch."""
    size = 8192 if on_accelerator() else 1024

    def new_matrix(key: Array) -> Array:
        return jax.random.normal(key, (size, size)) / size**0.5  # so its powers keep their size

    def power(matrix: Array) -> Array:
        def multiply(_: int, product: Array) -> Array:
            return jnp.dot(product, matrix, precision="highest")

        return jax.lax.fori_loop(0, PRODUCTS_PER_ROUND, multiply, matrix).std()

    keys = jax.random.split(jax.random.key(0), jax.local_device_count())
    matrices = on_each_device(new_matrix)(keys)
    spread_of_power = on_each_device(power).lower(matrices).compile()

    def one_round() -> float:
        if not (np.asarray(spread_of_power(matrices)) > 0).all():
            raise FloatingPointError("the products are not of ordinary numbers")
        return len(keys) * PRODUCTS_PER_ROUND * 2 * size**3 / 1e9

    return one_round


def time_to_level(config: Config, most_seconds: float, deadline: float = math.inf) -> Level:
    """Trains on the config's own schedule until a validation match is drawn or won.

    A match follows each tenth more of updates, so the time is found to within a tenth.
    """
    config = config.model_copy(update={"champion": True})
    champion = Evaluation.of(config, champion=True)
    trainer = jaxlocm.Trainer(config)
    state = jax.block_until_ready(trainer.init())
    seconds = 0.0
    while True:
        started = time.monotonic()
        state, _ = trainer.train_chunk(state, max(int(state.updates) // 10, 1), donate=True)
        games = int(state.games)  # which waits for the device
        seconds += time.monotonic() - started
        player = trainer.player(state)
        is_level = champion.play(player, VALIDATION).result.win_rate >= 0.5
        is_late = seconds >= most_seconds or time.monotonic() >= deadline
        if is_level or is_late or trainer.is_finished(state):
            result = champion.play(player, TEST).result
            return Level(is_level, seconds, games, str(config.champion_name), result)
