import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import midgame_states, row
from hypothesis import given
from hypothesis import strategies as st

import jaxlocm
from jaxlocm.arrays.column_major import column_major
from jaxlocm.game.actions import legal_action_mask
from jaxlocm.game.decks import deal
from jaxlocm.train.setup import network_of

KEY = jax.random.key(0)


@functools.cache
def agent(version="1.5", precision="float32"):
    """With large random weights: a new network's logits are too close to 0 to tell apart."""
    network = network_of(jaxlocm.Config(rules=version, width=8, precision=precision))
    generator = np.random.default_rng(0)
    shapes = jax.eval_shape(network.initial_params, KEY)
    return network, jax.tree.map(
        lambda leaf: generator.normal(0, 0.25, leaf.shape).astype(np.float32), shapes
    )


@functools.cache
def observations():
    env, states = midgame_states("1.5", 64)
    return jax.device_get(jax.vmap(env.observe)(states)), states.battle.enemy_hand


@jax.jit
@jax.vmap
def judge(observation, enemy_hand):
    network, params = agent()
    return network.judge(params, observation, enemy_hand)


@given(
    hand=st.permutations(range(8)),
    places=st.lists(st.permutations(range(3)), min_size=4, max_size=4),
    lanes=st.permutations(range(2)),
)
def test_reordering_cards_permutes_the_logits_and_keeps_the_value(hand, places, lanes):
    seen, enemy_hand = observations()
    seen = seen._replace(legal_action_mask=np.ones_like(seen.legal_action_mask))
    hand, places = np.array(hand), np.reshape(places, (2, 2, 3))
    slots = 6 * np.arange(2)[:, None, None] + 3 * np.array(lanes)[:, None] + places
    position = seen.position._replace(
        hand=seen.position.hand[:, hand], board=seen.position.board.reshape(-1, 12)[:, slots]
    )
    use_targets = [0, *(1 + slots.ravel())]
    attack_targets = np.column_stack([[0, 0], 1 + places[1]])
    old_number = np.concatenate(
        [
            0,
            1 + 2 * hand[:, None] + lanes,
            17 + 13 * hand[:, None] + use_targets,
            121 + 4 * slots[0][:, :, None] + attack_targets[:, None],
        ],
        axis=None,
    )
    before, after = (
        judge(seen, enemy_hand),
        judge(seen._replace(position=position), enemy_hand[:, hand]),
    )
    assert before.logits.std() > 0.5
    assert before.value.std() > 0.05
    chex.assert_trees_all_close(
        after, before._replace(logits=before.logits[:, old_number]), atol=2e-4, rtol=1e-4
    )


def test_only_legal_actions_have_any_chance_and_only_the_critic_sees_the_other_hand():
    seen, enemy_hand = observations()
    judged, other = judge(seen, enemy_hand), judge(seen, enemy_hand[::-1])
    assert not jax.nn.softmax(judged.logits)[~jax.vmap(legal_action_mask)(seen.position)].any()
    chex.assert_trees_all_equal((judged.logits, judged.value), (other.logits, other.value))
    assert (judged.informed_value != other.informed_value).any()


def test_the_cpu_layout_gives_the_same_gradient():
    network, params = agent()

    def loss(params, seen, enemy_hand):
        judged = jax.vmap(network.judge, (None, 0, 0))(params, seen, enemy_hand)
        return (
            jax.nn.softmax(judged.logits) @ jnp.sin(jnp.arange(145)) + judged.informed_value
        ).mean()

    plain, mirrored = (
        jax.jit(way(jax.grad(loss)))(params, *observations()) for way in (lambda f: f, column_major)
    )
    chex.assert_trees_all_close(mirrored, plain, atol=1e-4, rtol=1e-3)


def test_bfloat16_is_close_to_float32():
    network, params = agent(precision="bfloat16")
    rough = jax.jit(jax.vmap(network.judge, (None, 0, 0)))(params, *observations())
    assert 0 < np.abs(rough.value - judge(*observations()).value).mean() < 0.03
    assert rough.logits.dtype == np.float32


@functools.cache
def deck_functions(version):
    network, params = agent(version)
    pool = jax.device_get(jax.jit(deal, static_argnums=0)(network.rules, KEY).pool)
    return pool, *(
        jax.jit(functools.partial(f, params)) for f in (network.build_deck, network.pick_log_probs)
    )


@given(st.permutations(range(120)))
def test_the_deck_head_is_equivariant_over_the_pool(order):
    pool, build, log_probs = deck_functions("1.5")
    picks, order = np.asarray(build(KEY, pool)[0]), np.array(order)
    reordered = log_probs(pool[order], np.argsort(order)[picks])
    np.testing.assert_allclose(reordered, log_probs(pool, picks)[:, order], atol=1e-4)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_decks_are_legal_and_scored_as_they_were_sampled(version):
    pool, build, log_probs = deck_functions(version)
    for key in (None, *jax.random.split(KEY, 5)):
        picks, sampled = jax.device_get(build(key, pool))
        assert (
            np.bincount(picks).max() <= 2
            if version == "1.5"
            else (picks // 3 == np.arange(30)).all()
        )
        np.testing.assert_allclose(log_probs(pool, picks)[np.arange(30), picks], sampled, atol=1e-4)


def test_a_drafter_sees_its_picks_so_far_and_no_later_offer():
    pool, build, log_probs = deck_functions("1.2")
    picks, chances = build(KEY, pool)
    chex.assert_trees_all_equal(
        row(build(KEY, pool.only(np.arange(90) < 30)), slice(10)), (picks[:10], chances[:10])
    )
    other_start = picks.at[0].set((picks[0] + 1) % 3)
    assert (log_probs(pool, other_start)[20, 60:63] != log_probs(pool, picks)[20, 60:63]).any()
