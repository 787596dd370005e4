"""Games that are sampled to fit an observation."""

from collections import Counter

import chex
import jax
import numpy as np
import pytest
from helpers import flattened, midgame_states, random_games, row

import jaxlocm

KEY = jax.random.key(0)


def sampled_from(env, seen, seed=0):
    keys = jax.random.split(jax.random.key(seed), len(seen.undrawn))
    return jax.device_get(jax.vmap(env.sample_state)(keys, seen))


@pytest.mark.parametrize(("version", "decks"), [("1.5", "random"), ("1.5", None), ("1.2", None)])
def test_a_sampled_game_shows_the_same_observation_and_can_be_played_on(version, decks):
    env, states = random_games(version, decks)
    states = row(flattened(states), np.arange(200) * 101)
    seen = jax.vmap(env.observe)(states)
    determinizations = sampled_from(env, seen)
    chex.assert_trees_all_equal_shapes_and_dtypes(determinizations, states)
    chex.assert_trees_all_equal(jax.vmap(env.observe)(determinizations), seen)
    np.testing.assert_array_equal(determinizations.terminated, states.terminated)

    chance = np.random.default_rng(0)
    for _ in range(70):
        noise = chance.random((200, 145)) * np.asarray(determinizations.legal_action_mask)
        actions = noise.argmax(axis=1).astype(np.int32)
        determinizations = jax.vmap(env.step)(determinizations, actions)
        position = jax.device_get(determinizations.battle.position)
        np.testing.assert_array_equal(position.hand.present.sum(axis=1), position.me.hand_size)
    assert not determinizations.illegal_action.any()
    assert decks or not determinizations.building.is_under_way.any()


def test_the_opponent_holds_cards_of_the_players_deck_that_are_not_on_its_board():
    env, states = midgame_states("1.5", 200)
    seen = jax.device_get(jax.vmap(env.observe)(states))
    hands, on_board = sampled_from(env, seen).battle.enemy_hand, 0
    for game in range(200):
        hand, own = hands[game], row(seen, game)
        theirs = own.position.board[1]
        played = Counter(set(theirs.id[theirs.present]))
        on_board += len(played & Counter(own.deck.id))
        assert hand.present.sum() == own.position.enemy.hand_size
        assert Counter(hand.id[hand.present]) <= Counter(own.deck.id) - played
    assert on_board > 10


def test_each_undrawn_card_is_equally_likely_to_come_next():
    env, states = midgame_states("1.5", 1)
    seen = jax.vmap(env.observe)(row(states, np.zeros(200, int)))
    orders = [sampled_from(env, seen, seed).battle.draw_order for seed in range(15)]
    left = np.flatnonzero(seen.undrawn[0])
    following = np.concatenate(orders)[:, int(states.current_player[0]), -len(left)]
    picks, counts = np.unique(following, return_counts=True)
    np.testing.assert_array_equal(picks, left)
    np.testing.assert_allclose(counts, counts.mean(), rtol=0.35)


def test_anything_but_one_observation_of_this_game_is_refused():
    env, states = midgame_states("1.5", 200)
    draft = jaxlocm.make("locm-1.2")
    for words, wrong in {
        "not State": row(states, 0),
        "is a batch": jax.vmap(env.observe)(states),
        "another version": draft.observe(draft.init(KEY)),
    }.items():
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            env.sample_state(KEY, wrong)
