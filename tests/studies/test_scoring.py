"""A study's named tests, specialists and metrics, with real runs of a learner that only counts."""

import csv
import json
import math

import counting
import jax
import pytest
from counting import COUNTING
from scipy import stats

import jaxlocm
from jaxlocm.runs import run as run_module
from jaxlocm.runs.run import TEST, VALIDATION, Evaluation
from jaxlocm.studies import metrics, scoring
from jaxlocm.studies.plans import SPECIALISTS_SEED
from jaxlocm.studies.plans import Test as Named

TWO = {"a": {}, "b": {"learning_rate": 0.002}}


@pytest.fixture
def ablate(tmp_path, counted):
    def run(variants=TWO, seeds=(0, 1), games=40, **more):
        return jaxlocm.ablate(COUNTING, tmp_path, variants, seeds, games=games, **more)

    return run


def weight_of(agent):
    return jax.tree.leaves(agent.params)[0].mean()


def test_a_test_has_its_own_game_and_a_run_validates_in_its_own(monkeypatch):
    monkeypatch.setattr(run_module, "play_match", lambda rules, *_: rules)
    config = jaxlocm.load_config(COUNTING, lanes=3, pools=8)
    player = jaxlocm.load_player("random")
    for champion in (False, True):
        own = Evaluation.of(config.model_copy(update={"champion": True}), champion)
        for rules in (own.play(player, stream) for stream in (VALIDATION, TEST)):
            assert (rules.sizes.unofficial, rules.pools) == ({"lanes": 3}, None)
    official = scoring._evaluation(Named(), config, None).play(player, TEST)
    assert (official.sizes.unofficial, official.pools) == ({}, None)
    other = scoring._evaluation(Named(health=9, pools=4), config, None).play(player, TEST)
    assert (other.sizes.unofficial, other.pools) == ({"health": 9}, 4)


def test_a_variant_that_cannot_play_a_game_stops_nothing(ablate, tmp_path):
    tests = {"wide": {"lanes": 3}, "official": {}, "none": {"lanes": 4}}
    report = ablate({"a": {}, "b": {"lanes": 3}}, [0], tests=tests)
    wide, official, none = report["tests"].values()
    assert (list(wide["variants"]), list(wide["cannot"])) == (["b"], ["a"])
    assert (list(official["variants"]), list(none["cannot"])) == (["a"], ["a", "b"])
    assert (report["unfinished"], report["not_compared"][0]["differences"]) == ([], ["lanes"])
    for name in ("report.md", "report.tex"):
        text = (tmp_path / name).read_text()
        assert (
            "for a: this network cannot play lanes = 3" in text,
            "LOCM 1.5 (lanes = 3)" in text,
        ) == (True, True)
    rows = list(csv.DictReader((tmp_path / "report.csv").read_text().splitlines()))
    assert [row["sizes"] for row in rows[:3]] == ["", "lanes=3", "lanes=3"]
    assert rows[3]["cannot"] == wide["cannot"]["a"]
    assert (
        "lanes"
        in json.loads((tmp_path / "runs/b-0/run.json").read_text())["tested"]["conditions"]["sizes"]
    )


def test_a_test_samples_moves_if_asked_and_is_played_once(ablate, tmp_path, monkeypatch):
    def play(evaluation, player, stream):
        played.append(float(jax.tree.leaves(player.act)[-1].ravel()[0]))
        return counting.made_up_match(evaluation, player, stream)

    ablate({"a": {}}, [0], tests={"cold": {}})
    played = []
    monkeypatch.setattr(Evaluation, "play", play)
    cold, warm = ablate({"a": {}}, [0], tests={"cold": {}, "warm": {"temperature": 0.5}})[
        "tests"
    ].values()
    assert played == [0.5]
    assert cold["variants"]["a"]["played"].endswith("scoring the likeliest move")
    assert warm["variants"]["a"]["played"].endswith("sampled at temperature 0.5")
    assert "sampled at temperature 0.5" in (tmp_path / "report.tex").read_text()


