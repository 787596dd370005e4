"""What a player knows of the other deck."""

from collections import Counter

import chex
import jax
import numpy as np
import pytest
from helpers import TINY, flattened, random_games, row
from jax.tree_util import Partial

import jaxlocm
from jaxlocm.adapters.duel import new_duels
from jaxlocm.arena.games import first_seat_wins, play_batch
from jaxlocm.arena.match import match_key, one_game
from jaxlocm.bot.programs import turn_program
from jaxlocm.env.observation import with_history
from jaxlocm.game.rules import LOCM_15
from jaxlocm.player import wanting_history
from jaxlocm.search.beam import PolicyValue, searching_player
from jaxlocm.search.belief import any_card
from jaxlocm.search.reply import replying_player

KEY, NUMBERS = np.zeros(2, np.uint32), np.arange(2, dtype=np.uint32)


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
    chex.assert_trees_all_equal(jax.jit(lambda seen: seen.played)(seen), as_ever.played)
    # Another game with the same past shows the same, so no hidden card is in it.
    other = env.sample_state(jax.random.key(1), seen)
    assert ids(other.battle.decks) != ids(last.battle.decks)
    shown = env.observe_with_clues(other)
    chex.assert_trees_all_equal((shown.plays, shown.pool), (seen.plays, seen.pool))


def test_a_draft_shows_no_offer_before_its_time():
    env, states = random_games("1.2", None)
    seen = jax.device_get(jax.vmap(env.observe_with_clues)(row(states, (slice(70), 0))))
    for step in range(70):
        shown = min(3 * (step // 2 + 1), 90)
        assert ids(seen.pool[step]) == ids(states.building.pool[step, 0, :shown])
    assert not seen.played[:61].present.any()


@pytest.mark.parametrize(("version", "decks"), [("1.5", "random"), ("1.2", None)])
def test_one_with_the_history_stands_in_for_an_observation(version, decks):
    env, states = random_games(version, decks)
    state = row(flattened(states), 64 * 75)
    plain, with_history = env.observe(state), env.observe_with_clues(state)
    np.testing.assert_array_equal(env.flatten(with_history), env.flatten(plain))
    key = jax.random.key(0)
    chex.assert_trees_all_equal(env.sample_state(key, with_history), env.sample_state(key, plain))


def in_a_match(player):
    play_batch(LOCM_15, False, player, player, KEY, NUMBERS.astype(np.int32))


def in_an_adapter(player):
    new_duels(jaxlocm.make("locm-1.5", "random"), 2, player, KEY, 0.5)


def in_a_duel_of_decks(player):
    env = jaxlocm.make("locm-1.5", "random")
    first_seat_wins(env, (player,), KEY, jaxlocm.Card.empty(2, 2, 30), NUMBERS)


def in_a_bot(player):
    program, arguments = turn_program(LOCM_15, player)
    program(*jax.tree.map(jax.numpy.asarray, arguments))


@pytest.mark.parametrize("seat", [in_a_match, in_an_adapter, in_a_duel_of_decks, in_a_bot])
def test_the_history_is_shown_only_to_a_player_that_asks(seat):
    shown = []

    def policy(key, seen):
        shown.append(seen)
        return jax.numpy.int32(0)

    player = jaxlocm.Player.from_policy(policy)
    jax.eval_shape(lambda: seat(player))
    assert {type(seen) for seen in shown} == {jaxlocm.Observation}
    jax.eval_shape(lambda: seat(player.with_clues()))
    assert shown[-1]._fields == (*jaxlocm.Observation._fields, "played", "pool")
    assert shown[-1].played.shape == (30,)
    assert shown[-1].pool is None if seat is in_a_duel_of_decks else shown[-1].pool.shape == (120,)
    jax.eval_shape(lambda: seat(player.with_clues(in_order=True)))
    assert shown[-1].plays.cards.shape == (60,)


@pytest.mark.parametrize("replies", [False, True])
def test_a_search_shows_the_history_to_functions_that_ask(replies):
    pools = []

    @wanting_history
    def policy_value_fn(key, seen):
        pools.append(seen.pool.shape)
        return PolicyValue(jax.numpy.zeros(145), seen.played.present.mean())

    critic = wanting_history(lambda seen, hand: policy_value_fn(None, seen).value)
    player = searching_player(LOCM_15, policy_value_fn, 2)
    if replies:
        player = replying_player(LOCM_15, policy_value_fn, critic, Partial(any_card), 2, 2)
    jax.eval_shape(lambda: in_a_bot(player))
    assert pools == [(120,)] * (3 if replies else 1)


def test_nobody_is_shown_the_pool_that_carries_given_decks():
    env, pools = jaxlocm.make("locm-1.5", TINY.with_name("deck.csv")), []

    def policy(key, seen):
        pools.append(seen.pool)
        return jax.numpy.int32(0)

    def act(key, seen, memory, state):
        return policy(key, seen), (), memory

    player = jaxlocm.Player.from_policy(policy, env.builder).with_clues()
    games = jaxlocm.SelfPlay(env, 2, 2, opponents=[player])
    for seat in (
        lambda: jax.eval_shape(lambda: play_batch(env.rules, False, player, player, KEY, NUMBERS)),
        lambda: jax.eval_shape(lambda: new_duels(env, 2, player, KEY, 0.5)),
        lambda: jax.eval_shape(lambda: games.init(jaxlocm.Policy(act).with_clues())),
        lambda: one_game(env.rules, player, player, match_key(0), 0),
    ):
        pools.clear()
        seat()
        assert pools
        assert all(pool is None for pool in pools)


def test_the_hand_is_guessed_without_a_pool_when_the_decks_are_given():
    config = jaxlocm.load_config(TINY, decks=str(TINY.with_name("deck.csv")), hand_weight=0.1)
    learner = jaxlocm.make_learner(config)
    _, metrics = jax.eval_shape(lambda key: learner.update(learner.init(key)), jax.random.key(0))
    assert "hand_loss" in metrics
