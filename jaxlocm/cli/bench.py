"""`jaxlocm bench`"""

import argparse
import json

from jaxlocm.cli.options import between
from jaxlocm.cli.progress import progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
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


def run(options: argparse.Namespace) -> None:
    import jax

    from jaxlocm.bench.report import benchmark
    from jaxlocm.bench.timing import Speed
    from jaxlocm.config.presets import load_config
    from jaxlocm.system.devices import configure_jax

    configure_jax(load_config(options.preset).num_envs)
    jax.config.update("jax_enable_compilation_cache", False)  # or compile times would mean nothing
    with progress("measuring") as report:
        result = benchmark(
            options.num_envs, options.preset, options.samples, options.seconds, report
        )
    if options.json:
        print(json.dumps(result, indent=2))
        return
    hardware = result["hardware"]
    print(
        f"{hardware['cpu']}, {hardware['cores']} cores; devices: {', '.join(hardware['devices'])}"
    )
    print(", ".join(f"{name} {version}" for name, version in result["versions"].items()))
    print(f"\n{'':34}{f'median (range of {options.samples})':40}compiling")
    for name, fields in result["measurements"].items():
        speed = Speed(**fields)
        print(f"{name:34}{speed!s:40}{speed.compile_seconds:.1f} s")
