"""Each rule, on a position made for it. These need none of the referee's data."""

import pytest
from positions import BLUE, DECKS, GREEN, IN_ORDER, RED, Game, card

from jaxlocm.env.environment import at_battle_start
from jaxlocm.game.battle import start_battle
from jaxlocm.game.rules import LOCM_12, LOCM_15, Area


@pytest.mark.parametrize(
    ("attacker", "defender", "attacker_after", "defender_after", "healed", "through"),
    [
        ("2/3", "1/5", "2/2", "1/3", 0, 0),
        ("3/2", "2/3", None, None, 0, 0),
        ("9/5", "1/1 W", "9/4", "1/1", 0, 0),
        ("1/1 W", "9/5", "1/1", "9/4", 0, 0),
        ("1/1 W", "0/5", "1/1 W", "0/4", 0, 0),
        ("0/5", "1/1 W", "0/4", "1/1 W", 0, 0),
        ("1/5 L", "1/9", "1/4 L", None, 0, 0),
        ("1/9", "1/5 L", None, "1/4 L", 0, 0),
        ("1/5 L", "1/9 W", "1/4 L", "1/9", 0, 0),
        ("0/5 L", "1/9", "0/4 L", "1/9", 0, 0),
        ("7/5 B", "1/2", "7/4 B", None, 0, 5),
        ("7/5 B", "1/2 W", "7/4 B", "1/2", 0, 0),
        ("2/5 BL", "1/9", "2/4 BL", None, 0, 0),
        ("7/1 D", "1/2", None, None, 7, 0),
        ("7/5 D", "1/2 W", "7/4 D", "1/2", 0, 0),
        ("1/1", "7/5 BD", None, "7/4 BD", 0, 0),
    ],
)
def test_fights(attacker, defender, attacker_after, defender_after, healed, through):
    game = Game(own=([attacker], []), enemy=([defender], [])).attack(1)
    assert game.side(0)[0] == [attacker_after] * bool(attacker_after)
    assert game.side(1)[0] == [defender_after] * bool(defender_after)
    assert (game.me.health, game.enemy.health) == (30 + healed, 30 - through)
    assert game.legal == [0]


def test_drain_on_the_opponent_heals_past_thirty():
    game = Game(own=(["4/1 D"], [])).attack(0)
    assert (game.me.health, game.enemy.health) == (34, 26)


def test_guards_protect_their_own_lane_only():
    game = Game(own=(["1/1"], ["1/1"]), enemy=(["1/1", "1/1 G"], ["1/1"]))
    assert game.legal == [0, 121 + 2, 121 + 12, 121 + 13]


def test_survivors_close_up_in_order():
    game = Game(own=(["5/5"], []), enemy=(["1/1", "2/2", "3/3"], [])).attack(1)
    assert game.side(1) == [["2/2", "3/3"], []]


def test_summoning_needs_mana_and_room():
    game = Game(hand=[card(cost=6), card(cost=5)], own=(["1/1"] * 3, []), ready=False)
    assert game.legal == [0, 1 + 2 + 1]
    game.summon(card=1, lane=1)
    assert (game.me.mana, game.me.hand_size, game.hand.cost.tolist()) == (0, 1, [6] + [0] * 7)


@pytest.mark.parametrize(("keywords", "legal"), [("", [0]), ("C", [0, 121])])
def test_only_charge_attacks_at_once(keywords, legal):
    assert Game(hand=[card(keywords=keywords)]).summon().legal == legal


@pytest.mark.parametrize(
    ("area", "before", "after"),
    [
        (Area.TARGET, (0, 0), (1, 0)),
        (Area.LANE, (0, 0), (2, 0)),
        (Area.LANE, (2, 0), (3, 0)),
        (Area.BOTH_LANES, (1, 0), (2, 1)),
        (Area.BOTH_LANES, (0, 3), (1, 3)),
    ],
)
def test_an_area_adds_a_copy_if_there_is_room_and_repeats_the_effects(area, before, after):
    summoned = card(area=area, own_health=2, enemy_health=-1, draw=1)
    game = Game(hand=[summoned], own=[["1/1"] * count for count in before]).summon()
    placed = sum(after) - sum(before)
    assert tuple(map(len, game.side(0))) == after
    assert (game.me.health, game.enemy.health, game.me.draws) == (
        30 + 2 * placed,
        30 - placed,
        1 + placed,
    )


@pytest.mark.parametrize(("kind", "targets"), [(GREEN, [1]), (RED, [10]), (BLUE, [0, 10])])
def test_item_targets(kind, targets):
    game = Game(hand=[card(kind=kind)], own=(["1/1"], []), enemy=([], ["1/1 G"]), ready=False)
    assert game.legal == [0, *(17 + target for target in targets)]


@pytest.mark.parametrize(
    ("item", "before", "after"),
    [
        (card(1, 2, "GW", kind=GREEN), "1/1 B", "2/3 BGW"),
        (card(-5, -1, "G", kind=RED), "2/3 GL", "0/2 L"),
        (card(-1, -9, kind=RED), "2/3 W", "1/3"),
        (card(-1, 0, kind=RED), "2/3 W", "1/3 W"),
        (card(0, -2, "W", kind=RED), "2/3 W", "2/1"),
        (card(0, -3, kind=BLUE), "2/3", None),
        (card(0, -99, "BCDGLW", kind=RED), "12/12 W", None),
    ],
)
def test_items_on_creatures(item, before, after):
    side = int(item.kind != GREEN)
    game = Game(hand=[item], own=([before], []), enemy=([before], [])).use(1 + 6 * side)
    assert game.side(side)[0] == [after] * bool(after)
    assert game.side(1 - side)[0] == [before]


