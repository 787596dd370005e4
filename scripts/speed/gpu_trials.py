"""What `try_gpu.py` measures. Each trial runs in a new process, on the `gpu` preset."""

import contextlib
import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.stages import Compiled, Lowered

import jaxlocm
from jaxlocm import bench
from jaxlocm.runs import trainer
from jaxlocm.system.backend import on_accelerator, versions
from jaxlocm.system.devices import quick_compiler_options, use_compilation_cache
from jaxlocm.xla import gpu_forms, hints

ROOT = Path(__file__).resolve().parents[2]
SMALL = {
    "allow_cpu": True,
    "width": 8,
    "deck_width": 8,
    "num_envs": 16,
    "rollout_steps": 8,
    "minibatches": 2,
    "games": 100,
    "updates_per_chunk": 10,
    "validation_games": 8,
    "test_games": 8,
}
FRESH_SEED = 7  # of the deals of a final match, which no validation plays
# XLA captures a loop only if no slice in it has become an asynchronous copy.
ONE_GRAPH = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_disable_hlo_passes": "dynamic-slice-annotator",
}


@dataclass(frozen=True)
class Setting:
    """What a trial is given."""

    trial: str
    changes: dict[str, Any]  # the user's, to the preset
    is_small: bool
    runs: Path
    results: Path
    started: float  # the process, by `time.monotonic`

    def require_a_card(self) -> None:
        # The tests and the benchmark are processes of their own, and need the card's memory too.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        jaxlocm.configure_jax(1)
        if not (self.is_small or on_accelerator()):
            raise jaxlocm.JaxlocmError("JAX finds only a CPU; to rehearse on that, add --small")

    def config(self, **changes: Any) -> jaxlocm.Config:
        changes = (SMALL if self.is_small else {}) | self.changes | changes
        return jaxlocm.load_config("gpu", **changes)

    @property
    def folder(self) -> Path:
        changes = (f"{key}={value}" for key, value in self.changes.items())
        return self.runs / "-".join([self.trial.replace(":", "-"), *changes])

    def record(self, **figures: Any) -> None:
        print(self.trial, json.dumps(figures), flush=True)
        labels = {"trial": self.trial, "changes": self.changes}
        machine = {"device": jax.devices()[0].device_kind, "versions": versions()}
        with self.results.open("a") as file:
            print(json.dumps(labels | figures | machine), file=file)


def marked_tests(setting: Setting) -> None:
    platform = {"JAX_PLATFORMS": "cuda,cpu" if on_accelerator() else "cpu"}
    workers = ["-n", "4"] if on_accelerator() else []  # they mostly wait for the compiler
    command = [sys.executable, "-m", "pytest", "-m", "gpu", "-q", *workers]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | platform)
    setting.record(passed=done.returncode == 0, seconds=time.monotonic() - setting.started)
    if done.returncode:
        sys.exit(done.returncode)


def preset(setting: Setting) -> None:
    """Its curve, beside that of the same preset on a CPU."""
    config = setting.config()
    on_a_cpu = ROOT / f"results/scale/champion-{config.rules}-v3.csv"
    games, win_rates = np.loadtxt(on_a_cpu, delimiter=",", skiprows=1, usecols=(0, 1), unpack=True)

    def beside_the_cpu(row: dict[str, Any]) -> dict[str, Any]:
        is_known = games[0] <= row["games"] <= games[-1]
        expected = float(np.interp(row["games"], games, win_rates)) if is_known else None
        return _validation(row, "champion_", config.champion_name, config) | {"on_a_cpu": expected}

    _train(setting, config, beside_the_cpu)


class _Level(Exception):
    pass


def race(setting: Setting, *, widths: int = 1, batches: int = 1) -> None:
    """From the start of the process, with nothing compiled, until level with the third champion."""
    use_compilation_cache(False)
    shutil.rmtree(setting.folder, ignore_errors=True)  # a resumed run would have a head start
    usual = setting.config()
    config = setting.config(
        opponent=f"champion-{usual.rules}-v3",
        champion=False,
        num_envs=batches * usual.num_envs,
        width=widths * usual.width,
        learning_rate=usual.learning_rate / widths**0.5,
    )

    def stop_if_level(row: dict[str, Any]) -> None:
        if row["win_rate"] >= 0.5:
            raise _Level

    with contextlib.suppress(_Level):
        _train(
            setting,
            config,
            lambda row: _validation(row, "", config.opponent, config),
            stop_if_level,
        )
    seconds = time.monotonic() - setting.started
    setting.record(seconds_in_all=seconds, **_against_the_third_champion(setting.folder, config))


def champion(setting: Setting, *, rules: str) -> None:
    """A candidate to ship: that takes 55% of the games, under 4 MB, and a bot's time limits."""
    config = setting.config(rules=rules, opponent=f"champion-{rules}-v3", champion=False)
    _train(setting, config, lambda row: _validation(row, "", config.opponent, config))
    weights = jax.tree.leaves(jaxlocm.load_agent(setting.folder).params)
    megabytes = sum(array.nbytes for array in weights) / 1e6
    setting.record(megabytes=megabytes, **_against_the_third_champion(setting.folder, config))


