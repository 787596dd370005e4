"""Runs that earlier releases stored."""

import shutil

import chex
import jax
import optax
import pytest
from helpers import FIXTURES, SAVED_RUN, json_lines

import jaxlocm
from jaxlocm.config.stored import config_of
from jaxlocm.storage.checkpoints import read_arrays, restore
from jaxlocm.storage.locations import find_checkpoint
from jaxlocm.storage.manifest import read_manifest

STOPPED = sorted(path.parent for path in FIXTURES.glob("stopped-format-*/*/config.toml"))
# These follow from the rest, but for the last: a sum over an unknown number of games.
NOT_NEEDED = "states.", "own.rival_is_learner", "episodes.decks.draw_order", "episodes.decks.credit"


def latest(run):
    return find_checkpoint(run / "checkpoints/latest")


@pytest.mark.parametrize(
    "run",
    [*sorted(FIXTURES.glob("run-format-*")), *STOPPED],
    ids=lambda run: str(run.relative_to(FIXTURES)),
)
def test_every_stored_array_has_its_place(run):
    config, stored = config_of(latest(run)), read_arrays(latest(run))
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


@pytest.mark.slow
def test_a_finished_run_of_format_1_plays_and_is_extended(cli, tmp_path):
    run = shutil.copytree(SAVED_RUN, tmp_path / "run")
    assert jaxlocm.evaluate(run, "greedy", 400).win_rate > 0.5
    games = read_manifest(latest(run)).progress.games + 100
    assert cli("train", "--resume", "--out", run, "--games", games)[0] == 0
    progress = read_manifest(latest(run)).progress
    assert (progress.games >= games, progress.win_rate > 0.9) == (True, True)


@pytest.mark.parametrize("name", ["1/parts", "1/dqn", "2/opponent"])
@pytest.mark.slow
def test_a_stopped_run_goes_on_from_where_its_own_release_left_it(cli, tmp_path, name):
    """`parts` has a league, a fixed opponent, shaping and the guess at the hand."""
    run = shutil.copytree(FIXTURES / f"stopped-format-{name}", tmp_path / "run")
    before, config = json_lines(run / "metrics.jsonl"), config_of(latest(run))
    weights = jaxlocm.load_agent(latest(run)).params
    assert cli("train", "--resume", "--out", run)[0] == 0
    rows = json_lines(run / "metrics.jsonl")
    last, following = before[-1], rows[len(before)]
    assert (rows[: len(before)], config_of(latest(run))) == (before, config)
    played = (following["updates"] - last["updates"]) * config.num_envs * config.rollout_steps
    assert following["steps"] - last["steps"] == played > 0
    assert following.keys() > last.keys()
    assert rows[-1]["games"] >= config.games
    moved = optax.tree.sub(jaxlocm.load_agent(latest(run)).params, weights)
    assert 0 < optax.tree.norm(moved) < 0.1 * optax.tree.norm(weights)
