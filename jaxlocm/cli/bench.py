"""`jaxlocm bench`"""

import argparse
import json
from typing import Any

from jaxlocm.cli.options import between, progress

MINUTES_ON_AN_ACCELERATOR = 10


def add_bench_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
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


def run_bench(options: argparse.Namespace) -> None:
    import jax

    from jaxlocm.config.presets import load_config
    from jaxlocm.runs.bench import benchmark
    from jaxlocm.system.backend import on_accelerator, warn_of_an_unused_card
    from jaxlocm.system.devices import configure_jax

    configure_jax(load_config(options.preset).num_envs)
    jax.config.update("jax_enable_compilation_cache", False)  # or compile times would mean nothing
    warn_of_an_unused_card()
    minutes = options.minutes
    if minutes is None:
        minutes = MINUTES_ON_AN_ACCELERATOR * on_accelerator()
    with progress("measuring") as report:
        result = benchmark(
            options.num_envs, options.preset, options.samples, options.seconds, report, minutes
        )
    print(json.dumps(result, indent=2) if options.json else _block(result, options.samples))


def _block(result: dict[str, Any], samples: int) -> str:
    """Fenced, so that it keeps its columns when it is pasted into a report."""
    from jaxlocm.arena.statistics import WinRate
    from jaxlocm.runs.bench import Level, Speed

    hardware, level = result["hardware"], "level with the baseline: not measured; see --minutes"
    if found := result["level_with_champion"]:
        found = Level(**found | {"result": WinRate(**found["result"])})
        level = f"level with {found.opponent}: {found}"
    speeds = {name: Speed(**fields) for name, fields in result["measurements"].items()}
    lines = [
        "```text",
        f"{hardware['cpu']}, {hardware['cores']} cores; devices: {', '.join(hardware['devices'])}",
        f"NVIDIA driver: {hardware['driver'] or 'none'}",
        ", ".join(f"{name} {version}" for name, version in result["versions"].items()),
        f"preset: {result['preset']}; {result['num_envs']:,} environments for random play",
        "training with {num_envs:,} environments, in {precision}".format(**result["training"]),
        f"\n{'':34}{f'median (range of {samples})':40}compiling",
        *(f"{name:34}{each!s:40}{each.compile_seconds:.1f} s" for name, each in speeds.items()),
        f"\n{level}",
        "```",
    ]
    return "\n".join(lines)
