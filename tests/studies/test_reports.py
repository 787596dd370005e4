"""What a study says, and how it grows, with runs that are made up."""

import csv
import json
import re
import runpy
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import FIXTURES, ROOT
from scipy import stats

import jaxlocm
from jaxlocm.runs.plots import COLUMN_INCHES
from jaxlocm.studies.report import estimate, first_reaching, holm, paired_difference

VARIANTS = {"a": {}, "b_2": {"learning_rate": 0.018, "width": 30}}
DECK = "name,type,cost,attack,defense,copies\nScout,creature,1,{},1,30\n"


@pytest.fixture
def study(tmp_path, trained):
    def ablate(variants=VARIANTS, seeds=(0, 1, 2), **more):
        return jaxlocm.ablate("default", tmp_path, variants, seeds, **{"games": 400} | more)

    return ablate


@pytest.fixture
def cheap(tmp_path):
    (path := tmp_path / "cheap.json").write_text('{"manaCurve": {"1": 2, "2": 1}}')
    return str(path)


def text_of(path):
    return " ".join(path.read_text().split())


def difference(a, b, games):
    conditions = SimpleNamespace(games=games)
    sides = ([SimpleNamespace(win_rate=x, conditions=conditions) for x in side] for side in (a, b))
    return paired_difference(*sides).values()


def test_the_statistics():
    assert holm([0.04, 0.01, 0.03, 0.9]) == pytest.approx([0.09, 0.04, 0.09, 0.9])
    assert estimate([0.5, 0.6, 0.7], 1000).ci95 == pytest.approx((0.3516, 0.8484), abs=1e-4)
    assert estimate([0.5], 1000).ci95 is None
    assert estimate([1, 1], 10).ci95 == pytest.approx((0.8389, 1), abs=1e-4)  # Wilson's, of 20
    assert estimate([0, 0], 10).ci95 == pytest.approx((0, 0.1611), abs=1e-4)
    mean, ci95, p = difference([0.2, 0.5, 0.8], [0.1, 0.3, 0.5], 4000)
    assert (mean, p) == pytest.approx((0.2, 2 * stats.t.sf(0.2 / (0.1 / 3**0.5), 2)))
    assert ci95 == pytest.approx((-0.0484, 0.4484), abs=1e-4)
    games, wins = np.array([10, 20, 30, 40]), np.array([0.3, 0.7, 0.4, 0.8])
    crossings = [first_reaching(games, wins, level) for level in (0.2, 0.5, 0.9)]
    assert crossings == [(10, (0, 10)), (15, (10, 20)), None]


def test_a_difference_is_no_surer_than_its_games():
    _, ci95, _ = difference([0.570, 0.5705, 0.5695], [0.5] * 3, 4000)
    assert ci95 == pytest.approx((0.0574, 0.0826), abs=1e-4)
    _, ci95, p = difference([0.75] * 3, [0.25] * 3, 128)
    assert (ci95, p < 1e-9) == (pytest.approx((0.4385, 0.5615), abs=1e-3), True)
    mean, ci95, p = difference([1, 1], [1, 1], 100)
    assert (mean, ci95[0] < 0 < ci95[1], p) == (0, True, 1)


