import json
import time

import jax
import numpy as np
import pytest
from helpers import TINY

import jaxlocm
from jaxlocm import bench
from jaxlocm.env.environment import Env

QUICKLY = "--num-envs", 16, "--preset", TINY, "--samples", 3, "--seconds", 0


@pytest.fixture(autouse=True)
def keeping_the_cache(monkeypatch):
    """The command turns it off for its process, which here is that of all later tests."""
    monkeypatch.setattr("jaxlocm.system.devices.use_compilation_cache", lambda is_on: None)


@pytest.mark.slow
def test_the_report_has_every_figure_with_its_spread(cli, monkeypatch):
    monkeypatch.setattr(bench.arena, "FEW_GAMES", 0)
    monkeypatch.setattr(bench.arena, "CPU_BATCHES", (8,))
    monkeypatch.setattr(bench, "PRODUCTS_PER_ROUND", 1)
    code, output, shown = cli("bench", *QUICKLY, "--json")
    report = json.loads(output)
    headlines = [
        *report["env_steps_per_second"].values(),
        report["greedy_games_per_second"],
        report["train_steps_per_second"],
        report["matmul_gflops"],
    ]
    assert (code, list(report["env_steps_per_second"])) == (0, ["1.5", "1.2"])
    for headline, speed in zip(headlines, report["measurements"].values(), strict=False):
        assert 0 < speed["low"] <= headline == speed["median"] <= speed["high"]
        assert speed["compile_seconds"] > 0
    assert all(name in shown for name in report["measurements"])
    assert report["hardware"]["devices"] == ["cpu", "cpu"]
    assert report["versions"]["jax"] == jax.__version__


def test_each_figure_is_shown_at_once_and_the_limit_ends_the_command(cli, capsys, monkeypatch):
    clock, seen = [0.0], []

    def one_round():
        clock[0] += 10
        return 50

    def second():
        seen.append(capsys.readouterr().out)
        return one_round

    rows = {"first": lambda: one_round, "second": second, "third": pytest.fail}
    monkeypatch.setattr(bench, "workloads", lambda *_: rows)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    code, rest, _ = cli("bench", *QUICKLY, "--limit", 1, "--minutes", 5)
    assert "first" in seen[0]
    assert "5 (5 to 5)" in seen[0]
    assert (code, clock, rest.count("not measured; see --limit")) == (0, [60], 2)


def test_a_run_that_is_level_at_once_is_timed_at_its_first_update():
    config = jaxlocm.load_config(TINY)
    always_level = type("Match", (), {"result": type("Result", (), {"win_rate": 0.5})})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(bench.Evaluation, "play", lambda *_: always_level)
        level = bench.time_to_level(config, most_seconds=60)
    trainer = jaxlocm.Trainer(config)
    after_one_update, _ = trainer.train_chunk(trainer.init(), 1)
    assert (level.is_reached, level.games) == (True, after_one_update.games)


def test_random_play_consumes_every_number_of_the_observation(monkeypatch):
    real = Env.observe_flat
    monkeypatch.setattr(
        Env, "observe_flat", lambda env, state: real(env, state).at[-1].multiply(np.inf)
    )
    with pytest.raises(FloatingPointError):
        bench.random_play("1.2", 16)()
