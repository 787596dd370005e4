import counting
import pytest

from jaxlocm.config.conditions import Conditions
from jaxlocm.studies import ablation
from jaxlocm.studies.folder import Curve, Result, Summary


def made_up_summary(variant, run):
    """It wins by its learning rate, and by its seed times its width."""
    config = variant.config_for(run)
    rate = 0.4 + 10 * config.learning_rate + run.seed * config.width / 1000
    played = {"own": Conditions.of(config, variant.inputs), **variant.tests}
    if config.champion:
        played["champion"] = Conditions.of(config, variant.inputs, champion=True)
    curve = Curve(games=[100, 200, 400], seconds=[1, 2, 4], win_rate=[0.3, 0.4, rate])
    curve.champion_win_rate = [0.1, 0.2, 0.3] if config.champion else None
    return Summary(
        config=config,
        machine="1 x abacus",
        parameters=10,
        steps=1000,
        win_rate=rate,
        ci95=(0, 1),
        statistics=dict.fromkeys(("rounds", "actions", "summon", "use", "attack", "pass"), 0.25),
        metrics={},
        curve=curve,
        inputs=variant.inputs,
        tests={
            name: Result(conditions=each, win_rate=rate / (1 + (name != "own")), ci95=(0, 1))
            for name, each in played.items()
        },
    )


@pytest.fixture
def trained(monkeypatch):
    """The runs that a study has made, each of which only writes a summary."""

    def run_batch(folder, study, batch, *_):
        for run in batch:
            runs.append(str(run))
            folder.write_summary(run, made_up_summary(study.variants[run.variant], run))

    runs = []
    monkeypatch.setattr(ablation, "run_batch", run_batch)
    return runs


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes a second for each report."""
    of_reports = (f"studies.report.save_{each}" for each in ("comparison", "grid", "test_map"))
    for user in (*of_reports, "runs.plots.save_learning_curve"):
        monkeypatch.setattr(f"jaxlocm.{user}", lambda path, *_: path.touch())


@pytest.fixture
def counted(monkeypatch, undrawn):
    """Real runs of the algorithm "counting", with made-up matches."""
    counting.without_matches(monkeypatch)
