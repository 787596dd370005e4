"""`tune`, with real runs of a learner that only counts."""

import copy
import json
import shutil

import pytest
from counting import COUNTING
from helpers import FIXTURES

import jaxlocm
from jaxlocm.studies import tuning
from jaxlocm.studies.plans import load_search

RATES = "learning_rate = { low = 1e-4, high = 1e-2, log = true }"


@pytest.fixture
def source(tmp_path, counted):
    def with_space(space=RATES):
        (path := tmp_path / "mine.toml").write_text(f"base = '{COUNTING}'\n[tune.space]\n{space}\n")
        return path

    return with_space


def trials_in(out):
    return json.loads((out / "trials.json").read_text())["trials"]


def test_a_search_that_is_stopped_goes_on_as_if_it_were_not(
    cli, refused, source, tmp_path, monkeypatch
):
    def trials(out, count):
        assert cli("tune", source(), "--trials", count, "--out", tmp_path / out)[0] == 0
        return trials_in(tmp_path / out)

    monkeypatch.setattr(tuning, "RANDOM_TRIALS", 2)
    assert len(trials("stopped", 1)) == 1
    (tmp_path / "stopped/trials.json").unlink()  # as if it had been stopped in that trial
    (tmp_path / "stopped/best.toml").unlink()
    assert len(trials("stopped", 2)) == 2
    done = trials("whole", 3)
    assert trials("stopped", 3) == done
    assert len({trial["fields"]["learning_rate"] for trial in done}) == 3
    for change in (["--width", 12], ["--games", 9999]):
        assert "of another search" in refused(
            "tune", source(), *change, "--out", tmp_path / "whole"
        )


def test_no_trial_is_trained_twice(cli, source, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "RANDOM_TRIALS", 1)
    space = "critic = ['plain', 'informed', 'plain']\noutcome_features = [true, false]"  # unread
    output = cli("tune", source(space), "--trials", 9, "--out", tmp_path)[1]
    assert len({tuple(trial["fields"].values()) for trial in trials_in(tmp_path)}) == 4
    assert (len(trials_in(tmp_path)), len(list(tmp_path.glob("runs/*")))) == (4, 2)
    assert "no other trials" in output


@pytest.mark.parametrize(
    ("entry", "kind"),
    [
        ("gae_lambda = { low = 0, high = 1 }", float),
        ("value_weight = { low = 1, high = 4 }", float),
        ("refresh_games = { low = 1e3, high = 1e4 }", int),
        ("options.share = { low = 0, high = 1 }", float),
        ("options.real = { low = 1, high = 4 }", float),
        ("options.heads = { low = 1, high = 4 }", int),
    ],
)
def test_a_range_has_the_numbers_of_its_setting(tmp_path, entry, kind):
    (path := tmp_path / "mine.toml").write_text(f"options.real = 2.0\n[tune.space]\n{entry}")
    (dimension,) = load_search(path).space.values()
    assert (type(dimension.low), type(dimension.high)) == (kind, kind)


@pytest.mark.parametrize(
    ("space", "words"),
    [
        ("depth = { low = 1, high = 2.5 }", "a whole number"),
        ("encoder = { low = 1, high = 2 }", "every trial failed"),
        ("decks = ['random', 'inspirai']", "how a trial is scored"),
        ("lanes = [1, 2]", "how a trial is scored"),
        (f"{RATES}\noptions.strenght = [1, 2]", "reads no options.strenght"),
    ],
)
def test_a_space_that_would_mislead_is_refused(refused, source, tmp_path, space, words):
    assert words in refused("tune", source(space), "--out", tmp_path)
    assert not (tmp_path / "runs").exists()


def test_a_misspelt_option_outside_the_space_is_refused_too(refused, source, tmp_path):
    command = "tune", source(), "--options", "strenght=4", "--out", tmp_path
    assert "reads no options.strenght" in refused(*command)


def test_a_search_writes_over_no_file_of_the_users(refused, source, tmp_path):
    (tmp_path / "best.toml").write_text("mine")
    assert "best.toml is not this study's" in refused("tune", source(), "--out", tmp_path)


@pytest.mark.parametrize(("champion", "opponent"), [("true", "champion-1.5"), ("false", "greedy")])
def test_a_search_names_the_opponent_of_its_scores(cli, source, tmp_path, champion, opponent):
    fields = "--champion", champion, "--opponent", "greedy", "--validation-games", 32
    output = cli("tune", source(), *fields, "--trials", 1, "--out", tmp_path)[1]
    (trial,) = trials_in(tmp_path)
    assert f"Win rates are against {opponent}, " in output
    assert (trial["conditions"]["opponent"], trial["conditions"]["games"]) == (opponent, 32)


def test_a_search_spends_no_trial_on_a_file_and_sees_it_change(cli, refused, source, tmp_path):
    deck, out = tmp_path / "deck.csv", tmp_path / "out"
    command = "tune", source(), "--decks", deck, "--out", out, "--trials"
    assert "deck.csv" in refused(*command, 2)
    deck.write_text("name,type,cost\nScout,dragon,1\n")
    assert "deck.csv" in refused(*command, 2)
    assert not (out / "trials.json").exists()
    deck.write_text("name,type,cost,attack,defense,copies\nScout,creature,1,2,1,30\n")
    assert (cli(*command, 1)[0], len(trials_in(out))) == (0, 1)
    deck.write_text("name,type,cost,attack,defense,copies\nScout,creature,1,9,9,30\n")
    assert "deck.csv has changed" in refused(*command, 2)


def test_a_trial_that_could_not_run_is_tried_again(cli, source, tmp_path):
    command = "tune", source(), "--trials", 2, "--out", tmp_path
    cli(*command)
    study = json.loads((file := tmp_path / "trials.json").read_text())
    whole = copy.deepcopy(study)
    study["trials"][0] |= {"win_rate": 0, "failure": "cannot read deck.csv"}
    file.write_text(json.dumps(study))
    cli(*command)
    assert json.loads(file.read_text()) == whole


def test_a_search_of_format_1_goes_on_under_the_command_that_began_it(tmp_path):
    shutil.copy(FIXTURES / "trials-format-1.json", tmp_path / "trials.json")
    fields = {"decks": "inspirai", "games": 15000, "seed": 1000, "validation_games": 2000}
    fields |= {"chunks_per_checkpoint": 1000, "test_games": 2}
    assert len(tuning.tune(load_search(**fields), tmp_path, print).trials) == 8
    assert jaxlocm.load_config(tmp_path / "best.toml").optimizer == "adam"
    assert not (tmp_path / "runs").exists()


def test_a_search_of_format_5_goes_on(cli, source, tmp_path):
    shutil.copy(FIXTURES / "trials-format-5.json", tmp_path / "trials.json")
    stored = json.loads((tmp_path / "trials.json").read_text())["trials"]
    output = cli("tune", source(), "--algorithm", "ppo", "--trials", 1, "--out", tmp_path)[1]
    assert "fresh test games" in output
    assert (trials_in(tmp_path), (tmp_path / "runs").exists()) == (stored, False)


def test_the_papers_space_loads():
    assert "learning_rate" in load_search("paper-1.5").space
