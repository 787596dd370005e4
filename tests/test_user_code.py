"""Our functions and objects inside other people's code."""

import copy
import pickle
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization
from helpers import FIXTURES, SAVED_RUN, TINY, json_lines
from jax.experimental import checkify
from jax.sharding import Mesh, PartitionSpec

import jaxlocm
from jaxlocm import JaxlocmError
from jaxlocm.arena.players import rules_for
from jaxlocm.referee.replay import replayed

KEY, KEYS = jax.random.key(0), jax.random.split(jax.random.key(0), 4)
ENVS = [("locm-1.5", None), ("locm-1.2", "rule-based"), ("mini-tcg", None)]


@pytest.mark.parametrize(("name", "decks"), ENVS)
def test_a_wrong_shape_or_type_is_refused_by_name(name, decks):
    env, other = jaxlocm.make(name, decks), jaxlocm.make(ENVS[name != "mini-tcg" and 2][0])
    state, states = jax.eval_shape(env.init, KEY), jax.eval_shape(jax.vmap(env.init), KEYS)
    games = jaxlocm.AutoReset(env, 4)
    mistakes = [
        ("init takes one key.*vmap", env.init, KEYS),
        ("init takes one key.*vmap", env.init, jax.random.key_data(KEYS)),
        ("init takes a key", env.init, 0),
        ("init takes arrays", lambda: env.init("0")),
        ("start takes one key", env.start, KEYS, state.battle.decks),
        ("decks must be a jaxlocm.Card", env.start, KEY, np.ones((2, 30), np.int32)),
        ("decks must have the shape.*vmap", env.start, KEY, states.battle.decks),
        ("state must be a State", env.step, jax.eval_shape(env.observe, state), 0),
        ("state must be a State", env.observe_flat, KEY),
        ("batch of games", env.observe_flat, states),
        ("another game", other.observe, state),
        ("an action is one integer", lambda state: env.step(state, None), state),
        ("what env.observe gives", env.flatten, state),
        ("one key for the whole batch", games.init, KEYS),
        ("an action for each", games.step, jax.eval_shape(games.init, KEY), 0),
        ("batch must be", games.step, states, np.zeros(4, np.int32)),
    ]
    for words, function, *arguments in mistakes:
        with pytest.raises(JaxlocmError, match=words):
            jax.eval_shape(function, *arguments)


@pytest.mark.parametrize(
    ("words", "call"),
    [
        ("games must be a whole number", lambda: jaxlocm.evaluate("random", "random", 2.5)),
        ("seed must be a whole number", lambda: jaxlocm.evaluate("random", "random", seed=KEY)),
        ("b, unless it is a Player", lambda: jaxlocm.evaluate("random", print)),
        ("name must be a string", lambda: jaxlocm.load_player(None)),
        ("decks, unless it is a function", lambda: jaxlocm.make("locm-1.5", [1, 2])),
        ("env must be an environment", lambda: jaxlocm.AutoReset("locm-1.5", 4)),
        ("config must be a Config", lambda: jaxlocm.Trainer({"width": 8})),
        ("config must be a Config", lambda: jaxlocm.run_training("default", "unused")),
        ("config must be a Config", lambda: jaxlocm.make_network("default")),
        ("policy must be a function", lambda: jaxlocm.Player.from_policy("greedy")),
        ("card must be a Card", lambda: jaxlocm.card_features(np.zeros(3))),
        ("30 integers", lambda: jaxlocm.make("locm-1.2", lambda *_: jnp.arange(3)).init(KEY)),
    ],
)
def test_other_public_functions_name_a_wrong_argument(words, call):
    with pytest.raises(JaxlocmError, match=words):
        call()


def test_a_player_plays_the_version_that_its_name_would():
    agent, named = jaxlocm.load_agent("champion-1.2"), jaxlocm.evaluate("champion-1.2", "random", 4)
    assert jaxlocm.evaluate(jaxlocm.load_player("champion-1.2"), "random", 4) == named
    assert jaxlocm.evaluate(agent, "random", 4) == named
    bound = [
        agent.player(search=2).with_decks(jaxlocm.make("locm-1.2", "random").builder),
        jax.tree.map(jnp.asarray, agent.player(temperature=1.0)),
        jaxlocm.load_player("greedy+search", "1.2"),
        jaxlocm.load_player("greedy", 1.2, decks="random"),
    ]
    for player in bound:
        assert rules_for(["greedy", player]).version == "1.2"
        for others, version in ((["champion-1.5"], None), ([], "1.5")):
            with pytest.raises(JaxlocmError, match=r"for LOCM 1\.[25], not"):
                rules_for([player, *others], version)
    script = jaxlocm.load_player("greedy", "1.2")
    assert rules_for([script]).version == "1.2"
    assert rules_for([script, "champion-1.5"]).version == "1.5"


@pytest.mark.parametrize(("name", "decks"), ENVS)
def test_no_step_trips_the_index_checks(name, decks):
    env = jaxlocm.make(name, decks)

    def game(key):
        def step(state, key):
            action = jaxlocm.sample_action(key, state.legal_action_mask)
            return env.step(state, action), (env.observe_flat(state), env.step(state, 999).rewards)

        return jax.lax.scan(step, env.init(key), jax.random.split(key, 400))

    error, (last, _) = jax.jit(checkify.checkify(game, checkify.index_checks))(KEY)
    assert (error.get(), bool(last.terminated)) == (None, True)


