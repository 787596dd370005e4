"""What Gymnasium, PettingZoo and pgx let their users do."""

import pickle
import runpy
import subprocess
import sys

import gymnasium
import jax
import numpy as np
import pgx
import pytest
from flax import serialization
from helpers import ROOT
from pgx.experimental import auto_reset

import jaxlocm
import jaxlocm.adapters.gymnasium
from jaxlocm.adapters.pettingzoo import LocmEnv
from jaxlocm.adapters.pgx import PgxEnv
from jaxlocm.env.observation import flat_size

ID, OPTIONS = "jaxlocm/Battle-v0", {"opponent": "random", "rules": 1.2}
ILLEGAL = 144  # on a first turn


@pytest.mark.parametrize("version", ["1.5", "1.2"])
@pytest.mark.parametrize("decks", [None, "random"])
def test_the_size_of_an_observation_is_known_without_jax(version, decks):
    env = jaxlocm.make(version, decks)
    for mean in (False, True):

        def observe(key, mean=mean):
            return env.observe_flat(env.init(key), mean_deck_card=mean)

        size = flat_size(env.rules, mean, with_offer=decks is None)
        assert jax.eval_shape(observe, jax.random.key(0)).shape == (size,)


@pytest.mark.parametrize("mode", ["vector_entry_point", "sync"])
def test_a_vector_env_resets_by_mask_and_samples_by_mask(mode):
    envs = gymnasium.make_vec(ID, 3, mode, **OPTIONS)
    before, info = envs.reset(seed=[4, 5, 4])
    assert ((before[0] == before[2]).all(), (before[0] == before[1]).all()) == (True, False)
    actions = envs.action_space.sample(mask=info["action_mask"])
    assert info["action_mask"][np.arange(3), actions].all()
    after, _ = envs.reset(options={"reset_mask": np.array([False, True, False])})
    assert (after == before).all(axis=1).tolist() == [True, False, True]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_env_plays_the_games_of_gymnasiums_own(mode):
    ours = gymnasium.make_vec(ID, 3, autoreset_mode=mode, **OPTIONS)
    theirs = gymnasium.make_vec(ID, 3, "sync", {"autoreset_mode": mode}, **OPTIONS)
    for seed in (7, None):
        np.testing.assert_equal(ours.reset(seed=seed), theirs.reset(seed=seed))
        for step in range(12):
            actions = np.array([ILLEGAL, 0, ILLEGAL if step % 3 else 0])
            *results, info = ours.step(actions)
            *expected, their_info = theirs.step(actions)
            np.testing.assert_equal(results, expected)
            np.testing.assert_equal(info["action_mask"], their_info["action_mask"])
            if "final_info" in their_info:
                ended = their_info["final_info"]["_illegal_action"]
                np.testing.assert_equal(info["final_info"]["_illegal_action"], ended)


def test_reset_refuses_options_that_it_would_not_obey():
    for env in (gymnasium.make(ID, **OPTIONS), gymnasium.make_vec(ID, 3, **OPTIONS)):
        with pytest.raises(jaxlocm.JaxlocmError, match="cannot change seat"):
            env.reset(options={"seat": "second"})


def test_a_vector_env_has_each_autoreset_mode_and_a_step_limit():
    def two_steps(action, **options):
        envs = gymnasium.make_vec(ID, 3, **OPTIONS, **options)
        envs.reset(seed=0)
        return [envs.step(np.full(3, action)) for _ in range(2)]

    first, second = two_steps(ILLEGAL, autoreset_mode="SameStep")
    assert (first[1].tolist(), second[1].tolist()) == ([-1] * 3, [-1] * 3)
    assert not first[4]["action_mask"].all()
    np.testing.assert_equal(np.stack(first[4]["final_obs"]), two_steps(ILLEGAL)[0][0])
    assert two_steps(ILLEGAL, autoreset_mode="Disabled")[1][2].all()
    assert [step[3].all() for step in two_steps(0, max_episode_steps=1)] == [True, False]


