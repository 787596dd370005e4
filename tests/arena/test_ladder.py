import json
import operator
import runpy

import numpy as np
import pytest
from helpers import ROOT, SAVED_RUN

import jaxlocm
from jaxlocm.arena.ladder import LADDERS, Ladder
from jaxlocm.arena.statistics import anchored_elo, expected_score
from jaxlocm.cli.matches import _text
from jaxlocm.config.conditions import file_digest
from jaxlocm.storage.locations import AGENTS

both_versions = pytest.mark.parametrize("version", ["1.5", "1.2"])
ANCHORS = np.array([0.0, 200, 400, 800])


def test_a_released_benchmark_is_never_edited():
    assert {path.stem: file_digest(path) for path in LADDERS.iterdir()} == {
        "locm-1.5-v1": "3e6c7bc73f3ea714",
        "locm-1.2-v1": "8925e2f8282019a2",
    }


@both_versions
def test_each_rungs_rating_expects_the_wins_that_were_measured(version):
    ladder = Ladder.of(version)
    anchors, games = (
        np.array([rung.elo for rung in ladder.rungs]),
        ladder.measured["games_per_pair"],
    )
    for rung in ladder.rungs:
        wins = ladder.measured["wins"][rung.name].replace("-", str(games // 2)).split()
        score = (np.array(wins, int).mean() + 0.5) / (games + 1)  # with a tournament's prior
        low, high = (expected_score(rung.elo + off, anchors).mean() for off in (-1, 1))
        assert low < score < high


@both_versions
@pytest.mark.gpu
@pytest.mark.slow
@pytest.mark.optimised
def test_the_deals_and_the_rungs_have_not_drifted(version):
    ladder = Ladder.of(version)
    now = runpy.run_path(str(ROOT / "scripts/agents/measure_ladder.py"))["fingerprints"](ladder)
    then = ladder.measured["fingerprints"]
    assert now.pop("deals") == then["deals"]
    for rung in ladder.rungs:
        changed = sum(map(operator.ne, now[rung.name].split(), then[rung.name].split()))
        # Another compiler rounds differently, which can turn a network's near tie.
        assert changed <= (rung.weights is not None), rung.name


@pytest.mark.parametrize("luck", [0.0, 1.0])
@pytest.mark.parametrize("truth", [-200, 300, 900])
def test_the_interval_covers_the_rating_however_much_the_deal_decides(luck, truth):
    generator = np.random.default_rng(0)
    draws = generator.random((300, len(ANCHORS), 100, 2))
    draws = np.where(generator.random((300, 1, 100, 1)) < luck, draws[:, :1, :, :1], draws)
    won = draws.reshape(300, len(ANCHORS), -1) < expected_score(truth, ANCHORS)[:, None]
    intervals = np.array([anchored_elo(each, ANCHORS).ci95 for each in won])
    assert ((intervals[:, 0] < truth) & (truth < intervals[:, 1])).mean() > 0.92
    assert np.ptp(intervals, axis=1).mean() < 200


def test_a_clean_sweep_is_bounded_on_one_side_only():
    elo, (low, high) = anchored_elo(np.ones((4, 100), bool), ANCHORS)
    assert (800 < low < elo < 2000, high) == (True, None)


@pytest.mark.slow
@pytest.mark.optimised
def test_rate_takes_several_players_and_the_checkpoints_of_a_run(cli, tmp_path):
    (kept := tmp_path / "checkpoints" / "all").mkdir(parents=True)
    (kept / "9").symlink_to(AGENTS / "champion-1.5")
    (kept / "10").symlink_to(AGENTS / "champion-1.5-v2")

    def rated(*arguments):
        output = cli("rate", *arguments, "--games", 8, "--json")[1]
        return list(map(json.loads, output.splitlines()))

    weak, strong = rated("random", "champion-1.5-v2")
    assert weak["elo"] < weak["ci95"][1] < strong["elo"]
    assert weak["elo"] < strong["ci95"][0] < strong["elo"]
    assert (strong["benchmark"], strong["games"]) == ("locm-1.5-v1", 56)
    assert jaxlocm.rate(jaxlocm.load_agent("champion-1.5-v2"), 8)["elo"] == strong["elo"]
    assert _text(strong).startswith(f"champion-1.5-v2 on locm-1.5-v1: Elo {strong['elo']:.0f}")
    table = cli("rate", tmp_path, "--over-training", "--games", 8)[1]
    early, late = (line for line in table.splitlines() if " Elo " in line)
    assert str(kept / "9") in early
    assert f"{strong['weights'][0]['training_games']:,}" in late
    assert f"Elo {strong['elo']:.0f}" in late


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["greedy", "--games", 7], "even"),
        (["greedy", "gredy"], "did you mean 'greedy'"),
        (["champion-1.5", "champion-1.2"], "was trained for LOCM 1.2"),
        (["greedy", "--decks", ROOT / "tests/fixtures/deck.csv"], "deals are frozen"),
        ([SAVED_RUN, "--over-training"], "--keep-checkpoints"),
    ],
)
def test_what_cannot_be_rated_is_refused(refused, arguments, words):
    assert words in refused("rate", *arguments)
