import gzip
import json
import subprocess
import sys
import threading
from itertools import islice

import chex
import jax
import numpy as np
import pytest
from helpers import JAXLOCM, SAVED_RUN, json_lines

import jaxlocm
from jaxlocm.bot.programs import Programs, battle_request, first_position, observation_of, plays_in
from jaxlocm.bot.responder import Responder
from jaxlocm.bot.tracker import Tracker
from jaxlocm.env.observation import with_history
from jaxlocm.referee.messages import (
    CardLine,
    deck_turn,
    ids_of_2022,
    parse_command,
    read_turns,
    renumbered_turn,
)
from jaxlocm.referee.records import deck_turns, definition_of, table_for


def inputs(record, seat):
    battle = [next(read_turns(turn["input"])) for turn in record["turns"][seat::2]]
    return deck_turns(definition_of(record), seat), battle


def answers(record, seat):
    turns = [
        [action for action in turn["actions"] if action != "PASS"]
        for turn in record["turns"][seat::2]
    ]
    return [";".join([*actions, "PASS"]) for actions in turns]


def recorded(cli, tmp_path, player, version):
    command = "evaluate", player, "random", "--rules", version, "--games", 20
    assert cli(*command, "--record", tmp_path / "games")[0] == 0
    return json_lines(tmp_path / "games")


@jax.jit
def rebuilt(request):
    return observation_of(jaxlocm.Player(max).with_clues(), request, first_position(request))


def with_undrawn_as_a_set(observation):
    return observation._replace(
        undrawn=np.sort(np.where(observation.undrawn, observation.deck.id, -1))
    )


def seen_at_the_start_of_each_turn(record):
    table = table_for(definition_of(record))
    for turn in record["turns"]:
        yield jax.device_get(jax.jit(with_history)(table.observe(), table.state.battle, None))
        for action in turn["actions"]:
            table.perform(parse_command(action))


def check_observations(record):
    given = list(seen_at_the_start_of_each_turn(record))
    for seat in (0, 1):
        building, battle = inputs(record, seat)
        tracker = Tracker()
        tracker.pool = [card for turn in building for card in turn.cards]
        offered = {card.id: card for card in tracker.pool}
        tracker.pick([offered[card] for card in record["picks"][seat]])
        for number, turn in enumerate(battle):
            assert tracker.leads_to(turn)
            tracker.follow(turn)
            ours = jax.device_get(rebuilt(battle_request(np.zeros(2, np.uint32), turn, tracker)[0]))
            theirs = given[2 * number + seat]._replace(pool=ours.pool)
            assert ours.pool.id.tolist() == [card.id for card in tracker.pool]
            for a, b in zip(
                *(jax.tree.leaves(with_undrawn_as_a_set(each)) for each in (ours, theirs)),
                strict=True,
            ):
                assert np.array_equal(a, b)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
@pytest.mark.slow
def test_the_bot_rebuilds_the_observations_of_the_referees_games(reference_data, version):
    games = json_lines(reference_data / f"referee-games-{version}.jsonl.gz")
    longest = sorted(games, key=lambda game: -len(game["turns"]))[:5]
    for record in [*games[::20], *longest]:
        check_observations(record)