def test_a_report_has_every_format_that_a_paper_needs(study, tmp_path, cli):
    report = study(levels=[0.2, 0.35, 0.9])
    (pair,) = report["comparisons"]
    assert (pair["difference"], *pair["ci95"]) == pytest.approx((0.11, 0.0852, 0.1348), abs=1e-4)
    assert report["champion"]["comparisons"][0]["difference"] == pytest.approx(0.055)

    markdown = text_of(tmp_path / "report.md")
    assert "| a | at most 100 | 150 | not reached |" in markdown
    assert "| b_2 | a | +11.0 (+8.5 to +13.5) |" in markdown
    assert "against champion-1.5, with own decks for both and the official cards" in markdown
    rows = list(csv.DictReader((tmp_path / "report.csv").read_text().splitlines()))
    assert [(row["test"], row["opponent"]) for row in rows[1:3]] == [
        ("champion", "champion-1.5"),
        ("own", "greedy"),
    ]
    assert float(rows[3]["win_rate"]) == report["variants"]["b_2"]["win_rate"]
    assert (rows[2]["games_to_20%"], rows[2]["games_to_20%_high"]) == ("", "100.0")
    _, own = csv.DictReader((tmp_path / "comparisons.csv").read_text().splitlines())
    assert float(own["ci95_low"]) == pair["ci95"][0]
    latex = (tmp_path / "report.tex").read_text()
    assert r"b\_2 & $61.0$" in latex
    assert r"$+11.0$ {\scriptsize$[+8.5, +13.5]$}" in latex
    assert not re.search(r"(?<!\\)[%_]", latex.partition("\n")[2])

    for name in ("curves-champion", "curves-own"):
        pdf = (tmp_path / f"{name}.pdf").read_bytes()
        assert f"/MediaBox [ 0 0 {72 * COLUMN_INCHES:g} ".encode() in pdf
        assert (b"/Type3" in pdf, b"/Subtype /Image" in pdf) == (False, False)
    assert (tmp_path / "curves.pdf").read_bytes() == (tmp_path / "curves-champion.pdf").read_bytes()
    assert cli("plot", tmp_path, "--axis", "games", "--out", tmp_path / "mine.svg")[0] == 0
    picture = (tmp_path / "mine.svg").read_text()
    assert ("b_2" in picture, "stroke-dasharray" in picture) == (True, True)
    assert ("seconds of training" in picture, "against champion-1.5" in picture) == (False, True)


def test_a_grid_is_one_figure_and_the_named_tests_are_another(
    study, tmp_path, trained, monkeypatch
):
    monkeypatch.setattr("jaxlocm.studies.report.save_comparison", lambda path, *_: path.touch())
    grid = {"width": [8, 16], "learning_rate": [0.01, 0.02], "games": [1, 2]}
    report = study(None, [0, 1], grid=grid)  # which gives the games, so they are not varied
    assert trained[::2] == [f"width-{w}_learning_rate-{r}-0" for w in (8, 16) for r in (0.01, 0.02)]
    last = report["variants"]["width-16_learning_rate-0.02"]
    assert (last["place"], last["win_rates"][1]) == (
        {"width": 16, "learning_rate": 0.02},
        pytest.approx(0.616),
    )
    assert "(grid-champion.png)" in text_of(tmp_path / "report.md")
    study({"a": {"width": 3}}, [0], tests={"frail": {"health": 9}})
    for name in ("grid-champion.png", "tests.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"grid": {"clip": []}}, "clip needs a list"),
        ({"grid": {"clip": [0.1, 0.1]}}, "a_clip-0.1: variants' names must differ"),
        ({"grid": {"width": [8]}}, "the variant b_2 sets width too"),
        ({"grid": {"seed": [1, 2]}}, "takes `seeds`"),
        ({"grid": {"clpi": [0.1]}}, "unknown config key 'clpi'"),
        ({"metrics": ["ello"]}, "unknown metric 'ello'; did you mean 'elo'"),
        ({"metrics": ["exploitability"], "attack_budget": 0}, "attack_budget must be from"),
        ({"metrics": ["elo@hot"]}, "take a temperature, as in elo@1"),
        ({"metrics": ["elo"], "tests": {"elo": {}}}, "has that name"),
    ],
)
def test_a_wrong_grid_or_metric_is_refused_before_any_run(study, tmp_path, more, words):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        study(**more)
    assert not list(tmp_path.iterdir())


