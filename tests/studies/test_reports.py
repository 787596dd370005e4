"""What a study says, and how it grows, with runs that are made up."""

import csv
import json
import re
import shutil

import pytest
from helpers import FIXTURES

import jaxlocm
from jaxlocm.runs.plots import COLUMN_INCHES
from jaxlocm.studies import folder as planning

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
        ("own", "greedy"),
        ("champion", "champion-1.5"),
    ]
    assert float(rows[1]["win_rate"]) == report["variants"]["b_2"]["win_rate"]
    assert (rows[0]["games_to_20%"], rows[0]["games_to_20%_high"]) == ("", "100.0")
    first, _ = csv.DictReader((tmp_path / "comparisons.csv").read_text().splitlines())
    assert float(first["ci95_low"]) == pair["ci95"][0]
    latex = (tmp_path / "report.tex").read_text()
    assert r"b\_2 & $61.0$" in latex
    assert r"$+11.0$ {\scriptsize$[+8.5, +13.5]$}" in latex
    assert not re.search(r"(?<!\\)[%_]", latex.partition("\n")[2])

    for name in ("curves", "curves-champion"):
        pdf = (tmp_path / f"{name}.pdf").read_bytes()
        assert f"/MediaBox [ 0 0 {72 * COLUMN_INCHES:g} ".encode() in pdf
        assert (b"/Type3" in pdf, b"/Subtype /Image" in pdf) == (False, False)
    assert cli("plot", tmp_path, "--axis", "games", "--out", tmp_path / "mine.svg")[0] == 0
    picture = (tmp_path / "mine.svg").read_text()
    assert ("b_2" in picture, "stroke-dasharray" in picture) == (True, True)
    assert "seconds of training" not in picture


@pytest.mark.usefixtures("undrawn")
class TestConditions:
    def test_variants_that_met_other_cards_are_not_compared(self, study, tmp_path, cheap):
        report = study({"a": {}, "b": {"generator": cheap}, "c": {"width": 30}})
        assert [(each["a"], each["b"]) for each in report["comparisons"]] == [("c", "a")]
        assert report["not_compared"][0] == {"a": "b", "b": "a", "differences": ["generator"]}
        assert "a's final" not in report["variants"]["b"]["games_to"]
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
        assert "deck.csv has changed" in cli("ablate", "--report", "--out", tmp_path)[2]
        assert study({"b": {}}, decks=deck)["not_compared"][0]["differences"] == ["opponent_decks"]

    def test_changed_code_is_named_in_the_report(self, study, tmp_path, monkeypatch):
        monkeypatch.setattr(planning, "inputs_of", lambda config: {"encoder": "v1"})
        assert not study()["cautions"]
        monkeypatch.setattr(planning, "inputs_of", lambda config: {"encoder": "v2"})
        with pytest.warns(UserWarning, match="the code of the encoder deep-sets has changed"):
            study()
        assert "The encoder of a has changed since it began: v1, then v2." in text_of(
            tmp_path / "report.md"
        )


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
            ({"seeds": [5], "clip": 0.3}, "of a run with another clip"),
            ({"games": 300}, "can only grow"),
            ({"games": 500, "seeds": [1, 2]}, "add 0 to --seeds"),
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