def _train(
    setting: Setting,
    config: jaxlocm.Config,
    figures_of: Callable[[dict[str, Any]], dict[str, Any]],
    after_validation: Callable[[dict[str, Any]], None] = lambda row: None,
) -> None:
    """Records each validation, and the share of the time since the first that was not training."""
    first: dict[str, float] = {}

    def on_metrics(row: dict[str, Any]) -> None:
        if "win_rate" not in row:
            return
        seconds = time.monotonic() - setting.started
        since_first = seconds - first.setdefault("seconds", seconds)
        training = row["seconds"] - first.setdefault("training", row["seconds"])
        setting.record(
            seconds_since_start=seconds,
            games=row["games"],
            steps_per_second=row["steps_per_second"],
            share_not_training=1 - training / since_first if since_first else None,
            **figures_of(row),
        )
        after_validation(row)

    resume = (setting.folder / "config.toml").exists()
    jaxlocm.run_training(config, setting.folder, resume=resume, on_metrics=on_metrics)


def _validation(
    row: dict[str, Any], prefix: str, opponent: str | None, config: jaxlocm.Config
) -> dict[str, Any]:
    return {
        "opponent": opponent,
        "win_rate": row[f"{prefix}win_rate"],
        "ci95": list(row[f"{prefix}ci95"]),
        "of_games": config.validation_games,
    }


def _against_the_third_champion(run: Path, config: jaxlocm.Config) -> dict[str, Any]:
    opponent = f"champion-{config.rules}-v3"
    result = jaxlocm.evaluate(run, opponent, config.test_games, seed=FRESH_SEED)
    return {
        "opponent": opponent,
        "win_rate": result.win_rate,
        "ci95": list(result.ci95),
        "of_games": result.games,
    }


def _record_speed(setting: Setting, workload: bench.Workload) -> None:
    speed = bench.measure(workload, samples=3, seconds=0 if setting.is_small else 1)
    setting.record(
        per_second=speed.median,
        range=[speed.low, speed.high],
        compile_seconds=speed.compile_seconds,
    )


def random_play(setting: Setting, *, version: str) -> None:
    """Steps."""
    num_envs = SMALL["num_envs"] if setting.is_small else bench.usual_num_envs()
    _record_speed(setting, partial(bench.random_play, version, num_envs))


def chunk(
    setting: Setting,
    *,
    options: dict[str, Any] | None = None,
    batches: int = 1,
    is_cold: bool = False,
    **changes: Any,
) -> None:
    """Steps of training. Only a cold trial's time to compile counts: the others share a cache."""

    def compile_with_options(program: Lowered) -> Compiled:
        is_chunk = bool(program.donate_argnums)
        return program.compile(quick_compiler_options() | (options if options and is_chunk else {}))

    use_compilation_cache(not is_cold)
    config = setting.config(num_envs=batches * setting.config().num_envs, **changes)
    with mock.patch.object(trainer, "compile_quickly", compile_with_options):
        _record_speed(setting, partial(bench.training, config))


def chunk_without_rows(setting: Setting) -> None:
    with mock.patch.object(hints, "packed_rows", lambda batch: hints.Rows(batch, None)):
        chunk(setting)


def search(setting: Setting) -> None:
    """Games of the third champion's search against that champion alone."""
    width, games = (4, 8) if setting.is_small else (256, 1024)
    seeds = itertools.count()

    def workload() -> bench.Round:
        a, b = [jaxlocm.load_player(f"champion-1.5-v3{end}") for end in (f"+search:{width}", "")]

        def one_round() -> float:
            return jaxlocm.evaluate(a, b, games=games, seed=next(seeds)).games

        one_round()
        return one_round

    _record_speed(setting, workload)


def search_without_radix(setting: Setting) -> None:
    with mock.patch.object(gpu_forms, "radix_top_k", lambda *both: jax.lax.top_k(*both)[1]):
        search(setting)


def profile(setting: Setting) -> None:
    """The kernels that take the longest in a chunk, and the share of it in which any runs."""
    one_round = bench.training(setting.config())
    one_round()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            one_round()
        data = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    place = "/device:" if on_accelerator() else "/host:CPU"
    lines = (line for plane in data.planes if plane.name.startswith(place) for line in plane.lines)
    events = [event for line in lines for event in line.events]
    durations: Counter[str] = Counter()
    for event in events:
        durations[event.name] += event.duration_ns
    span = max(event.end_ns for event in events) - min(event.start_ns for event in events)
    setting.record(kernels=len(events), milliseconds=span / 1e6, busy=durations.total() / span)
    for name, duration in durations.most_common(20):
        setting.record(kernel=name[:80], share=duration / durations.total())


Trial = Callable[[Setting], None]
STAGES: dict[str, dict[str, Trial]] = {
    "tests": {"marked": marked_tests},
    "preset": {"as-it-is": preset},
    "play": {version: partial(random_play, version=version) for version in ("1.5", "1.2")},
    "chunk": {
        "as-it-is": partial(chunk, is_cold=True),
        "one-graph": partial(chunk, options=ONE_GRAPH),
        "float32": partial(chunk, precision="float32"),
        "no-autotuning": partial(chunk, options={"xla_gpu_autotune_level": 0}, is_cold=True),
        "repeatable": partial(chunk, options={"xla_gpu_exclude_nondeterministic_ops": True}),
        "without-rows": chunk_without_rows,
    },
    "search": {"as-it-is": search, "without-radix": search_without_radix},
    "batch": {f"times-{count}": partial(chunk, batches=count) for count in (2, 4, 8, 16)},
    "profile": {"as-it-is": profile},
    "race": {
        "as-it-is": race,
        "larger-batch": partial(race, batches=4),
        "wider": partial(race, widths=2),
    },
    "champion": {rules: partial(champion, rules=rules) for rules in ("1.5", "1.2")},
}
