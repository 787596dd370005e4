import itertools

import jax
import numpy as np
import pytest
from designs import after_each_action
from hypothesis import given
from hypothesis import strategies as st
from positions import BLUE, GREEN, RED, Game, card

from jaxlocm.game.rules import Area
from jaxlocm.nets.features import reach

SUMMON, USE, ATTACK = 1, 17, 121  # the first of each kind
reaches = jax.jit(jax.vmap(reach))


def reach_in(**table):
    return np.asarray(reach(Game(**table).state.battle.position))


@given(
    items=st.lists(st.tuples(st.integers(0, 12), st.integers(0, 9)), min_size=1, max_size=8),
    mana=st.integers(0, 13),
)
def test_with_plain_damage_it_is_that_of_the_best_set_of_cards(items, mana):
    hand = [card(0, -damage, kind=BLUE, cost=cost) for cost, damage in items]
    found = reach_in(hand=hand, me={"mana": mana}, own=[["2/2"], []])
    sets = np.array(list(itertools.product([False, True], repeat=len(items))))
    costs, damages = (sets @ np.array(items)).T
    assert (found[0], found[ATTACK]) == (0, 2 + damages[costs <= mana].max())
    for place, holds in enumerate(sets.T):
        if (allowed := holds & (costs <= mana)).any():
            assert found[USE + 13 * place] == 2 + damages[allowed].max()


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (  # the weak one clears the guard, or the strong one is wasted on it
            {"own": [["6/1", "1/1"], []], "enemy": [["0/1 G"], []]},
            {ATTACK + 1: 1, ATTACK + 5: 6},
        ),
        (  # an item takes away guard, in the lane that matters or in the other
            {
                "hand": [card(0, 0, "G", kind=RED)],
                "own": [["4/4"], []],
                "enemy": [["9/9 G"], ["9/9 G"]],
            },
            {USE + 7: 4, USE + 10: 0},
        ),
        (  # both copies get charge and attack, but only if they come first
            {
                "hand": [card(1, 0, "C", kind=GREEN, area=Area.LANE), card(3, 1, area=Area.LANE)],
                "own": [["0/1"], []],
            },
            {SUMMON + 2: 9, USE + 1: 1},
        ),
        (  # a charger belongs in the open lane
            {"hand": [card(5, 1, "C")], "enemy": [["1/1 G"], []]},
            {SUMMON: 0, SUMMON + 1: 5},
        ),
    ],
)
def test_it_tells_the_action_that_leads_to_the_damage(table, expected):
    found = reach_in(**table)
    assert {action: found[action] for action in expected} == expected


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_an_actions_reach_is_at_least_the_damage_that_playing_it_does(version):
    states, seen, after, _ = after_each_action(version)
    dealt = seen.position.enemy.health[:, None] - after.enemy.health
    estimated = reaches(seen.position)
    hurts = states.legal_action_mask & (dealt > 0) & (np.arange(145) > 0)
    assert all(hurts[:, kind].any() for kind in np.s_[SUMMON:USE, USE:ATTACK, ATTACK:])
    assert (estimated >= dealt)[hurts].all()