@pytest.mark.parametrize(
    ("player", "version"),
    [
        ("rule-based", "1.2"),
        ("greedy", "1.5"),
        pytest.param(f"{SAVED_RUN}+search:4", "1.5", marks=pytest.mark.optimised),
    ],
    ids=range(3),
)
@pytest.mark.slow
def test_the_bot_makes_the_same_decks_and_moves_game_after_game(cli, tmp_path, player, version):
    decks = "max-attack" if version == "1.2" else None
    command = (
        "evaluate",
        player,
        "random",
        "--rules",
        version,
        "--games",
        20,
        *["--decks", decks] * bool(decks),
    )
    assert cli(*command, "--record", tmp_path / "games")[0] == 0
    responder = Responder(Programs(player, decks, warn=print))
    for number, record in enumerate(json_lines(tmp_path / "games")):
        building, battle = inputs(record, seat := number % 2)
        for turn in building:
            responder.answer(turn)
        assert [card.id for card in responder.tracker.deck] == record["picks"][seat]
        assert [responder.answer(turn) for turn in battle] == answers(record, seat)
        check_observations(record)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_the_bot_notes_the_plays_that_the_engine_does(cli, tmp_path, version):
    for record in recorded(cli, tmp_path, "greedy", version)[:4]:
        table, trackers = table_for(game := definition_of(record)), (Tracker(), Tracker())
        table.keep_plays()
        for tracker in trackers:
            tracker.pool = [card for turn in deck_turns(game, 0) for card in turn.cards]
        for played in record["turns"]:
            tracker, turn = trackers[table.seat], next(read_turns(played["input"]))
            tracker.follow(turn)
            request, _ = battle_request(np.zeros(2, np.uint32), turn, tracker)
            chex.assert_trees_all_equal(plays_in(request), jax.device_get(table.state.battle.plays))
            commands = list(map(parse_command, played["actions"]))
            tracker.note_answer(turn, [each for each in commands if each.verb != "PASS"])
            for command in commands:
                table.perform(command)
        assert len(tracker.plays) > 5


def test_a_turn_that_does_not_follow_is_answered_afresh(cli, tmp_path):
    games = recorded(cli, tmp_path, "greedy", "1.5")
    pairs = [
        pair
        for n, game in enumerate(games)
        for pair in zip(inputs(game, n % 2)[1], answers(game, n % 2), strict=True)
    ]
    responder = Responder(Programs("greedy", None, warn=print))
    for at in np.random.default_rng(0).permutation(len(pairs)).repeat(2):
        assert responder.answer(pairs[at][0]) == pairs[at][1]
        assert responder.tracker.turn_number < 30


def test_copies_are_numbered_as_the_2022_build_did(reference_data):
    checked = 0
    with gzip.open(reference_data / "official-logs-1.5.txt.gz", "rt") as lines:
        logs = [json.JSONDecoder().raw_decode(line)[0] for line in lines]
    for log in logs:
        seats = [
            list(read_turns("".join(filter(None, log["errors"][seat])).splitlines()))[1:]
            for seat in "01"
        ]
        tracker = Tracker()
        for mine, theirs in zip(*seats, strict=False):
            tracker.follow(mine)
            named = [int(action.split()[2]) for action in theirs.enemy_actions]
            seen = {*named, *(card.instance for card in theirs.at(-1))}
            placed = {i for i in seen if i > 60} - {card.instance for card in mine.cards}
            names = [tracker.name_copy(0) for _ in placed]
            if any(card.instance % 2 for card in mine.at(0)):
                assert names == sorted(placed)
                checked += len(names)
    assert checked > 50


def test_our_referee_and_our_bot_follow_the_logs_of_the_2022_contest(reference_data):
    path, copies = reference_data / "official-logs-1.5.txt.gz", 0
    with gzip.open(path, "rt") as lines:
        for line, record in islice(zip(lines, jaxlocm.read_games(path), strict=True), 25):
            echoed = json.JSONDecoder().raw_decode(line)[0]["errors"]
            logged = [read_turns("".join(filter(None, echoed[seat])).splitlines()) for seat in "01"]
            trackers = Tracker(), Tracker()
            for tracker, turns, picks in zip(trackers, logged, record["picks"], strict=True):
                offered = {card.id: card for card in next(turns).cards}
                tracker.pick([offered[card] for card in picks])
            table = table_for(definition_of(record))
            for turn in record["turns"]:
                tracker, theirs = trackers[table.seat], next(logged[table.seat])
                ours = renumbered_turn(table.turn(), ids_of_2022(table.copies))
                assert without_copies_of_picks(ours) == without_copies_of_picks(theirs)
                tracker.follow(theirs)
                placed = len(table.copies)
                for action in turn["actions"]:
                    table.perform(parse_command(action))
                for copy in table.copies[placed:]:
                    assert tracker.name_copy(0) == ids_of_2022(table.copies)[copy]
                    copies += 1
    assert copies > 20


