"""What the pages say of moves."""

from collections import defaultdict

import jax
import numpy as np
import pytest
from helpers import midgame_states, row
from positions import BLUE, GREEN, RED, Game, card

from jaxlocm.game.rules import LOCM_12, LOCM_15
from jaxlocm.ui.words import Cast, account_of, advice_by_handle, names_of, warning_of

CAST = Cast({0: "Imp", 1: "Orb"}, ("you", "the opponent"), near_seat=0)
SUMMON, USE_ON_OWN, USE_ON_ENEMY, ATTACK_OPPONENT, ATTACK_CREATURE = 1, 18, 24, 121, 122


@pytest.mark.parametrize(
    ("position", "action", "words", "outcome"),
    [
        (
            {"own": [["6/2 D"], []], "turn": 11},
            ATTACK_OPPONENT,
            "attack you with Imp",
            "Your health falls from 30 to 24. You will draw 1 more card, for the health lost. "
            "The opponent's health rises from 30 to 36.",
        ),
        (
            {"rules": LOCM_12, "own": [["5/2"], []]},
            ATTACK_OPPONENT,
            "attack the opponent with Imp",
            "The opponent's health falls from 30 to 25. The opponent's rune at 25 breaks. "
            "The opponent will draw 1 more card, for the health lost.",
        ),
        (
            {"own": [["3/4"], []], "enemy": [["1/2", "1/5"], []]},
            ATTACK_CREATURE,
            "attack Imp (1/2) with Imp",
            "Your Imp takes 1 damage. The opponent's Imp (1/2) dies.",
        ),
        (
            {
                "hand": [card(0, -2, kind=RED, id=1, area=2, enemy_health=-1, draw=1)],
                "enemy": [["1/1"], ["1/1 W"]],
            },
            USE_ON_ENEMY,
            "use Orb on the opponent's creatures in both lanes",
            "Its effects happen 2 times, once for each creature. The opponent's Imp (lane 0, no "
            "keywords) dies. The opponent's Imp (lane 1, ward) loses Ward. The opponent's health "
            "falls from 30 to 28. You will draw 2 more cards.",
        ),
        (
            {"hand": [card(1, 2, "G", kind=GREEN, id=1)], "own": [["1/1"], []]},
            USE_ON_OWN,
            "use Orb on Imp",
            "Your Imp goes from 1/1 to 2/3 and gains Guard.",
        ),
        ({"hand": [card(area=2)]}, SUMMON, "summon Imp in both lanes", "A copy comes with it."),
        (
            {"turn": 11, "them": {"health": 40, "deck_size": 1, "draws": 4}},
            0,
            "end the turn",
            "You draw 1 card. Your deck is empty, so 3 draws cost health. "
            "Your health falls from 40 to 10.",
        ),
        (
            {"rules": LOCM_12, "them": {"deck_size": 0}},
            0,
            "end the turn",
            "The opponent's deck is empty, so 1 draw costs health. The opponent's health falls "
            "from 30 to 25. The opponent's rune at 25 breaks.",
        ),
        (
            {"turn": 99, "them": {"hand_size": 7, "draws": 3}},
            0,
            "end the turn",
            "You draw 1 card. After round 50, each turn costs health. Your hand is full, with 2 "
            "draws left over. Your health falls from 30 to 20.",
        ),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_move_is_told_with_all_that_it_did(position, action, words, outcome):
    game = Game(**position)
    before, after = jax.device_get([game.state.battle, game.step(action).state.battle])
    account = account_of(CAST, before.position, action, after.position)
    assert (account["words"], account["outcome"]) == (words, outcome)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_moves_with_the_same_words_have_the_same_result(version):
    def contents(battle):
        position = jax.device_get(battle.position)
        hand, board = (part.replace(instance=0) for part in (position.hand, position.board))
        groups = hand, *board.reshape(4, 3)
        sets = [sorted((int(x.stats), int(x.traits)) for x in group) for group in groups]
        return str((position.me, position.enemy, sets))

    (env, states), repeats = midgame_states(version, 48), 0
    for state in (row(states, at) for at in range(48)):
        cast = CAST._replace(names=names_of(env.rules, state.battle.decks.reshape(-1)))
        results = defaultdict(list)
        for action in np.flatnonzero(state.legal_action_mask).tolist():
            words = cast.gesture(state.battle.position, action).words
            results[words].append(contents(env.step(state, action).battle))
        assert all(len(set(each)) == 1 for each in results.values())
        repeats += sum(len(each) > 1 for each in results.values())
    assert repeats


def test_each_card_that_cannot_be_played_says_why():
    def advice(game):
        position = jax.device_get(game.state.battle.position)
        return advice_by_handle(position, {CAST.gesture(position, at).source for at in game.legal})

    hand = [card(cost=6), card(kind=GREEN), card(kind=RED), card(kind=BLUE)]
    assert list(advice(Game(hand=hand)).values()) == [
        "It costs 6 mana, and you have 5.",
        "It needs a creature of yours, and you have none.",
        "It needs an enemy creature, and there is none.",
        "Choose an enemy creature or the opponent for it.",
    ]
    game = Game(hand=[card()] * 2, own=[["1/1"] * 3, ["1/1"] * 2], enemy=[[], ["0/9 G"]])
    found = advice(game.attack(0).summon(lane=1))
    assert found["near-hand-0"] == "Both of your lanes are full."
    assert "already attacked" in found["near-0-0"]
    assert "Guard" in found["near-1-0"]
    assert "Guard" not in found["near-0-1"]
    assert "just arrived" in found["near-1-2"]


def test_the_warning_gives_the_loss_that_is_already_certain():
    def warning(rules=LOCM_15, **position):
        return warning_of(rules, jax.device_get(Game(rules, **position).state.battle))

    assert warning() == ""
    assert warning(me={"deck_size": 3}).endswith("costs 10 health.")
    assert "you will lose 30 health" in warning(me={"deck_size": 1, "draws": 4})
    assert "you will lose 10 health" in warning(LOCM_12, me={"deck_size": 0, "draws": 2})
    assert "you will lose 10 health" in warning(turn=98)
