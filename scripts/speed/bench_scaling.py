"""Time and memory for each environment, as their number grows.

    python scripts/speed/bench_scaling.py [PRESET_OR_FILE]

Memory is the compiler's own count, over all devices.
"""

import sys
from functools import partial

import jax

import jaxlocm
from jaxlocm import bench
from jaxlocm.runs.trainer import memory_needed

jaxlocm.configure_jax()
devices = jax.local_device_count()
default = jaxlocm.load_config(*sys.argv[1:2], games=10**9)

for num_envs in (1024, 16384):
    start, play = bench.random_play_programs("1.5", num_envs)
    # More games make more minibatches of the same size.
    minibatches = default.minibatches * num_envs // default.num_envs
    config = jaxlocm.load_config(
        *sys.argv[1:2],
        games=default.games,
        num_envs=num_envs,
        minibatches=minibatches,
        updates_per_chunk=max(4096 // num_envs, 1),
    )
    for name, workload, compiled in (
        (
            "random play",
            partial(bench.random_play, "1.5", num_envs),
            play.lower(start(jax.random.split(jax.random.key(0), devices))).compile(),
        ),
        ("training", partial(bench.training, config), jaxlocm.Trainer(config).compile()),
    ):
        speed, each = (
            bench.measure(workload, samples=3, seconds=1.0),
            memory_needed(compiled) * devices / num_envs,
        )
        print(
            f"{name}, {num_envs:,} environments: {speed} steps/s, {each / 1024:.1f} KiB each",
            flush=True,
        )