def test_a_specialist_is_trained_once_for_each_game(ablate, tmp_path, monkeypatch):
    def play(evaluation, player, stream):
        if evaluation.conditions.opponent == "specialist":
            met.append(
                (evaluation.opponent.sizes.health, len(jax.tree.leaves(evaluation.opponent)))
            )
        return counting.made_up_match(evaluation, player, stream)

    met = []
    monkeypatch.setattr(Evaluation, "play", play)
    frail = {"opponent": "specialist", "health": 9}
    tests = {"frail": frail, "few": frail | {"pools": 2}}
    first = ablate({"a": {"pools": 4}}, [0], tests=tests)
    (run,) = tmp_path.glob("specialists/runs/*")
    config = jaxlocm.load_agent(run).config
    assert (config.seed, config.health, config.pools, config.games) == (
        SPECIALISTS_SEED,
        9,
        None,
        40,
    )
    assert [(health, weights > 0) for health, weights in met] == [(9, True)] * 2

    report = ablate({"b": TWO["b"]}, [0], tests=tests)
    a, b = report["tests"]["frail"]["variants"].values()
    assert (
        a["conditions"] == b["conditions"] == first["tests"]["frail"]["variants"]["a"]["conditions"]
    )
    assert list(tmp_path.glob("specialists/runs/*")) == [run]
    extended = ablate({"a": {"pools": 4}}, [0], tests=tests, games=80)
    assert extended["tests"]["frail"]["not_compared"][0]["differences"] == ["opponent"]


def test_a_metric_joins_a_finished_study_and_is_drawn(ablate, tmp_path, cli, monkeypatch):
    kept = {"keep_checkpoints": True, "games": 16}
    before = ablate(**kept)
    jaxlocm.register_metric("games", weight_of)
    report = ablate(metrics=["games"], **kept)
    assert report["variants"] == before["variants"]
    a, b = (each["values"] for each in report["metrics"]["games"]["variants"].values())
    assert a[1] == pytest.approx(weight_of(jaxlocm.load_agent(tmp_path / "runs/a-1")))
    (pair,) = report["metrics"]["games"]["comparisons"]
    assert pair["p"] == pytest.approx(stats.ttest_rel(b, a).pvalue)
    early, last = report["metrics"]["games"]["variants"]["a"]["curves"][0]
    assert (early[0], last[0], early[2] < last[2] == a[0]) == (8, 16, True)
    row, _ = csv.DictReader((tmp_path / "report.csv").read_text().splitlines())
    assert (float(row["games"]), float(row["metric_games"])) == (16, pytest.approx(sum(a) / 2))
    assert "(curves-games.png)" in (tmp_path / "report.md").read_text()
    assert cli("plot", tmp_path, "--metric", "games", "--out", tmp_path / "mine.svg")[0] == 0
    assert "the function games" in (tmp_path / "mine.svg").read_text()

    jaxlocm.register_metric("games", lambda agent: 7)
    output = cli("ablate", "--report", "--out", tmp_path)[1]
    assert "The metric games changed after it was measured" in output
    report = ablate({"a": {}}, metrics=["games"], **kept)
    assert [each["mean"] for each in report["metrics"]["games"]["variants"].values()] == [7]
    assert "no result for games: b-0, b-1" in report["cautions"][0]

    assert "in different ways" in cli("plot", tmp_path, "--metric", "games")[2]


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda agent: 1 / 0, "the metric bad raised ZeroDivisionError"),
        (lambda agent: math.nan, "the metric bad gave nan"),
    ],
)
def test_a_metric_that_fails_costs_nothing_else(ablate, tmp_path, refused, function, words):
    jaxlocm.register_metric("bad", function)
    jaxlocm.register_metric("good", weight_of)
    with pytest.raises(jaxlocm.JaxlocmError, match=f"a-0: .*{words}"):
        ablate({"a": {}}, [0], metrics=["bad", "good"])
    report = json.loads((tmp_path / "report.json").read_text())
    assert (list(report["metrics"]), list(report["variants"])) == (["good"], ["a"])
    assert "needs runs that trained with keep" in refused("plot", tmp_path, "--metric", "good")
    jaxlocm.register_metric("bad", weight_of)
    assert not ablate({"a": {}}, [0], metrics=["bad", "good"])["unfinished"]


def made_up_attack(agent, *, out, budget, temperature, seed):
    return {"win_rate": budget + temperature / 10, "ci95": (0.5, 0.7)}


def test_our_metrics_are_no_surer_than_their_games(ablate, monkeypatch):
    monkeypatch.setattr(metrics, "exploit", made_up_attack)
    monkeypatch.setattr(metrics, "rate", lambda player: {"elo": 900, "ci95": [880, None]})
    variants = {"a": {}, "b": {"health": 9}}
    report = ablate(variants, metrics=["elo", "exploitability@1"], attack_budget=0.5)
    elo, attacked = report["metrics"].values()
    assert elo["variants"]["a"]["ci95"] == pytest.approx((900 - 20 / 2**0.5, 900 + 20 / 2**0.5))
    assert "official game" in elo["cannot"]["b"]
    assert attacked["variants"]["b"]["values"] == [0.6, 0.6]
    assert attacked["not_compared"][0]["differences"] == ["health"]
