"""Training on fixed pools, and in games of other sizes."""

import dataclasses
from types import SimpleNamespace

import chex
import jax
import numpy as np
import pytest
from helpers import FIXTURES, TINY

import jaxlocm

pytestmark = pytest.mark.filterwarnings("ignore:these settings have no effect")
KEY = jax.random.key(0)
NO_STATE = SimpleNamespace(own=None)


@pytest.mark.parametrize(("rules", "algorithm"), [("1.5", "ppo"), ("1.2", "turn-dqn")])
def test_exactly_the_first_fixed_pools_are_dealt_and_evenly(rules, algorithm):
    settings = {"rules": rules, "algorithm": algorithm, "encoder": "mlp", "decks": "random"}
    learner = jaxlocm.make_learner(jaxlocm.load_config(TINY, pools=3, seed=5, **settings))
    env = jaxlocm.make(f"locm-{rules}")

    @jax.jit
    @jax.vmap
    def dealt(key):
        level, pool = learner.self_play(NO_STATE).choose_pool(key)
        return level, pool.stats, env.fixed_pool(level).stats

    levels, pools, public = jax.device_get(dealt(jax.random.split(KEY, 300)))
    np.testing.assert_allclose(np.bincount(levels), [100] * 3, atol=25)
    np.testing.assert_array_equal(pools, public)
    assert len(np.unique(pools, axis=0)) == 3


class OwnGames(jaxlocm.PPO):
    def self_play(self, state):
        return jaxlocm.SelfPlay(self.env, self.num_envs, self.config.rollout_steps)


def test_a_learner_with_its_own_self_play_keeps_to_the_pools_and_stores_none_of_them():
    def shapes(pools):
        config = jaxlocm.load_config(TINY, encoder="mlp", decks="random", pools=pools)
        return jax.eval_shape(OwnGames.create(config).init, KEY).tables

    few = shapes(1)
    assert few.decks.level.shape == (32,)
    assert jax.tree.leaves(few) == jax.tree.leaves(shapes(2**24))


def test_pools_are_refused_where_every_game_has_the_same_cards(tmp_path):
    with pytest.raises(jaxlocm.JaxlocmError, match="pools: "):
        jaxlocm.load_config(pools=8, decks=FIXTURES / "deck.csv")
    rows = (f"creature,{1 + number % 6},{number // 6},1\n" for number in range(60))
    (cards := tmp_path / "cards.csv").write_text("".join(["type,cost,attack,defense\n", *rows]))
    with pytest.raises(jaxlocm.JaxlocmError, match="the same pool"):
        jaxlocm.make_learner(jaxlocm.load_config(pools=8, cards=cards))


@pytest.mark.parametrize("chosen", [jaxlocm.Card.empty(120), (0, jaxlocm.Card.empty(90))])
def test_a_choice_is_a_level_and_a_pool_of_the_game(chosen):
    games = jaxlocm.SelfPlay(jaxlocm.make("locm-1.5"), 2, 2)
    with pytest.raises(jaxlocm.JaxlocmError, match="a pool of 120 cards"):
        dataclasses.replace(games, choose_pool=lambda key: chosen).init(jaxlocm.Policy(None))


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"rules": "1.2", "fixed_opponent": "greedy", "shaping": "coac", "hand_weight": 1},
        {"algorithm": "turn-dqn", "decks": "random", "memory_turns": 2, "turn_options": 2},
    ],
    ids=["ppo", "dqn"],
)
def test_an_update_keeps_its_shapes_at_other_sizes(settings):
    sizes = {"lanes": 3, "lane_size": 1, "hand_size": 5, "deck_size": 11, "health": 7, "pools": 2}
    config = jaxlocm.load_config(TINY, encoder="mlp-shuffled", **sizes, **settings)
    learner = jaxlocm.make_learner(config)
    state = jax.eval_shape(learner.init, KEY)
    after, _ = jax.eval_shape(learner.update, state)
    assert after.tables.battles.decks.shape == (32, 2, 11)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, state)


def test_a_shorter_game_gets_more_new_decks():
    def length(**sizes):
        learner = jaxlocm.make_learner(jaxlocm.load_config(TINY, encoder="mlp", **sizes))
        return learner.self_play(NO_STATE).short_game

    assert [length(health=health) for health in (1, 15, 30, 100)] == [2, 20, 40, 40]


def test_an_opponent_plays_the_learners_sizes_or_is_refused():
    config = jaxlocm.load_config(TINY, lanes=1)
    (opponent,) = jaxlocm.make_ppo(config, opponents=[jaxlocm.load_agent("champion-1.5")]).opponents
    assert opponent.sizes == config.sizes
    flat = jaxlocm.load_config(TINY, encoder="mlp")
    network = jaxlocm.make_network(flat)
    agent = jaxlocm.Agent(flat, network, jax.eval_shape(network.init_params, KEY))
    with pytest.raises(jaxlocm.JaxlocmError, match=r"an opponent: .*cannot play lanes = 1"):
        jaxlocm.make_ppo(config, opponents=[agent])
