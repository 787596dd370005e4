"""A network with its weights: applying, playing, saving and loading."""

import functools
import hashlib
import logging
import pickle

import chex
import jax
import numpy as np
import pytest
from helpers import SAVED_RUN, midgame_states, row

import jaxlocm
from jaxlocm.loading import player_named
from jaxlocm.storage import checkpoints
from jaxlocm.storage.locations import manifest_text

KEY = jax.random.key(0)


@functools.cache
def saved_agent():
    return jaxlocm.load_agent(SAVED_RUN)


@functools.cache
def observations():
    env, states = midgame_states("1.5", 64)
    return jax.device_get(jax.vmap(env.observe)(states))


def moves_of(player, seen):
    keys = jax.random.split(KEY, len(seen.undrawn))
    return jax.jit(jax.vmap(lambda key, seen: player.act(key, seen, player.memory)[0]))(keys, seen)


def test_its_logits_are_masked_and_their_best_is_its_players_move():
    agent, seen = saved_agent(), observations()
    output = agent.apply(seen)
    assert (output.logits.shape, output.value.shape) == ((64, 145), (64,))
    np.testing.assert_array_equal(output.logits > -1e8, seen.legal_action_mask)
    np.testing.assert_array_equal(moves_of(agent.player(), seen), output.logits.argmax(axis=1))
    chex.assert_trees_all_close(agent.apply(row(seen, 5)), row(output, 5), atol=1e-4)


def test_a_temperature_samples_from_the_tempered_policy():
    agent, seen = saved_agent(), observations()
    at = seen.legal_action_mask.sum(axis=1).argmax()
    moves = moves_of(agent.player(temperature=8), row(seen, np.full(4000, at)))
    expected = jax.nn.softmax(agent.apply(seen).logits[at] / 8)
    assert np.abs(expected - jax.nn.softmax(agent.apply(seen).logits[at] / 4)).max() > 0.05
    np.testing.assert_allclose(np.bincount(moves, minlength=145) / 4000, expected, atol=0.025)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_while_decks_are_built_its_logits_are_those_of_its_picks(version):
    agent, env = jaxlocm.load_agent(f"champion-{version}"), jaxlocm.make(f"locm-{version}")
    state = env.init(KEY)
    for _ in range(60):
        state = env.step(state, int(np.argmax(agent.apply(env.observe(state)).logits)))
    picks = jax.jit(agent.player().build_deck)(KEY, state.building.pool)
    np.testing.assert_array_equal(state.building.picks, [picks, picks])
    assert agent.apply(env.observe(state)).value != 0


def test_a_search_is_that_of_its_name():
    named = jaxlocm.load_player(f"{SAVED_RUN}+search")
    structure = jax.tree.structure(saved_agent().player(search=True))
    assert structure == jax.tree.structure(named)
    assert structure != jax.tree.structure(saved_agent().player(search=4))


def test_a_saved_agent_is_a_player_and_replaces_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (agent := saved_agent()).save("~/new/my agent")
    path = tmp_path / "new/my agent"
    for copy in (jaxlocm.load_agent("~/new/my agent"), pickle.loads(pickle.dumps(agent))):
        assert copy.config == agent.config
        chex.assert_trees_all_equal(copy, agent)
    chex.assert_trees_all_equal(jaxlocm.load_player(path), jaxlocm.load_player(SAVED_RUN))
    with pytest.raises(jaxlocm.JaxlocmError, match="already exists"):
        agent.save(path)
    with pytest.raises(jaxlocm.JaxlocmError, match="cannot save"):
        agent.save(path / "checkpoint.json" / "within")
    assert list(path.parent.iterdir()) == [path]
    assert not any(b"my agent" in file.read_bytes() for file in path.glob("*.*"))


def test_opening_a_player_reads_its_manifest_once(monkeypatch):
    read = []
    monkeypatch.setattr(checkpoints, "manifest_text", lambda x: read.append(x) or manifest_text(x))
    player_named("champion-1.5", jaxlocm.make("locm-1.5").rules)
    assert len(read) == 1


def test_saving_and_loading_leave_a_users_logging_as_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    absl = logging.getLogger("absl")
    monkeypatch.setattr(absl, "level", logging.INFO)
    saved_agent().save(tmp_path)
    jaxlocm.load_agent(tmp_path)
    assert (absl.level, logging.root.handlers) == (logging.INFO, [])


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("champion-1.5", "4b5f95ef1b6ce434"),
        ("champion-1.2", "929b72598c610bc2"),
        ("champion-1.5-v2", "adf3004bd89ba1d8"),
        ("champion-1.2-v2", "ca814b77f4d82cd6"),
        ("champion-1.5-v3", "c95786b1525021b3"),
        ("champion-1.2-v3", "5febbbce14533622"),
    ],
)
def test_a_shipped_name_keeps_its_weights(name, digest):
    weights = b"".join(leaf.tobytes() for leaf in jax.tree.leaves(jaxlocm.load_agent(name).params))
    assert hashlib.sha256(weights).hexdigest()[:16] == digest


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda agent: jaxlocm.load_agent("greedy"), "has no weights"),
        (lambda agent: jaxlocm.load_agent("champion-15"), "did you mean 'champion-1.5'"),
        (lambda agent: agent.apply(np.zeros(244)), "what env.observe gives"),
        (lambda agent: agent.player(temperature=-1), "temperature must be 0, or from"),
        (lambda agent: agent.player(search=5000), "a number from 1 to 1024"),
        (lambda agent: agent.player(search=True, temperature=1), "not both"),
    ],
)
def test_misuse_is_named(misuse, words):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        misuse(saved_agent())
