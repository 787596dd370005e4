"""`jaxlocm bench`"""

import argparse
import functools
import json
import sys
import time
from typing import Any

from jaxlocm.cli.options import add_json, between

MINUTES_ON_AN_ACCELERATOR = 10  # of training to draw level
MINUTES_FOR_SPEEDS = 10


def add_bench_arguments(parser: argparse.ArgumentParser) -> None:
    add_json(parser)
    parser.add_argument(
        "--num-envs",
        type=between(1, 2**22),
        metavar="N",
        help="for random play (default: 512 a core, 16,384 a GPU)",
    )
    parser.add_argument(
        "--preset", default="default", metavar="PRESET_OR_FILE", help="the config to train"
    )
    parser.add_argument(
        "--samples", type=between(1, 1000), default=5, metavar="N", help="default: 5"
    )
    parser.add_argument(
        "--seconds",
        type=between(0.0, 3600.0),
        default=1.0,
        metavar="S",
        help="for each sample (default: 1)",
    )
    parser.add_argument(
        "--minutes",
        type=between(0.0, 10_000.0),
        metavar="M",
        help="train at most so long to draw level with the baseline agent "
        f"(default: {MINUTES_ON_AN_ACCELERATOR} on a GPU, and 0, which skips it, on a CPU)",
    )
    parser.add_argument(
        "--limit",
        type=between(0.0, 100_000.0),
        metavar="M",
        help="after so many minutes in all, finish the figure in hand and leave out the rest "
        f"(default: {MINUTES_FOR_SPEEDS} more than --minutes)",
    )


def run_bench(options: argparse.Namespace) -> None:
    """Prints each figure as soon as it has it: with `--json`, on standard error."""
    started = time.monotonic()

    from jaxlocm import bench
    from jaxlocm.config.presets import load_config
    from jaxlocm.runs.trainer import fitted
    from jaxlocm.system.backend import on_accelerator, warn_of_an_unused_card
    from jaxlocm.system.devices import configure_jax, use_compilation_cache

    config = load_config(options.preset)
    configure_jax(config.num_envs)
    use_compilation_cache(False)  # or compile times would mean nothing
    warn_of_an_unused_card()
    config = fitted(config, options.preset)
    num_envs = options.num_envs or bench.usual_num_envs()
    workloads = bench.workloads(num_envs, config)
    minutes = options.minutes
    if minutes is None:
        minutes = MINUTES_ON_AN_ACCELERATOR if on_accelerator() else 0
    limit = minutes + MINUTES_FOR_SPEEDS if options.limit is None else options.limit
    deadline = started + 60 * limit

    show = functools.partial(print, file=sys.stderr if options.json else sys.stdout, flush=True)
    setting = _machine() | {"num_envs": num_envs, "preset": options.preset}
    setting["training"] = config.model_dump(include={"num_envs", "precision"})
    show("```text")  # fenced, so that it keeps its columns when it is pasted into a report
    show(_in_words(setting))
    show(f"\n{'':34}{f'median (range of {options.samples})':44}compiling")
    speeds = {}
    for name, workload in workloads.items():
        if time.monotonic() >= deadline:
            show(f"{name:34}not measured; see --limit")
            continue
        speed = bench.measure(workload, options.samples, options.seconds, deadline)
        show(f"{name:34}{speed!s:44}{speed.compile_seconds:.1f} s")
        speeds[name] = speed._asdict()

    level = None
    if minutes and time.monotonic() < deadline:
        found = bench.time_to_level(config, 60 * minutes, deadline)
        show(f"\nlevel with {found.opponent}: {found}")
        level = found._asdict() | {"result": found.result._asdict()}
    else:
        show(f"\nlevel with the baseline: not measured; see --{'limit' if minutes else 'minutes'}")
    show("```")
    if options.json:
        figures = _headlines(speeds) | {"measurements": speeds, "level_with_champion": level}
        print(json.dumps(figures | setting, indent=2))


def _machine() -> dict[str, Any]:
    import jax

    from jaxlocm.system.backend import cpu_name, versions
    from jaxlocm.system.devices import usable_cores
    from jaxlocm.system.nvidia import all_cards

    hardware = {
        "cpu": cpu_name(),
        "cores": usable_cores(),
        "devices": [device.device_kind for device in jax.local_devices()],
        "driver": next((card.driver for card in all_cards()), None),
    }
    return {"hardware": hardware, "versions": versions()}


def _in_words(setting: dict[str, Any]) -> str:
    hardware = setting["hardware"]
    lines = [
        f"{hardware['cpu']}, {hardware['cores']} cores; devices: {', '.join(hardware['devices'])}",
        f"NVIDIA driver: {hardware['driver'] or 'none'}",
        ", ".join(f"{name} {version}" for name, version in setting["versions"].items()),
        f"preset: {setting['preset']}; {setting['num_envs']:,} environments for random play",
        "training with {num_envs:,} environments, in {precision}".format(**setting["training"]),
    ]
    return "\n".join(lines)


def _headlines(speeds: dict[str, dict[str, float]]) -> dict[str, Any]:
    def median(name: str) -> float | None:
        return speeds[name]["median"] if name in speeds else None

    return {
        "env_steps_per_second": {
            version: median(f"random play {version}, steps/s") for version in ("1.5", "1.2")
        },
        "greedy_games_per_second": median("greedy against greedy, games/s"),
        "train_steps_per_second": median("training, steps/s"),
        "matmul_gflops": median("float32 matrix products, GFLOP/s"),
    }
