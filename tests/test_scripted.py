import functools

import jax
import numpy as np
import pytest
from helpers import json_lines, midgame_states, row, stacked

from jaxlocm.bot.programs import battle_request, turn_program
from jaxlocm.bot.responder import Tracker
from jaxlocm.config.names import SCRIPTED_PLAYERS
from jaxlocm.env.builders import inspirai_deck
from jaxlocm.game.rules import Keyword, Kind, rules_named
from jaxlocm.player import Player
from jaxlocm.referee.messages import VERBS, Command, read_turns
from jaxlocm.referee.table import cards_of, columns
from jaxlocm.scripted import SCRIPTED

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def published(reference_data):
    return json_lines(reference_data / "baseline-moves.jsonl.gz")


@pytest.mark.parametrize("version", ["1.5", "1.2"])
@pytest.mark.parametrize("name", ["greedy", "max-attack"])
def test_moves_are_gym_locms(published, version, name):
    rows = [each for each in published if each["version"] == version and name in each]
    assert len(rows) == 1000
    turns = [next(read_turns(each["input"])) for each in rows]
    requests, labels = zip(
        *(battle_request(np.zeros(2, np.uint32), turn, Tracker()) for turn in turns), strict=True
    )
    play_turn, _ = turn_program(rules_named(version), Player.from_policy(SCRIPTED[name]))
    played, _ = jax.jit(jax.vmap(lambda request: play_turn(request, True, [])))(stacked(requests))
    for expected, actions, label in zip(rows, np.asarray(played).tolist(), labels, strict=True):
        ours = [
            str(
                Command(
                    VERBS[verb],
                    label[source],
                    target if VERBS[verb] == "SUMMON" else label.get(target, -1),
                )
            )
            for verb, source, target, _ in actions[: len(expected[name])]
        ]
        assert ours == expected[name]


def test_inspirai_picks_are_gym_locms(published):
    rows = [each for each in published if "inspirai" in each]
    assert len(rows) == 100
    pools = stacked([cards_of(columns(next(read_turns(each["input"])).cards)) for each in rows])
    picks = jax.jit(jax.vmap(functools.partial(inspirai_deck, KEY)))(pools)
    assert [[f"CHOOSE {card}" for card in deck] for deck in picks.tolist()] == [
        each["inspirai"] for each in rows
    ]


def moves_of(name, count):
    env, states = midgame_states("1.5", count)
    choose = jax.jit(jax.vmap(lambda state: SCRIPTED[name](KEY, env.observe(state))))
    return env, states, choose(states).tolist()


def first_attack_target(position, lane):
    guards = np.flatnonzero(position.board[1, lane].has(Keyword.GUARD))
    return 1 + guards[0] if guards.size else 0


def test_rule_based_follows_its_description():
    def described(position):
        own, enemy = (np.flatnonzero(side.present.ravel()) for side in position.board)
        lane = (position.turn // 2 + 1) % 2
        for at, card in enumerate(position.hand):
            if not card.present or card.cost > position.me.mana:
                continue
            if card.kind == Kind.CREATURE and not position.board[0, lane, 2].present:
                return 1 + 2 * at + lane
            targets = {Kind.GREEN: 1 + own, Kind.RED: 7 + enemy, Kind.BLUE: [0]}.get(
                int(card.kind), []
            )
            if len(targets):
                return 17 + 13 * at + targets[0]
        ready = np.flatnonzero(position.board[0].ready.ravel())
        return (
            121 + 4 * ready[0] + first_attack_target(position, ready[0] // 3) if ready.size else 0
        )

    _, states, moves = moves_of("rule-based", 400)
    assert moves == [described(row(states.battle.position, at)) for at in range(400)]


def test_max_attack_follows_its_description():
    def described(position):
        for lane, creatures in enumerate(position.board[0]):
            if creatures.ready.any():
                strongest = np.where(creatures.ready, creatures.attack, -1).argmax()
                return 121 + 4 * (3 * lane + strongest) + first_attack_target(position, lane)
        playable = position.hand.is_creature & (position.hand.cost <= position.me.mana)
        lanes = np.flatnonzero(~position.board[0, :, 2].present)
        if playable.any() and lanes.size:
            return 1 + 2 * np.where(playable, position.hand.attack, -1).argmax() + lanes[0]
        return 0

    _, states, moves = moves_of("max-attack", 400)
    assert moves == [described(row(states.battle.position, at)) for at in range(400)]


def test_greedy_takes_the_first_best_of_all_the_stepped_positions():
    env, states, moves = moves_of("greedy", 400)

    def score(state, action):
        position = env.step(state, action).battle.position
        own, enemy = (position.board.attack + position.board.defense).sum(axis=(1, 2))
        me, them = position.me.health, position.enemy.health
        return 1000 * (them <= 0) - 1000 * (me <= 0) + 2 * (me - them) + own - enemy

    scores = np.asarray(
        jax.jit(jax.vmap(jax.vmap(score, (None, 0)), (0, None)))(states, np.arange(145))
    )
    opponent_last = [
        np.roll(block.reshape(rows, -1), -1, axis=1)
        for block, rows in ((np.arange(17, 121), 8), (np.arange(121, 145), 6))
    ]
    order = np.concatenate([np.arange(1, 17), *opponent_last], axis=None)
    for move, legal, worth in zip(moves, states.legal_action_mask, scores, strict=True):
        assert move == max(order[legal[order]], key=worth.__getitem__, default=0)


def test_the_names_known_without_jax_are_the_players():
    assert tuple(SCRIPTED) == SCRIPTED_PLAYERS
