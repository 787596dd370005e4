"""What a player knows of the other deck."""

from collections import Counter

import chex
import jax
import numpy as np
import pytest
from helpers import random_games, row

import jaxlocm
from jaxlocm.env.observation import with_history


def ids(cards):
    return cards.id[cards.present].tolist()


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_the_played_cards_are_those_that_left_the_opponents_hand(version):
    env, states = random_games(version)
    for game in range(8):
        states_of_game = row(states, (slice(None), game))
        seen = jax.device_get(jax.vmap(env.observe_with_clues)(states_of_game))
        played = Counter(), Counter()
        for step in np.flatnonzero(~states_of_game.terminated)[:-1]:
            seat, after = states_of_game.current_player[step], seen.position.hand[step + 1]
            assert ids(seen.played[step]) == sorted(played[1 - seat].elements())
            if states_of_game.current_player[step + 1] == seat:
                played[seat].update(Counter(ids(seen.position.hand[step])) - Counter(ids(after)))
        assert played[0].total() > 3
        assert seen.pool is None


@pytest.mark.parametrize(("version", "decks"), [("1.5", "random"), ("1.2", None)])
def test_the_plays_are_the_cards_that_the_actions_named_in_order(version, decks):
    env = jaxlocm.make(f"locm-{version}", decks, history=True)
    state, chance, expected = env.init(jax.random.key(0)), np.random.default_rng(0), []
    while not state.terminated:
        seen = jax.device_get(env.observe_with_clues(state))
        assert list(zip(ids(seen.plays.cards), seen.plays.turns, strict=False)) == expected
        action = chance.choice(np.flatnonzero(seen.legal_action_mask))
        if 0 < action < 121 and (decks or not seen.offer.present.any()):
            slot = (action - 1) // 2 if action < 17 else (action - 17) // 13
            expected.append((seen.position.hand.id[slot], seen.position.turn))
        last, state = state, env.step(state, action)
    assert len(expected) > 10
    assert seen.pool.present.all()
    as_ever = jax.jit(with_history)(env.observe(last), last.battle, None)
    chex.assert_trees_all_equal(seen.played, as_ever.played)
    # Another game with the same past shows the same, so no hidden card is in it.
    other = env.sample_state(jax.random.key(1), seen)
    assert ids(other.battle.decks) != ids(last.battle.decks)
    shown = env.observe_with_clues(other)
    chex.assert_trees_all_equal((shown.plays, shown.pool), (seen.plays, seen.pool))
    np.testing.assert_array_equal(env.flatten(seen), env.flatten(env.observe(last)))


def test_a_draft_shows_no_offer_before_its_time():
    env, states = random_games("1.2", None)
    seen = jax.device_get(jax.vmap(env.observe_with_clues)(row(states, (slice(None), 0))))
    for step in range(70):
        shown = min(3 * (step // 2 + 1), 90)
        assert ids(seen.pool[step]) == ids(states.building.pool[step, 0, :shown])
    assert not seen.played[:61].present.any()
