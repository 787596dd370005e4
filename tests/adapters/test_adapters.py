import re
import runpy
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from helpers import ROOT
from pettingzoo.test import api_test, seed_test

import jaxlocm
from jaxlocm.adapters import pettingzoo
from jaxlocm.adapters.gymnasium import BattleEnv
from jaxlocm.adapters.pettingzoo import LocmEnv


def any_legal(masks, generator):
    return np.where(masks, generator.random(masks.shape), -1).argmax(axis=-1)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("rules", "size"), [("1.5", 244), ("1.2", 238)])
def test_gymnasium_conformance(rules, size):
    env = gymnasium.make("jaxlocm/Battle-v0", rules=rules, opponent="random").unwrapped
    check_env(env)
    assert env.observation_space.shape == (size,)


@pytest.mark.parametrize(("seat", "mana"), [("first", 1), ("second", 2)])
def test_an_agent_that_only_passes_loses_and_sees_only_its_own_hand(seat, mana):
    env = BattleEnv(opponent="random", seat=seat)
    start, _ = env.reset(seed=0)
    assert round(start[1] * 13) == mana
    rewards, terminated = [], False
    while not terminated:
        observation, reward, terminated, _, info = env.step(0)
        rewards.append(reward)
        np.testing.assert_array_equal(observation[6 : 6 + 5 * 17], start[6 : 6 + 5 * 17])
    assert (rewards[-1], any(rewards[:-1]), info["illegal_action"]) == (-1, False, False)
    env.reset()
    assert env.step(144)[4]["illegal_action"]


@pytest.mark.slow
def test_the_vector_environment_resets_on_the_next_step_under_gymnasiums_wrappers():
    envs = gymnasium.make_vec("jaxlocm/Battle-v0", num_envs=16, opponent="random")
    envs = gymnasium.wrappers.vector.DictInfoToList(
        gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
    )
    first, _ = envs.reset(seed=1)
    np.testing.assert_array_equal(envs.reset(seed=1)[0], first)
    generator, ended, returns, openings = np.random.default_rng(0), np.zeros(16, bool), [], [*first]
    for _ in range(400):
        observations, rewards, terminated, _, infos = envs.step(
            any_legal(envs.unwrapped.action_masks(), generator)
        )
        assert observations in envs.observation_space
        assert not terminated[ended].any()
        assert not rewards[~terminated].any()
        assert not any(info["illegal_action"] for info in infos)
        returns += [info["episode"]["r"] for info in infos if "episode" in info]
        openings += [*observations[ended]]
        ended = terminated
    assert set(returns) == {-1, 1}
    assert abs(np.mean(returns)) < 0.25
    assert len(np.unique(openings, axis=0)) == len(openings) > 100


# PettingZoo gives these advisories to every environment with a mask that is not on its own list.
@pytest.mark.filterwarnings(
    "ignore:Observation is not a NumPy array", "ignore:Observation space for each agent"
)
@pytest.mark.parametrize("options", [{}, {"rules": "1.2", "decks": "random"}], ids=str)
def test_pettingzoo_conformance(options):
    api_test(pettingzoo.env(**options), num_cycles=300)
    seed_test(lambda: LocmEnv(**options), num_cycles=100)


def test_a_pettingzoo_agent_sees_the_same_hand_while_it_waits():
    env = LocmEnv(rules="1.2", decks="random")
    env.reset(seed=0)
    hand = env.observe("player_0")["observation"][8:136]
    env.step(0)
    waiting = env.observe("player_0")
    np.testing.assert_array_equal(waiting["observation"][8:136], hand)
    assert not waiting["action_mask"].any()


def test_pettingzoo_punishes_an_illegal_action_and_refuses_what_it_cannot_do():
    env = LocmEnv(rules="1.2", decks="random")
    with pytest.raises(jaxlocm.JaxlocmError, match="call reset"):
        env.step(0)
    with pytest.raises(jaxlocm.JaxlocmError, match="cannot change decks"):
        env.reset(options={"decks": "max-attack"})
    env.reset(seed=0)
    env.step(144)
    assert env.rewards == {"player_0": -1, "player_1": 0}
    assert all(env.terminations.values())


def test_a_missing_extra_gives_the_install_command():
    program = "import sys; sys.modules['gymnasium'] = None; import jaxlocm.adapters.gymnasium"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "pip install 'jaxlocm[gymnasium]'" in done.stderr.splitlines()[-1]


@pytest.mark.slow
def test_the_mctx_example_beats_random_play(capsys):
    runpy.run_path(str(ROOT / "examples/search_with_mctx.py"), run_name="__main__")
    wins, games, illegal = map(int, re.findall(r"\d+", capsys.readouterr().out))
    assert (wins > 0.7 * games, illegal) == (True, 0)
