"""`train --init`."""

import shutil

import chex
import pytest
from counting import COUNTING, without_matches
from helpers import SAVED_RUN, TINY

import jaxlocm
from jaxlocm.config.conditions import file_digest
from jaxlocm.storage.checkpoints import open_checkpoint
from jaxlocm.storage.locations import find_checkpoint

DECK = TINY.with_name("deck.csv")


def test_a_run_keeps_its_sizes_and_hands_them_on(cli, refused, tmp_path, monkeypatch):
    without_matches(monkeypatch)
    monkeypatch.setattr("jaxlocm.runs.plots.save_learning_curve", lambda *_: None)
    train, first = ("train", COUNTING, "--games", 16), tmp_path / "first"
    assert "in LOCM 1.5 (lanes = 3)." in cli(*train, "--lanes", 3, "--out", first)[1]
    assert "(lanes = 3)" in cli("train", "--resume", "--games", 24, "--out", first)[1]
    assert "cannot resume with lanes = 2" in refused(
        *train, "--resume", "--lanes", 2, "--out", first
    )
    tune = *train, "--init", first, "--out", tmp_path / "second"
    assert "cannot play lanes = 2" in refused(*tune, "--lanes", 2)
    assert "(lanes = 3, health = 9)" in cli(*tune, "--health", 9)[1]


@pytest.mark.slow
def test_an_agent_is_fine_tuned_on_one_deck_and_then_does_without_its_teacher(
    cli, tmp_path, monkeypatch
):
    without_matches(monkeypatch)
    teacher, deck = shutil.copytree(SAVED_RUN, tmp_path / "teacher"), shutil.copy(DECK, tmp_path)
    (source := tmp_path / "tiny.toml").write_text(TINY.read_text().replace("width = 8\n", ""))
    fields = "--init", teacher, "--decks", deck, "--learning-rate", 1e-5
    assert cli("train", source, *fields, "--out", tmp_path / "run")[0] == 0
    before, after = (jaxlocm.load_agent(each).params for each in (teacher, tmp_path / "run"))
    del before["deck_head"]
    chex.assert_trees_all_close(after, before, atol=2e-3)
    assert (after["value_head"]["kernel"] != before["value_head"]["kernel"]).any()

    shutil.rmtree(teacher)
    assert cli("train", "--resume", "--out", tmp_path / "run", "--games", 700)[0] == 0
    assert open_checkpoint(find_checkpoint(tmp_path / "run")).inputs["decks"] == file_digest(deck)


@pytest.mark.parametrize(("rules", "head"), [("1.5", "whole"), ("1.2", "values")])
def test_a_head_of_whole_decks_is_handed_on_but_a_draft_gets_a_new_one(rules, head):
    config = jaxlocm.load_config(init=SAVED_RUN.with_name("run-format-6"), rules=rules)
    usual = jaxlocm.load_config(rules=rules)
    assert (config.deck_head, config.deck_entropy_weight) == (head, usual.deck_entropy_weight)
    kept = jaxlocm.make_learner(config).inherited_params
    assert kept
    assert ("deck_head" in kept) == (head == "whole")
