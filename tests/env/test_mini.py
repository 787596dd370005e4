"""The small game."""

import jax
import numpy as np
import pytest
from helpers import ROOT
from jax.tree_util import Partial

import jaxlocm
from jaxlocm.arena.duels import Duels, paired
from jaxlocm.card_files.cards import every_copy
from jaxlocm.env import mini
from jaxlocm.game.cards import as_cards
from jaxlocm.game.rules import ENEMY, OWN, GivenCard, Keyword
from jaxlocm.scripted import MINI_PLAYERS, mini_player

ENV = jaxlocm.make("mini-tcg")
UNIT = GivenCard(0, 0, 2, 3, 0, 0, 0, 0, 0)
PASS, PLAY, AT_OPPONENT, AT_UNIT = 0, mini.FIRST_PLAY, mini.FIRST_ATTACK, mini.FIRST_ATTACK + 1


def after(actions, **changes):
    state = ENV.start(jax.random.key(0), as_cards([[UNIT._replace(**changes)] * 30] * 2))
    for action in actions:
        state = ENV.step(state, action)
    return state


def test_turns_bring_a_card_and_mana_up_to_their_limits():
    heroes = [after([PASS] * turns).battle.position.me for turns in (0, 1, 2, 12)]
    assert [(hero.mana, hero.hand_size) for hero in heroes] == [(1, 5), (2, 6), (2, 6), (5, 9)]
    assert heroes[-1].deck_size == 19  # cards drawn into a full hand are gone
    assert not after([PASS] * 50).terminated
    assert after([PASS] * 51).rewards.tolist() == [1, -1]


def test_a_unit_waits_a_turn_and_fights_once():
    assert after([PLAY, AT_OPPONENT]).illegal_action
    assert after([PLAY, AT_OPPONENT], keywords=Keyword.CHARGE).battle.position.enemy.health == 18
    fought = after([PLAY, PASS, PLAY, PASS, AT_UNIT])
    assert fought.battle.position.board.defense[:, 0, 0].tolist() == [1, 1]
    assert not fought.legal_action_mask[mini.FIRST_ATTACK :].any()
    board = after([PLAY, PLAY, PASS, PLAY, PASS, AT_UNIT], attack=3).battle.position.board
    assert board.present[OWN, 0].tolist() == [True, False, False, False, False]
    assert not board.present[ENEMY].any()


def test_the_effects_and_the_boards_limit():
    position = after([PLAY] * 4, area=1, draw=1, enemy_health=-2, own_health=2).battle.position
    assert position.board[OWN, 0].attack.tolist() == [2, 1, 2, 1, 2]
    assert (position.me.health, position.enemy.health, position.me.hand_size) == (20, 12, 5)
    assert ENV.observe_flat(after([])).shape == (67,)


def cards_of(name):
    return as_cards(every_copy(mini.deck_named(name)))


@pytest.mark.slow
def test_the_scripted_players_decks_are_within_five_points_of_even():
    duels, names = Duels(ENV, jax.random.key(0)), ("aggro", "control")
    pair = paired(*map(cards_of, names))
    assert (
        abs(duels.scores(*map(mini_player, names), pair, duels.fresh_deals(4000)).mean() - 0.5)
        < 0.05
    )


@pytest.mark.slow
@pytest.mark.optimised
def test_the_dqn_learns(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts/design")
    from mini_dqn import NETWORK, _best, train_mini_dqn

    deck, duels = mini.deck_named("paper"), Duels(ENV, jax.random.key(1))
    pair, deals = paired(cards_of("paper"), cards_of("paper")), duels.fresh_deals(1000)

    def win_rate(dqn):
        return np.mean(~duels.first_won(mini_player("aggro"), dqn, pair, deals))

    key = jax.random.key(0)
    trained = win_rate(train_mini_dqn(key, deck, [(MINI_PLAYERS["aggro"], deck)], 150_000))
    weights = jax.jit(NETWORK.init)(key, np.zeros(67, np.float32))
    untrained = win_rate(jaxlocm.Player.from_policy(Partial(_best, weights)))
    assert trained > max(0.35, untrained + 0.1)
