"""Runs that earlier releases stored."""

import shutil

import chex
import jax
import optax
import pytest
from counting import without_matches
from helpers import FIXTURES, SAVED_RUN, json_lines

import jaxlocm
from jaxlocm.runs.folder import RunFolder
from jaxlocm.storage.checkpoints import open_checkpoint, read_arrays, restore
from jaxlocm.storage.formats import CONFIG_FORMAT, NOT_RECORDED, upgrade_run
from jaxlocm.storage.locations import find_checkpoint

STOPPED = sorted(path.parent for path in FIXTURES.glob("stopped-format-*/*/config.toml"))
# These follow from the rest, but for the last: a sum over an unknown number of games.
NOT_NEEDED = "states.", "own.rival_is_learner", "episodes.decks.draw_order", "episodes.decks.credit"


def latest(run):
    return open_checkpoint(find_checkpoint(run))


def test_every_format_has_a_stored_run():
    versions = range(1, CONFIG_FORMAT + 1)
    assert [latest(FIXTURES / f"run-format-{each}").stored_as for each in versions] == [*versions]


@pytest.mark.parametrize(
    "run",
    [*sorted(FIXTURES.glob("run-format-*")), *STOPPED],
    ids=lambda run: str(run.relative_to(FIXTURES)),
)
def test_every_stored_array_has_its_place(run):
    config, stored = latest(run).config, read_arrays(latest(run))
    assert RunFolder(run).config() == config
    state = restore(latest(run), jaxlocm.Trainer(config).state_shapes)
    placed = {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }
    needed = [name for name in stored if not name.startswith(NOT_NEEDED)]
    chex.assert_trees_all_equal(
        [placed[name] for name in needed], [stored[name] for name in needed]
    )
    tables = state.tables
    assert tables.battles.position.turn.any()
    chex.assert_trees_all_equal(tables.decks.cards, tables.battles.decks)
    assert tables.decks.roles.max() == len(tables.memories) - 1  # each role has its opponent


def test_an_agent_of_format_2_opens():
    agent = jaxlocm.load_agent(FIXTURES / "agent-format-2")
    chex.assert_trees_all_equal(agent, jaxlocm.load_agent(SAVED_RUN))


def test_an_old_runs_name_is_its_last_checkpoint_and_the_others_still_open(tmp_path):
    run = shutil.copytree(FIXTURES / "run-format-4", tmp_path / "run")
    assert find_checkpoint(run) == run / "checkpoints/latest/14"
    shutil.rmtree(run / "checkpoints/latest")
    with pytest.raises(jaxlocm.JaxlocmError, match=r"name another, as .*best.14"):
        find_checkpoint(run)
    assert jaxlocm.load_agent(run / "checkpoints/best").config == RunFolder(run).config()


def test_an_old_run_keeps_the_checkpoint_that_its_opponents_name_stood_for(tmp_path):
    rival = shutil.copytree(FIXTURES / "run-format-4", tmp_path / "rival")
    run = shutil.copytree(FIXTURES / "run-format-4", tmp_path / "run")
    with (run / "config.toml").open("a") as file:
        file.write(f'fixed_opponent = "{rival}+search"\n')
    assert RunFolder(run).config().fixed_opponent == f"{rival}+search"
    (rival / "checkpoints/latest/14").rename(rival / "checkpoints/latest/20")
    assert RunFolder(run).config().fixed_opponent == f"{rival}/checkpoints/best/14+search"


def test_old_digests_of_code_are_never_compared():
    old = {"format": 1, "has_saved": True, "inputs": {"encoder": "a, then b", "init": "c, then d"}}
    summary = upgrade_run(old, 1)
    assert summary["inputs"] == {"encoder": NOT_RECORDED, "learner": NOT_RECORDED, "init": "d"}
    assert summary["saved_at"] == 1


@pytest.mark.slow
def test_a_finished_run_of_format_1_is_extended_and_still_wins(cli, tmp_path):
    run = shutil.copytree(SAVED_RUN, tmp_path / "run")
    assert jaxlocm.evaluate(run, "greedy", 400).win_rate > 0.5
    games = latest(run).progress.games + 100
    assert cli("train", "--resume", "--out", run, "--games", games)[0] == 0
    last = json_lines(run / "metrics.jsonl")[-1]
    assert latest(run).progress.games == last["games"] >= games
    assert last["win_rate"] > 0.9


@pytest.mark.slow
def test_a_run_of_format_4_is_tested_anew_on_its_last_weights(tmp_path, monkeypatch):
    without_matches(monkeypatch)
    run = shutil.copytree(FIXTURES / "run-format-4", tmp_path / "run")
    before = (run / "config.toml").read_text()
    jaxlocm.run_training(jaxlocm.load_config(), run, resume=True)
    summary = RunFolder(run).summary()
    assert summary["tested"]["checkpoint"] == "latest/14"
    assert summary["earlier"][0]["tested"]["checkpoint"] == "best/14"
    assert (summary["versions"]["jaxlocm"], (run / "config.toml").read_text()) == ("0.1.0", before)


@pytest.mark.parametrize("name", ["1/parts", "1/dqn", "2/opponent"])
@pytest.mark.slow
def test_a_stopped_run_goes_on_from_where_its_own_release_left_it(cli, tmp_path, monkeypatch, name):
    """`parts` has a league, a fixed opponent, shaping and the guess at the hand."""
    without_matches(monkeypatch)
    run = shutil.copytree(FIXTURES / f"stopped-format-{name}", tmp_path / "run")
    before, config = json_lines(run / "metrics.jsonl"), latest(run).config
    weights = jaxlocm.load_agent(run).params
    assert cli("train", "--resume", "--out", run)[0] == 0
    rows = json_lines(run / "metrics.jsonl")
    last, following = before[-1], rows[len(before)]
    assert (rows[: len(before)], latest(run).config) == (before, config)
    played = (following["updates"] - last["updates"]) * config.num_envs * config.rollout_steps
    assert following["steps"] - last["steps"] == played > 0
    assert following.keys() > last.keys()
    assert rows[-1]["games"] >= config.games
    moved = optax.tree.sub(jaxlocm.load_agent(run).params, weights)
    assert 0 < optax.tree.norm(moved) < 0.1 * optax.tree.norm(weights)
