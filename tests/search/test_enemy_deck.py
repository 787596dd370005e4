"""The guess at the opponent's deck."""

import functools
from collections import Counter

import chex
import jax
import numpy as np
import pytest
from helpers import midgame_states, row, stacked
from jax.tree_util import Partial

import jaxlocm
from jaxlocm.game.rules import LOCM_15
from jaxlocm.player import bound
from jaxlocm.search.belief import any_card, sample_enemy_deck

KEY, GAMES = jax.random.key(0), 200
KEYS = jax.random.split(KEY, GAMES)
guess = jax.jit(jax.vmap(Partial(sample_enemy_deck, bound(any_card, (LOCM_15,)))))


def counted(cards):
    return Counter(cards.id[cards.present].tolist())


@functools.cache
def champion(version):
    return jaxlocm.load_agent(f"champion-{version}")


def histories(version, decks=None):
    env, states = midgame_states(version, GAMES, decks)
    return env, jax.device_get(jax.vmap(env.observe_with_clues)(states))


@pytest.mark.parametrize(("version", "decks"), [("1.5", None), ("1.2", None), ("1.5", "random")])
def test_a_game_with_the_guessed_deck_shows_the_same_history(version, decks):
    env, seen = histories(version, decks)
    agent = champion(version)
    guessed = jax.device_get(jax.vmap(agent.sample_enemy_deck)(KEYS, seen))
    determinizations = jax.vmap(env.sample_state)(KEYS, seen, guessed)
    shown = jax.vmap(env.observe_with_clues)(determinizations)
    chex.assert_trees_all_equal(shown._replace(pool=None), seen._replace(pool=None))
    assert guessed.present.all()
    # A player is a function of what it is shown, so it cannot tell these games from the true ones.
    hands = midgame_states(version, GAMES, decks)[1].battle.enemy_hand
    assert (determinizations.battle.enemy_hand.id != hands.id).mean() > 0.3
    for game in range(GAMES):
        known = seen.deck[game] if decks else seen.pool[game]
        assert set(counted(guessed[game]) - counted(seen.played[game])) <= set(counted(known))


def test_many_cards_that_fit_mean_the_same_deck_and_one_that_does_not_rules_it_out():
    _, seen = histories("1.5")
    enemy = seen.position.enemy.replace(hand_size=4, deck_size=6)
    seen = seen._replace(position=seen.position._replace(enemy=enemy))
    played = seen.deck.only(np.arange(30) < 20)
    decks = jax.device_get(guess(KEYS, seen._replace(played=played)))
    strangers = [(counted(decks[n]) - counted(seen.deck[n])).total() for n in range(GAMES)]
    assert max(strangers) <= 1  # of the 10 unplayed cards, another deck is still due 0.8**20, or 1%
    assert np.mean(strangers) < 0.3

    own = row(seen, 0)
    stranger = min(set(range(120)) - set(counted(own.deck)))
    own = own._replace(
        played=own.pool[np.append(stranger, own.deck.id[1:])].only(played[0].present)
    )
    decks = guess(KEYS, stacked([own] * GAMES))
    assert np.isin(decks.id[:, 20:], own.deck.id).mean() < 0.3


def test_a_hand_holds_more_of_the_cards_that_could_not_be_paid_for():
    _, seen = histories("1.5")
    enemy = seen.position.enemy.replace(hand_size=5, deck_size=25, max_mana=4)
    position = seen.position._replace(enemy=enemy, turn=np.full(GAMES, 8, np.int32))
    decks = guess(KEYS, seen._replace(position=position, played=seen.played.only(False)))
    is_dear = decks.cost > 4
    assert is_dear[:, :5].mean() > is_dear[:, 5:].mean() + 0.07


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_a_cold_deck_head_expects_the_deck_that_it_builds(version):
    agent, pool = champion(version), histories(version)[1].pool[0]
    copies = jax.jit(agent.network.expected_copies)(agent.params, pool, 1e-5, np.zeros(pool.shape))
    picks = jax.jit(agent.player().build_deck)(KEY, pool)
    _, kinds = np.unique([pool.replace(id=0).traits, pool.stats], axis=1, return_inverse=True)
    expected, built = (
        np.bincount(kinds, copies),
        np.bincount(kinds[picks], minlength=max(kinds) + 1),
    )
    np.testing.assert_allclose(expected, built, atol=0.01)


def test_what_does_not_fit_is_refused():
    agent, (env, seen) = champion("1.5"), histories("1.5")
    one = row(seen, 0)
    for words, call in {
        "observe_with_clues": lambda: agent.sample_enemy_deck(KEY, jaxlocm.Observation(*one[:5])),
        "is a batch": lambda: agent.sample_enemy_deck(KEY, seen),
        "another version": lambda: agent.sample_enemy_deck(KEY, row(histories("1.2")[1], 0)),
        r"shape \(30,\)": lambda: env.sample_state(KEY, one, one.pool),
        "jaxlocm.Card": lambda: env.sample_state(KEY, one, one.deck.id),
    }.items():
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            call()