def test_both_adapters_render_only_what_the_agent_sees_and_pickle():
    for mode in ("ansi", "rgb_array"):
        battle = gymnasium.make(ID, render_mode=mode, **OPTIONS)
        for env in (battle, LocmEnv(1.2, "random", render_mode=mode)):
            env.reset(seed=0)
            shown = env.render()
            np.testing.assert_equal(pickle.loads(pickle.dumps(env)).render(), shown)
            if mode == "ansi":
                assert (shown.count("hand 0"), shown.count("health")) == (1, 2)
            else:
                assert (shown.shape, shown.dtype, shown.std() > 10) == ((640, 960, 3), "u1", True)
    mask = battle.reset(seed=1)[1]["action_mask"]
    assert mask[[battle.action_space.sample(mask=mask) for _ in range(20)]].all()


@pytest.mark.slow
def test_forked_workers_play_or_refuse_at_once():
    program = f"""
import gymnasium, jax, jaxlocm, jaxlocm.adapters.gymnasium
def first_observations():
    envs = gymnasium.make_vec({ID!r}, 1, "async", {{"context": "fork"}}, **{OPTIONS!r})
    print(envs.reset(seed=0)[0].shape)
    envs.close()
first_observations()
jax.numpy.zeros(1)
try:
    first_observations()
except jaxlocm.JaxlocmError as refusal:
    print(refusal)
"""
    output = subprocess.check_output([sys.executable, "-c", program], text=True, timeout=300)
    assert "(1, 238)" in output
    assert '"context": "spawn"' in output


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"rules": "1.2"}, {"decks": "random"}])
def test_the_api_test_of_pgx_passes(monkeypatch, options):
    env = PgxEnv(**options)
    monkeypatch.setattr("pgx._src.api_test.get_args", lambda names: [env.id], raising=True)
    # pgx 2.6's sampler fails on a single game, even of pgx's own.
    monkeypatch.setattr("pgx._src.api_test.act_randomly", jaxlocm.sample_action)
    pgx.api_test(env, 1)
    assert env.init(jax.random.key(0)).observation.shape == env.observation_shape


def test_pgx_draws_who_starts_and_speaks_of_players_by_their_ids():
    env, keys = PgxEnv("1.2", "random"), jax.random.split(jax.random.key(0), 400)
    states, observe = jax.jit(jax.vmap(env.init))(keys), jax.jit(jax.vmap(env.observe))
    first = np.asarray(states.current_player)
    assert 0.42 < first.mean() < 0.58
    np.testing.assert_array_equal(observe(states, first), states.observation)
    assert (observe(states, 1 - first) != states.observation).any(axis=1).all()

    step = jax.jit(jax.vmap(auto_reset(env.step, env.init)))
    ended = step(states, np.full(400, ILLEGAL), keys)
    assert ended.terminated.all()
    np.testing.assert_array_equal(ended.rewards, np.where(first[:, None] == [0, 1], -1, 1))
    passed = step(ended, np.zeros(400, int), keys)
    assert not passed.terminated.any() | passed.rewards.any()
    np.testing.assert_array_equal(passed.current_player, 1 - ended.current_player)

    restored = serialization.from_bytes(states, serialization.to_bytes(passed))
    np.testing.assert_array_equal(observe(restored, passed.current_player), passed.observation)


def test_a_sampled_pgx_state_shows_the_same_and_hides_other_cards():
    env, key = PgxEnv("1.2", "random"), jax.random.key(0)
    state = env.init(key)
    sampled, other = env.sample_state(key, state), 1 - state.current_player
    np.testing.assert_array_equal(env.observe(sampled), state.observation)
    assert (env.observe(sampled, other) != env.observe(state, other)).any()


@pytest.mark.slow
def test_the_value_targets_of_the_alphazero_example_are_the_games_results():
    example = runpy.run_path(str(ROOT / "examples/pgx_alphazero.py"))
    params = example["network"].init(jax.random.key(0), np.zeros(238))
    moves = jax.device_get(example["self_play"](params, jax.random.key(0), 4))
    game = np.cumsum(moves.reward != 0, axis=0) - (moves.reward != 0)
    truth = np.zeros(game.shape)
    for end, column in np.argwhere(moves.reward):
        steps = game[:, column] == game[end, column]
        is_same = moves.actor[steps, column] == moves.actor[end, column]
        truth[steps, column] = moves.reward[end, column] * np.where(is_same, 1, -1)
    np.testing.assert_array_equal(example["value_targets"](moves), truth)
    unchanged = example["value_targets"](moves._replace(discount=-np.abs(moves.discount)))
    assert 0.35 < (unchanged != truth)[truth != 0].mean() < 0.65
