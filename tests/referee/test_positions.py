"""Positions written by hand, and actions in words."""

import gzip
import itertools
import json

import chex
import jax
import numpy as np
import pytest
from helpers import FIXTURES, flattened, json_lines, random_games, row
from positions import BLUE, RED, Game

import jaxlocm
from jaxlocm import action_from_words, action_to_words, read_position
from jaxlocm.game.rules import LOCM_12

ENV, KEY = jaxlocm.make("locm-1.5", "random"), jax.random.key(0)
PUZZLE = """
12 4 20 1  # to move
6 4 19 1
3 0
4
1 10 0 2 2 0 -4 ------ 0 0 0 0 -1
9 30 0 0 5 9 9 -C---- 0 0 0 0 -1
2 12 1 0 4 6 5 ------ 0 0 0 0 1
3 14 -1 0 3 1 4 ---G-- 0 0 0 0 1
"""


def legal(state):
    return np.flatnonzero(state.legal_action_mask).tolist()


def played(state, *turn, env=ENV):
    for words in turn:
        state = env.step(state, action_from_words(state, words))
    return state


def test_a_written_puzzle_has_its_legal_actions_and_its_solution():
    state = read_position(ENV, PUZZLE, turn=7)
    assert {action: action_to_words(state, action) for action in legal(state)} == {
        0: "pass",
        27: "use hand 0 [(2) Red 0/-4] on enemy 0 [Creature 1/4 guard] in lane 1",
        134: "attack enemy 0 [Creature 1/4 guard] in lane 1 with own 0 [Creature 6/5] in lane 1",
    }
    won = played(state, "USE 10 14 take that;", "Attack the opponent  with own 0 in lane 1")
    assert won.rewards.tolist() == [-1, 1]
    with pytest.raises(jaxlocm.JaxlocmError, match="the game is over"):
        action_from_words(won, "pass")


@pytest.mark.parametrize("decks", ["random", None])
def test_a_written_position_is_a_whole_game_of_its_environment(decks):
    env = jaxlocm.make("locm-1.5", decks)
    state = read_position(env, PUZZLE, jax.random.key(3))
    chex.assert_trees_all_equal_shapes_and_dtypes(state, jax.eval_shape(env.init, KEY))
    seen = env.observe_with_clues(state)
    assert (seen.undrawn.sum(), seen.played.present.sum()) == (20, 0)
    assert set(seen.position.hand.stats[:2].tolist()) <= set(
        seen.deck.stats[~seen.undrawn].tolist()
    )
    while not state.terminated:
        position = state.battle.position
        assert position.hand.present.sum() == position.me.hand_size
        state = played(state, action_to_words(state, legal(state)[-1], referee=True), env=env)
    assert not state.illegal_action


def check_turns(records):
    for record in records:
        env = jaxlocm.make(f"locm-{record['version']}", "random")
        for number, turn in list(enumerate(record["turns"]))[:16]:
            state = read_position(env, turn["input"])
            assert state.current_player == number % 2
            for command, expected in zip(turn["actions"], turn["legal"], strict=True):
                commands = (action_to_words(state, each, referee=True) for each in legal(state))
                assert set(commands) == set(expected.split(";"))
                state = played(state, command, env=env)


def test_recorded_turns_can_be_read_and_played():
    check_turns(json_lines(FIXTURES / "records-format-1.jsonl.gz")[:2])


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_the_referees_turns_have_the_referees_legal_actions(reference_data, version):
    with gzip.open(reference_data / f"referee-games-{version}.jsonl.gz", "rt") as lines:
        check_turns(map(json.loads, itertools.islice(lines, 3)))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("12 4 20", "12 14 20", "line 2: max_mana must be from 0 to 13"),
        ("2 12 1 0", "2 14 1 0", "14 is not one"),
        ("2 12 1 0", "2 12 1 1", "card 12 is an item"),
        ("\n4\n", "\n5\n", "ends in the middle"),
        (PUZZLE, PUZZLE * 2, "one turn, not 2"),
        (PUZZLE, "30 1 25 25 1\n30 1 25 25 1\n5 0\n0", "of LOCM 1.2, not 1.5"),
        (PUZZLE, "puzzle.txt", "line 1: expected 'health max_mana"),
        ("0 2 2 0 -4", "0 2 2 0 4", r"hand\[0\]: a red item harms.*write 3 damage as -3"),
        ("0 2 2 0 -4", "0 2 2 1 -4", "a red item harms"),
        ("0 2 2 0 -4", "0 3 2 0 3", "a blue item harms"),
        ("0 2 2 0 -4", "0 1 2 0 -4", "a green item helps"),
        ("-4 ------ 0 0", "-4 ------ 0 2", "card 10 would heal the opponent"),
        ("-C---- 0 0 0 0 -1", "-C---- 0 0 0 0 1", "card 30 is in the hand"),
        ("12 4 20", "12 4 29", "at most 30 cards together"),
        ("6 4 19", "6 4 28", "at most 30 cards together"),
    ],
    ids=range(15),
)
def test_a_bad_text_is_named(old, new, words):
    with pytest.raises(jaxlocm.JaxlocmError, match=words):
        read_position(ENV, PUZZLE.replace(old, new))


