"""An environment of a user's own is followed wholly, or refused."""

from dataclasses import dataclass

import jax.numpy as jnp
import pytest
from helpers import FIXTURES, TINY

import jaxlocm
from jaxlocm.learn.envs import _refuse_unfit_rewards

pytestmark = pytest.mark.filterwarnings("ignore:these settings have no effect")
USUAL = jaxlocm.make("locm-1.5", decks="random", auto_pass=True)


def learner_in(env, **fields):
    config = jaxlocm.load_config(TINY, **{"decks": "random"} | fields)
    return jaxlocm.PPO.create(config, env=env)


@dataclass(frozen=True)
class Doubled(jaxlocm.Env):
    def step(self, state, action, key=None):
        after = super().step(state, action)
        return after._replace(rewards=2 * after.rewards)


@dataclass(frozen=True)
class Passive(jaxlocm.Env):
    def step(self, state, action, key=None):
        return super().step(state, jnp.where(state.battle.position.turn == 9, 0, action))


@dataclass(frozen=True)
class OwnStart(jaxlocm.Env):
    def start(self, key, decks):
        return super().start(key, decks)


@dataclass(frozen=True)
class OwnPools(jaxlocm.Env):
    def sample_pool(self, key):
        return self.fixed_pool(0)


def test_an_environment_with_the_configs_sizes_and_pools_is_the_configs_game():
    env = jaxlocm.make("locm-1.5", decks="random", deck_size=20, pools=4)
    learner_in(env, deck_size=20, pools=4).require_testable()


def test_other_rewards_are_followed_if_the_critic_can_reach_them():
    env = Doubled(USUAL.rules, USUAL.builder)
    with pytest.raises(jaxlocm.JaxlocmError, match=r"returns reach 2, .* critic = 'plain'"):
        learner_in(env)
    learner = learner_in(env, critic="plain")
    learner.require_testable()
    assert (learner.env, learner.config.auto_pass) == (env, False)


def test_rewards_must_sum_to_zero():
    with pytest.raises(jaxlocm.JaxlocmError, match="sum to 0"):
        _refuse_unfit_rewards(jnp.array([[[0.1, 0.0], [1.0, -1.0]]]), is_bounded=False)


@pytest.mark.parametrize(
    ("env", "words"),
    [
        (lambda: Passive(USUAL.rules, USUAL.builder), "changes more than the rewards"),
        (
            lambda: jaxlocm.make("locm-1.5", decks=lambda key, pool: jnp.arange(30)),
            "other cards or decks",
        ),
    ],
)
def test_another_game_gets_no_run_since_its_tests_would_not_play_it(env, words, tmp_path):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        jaxlocm.run_training(learner_in(env()), tmp_path / "run")


@pytest.mark.parametrize(
    ("env", "fields", "words"),
    [
        ("locm-1.5", {}, "env must be an environment"),
        (OwnStart(USUAL.rules, USUAL.builder), {}, "an init or a start of its own"),
        (jaxlocm.make("locm-1.2", decks="random"), {}, "rules = '1.5'"),
        (USUAL, {"decks": "inspirai"}, "decks = 'inspirai'"),
        (USUAL, {"decks": "learned"}, "decks = 'learned'"),
        (jaxlocm.make("locm-1.5"), {}, "decks = 'random'"),
        (USUAL, {"decks": FIXTURES / "deck.csv"}, "deck.csv"),
        (USUAL, {"auto_pass": False}, "auto_pass = False"),
        (USUAL, {"shaping": "coac"}, "shaping"),
        (USUAL, {"health": 20}, "health = 20"),
        (jaxlocm.make("locm-1.5", decks="random", lanes=3), {}, "lanes = 2"),
        (USUAL, {"pools": 4}, "pools = 4"),
        (jaxlocm.make("locm-1.5", "inspirai", deck_size=20), {"deck_size": 20}, "decks = 'random'"),
        (OwnPools(USUAL.rules, USUAL.builder), {}, "use choose_pool"),
    ],
    ids=range(14),
)
def test_what_cannot_be_followed_is_refused(env, fields, words):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        learner_in(env, **fields)
