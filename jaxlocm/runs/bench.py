"""Measures this machine: the speed of play and of training, and the time to strength."""

import importlib.util
import itertools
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
from jaxlocm import scripted
from jaxlocm.arena.games import batch_size, play_games
from jaxlocm.arena.match import match_key
from jaxlocm.arena.statistics import WinRate
from jaxlocm.config.presets import load_config, with_overrides
from jaxlocm.config.schema import MOST_GAMES, Config
from jaxlocm.game.rules import LOCM_15
from jaxlocm.player import Player
from jaxlocm.runs.evaluation import TEST, VALIDATION, Evaluation
from jaxlocm.runs.trainer import Trainer, fitted
from jaxlocm.system.backend import cpu_name, versions
from jaxlocm.system.devices import usable_cores
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.nvidia import all_cards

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


def measure(workload: Workload, samples: int, seconds: float) -> Speed:
    started = time.perf_counter()
    one_round = workload()
    compile_seconds = time.perf_counter() - started

    def sample() -> float:
        started, work = time.perf_counter(), one_round()
        while time.perf_counter() - started < seconds:
            work += one_round()
        return work / (time.perf_counter() - started)

    sample()  # games that all start together are not typical, and nor are cold caches
    rates = [sample() for _ in range(samples)]
    return Speed(statistics.median(rates), min(rates), max(rates), samples, compile_seconds)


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


GROWTH_BETWEEN_MATCHES = 1.1  # of the time trained, which is thus found to within a tenth


class Level(NamedTuple):
    is_reached: bool
    seconds: float  # of training, without compiling or matches
    games: int
    opponent: str
    result: WinRate  # on other deals than those that stopped the run

    def __str__(self) -> str:
        spent = f"{self.seconds:,.0f} s and {self.games:,} games of training"
        return f"{'after' if self.is_reached else 'not within'} {spent}; wins {self.result}"


def time_to_level(config: Config, most_seconds: float) -> Level:
    """Trains on the config's own schedule until a validation match is drawn or won."""
    config = config.model_copy(update={"champion": True})
    trainer, champion = Trainer(config), Evaluation.of(config, champion=True)
    state, seconds, next_match = trainer.init(), 0.0, min(10.0, most_seconds)
    budget = 60 * (config.minutes or float("inf"))
    while True:
        started = time.perf_counter()
        state, _ = trainer.train_chunk(state, time_used=seconds / budget, donate=True)
        games = int(state.games)
        seconds += time.perf_counter() - started
        is_over = seconds >= min(most_seconds, budget) or games >= config.games
        if seconds >= next_match or is_over:
            player, next_match = trainer.player(state), seconds * GROWTH_BETWEEN_MATCHES
            is_level = champion.play(player, VALIDATION).result.win_rate >= 0.5
            if is_level or is_over:
                result = champion.play(player, TEST).result
                return Level(is_level, seconds, games, str(config.champion_name), result)


def benchmark(
    num_envs: int | None = None,
    preset: str = "default",
    samples: int = 5,
    seconds: float = 1.0,
    on_progress: Callable[[float, str], object] = lambda share, words: None,
    minutes: float = 0.0,
) -> dict[str, Any]:
    """The headline keys hold medians; `measurements` has each one's spread and compile time.

    With `minutes`, it then trains for at most so long, to find the time to draw level.
    """
    devices = jax.local_devices()
    num_envs = num_envs or usual_num_envs()
    if num_envs % len(devices):
        raise JaxlocmError(f"{num_envs} environments do not divide over {len(devices)} devices")
    config = fitted(load_config(preset), preset)
    planned: dict[str, Workload] = {
        "random play 1.5, steps/s": partial(random_play, "1.5", num_envs),
        "random play 1.2, steps/s": partial(random_play, "1.2", num_envs),
        "greedy against greedy, games/s": greedy_games,
        "training, steps/s": partial(
            training, with_overrides(config, {"games": MOST_GAMES})
        ),
        "float32 matrix products, GFLOP/s": matrix_products,
        **{
            f"with deck building {version}, steps/s": partial(
                random_play, version, num_envs, decks=None
            )
            for version in ("1.5", "1.2")
        },
    }
    if importlib.util.find_spec("gymnasium"):
        planned["Gymnasium vector env, steps/s"] = partial(gymnasium_vector_play, num_envs)
    speeds = {}
    for done, (name, workload) in enumerate(planned.items()):
        on_progress(done / len(planned), f"measuring {name}")
        speeds[name] = measure(workload, samples, seconds)
    play_15, play_12, greedy, learning, products, *_ = (speed.median for speed in speeds.values())
    level = None
    if minutes:
        on_progress(1, f"training until level with the baseline, for at most {minutes:g} minutes")
        reached = time_to_level(config, 60 * minutes)
        level = reached._asdict() | {"result": reached.result._asdict()}
    return {
        "env_steps_per_second": {"1.5": play_15, "1.2": play_12},
        "greedy_games_per_second": greedy,
        "train_steps_per_second": learning,
        "matmul_gflops": products,
        "measurements": {name: speed._asdict() for name, speed in speeds.items()},
        "level_with_champion": level,
        "num_envs": num_envs,
        "preset": preset,
        "training": config.model_dump(include={"num_envs", "precision"}),
        "hardware": {
            "cpu": cpu_name(),
            "cores": usable_cores(),
            "devices": [device.device_kind for device in devices],
            "driver": next((card.driver for card in all_cards()), None),
        },
        "versions": versions(),
    }