def without_copies_of_picks(turn):
    """A log does not say which of two equal picks was drawn, so only other ids are compared."""
    return [(card.id, max(card.instance, 60), card.instance > 30) for card in turn.cards]


@pytest.mark.parametrize(
    "text",
    [
        "30 0 0 25\n30 0 0 25\n0\n3\n",
        "30 0 0 25 0\n30 0 0 25 0\n0 0\n3\n1 -1 0 0 1 2 1 ------ 1 0 0\n",
    ],
)
def test_input_from_the_game_with_one_lane_is_named(text):
    with pytest.raises(jaxlocm.JaxlocmError, match=r"LOCM 1\.0"):
        list(read_turns(text.splitlines()))


def bot(*arguments, text):
    return subprocess.run([*JAXLOCM, "bot", *arguments], input=text.encode(), capture_output=True)


@pytest.mark.slow
def test_a_prepared_bot_speaks_only_answers_and_ends_quietly(cli, tmp_path):
    assert bot("greedy", "--prepare", text="").returncode == 0
    text, expected = "", []
    for version in ("1.5", "1.2"):
        record = recorded(cli, tmp_path, "greedy", version)[0]
        building, battle = inputs(record, 0)
        text += "\r\n".join(turn.message().replace("\n", " \r\n") for turn in building + battle)
        expected += [None] * len(building) + answers(record, 0)
    done = bot("greedy", text=text)
    assert (done.returncode, done.stderr) == (0, b"")
    for line, answer in zip(done.stdout.decode().splitlines(), expected, strict=True):
        assert line == answer if answer else line.startswith(("CHOOSE", "PICK"))

    broken = bot("greedy", text=battle[0].message() + "30 1 25\n")
    assert (broken.returncode, broken.stdout.count(b"\n")) == (2, 1)
    assert broken.stderr.decode().startswith(
        f"jaxlocm: error: line {len(battle[0].lines()) + 1}: expected"
    )


@pytest.mark.slow
def test_a_damaged_program_is_compiled_again(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXLOCM_CACHE", str(tmp_path))
    rules, warnings = jaxlocm.make("locm-1.5").rules, []
    Programs("greedy", None, warnings.append).prepare(rules)
    Programs("greedy", None, warnings.append).get(rules, "turn")
    assert not warnings
    for path in (tmp_path / "programs").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    Programs("greedy", None, warnings.append).get(rules, "turn")
    assert "--prepare" in warnings[0]


def test_the_battles_program_loads_once_and_holds_up_no_pick(monkeypatch):
    rules, may_finish, loads = jaxlocm.make("locm-1.2").rules, threading.Event(), []

    def load(recipe, devices):
        loads.append(recipe[-1])
        if recipe[-1] == "turn":
            assert may_finish.wait(60)
        return lambda key, pool: np.zeros(30, int)

    monkeypatch.setattr("jaxlocm.system.programs.load", load)
    programs = Programs("greedy", None, warn=pytest.fail)
    responder = Responder(programs)
    offer = [CardLine(*[1] * len(CardLine._fields))] * 3
    for made in range(3):
        assert responder.answer(deck_turn(rules, offer, 0, made)) == "PICK 0"
        assert made or loads == ["deck"]  # the first pick has no time to spare
    assert loads == ["deck", "turn"]
    may_finish.set()
    programs.get(rules, "turn")
    assert loads == ["deck", "turn"]


def test_a_hurried_start_skips_an_import_that_still_works_afterwards():
    program = (
        "import gc, sys; from jaxlocm.system.backend import start_in_a_hurry; start_in_a_hurry();"
        "print('jax' in sys.modules, 'etils.epath' in sys.modules, gc.isenabled());"
        "import etils.epath"
    )
    assert subprocess.check_output([sys.executable, "-c", program]) == b"True False True\n"


def test_an_unknown_player_is_refused_before_any_input():
    done = bot("gredy", text="")
    assert (done.returncode, done.stdout) == (2, b"")
    assert b"did you mean 'greedy'" in done.stderr
