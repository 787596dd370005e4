"""Players as pytrees, and what each is shown wherever it sits down."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, TINY
from jax.tree_util import Partial

import jaxlocm
from jaxlocm import scripted
from jaxlocm.adapters.gymnasium import new_duels
from jaxlocm.arena.duels import play_duels
from jaxlocm.arena.games import play_batch
from jaxlocm.arena.match import match_key, one_game
from jaxlocm.bot.programs import turn_program
from jaxlocm.player import Player, Sees, bound, fingerprinted
from jaxlocm.search.beam import searching_player
from jaxlocm.search.belief import any_card
from jaxlocm.search.reply import replying_player

ENV = jaxlocm.make("locm-1.5", "random")
KEY, NUMBERS = np.zeros(2, np.uint32), np.arange(2, dtype=np.int32)


def test_labels_are_static_and_survive_other_changes():
    player = Player.from_policy(scripted.greedy).with_clues(in_order=True).made_for("1.2")
    changed = player.with_clues()._replace(act=lambda *_: (0, ()), memory=np.zeros(3))
    assert (changed.sees, changed.version) == (Sees.PLAYS, "1.2")
    assert [leaf.shape for leaf in jax.tree.leaves(changed)] == [(3,)]
    assert jax.tree.structure(pickle.loads(pickle.dumps(player))) == jax.tree.structure(player)


def test_a_fingerprint_follows_a_users_code_and_not_the_weights():
    settings = {"action": 0}

    def policy(weights, key, observation):
        return weights.argmax() + settings["action"]

    def of(function):
        return fingerprinted(Player.from_policy(function)).fingerprint

    def both():
        return of(Partial(policy, np.zeros(2))), of(functools.partial(policy, np.zeros(2)))

    before = both()
    assert of(Partial(policy, np.ones(2))) == before[0]
    settings["action"] = 1
    assert not set(both()) & set(before)
    assert of(scripted.greedy) is None


class Shown(Exception):
    """Stops the tracing at the first observation."""


def spy(key, seen, *_):
    raise Shown(seen)


def first_shown(function, *arguments):
    with pytest.raises(Shown) as stop:
        jax.eval_shape(lambda: function(*arguments))
    return stop.value.args[0]


def in_a_match(player, env=ENV):
    play_batch(env.rules, [player], KEY, NUMBERS)


def in_an_adapter(player, env=ENV):
    new_duels(env, player, np.stack([KEY, KEY]), 0.5)


def in_a_duel_of_decks(player):
    decks = jax.tree.map(jnp.asarray, jaxlocm.Card.empty(2, 2, 30))
    play_duels(ENV, [player], KEY, decks, NUMBERS)


def in_a_bot(player):
    program, arguments = turn_program(ENV.rules, player)
    program(*jax.tree.map(jnp.asarray, arguments))


@pytest.mark.parametrize("seat", [in_a_match, in_an_adapter, in_a_duel_of_decks, in_a_bot])
def test_the_history_is_shown_only_to_a_player_that_asks(seat):
    player = Player.from_policy(spy)
    plain = first_shown(seat, player)
    assert (plain.played, plain.plays, plain.pool) == (None, None, None)
    clues = first_shown(seat, player.with_clues())
    assert (clues.played.shape, clues.plays) == ((30,), None)
    assert clues.pool is None if seat is in_a_duel_of_decks else clues.pool.shape == (120,)
    in_order = first_shown(seat, player.with_clues(in_order=True))
    assert (in_order.played.shape, in_order.plays.cards.shape) == ((30,), (60,))


def test_a_search_passes_the_plays_on_to_its_network():
    function = Partial(spy)
    for player in (
        searching_player(ENV.rules, function, 2),
        replying_player(ENV.rules, function, function, bound(any_card, (ENV.rules,)), 2, 2),
    ):
        seen = first_shown(in_a_bot, player.with_clues(in_order=True))
        assert (seen.plays.cards.shape, seen.pool.shape) == ((60,), (120,))


def test_nobody_is_shown_the_pool_that_carries_given_decks():
    env = jaxlocm.make("locm-1.5", FIXTURES / "deck.csv")
    player = Player.from_policy(spy, env.builder).with_clues()
    passing = jaxlocm.Policy(lambda key, seen, memory, state: (jnp.int32(0), (), memory))
    against = jaxlocm.SelfPlay(env, 2, 2, opponents=[player])
    shown = [
        first_shown(in_a_match, player, env),
        first_shown(in_an_adapter, player, env),
        first_shown(jaxlocm.SelfPlay(env, 2, 2).init, jaxlocm.Policy(spy).with_clues()),
        first_shown(lambda: against.rollout(KEY, against.init(passing), passing)),
    ]
    with pytest.raises(Shown) as stop:
        one_game(env.rules, player, player, match_key(0), 0)
    for seen in (*shown, stop.value.args[0]):
        assert (seen.played.shape, seen.pool) == ((30,), None)


def test_the_hand_is_guessed_without_a_pool_when_the_decks_are_given():
    config = jaxlocm.load_config(TINY, decks=str(FIXTURES / "deck.csv"), hand_weight=0.1)
    learner = jaxlocm.make_learner(config)
    _, metrics = jax.eval_shape(lambda key: learner.update(learner.init(key)), jax.random.key(0))
    assert "hand_loss" in metrics
