"""The whole benchmark, as plain data."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from jaxlocm.bench import workloads
from jaxlocm.bench.timing import Workload, measure
from jaxlocm.config.presets import load_config
from jaxlocm.config.schema import MOST_GAMES
from jaxlocm.system.devices import usable_cores
from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.machine import cpu_name, versions


def benchmark(
    num_envs: int | None = None,
    preset: str = "default",
    samples: int = 5,
    seconds: float = 1.0,
    on_progress: Callable[[float, str], object] = lambda share, words: None,
) -> dict[str, Any]:
    """The headline keys hold medians; `measurements` has each one's spread and compile time."""
    devices = jax.local_devices()
    num_envs = num_envs or workloads.usual_num_envs()
    if num_envs % len(devices):
        raise JaxlocmError(f"{num_envs} environments do not divide over {len(devices)} devices")
    config = load_config(preset, games=MOST_GAMES)
    planned: dict[str, Workload] = {
        "random play 1.5, steps/s": partial(workloads.random_play, "1.5", num_envs),
        "random play 1.2, steps/s": partial(workloads.random_play, "1.2", num_envs),
        "greedy against greedy, games/s": workloads.greedy_games,
        "training, steps/s": partial(workloads.training, config),
        "float32 matrix products, GFLOP/s": workloads.matrix_products,
    }
    speeds = {}
    for done, (name, workload) in enumerate(planned.items()):
        on_progress(done / len(planned), f"measuring {name}")
        speeds[name] = measure(workload, samples, seconds)
    play_15, play_12, greedy, training, products = (speed.median for speed in speeds.values())
    return {
        "env_steps_per_second": {"1.5": play_15, "1.2": play_12},
        "greedy_games_per_second": greedy,
        "train_steps_per_second": training,
        "matmul_gflops": products,
        "measurements": {name: speed._asdict() for name, speed in speeds.items()},
        "num_envs": num_envs,
        "preset": preset,
        "hardware": {
            "cpu": cpu_name(),
            "cores": usable_cores(),
            "devices": [device.device_kind for device in devices],
        },
        "versions": versions(),
    }