@pytest.mark.usefixtures("undrawn")
class TestTables:
    @pytest.mark.parametrize(
        ("fields", "opponent"),
        [
            ({}, "champion-1.5,"),
            ({"champion": False}, "greedy,"),
            ({"opponent": "champion-1.5-v2"}, "champion-1.5-v2 "),
        ],
    )
    def test_the_opponent_that_tells_variants_apart_leads(self, study, tmp_path, fields, opponent):
        study(**fields)
        for name in ("report.md", "report.tex"):
            assert text_of(tmp_path / name).split("Played against ")[1].startswith(opponent)
        assert "| games to" not in text_of(tmp_path / "report.md")

    def test_unequal_budgets_show_in_every_table(self, study, tmp_path):
        study({"a": {}, "b": {"games": 900}})
        for name in ("report.md", "report.tex"):
            rows = re.findall(r"^(?:\| |    )b .*", (tmp_path / name).read_text(), re.MULTILINE)
            assert {"b (900 games)" in row for row in rows} == {True}
        for name in ("report.csv", "comparisons.csv"):
            assert "900 games" in (tmp_path / name).read_text()

    def test_names_stay_text(self, study, tmp_path, cheap, monkeypatch):
        monkeypatch.chdir(tmp_path)
        shutil.move(cheap, "=*cheap*.json")
        study({"_a--b_": {"generator": "=*cheap*.json"}})
        markdown = text_of(tmp_path / "report.md")
        assert (r"| \_a--b\_ |" in markdown, r"=\*cheap\*.json" in markdown) == (True, True)
        assert r"\_a-{}-b\_ &" in text_of(tmp_path / "report.tex")
        row, _ = csv.DictReader((tmp_path / "report.csv").read_text().splitlines())
        assert row["generator"] == "'=*cheap*.json"

    def test_mixed_versions_are_named(self, study, tmp_path):
        assert not study(seeds=[0])["cautions"]
        summary = json.loads((file := tmp_path / "summaries/a-0.json").read_text())
        file.write_text(json.dumps(summary | {"versions": {"jaxlocm": "0.1.0"}, "inputs": None}))
        inputs, versions = study(seeds=[0, 1])["cautions"]
        assert "seeds of a did not all record" in inputs
        assert "versions of jaxlocm: 0.1.0 for a-0;" in versions

    @pytest.mark.parametrize("name", sorted(path.name for path in ROOT.glob("docs/results/*")))
    def test_the_published_reports_follow_from_their_summaries(self, name, tmp_path):
        runpy.run_path(str(ROOT / "scripts/docs/rebuild_reports.py"))["rebuild"](name, tmp_path)
        published = ROOT / "docs/results" / name / "report.md"
        assert (tmp_path / "report.md").read_text() == published.read_text()


@pytest.mark.usefixtures("undrawn")
class TestConditions:
    def test_variants_that_met_other_cards_are_not_compared(self, study, tmp_path, cheap):
        report = study({"a": {}, "b": {"generator": cheap}, "c": {"width": 30}})
        assert [(each["a"], each["b"]) for each in report["comparisons"]] == [("c", "a")]
        assert report["not_compared"][0] == {"a": "b", "b": "a", "differences": ["generator"]}
        for name in ("report.md", "report.json", "report.csv", "report.tex"):
            assert "cheap.json" in (tmp_path / name).read_text()

    def test_a_named_test_is_the_same_for_all(self, study, cheap):
        variants = {"a": {}, "b": {"generator": cheap, "width": 30}}
        tests = {"usual": {}, "cheap": {"generator": cheap, "opponent": "random"}}
        usual, other = study(variants, tests=tests)["tests"].values()
        assert usual["variants"]["b"]["conditions"]["generator"] is None
        assert other["variants"]["a"]["played"].startswith("against random")
        assert (len(usual["comparisons"]), len(other["comparisons"])) == (1, 1)

    @pytest.mark.parametrize(
        ("tests", "words"),
        [
            ({"t": {"cards": "none.csv"}}, "variant a: test t: cannot read none.csv"),
            ({"t": {"decks": "learned"}}, "has not learned to build decks"),
            ({"t": {"width": 3}}, "tests.t.width"),
            ({"champion": {}}, "uses that name"),
            ({"t": {"lanes": 5}}, "test t: lanes"),
            ({"t": {"temperature": -1}}, "a temperature is 0, or"),
        ],
    )
    def test_a_wrong_test_is_refused_before_any_run(self, study, trained, tests, words):
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            study(tests=tests, decks="random")
        assert not trained

    def test_a_changed_file_is_refused_or_named(self, study, tmp_path, cli):
        (deck := tmp_path / "deck.csv").write_text(DECK.format(2))
        study({"a": {}}, decks=deck)
        deck.write_text(DECK.format(9))
        with pytest.raises(jaxlocm.JaxlocmError, match=r"deck\.csv has changed"):
            study({"a": {}}, decks=deck)
        assert "The decks of a changed" in cli("ablate", "--report", "--out", tmp_path)[1]
        assert study({"b": {}}, decks=deck)["not_compared"][0]["differences"] == ["opponent_decks"]


