import json

import jax
import numpy as np
import pytest
from helpers import TINY

from jaxlocm.env.environment import Env
from jaxlocm.runs import bench as environment
from jaxlocm.runs.bench import benchmark


@pytest.mark.slow
def test_the_report_has_every_figure_with_its_spread():
    report = json.loads(json.dumps(benchmark(num_envs=16, preset=str(TINY), samples=3, seconds=0)))
    headlines = [
        *report["env_steps_per_second"].values(),
        report["greedy_games_per_second"],
        report["train_steps_per_second"],
    ]
    assert list(report["env_steps_per_second"]) == ["1.5", "1.2"]
    for headline, speed in zip(headlines, report["measurements"].values(), strict=False):
        assert 0 < speed["low"] <= headline == speed["median"] <= speed["high"]
        assert speed["compile_seconds"] > 0
    assert report["hardware"]["devices"] == ["cpu", "cpu"]
    assert report["versions"]["jax"] == jax.__version__


def test_random_play_consumes_every_number_of_the_observation(monkeypatch):
    real = Env.observe_flat
    monkeypatch.setattr(
        Env, "observe_flat", lambda env, state: real(env, state).at[-1].multiply(np.inf)
    )
    with pytest.raises(FloatingPointError):
        environment.random_play("1.2", 16)()