def test_everything_traces_under_shard_map_with_its_defaults():
    env, player = jaxlocm.make("locm-1.5"), jaxlocm.load_player("champion-1.5+search:2")
    games, learner = jaxlocm.AutoReset(env, 2), jaxlocm.make_learner(jaxlocm.load_config(TINY))

    def loops(keys):
        key = keys[0]
        state = jax.lax.scan(lambda s, _: (env.step(s, 0), None), env.init(key), length=2)[0]
        batch = games.step(games.init(key), jnp.zeros(2, int))
        action, _ = player.act(key, env.observe(state)._replace(offer=None), player.memory)
        metrics = jax.lax.scan(lambda s, _: learner.update(s), learner.init(key), length=2)[1]
        results = action, player.build_deck(key, state.building.pool), batch.taken, metrics["kl"]
        return [each[None] for each in results]

    each = PartitionSpec("games")
    spread = jax.shard_map(loops, mesh=Mesh(jax.devices(), "games"), in_specs=each, out_specs=each)
    assert [x.shape for x in jax.eval_shape(spread, KEYS)] == [(2,), (2, 30), (2,), (2, 2)]


@pytest.mark.slow
def test_training_in_64_bit_mode_learns_the_same_weights(cli, tmp_path):
    arguments = "train", str(TINY), "--games", "100", "--out"
    assert cli(*arguments, tmp_path / "32")[0] == 0
    code = "import jax; jax.config.update('jax_enable_x64', True); import jaxlocm.__main__"
    subprocess.run([sys.executable, "-c", code, *arguments, tmp_path / "64"], check=True)
    weights = (jaxlocm.load_agent(tmp_path / bits).params for bits in ("32", "64"))
    chex.assert_trees_all_close(*weights, atol=1e-3)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_public_objects_are_copied(clone):
    env, agent = jaxlocm.make("locm-1.2", "rule-based"), jaxlocm.load_agent(SAVED_RUN)
    config = jaxlocm.load_config(TINY, shaping="coac", fixed_opponent="greedy")
    for each in (env, jaxlocm.make("mini-tcg"), jaxlocm.AutoReset(env, 2), config, agent.network):
        assert clone(each) == each
    trees = (
        env.init(KEY),
        agent,
        agent.player(search=2),
        jaxlocm.load_player("greedy+search", "1.2", "max-attack"),
        jaxlocm.make_learner(config),
    )
    for tree in trees:
        chex.assert_trees_all_equal(jax.tree.leaves(clone(tree)), jax.tree.leaves(tree))


def test_states_and_observations_pass_through_flax():
    env = jaxlocm.make("locm-1.2", "rule-based")
    state, batch = env.init(KEY), jax.eval_shape(jaxlocm.AutoReset(env, 2).init, KEY)
    batch = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), batch)
    for tree in (state, env.observe(state), batch):
        blank = jax.tree.map(np.zeros_like, tree)
        again = serialization.from_bytes(blank, serialization.to_bytes(tree))
        chex.assert_trees_all_equal(again, tree)
    flax_comes_later = (
        "import sys, jaxlocm; card = jaxlocm.Card.of(cost=3); assert 'flax' not in sys.modules;"
        "from flax import serialization; serialization.to_bytes(card)"
    )
    subprocess.run([sys.executable, "-c", flax_comes_later], check=True)


def test_every_entry_point_takes_the_same_spellings(monkeypatch):
    monkeypatch.setenv("HOME", str(FIXTURES))
    deck = FIXTURES / "deck.csv"
    assert jaxlocm.make("LOCM-1.5", "~/deck.csv") == jaxlocm.make(1.5, deck)
    assert jaxlocm.make("locm-1.2", "Max-Attack") == jaxlocm.make("locm-1.2", "max-attack")
    assert jaxlocm.make("Mini-TCG", "Aggro") == jaxlocm.make("mini-tcg", "aggro")
    assert jaxlocm.Config(decks=deck) == jaxlocm.load_config("Default", decks="~/deck.csv")
    odd = {"rules": 1.2, "encoder": "MLP", "opponent": "Greedy", "optimizer": "Adam"}
    usual = {name: str(value).lower() for name, value in odd.items()}
    assert jaxlocm.load_config("~/tiny.toml", **odd) == jaxlocm.load_config(TINY, **usual)
    assert jaxlocm.load_config(init=SAVED_RUN) == jaxlocm.load_config(init="~/run-format-1")
    assert rules_for(["Champion-1.2+Search"]) == rules_for([], 1.2)
    record = json_lines(FIXTURES / "records-format-1.jsonl.gz")[0]
    first = next(jaxlocm.read_games("~/records-format-1.jsonl.gz"))
    assert replayed(record | {"version": float(record["version"])}) == first


def test_sample_action_follows_the_mask_and_the_logits():
    mask = np.zeros((20_000, 145), bool)
    mask[:, [3, 40, 144]] = True
    logits = np.full(145, 50.0, np.float32)
    logits[[3, 40, 144]] = np.log([1, 2, 7])
    keys = jax.random.split(KEY, len(mask))
    for drawn, expected in (
        (jaxlocm.sample_action(KEY, mask), [1 / 3] * 3),
        (jaxlocm.sample_action(KEY, mask, logits=logits), [0.1, 0.2, 0.7]),
        (jaxlocm.sample_action(KEY, mask, logits=logits - np.inf), [1 / 3] * 3),
        (jax.vmap(jaxlocm.sample_action, (0, 0, None))(keys, mask, logits), [0.1, 0.2, 0.7]),
    ):
        shares = np.bincount(drawn, minlength=145) / len(mask)
        assert shares[~mask[0]].sum() == 0
        np.testing.assert_allclose(shares[mask[0]], expected, atol=0.015)
    np.testing.assert_array_equal(jaxlocm.sample_action(keys, mask, logits), drawn)
    for words, *arguments in (("logits=", KEY, logits), ("do not fit", KEYS, mask)):
        with pytest.raises(JaxlocmError, match=words):
            jaxlocm.sample_action(*arguments)