@pytest.mark.usefixtures("undrawn")
class TestGrowing:
    def test_more_seeds_and_variants_join_the_report(self, study, trained):
        study(seeds=[0, 1])
        study({"b_2": VARIANTS["b_2"]}, seeds=[2])
        report = study({"c": {"width": 10}}, seeds=[1, 2])
        assert trained == ["a-0", "a-1", "b_2-0", "b_2-1", "b_2-2", "c-1", "c-2"]
        seeds = {name: each["seeds"] for name, each in report["variants"].items()}
        assert list(seeds.items()) == [("a", [0, 1]), ("b_2", [0, 1, 2]), ("c", [1, 2])]
        pairs = [(each["a"], each["b"], each["seeds"]) for each in report["comparisons"]]
        assert pairs == [("b_2", "a", [0, 1]), ("c", "b_2", [1, 2])]

    @pytest.mark.parametrize(
        ("change", "words"),
        [
            ({"seeds": [5], "clip": 0.3}, "clip"),
            ({"variants": {"b_2": {"width": 30}}}, "learning_rate"),
            ({"games": 300}, "can only grow"),
            ({"games": 500}, "are gone"),
            ({"devices": 2}, "was begun with --devices 1"),
            ({"variants": {"A": {}}}, "has a variant a"),
        ],
    )
    def test_what_would_mix_unlike_runs_is_refused(self, study, tmp_path, change, words):
        study()
        before = {path: path.read_bytes() for path in tmp_path.rglob("*.json")}
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            study(**change)
        assert {path: path.read_bytes() for path in tmp_path.rglob("*.json")} == before

    def test_a_report_can_be_made_of_what_has_finished(self, study, tmp_path, cli, trained):
        study()
        (tmp_path / "summaries/b_2-1.json").unlink()
        output = cli("ablate", "--report", "--out", tmp_path, "--levels", "35%", "--json")[1]
        report = json.loads(output)
        assert (report["unfinished"], len(trained)) == (["b_2-1"], 6)
        assert report["comparisons"][0]["seeds"] == [0, 2]
        assert report["variants"]["a"]["games_to"]["35%"] == pytest.approx(150)
        assert "have not finished, and are left out: b_2-1" in text_of(tmp_path / "report.md")

    def test_a_study_of_format_1_opens(self, tmp_path, cli):
        shutil.copytree(FIXTURES / "study-format-1", tmp_path, dirs_exist_ok=True)
        report = json.loads(cli("ablate", "--report", "--out", tmp_path, "--json")[1])
        assert (list(report["variants"]), report["unfinished"]) == (["slow", "fast"], [])
        assert report["tests"]["greedy"]["variants"]["fast"]["seeds"] == [0]

    def test_a_study_of_format_5_opens(self, tmp_path, cli):
        shutil.copytree(FIXTURES / "study-format-5", tmp_path, dirs_exist_ok=True)
        report = json.loads(cli("ablate", "--report", "--out", tmp_path, "--json")[1])
        assert report["unfinished"] == ["ppo-2", "magnet-2"]
        assert report["champion"]["comparisons"][0]["seeds"] == [0, 1]

    def test_a_study_with_metrics_a_grid_and_sizes_opens(self, tmp_path, cli):
        shutil.copytree(FIXTURES / "study-format-5-2", tmp_path, dirs_exist_ok=True)
        report = json.loads(cli("ablate", "--report", "--out", tmp_path, "--json")[1])
        assert (report["unfinished"], report["variants"]["mlp_width-4"]["place"]["width"]) == (
            [],
            4,
        )
        assert list(report["tests"]["wide"]["cannot"]) == ["mlp_width-4"]
        assert len(report["metrics"]["elo"]["comparisons"]) == 1

    def test_a_study_keeps_the_defaults_that_it_began_with(self, tmp_path, trained):
        shutil.copytree(FIXTURES / "next-steps-format-1", tmp_path, dirs_exist_ok=True)
        (tmp_path / "summaries/joint-head-1.json").unlink()
        jaxlocm.ablate("ablate-next-steps", tmp_path, num_envs=512)
        config = json.loads((tmp_path / "summaries/joint-head-1.json").read_text())["config"]
        assert (trained, config["optimizer"]) == (["joint-head-1"], "adam")

    def test_a_variant_that_joins_an_extended_study_gets_its_batch(self, study, tmp_path):
        study({"a": {}}, [0], games=100_000)
        for name in ("study.json", "summaries/a-0.json"):
            text = (tmp_path / name).read_text()
            (tmp_path / name).write_text(re.sub(r'"num_envs": ?\d+', '"num_envs": 32', text))
        study(seeds=[0], games=100_000)
        assert (
            json.loads((tmp_path / "summaries/b_2-0.json").read_text())["config"]["num_envs"] == 32
        )
