"""Tries a graphics card in stages, and adds each result to results/gpu/ as soon as it has it.

    python scripts/speed/try_gpu.py STAGE[:TRIAL]... [--set KEY=VALUE]... [--minutes M] [--small]
    python scripts/speed/try_gpu.py report

It needs no installation and no network. The command ends within nine minutes, however many stages
it is given. Run it again to go on: finished trials are skipped, and stopped runs resume.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT))

from gpu_trials import STAGES, Setting  # noqa: E402

from jaxlocm import JaxlocmError  # noqa: E402

SECONDS_TO_SAVE = 20  # between asking a trial to stop and killing it
LABELS = "trial", "changes", "device", "versions"  # on every line of results


def main() -> None:
    started = time.monotonic()
    options = parsed_arguments()
    runs = ROOT / ("runs/gpu-rehearsal" if options.small else "runs/gpu")
    out = options.out or (runs if options.small else ROOT / "results/gpu")
    results = out / "trials.jsonl"
    changes = dict(options.set)
    if options.stages == ["report"]:
        print("\n".join(report(lines_in(results))))
        return
    out.mkdir(parents=True, exist_ok=True)
    if options.in_this_process:
        stage, _, name = options.in_this_process.partition(":")
        setting = Setting(options.in_this_process, changes, options.small, runs, results, started)
        setting.require_a_card()
        STAGES[stage][name](setting)
        setting.record(is_finished=True)
        return

    deadline = started + 60 * options.minutes - SECONDS_TO_SAVE
    finished = [
        (line["trial"], line["changes"]) for line in lines_in(results) if "is_finished" in line
    ]
    left = []
    for trial in trials_named(options.stages):
        if (trial, changes) in finished:
            print(f"{trial} is in {results} already", flush=True)
        elif not finishes(trial, deadline):
            left.append(trial)
    if left:
        sys.exit(f"not finished: {', '.join(left)}; the same command goes on")


def parsed_arguments() -> argparse.Namespace:
    def setting(text: str) -> tuple[str, Any]:
        ((key, value),) = tomllib.loads(text).items()
        return key, value

    stages = "\n".join(f"  {stage}: {', '.join(trials)}" for stage, trials in STAGES.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"stages, with their trials:\n{stages}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    names = [*STAGES, *trials_named(list(STAGES)), "report"]
    parser.add_argument("stages", nargs="+", choices=names, metavar="STAGE[:TRIAL]")
    parser.add_argument(
        "--set",
        type=setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="a change to the gpu preset, in TOML; repeatable",
    )
    parser.add_argument("--minutes", type=float, default=9, metavar="M", help="default: 9")
    parser.add_argument(
        "--small", action="store_true", help="rehearse at tiny sizes, on any device, in runs/"
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: results/gpu")
    parser.add_argument("--in-this-process", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if "report" in options.stages and len(options.stages) > 1:
        parser.error("report is a command of its own")
    if not 60 * options.minutes > SECONDS_TO_SAVE:
        parser.error(f"--minutes must leave more than the {SECONDS_TO_SAVE} s that saving may take")
    return options


def trials_named(names: list[str]) -> Iterator[str]:
    for name in names:
        yield from (f"{name}:{trial}" for trial in STAGES[name]) if name in STAGES else [name]


def finishes(trial: str, deadline: float) -> bool:
    """Each trial has a process of its own, so that one which crashes or hangs costs no other."""
    if time.monotonic() >= deadline:
        return False
    command = [sys.executable, __file__, *sys.argv[1:], "--in-this-process", trial]
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    with subprocess.Popen(command, env=environment, start_new_session=True) as process:
        try:
            return process.wait(deadline - time.monotonic()) == 0
        except subprocess.TimeoutExpired:
            return False
        finally:
            stop(process)


def stop(process: subprocess.Popen) -> None:
    """With the processes that it has started. A run saves when it is asked to stop."""
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGTERM)
        try:
            process.wait(SECONDS_TO_SAVE - 2)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)


def lines_in(results: Path) -> list[dict[str, Any]]:
    return list(map(json.loads, results.read_text().splitlines())) if results.exists() else []


def report(lines: list[dict[str, Any]]) -> Iterator[str]:
    """In Markdown: a table for each device, stage and kind of result."""
    tables: dict[tuple[str, str, tuple[str, ...]], list[list[str]]] = {}
    for line in lines:
        if "is_finished" not in line:
            stage, _, trial = line["trial"].partition(":")
            figures = {key: value for key, value in line.items() if key not in LABELS}
            name = ", ".join([trial, *(f"{key} = {new}" for key, new in line["changes"].items())])
            table = tables.setdefault((line["device"], stage, tuple(figures)), [])
            table.append([name, *map(in_words, figures.values())])
    if not tables:
        yield "No trial has a result yet."
    for (device, stage, columns), rows in tables.items():
        header = ["trial", *(column.replace("_", " ") for column in columns)]
        yield f"### {stage} on {device}\n"
        yield from (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
        yield ""


def in_words(figure: Any) -> str:
    if isinstance(figure, list):
        return " to ".join(map(in_words, figure))
    if isinstance(figure, float):
        return f"{figure:,.0f}" if figure >= 100 else f"{figure:.3g}"
    return f"{figure:,}" if type(figure) is int else str(figure)


if __name__ == "__main__":
    try:
        main()
    except (JaxlocmError, OSError) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
