"""Runs that earlier releases stored."""

import json
import shutil

import chex
import jax
import pytest
from helpers import FIXTURES, SAVED_RUN, json_lines

import jaxlocm
from jaxlocm.checkpoints.checkpoint import read_arrays, restore
from jaxlocm.checkpoints.locations import find_checkpoint
from jaxlocm.checkpoints.manifest import read_manifest
from jaxlocm.config.stored import config_of

STOPPED = FIXTURES / "stopped-format-1"


def latest(run):
    return find_checkpoint(run / "checkpoints/latest")


@pytest.mark.parametrize(
    "run",
    [SAVED_RUN, STOPPED / "parts", STOPPED / "dqn", FIXTURES / "run-format-2"],
    ids=lambda run: run.name,
)
def test_every_stored_array_has_its_place(run):
    shapes = jaxlocm.Trainer(config_of(latest(run))).state_shapes
    restored = jax.tree.leaves(restore(latest(run), shapes))
    assert len(restored) == len(read_arrays(latest(run)))


def test_an_agent_of_format_2_opens():
    agent = jaxlocm.load_agent(FIXTURES / "agent-format-2")
    chex.assert_trees_all_equal(agent, jaxlocm.load_agent(SAVED_RUN))


@pytest.mark.slow
def test_a_finished_run_of_format_1_plays_and_is_extended(cli, tmp_path):
    run = shutil.copytree(SAVED_RUN, tmp_path / "run")
    assert jaxlocm.evaluate(run, "greedy", 400).win_rate > 0.5
    games = read_manifest(latest(run)).progress.games + 100
    assert cli("train", "--resume", "--out", run, "--games", games)[0] == 0
    progress = read_manifest(latest(run)).progress
    assert (progress.games >= games, progress.win_rate > 0.9) == (True, True)


@pytest.mark.parametrize("name", ["parts", "dqn"])
@pytest.mark.slow
def test_a_stopped_run_of_format_1_goes_on_as_it_did_in_its_own_release(cli, tmp_path, name):
    """`parts` has a league, a fixed opponent, shaping and the guess at the hand."""
    run = shutil.copytree(STOPPED / name, tmp_path / "run")
    stopped_at = len(json_lines(run / "metrics.jsonl"))
    assert cli("train", "--resume", "--out", run)[0] == 0
    expected = json.loads((STOPPED / f"{name}-next-chunk.json").read_text())
    expected.pop("ci95", None)
    found = json_lines(run / "metrics.jsonl")[stopped_at]
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-3, abs=1e-6)