@pytest.mark.parametrize(
    ("area", "after", "hit"),
    [
        (Area.TARGET, [["1/1", "3/3"], ["4/4"]], 1),
        (Area.LANE, [["3/1"], ["4/4"]], 3),
        (Area.BOTH_LANES, [["3/1"], ["4/2"]], 4),
    ],
)
def test_an_item_with_an_area_has_its_effects_for_each_creature_hit(area, after, hit):
    item = card(0, -2, kind=RED, area=area, own_health=1)
    game = Game(hand=[item], enemy=(["1/1", "2/2", "3/3"], ["4/4"])).use(8)
    assert (game.side(1), game.me.health) == (after, 30 + hit)


def test_blue_on_the_opponent_counts_once_whatever_its_area():
    item = card(0, -3, kind=BLUE, area=Area.BOTH_LANES, enemy_health=-1, own_health=2)
    game = Game(hand=[item], enemy=(["1/1"], ["1/1"])).use(0)
    assert (game.me.health, game.enemy.health, game.side(1)) == (32, 26, [["1/1"], ["1/1"]])


def test_green_charge_readies_only_a_creature_that_has_not_attacked():
    charge = card(0, 0, "C", kind=GREEN)
    assert Game(hand=[charge], own=(["1/1"], []), ready=False).use(1).legal == [0, 121]
    assert Game(hand=[charge], own=(["1/1"], [])).attack(0).use(1).legal == [0]


def test_every_five_health_lost_earns_a_draw_and_healing_takes_none_back():
    game = Game(hand=[card(enemy_health=9)], own=(["3/1", "8/1"], [])).attack(0)
    assert game.enemy.draws == 1
    assert game.summon(lane=1).attack(0, slot=1).enemy.draws == 3
    assert (game.end_turn().me.hand_size, game.me.draws, game.me.health_lost) == (3, 1, 0)


def test_runes_break_once_each():
    hand = [card(enemy_health=10)]
    game = Game(LOCM_12, hand, own=(["10/1", "10/1"], [])).attack(0)
    assert (game.enemy.rune, game.enemy.draws) == (15, 3)
    game.summon(lane=1).attack(0, slot=1)
    assert (game.enemy.health, game.enemy.rune, game.enemy.draws) == (20, 15, 3)


def test_the_opening():
    battle = start_battle(LOCM_15, DECKS, IN_ORDER[:, ::-1])
    game = Game()
    game.state = at_battle_start(battle)
    assert (game.hand.id.tolist(), game.me.mana) == ([29, 28, 27, 26, 25, 0, 0, 0], 1)
    game.end_turn()
    assert (game.hand.id.tolist(), game.me.mana) == ([59, 58, 57, 56, 55, 54, 0, 0], 2)


@pytest.mark.parametrize(
    ("max_mana", "left", "bonus", "after", "bonus_after"),
    [
        (5, 0, 0, 6, 0),
        (12, 3, 0, 12, 0),
        (12, 1, 1, 13, 1),
        (13, 1, 1, 13, 1),
        (5, 0, 1, 5, 0),
        (13, 0, 1, 12, 0),
    ],
)
def test_mana_and_the_bonus(max_mana, left, bonus, after, bonus_after):
    me = Game(them={"max_mana": max_mana, "mana": left, "has_bonus": bonus}).end_turn().me
    assert (me.mana, me.max_mana, me.has_bonus) == (after, after, bonus_after)


@pytest.mark.parametrize(
    ("rules", "turn", "hand", "deck", "draws", "after"),
    [
        (LOCM_15, 10, 7, 5, 3, (8, 4, 30, 0)),
        (LOCM_15, 10, 2, 1, 3, (3, 0, 10, 0)),
        (LOCM_15, 10, 7, 1, 3, (8, 0, 30, 0)),
        (LOCM_15, 98, 2, 5, 1, (3, 4, 30, 0)),
        (LOCM_15, 99, 2, 5, 1, (3, 4, 20, 0)),
        (LOCM_15, 99, 2, 0, 4, (2, 0, -20, 0)),
        (LOCM_12, 10, 7, 5, 3, (8, 4, 30, 25)),
        (LOCM_12, 10, 7, 1, 3, (8, 0, 20, 15)),
        (LOCM_12, 10, 8, 0, 1, (8, 0, 25, 20)),
        (LOCM_12, 99, 2, 5, 2, (2, 5, 20, 15)),
        (LOCM_12, 10, 2, 0, 6, (2, 0, 0, 0)),
    ],
)
def test_drawing(rules, turn, hand, deck, draws, after):
    them = {"hand_size": hand, "deck_size": deck, "draws": draws}
    game = Game(rules, them=them, turn=turn).end_turn()
    assert (game.me.hand_size, game.me.deck_size, game.me.health, game.me.rune) == after
    assert (game.hand.present.sum(), game.me.draws) == (after[0], 1)
    assert game.state.terminated == (after[2] <= 0)
    assert game.state.rewards[turn % 2] == (after[2] <= 0)


@pytest.mark.parametrize(
    ("own", "enemy", "rewards"), [(0, -1, [1, -1]), (-1, 0, [-1, 1]), (-1, -1, [1, -1])]
)
def test_the_player_to_move_wins_if_both_die(own, enemy, rewards):
    game = Game(
        hand=[card(own_health=own, enemy_health=enemy)], me={"health": 1}, them={"health": 1}
    )
    assert game.summon().state.rewards.tolist() == rewards


def test_stats_and_health_have_no_small_cap():
    game = Game(
        hand=[card(100, 100, kind=GREEN)], own=(["4000/4000 D"], []), them={"health": 10**6}
    )
    game.use(1).attack(0)
    assert (game.side(0)[0], game.me.health, game.enemy.draws) == (["4100/4100 D"], 4130, 821)