@pytest.mark.parametrize("player", ["12 4 20 25 1", "12 4 20 7 1"])
def test_a_rune_must_fit_its_players_health(player):
    with pytest.raises(jaxlocm.JaxlocmError, match="multiple of 5 below its player's health"):
        read_position(jaxlocm.make("locm-1.2", "random"), f"{player}\n30 4 20 25 1\n3 0\n0")


def test_an_edit_of_the_health_takes_the_runes_above_it_and_earns_no_draw():
    game = Game(LOCM_12, own=(["1/1"], []))
    position = game.state.battle.position
    edited = position._replace(enemy=position.enemy.replace(health=13))
    game.state = game.env.with_position(game.state, edited)
    assert (game.attack(0).enemy.rune, game.enemy.draws) == (10, 1)


def test_an_impossible_edit_or_deck_is_refused():
    state = ENV.init(KEY)
    position, decks = jax.device_get((state.battle.position, state.battle.decks))
    healing = position.hand.replace(kind=BLUE, attack=0, defense=3)
    for words, edit in {
        "a blue item harms": {"hand": healing},
        "no card of that type, with that area": {"hand": position.hand.replace(area=3)},
        "board: a creature needs": {"board": position.board.replace(present=True)},
        "a hand 8": {"enemy": position.enemy.replace(hand_size=9)},
        "below 0": {"turn": -1},
    }.items():
        edited = position._replace(**edit)
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            ENV.with_position(state, edited)
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            ENV.sample_state(KEY, ENV.observe(state)._replace(position=edited))
    with pytest.raises(jaxlocm.JaxlocmError, match=r"decks\[0, 0\]: a red item harms"):
        ENV.start(KEY, decks.replace(kind=RED, defense=2))
    with pytest.raises(jaxlocm.JaxlocmError, match="at least 5 cards"):
        ENV.start(KEY, decks.replace(present=np.arange(30) < 4))
    with pytest.raises(jaxlocm.JaxlocmError, match="no card of that type"):
        jaxlocm.make("mini-tcg").start(KEY, decks)


def test_an_edited_position_gets_its_own_legal_actions():
    state = ENV.init(KEY)
    position, last = state.battle.position, np.arange(12).reshape(2, 2, 3) == 5
    edited = position._replace(
        enemy=position.enemy.replace(health=7, hand_size=6, deck_size=24),
        hand=jaxlocm.Card.of(present=np.arange(8) == 4, cost=1, defense=1),
        board=position.board.replace(present=last, ready=True, attack=7, defense=1),
    )
    kept = ENV.with_position(state, edited)
    chex.assert_trees_all_equal(kept.battle.enemy_hand[:5], state.battle.enemy_hand[:5])
    for game in (kept, ENV.sample_state(KEY, ENV.observe(state)._replace(position=edited))):
        assert legal(game) == [0, 1, 2, 133]
        assert (game.battle.position.me.hand_size, game.battle.enemy_hand.present.sum()) == (1, 6)
        assert ENV.step(game, 133).rewards.tolist() == [1, -1]
    assert ENV.with_position(
        state, edited._replace(enemy=edited.enemy.replace(health=0))
    ).terminated
    with pytest.raises(jaxlocm.JaxlocmError, match=r"hand must be a Card of shape \(8,\)"):
        ENV.with_position(state, position._replace(hand=position.hand[:2]))
    with pytest.raises(jaxlocm.JaxlocmError, match="mana must be a whole number from 0 to 15"):
        position.me.replace(mana=20)
    building = jaxlocm.make("locm-1.5")
    with pytest.raises(jaxlocm.JaxlocmError, match="the battle has not begun"):
        building.with_position(building.init(KEY), edited)


@pytest.mark.parametrize(("version", "decks"), [("1.5", "random"), ("1.2", None)])
def test_every_legal_action_comes_back_from_its_words(version, decks):
    env, states = random_games(version, decks)
    states, verbs = flattened(states), set()
    edit = jax.jit(env.with_position)
    for at in np.flatnonzero(~states.terminated)[::400]:
        state = row(states, at)
        chex.assert_trees_all_equal(edit(state, state.battle.position), state)
        seen = env.observe(state)
        for action in legal(state):
            verbs.add((words := action_to_words(state, action)).split()[0])
            assert action_from_words(seen, words) == action
    assert verbs == {"pass", "summon", "use", "attack", *["pick"] * (decks is None)}


def test_words_that_name_no_action_are_refused():
    puzzle, dealt = read_position(ENV, PUZZLE), ENV.init(KEY)
    for call, words in [
        (lambda: action_from_words(puzzle, "ATTACK 12 -1"), "legal ones are: pass; use hand 0 on"),
        (lambda: action_from_words(puzzle, "USE 10 14;PASS"), "one action at a time"),
        (lambda: action_to_words(puzzle, 145), "from 0 to 144"),
        (lambda: action_to_words(dealt, 1, referee=True), "need instance ids"),
        (lambda: jax.jit(action_to_words)(dealt, 0), "outside jit"),
    ]:
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            call()
