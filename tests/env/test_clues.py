"""What a player knows of the other deck."""

from collections import Counter

import chex
import jax
import numpy as np
import pytest
from helpers import flattened, random_games, row

import jaxlocm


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


def test_a_draft_shows_no_offer_before_its_time():
    env, states = random_games("1.2", None)
    seen = jax.device_get(jax.vmap(env.observe_with_clues)(row(states, (slice(70), 0))))
    for step in range(70):
        shown = min(3 * (step // 2 + 1), 90)
        assert ids(seen.pool[step]) == ids(states.building.pool[step, 0, :shown])
    assert not seen.played[:61].present.any()


@pytest.mark.parametrize(("version", "decks"), [("1.5", "random"), ("1.2", None)])
def test_clues_stand_in_for_an_observation(version, decks):
    env, states = random_games(version, decks)
    state = row(flattened(states), 64 * 75)
    plain, with_clues = env.observe(state), env.observe_with_clues(state)
    np.testing.assert_array_equal(env.flatten(with_clues), env.flatten(plain))
    key = jax.random.key(0)
    chex.assert_trees_all_equal(env.sample_state(key, with_clues), env.sample_state(key, plain))


def test_a_match_shows_clues_only_to_a_player_that_asks():
    shown = {}

    def player(name):
        def policy(key, seen):
            shown[name] = seen
            return seen.legal_action_mask.argmax()

        return jaxlocm.Player.from_policy(policy)

    jaxlocm.evaluate(player("curious").with_clues(), player("plain"), 2)
    assert type(shown["plain"]) is jaxlocm.Observation
    assert (shown["curious"].pool.shape, shown["curious"].played.shape) == ((120,), (30,))
