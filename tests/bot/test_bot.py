import functools
import gzip
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from concurrent.futures import Future, ThreadPoolExecutor
from copy import deepcopy
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import JAXLOCM, ROOT, SAVED_RUN, json_lines

import jaxlocm
from jaxlocm.bot import programs
from jaxlocm.bot.programs import Programs, battle_request, first_position, observation_of, plays_in
from jaxlocm.bot.responder import Responder, Tracker
from jaxlocm.cli.main import main
from jaxlocm.env.observation import observe_battle, with_history
from jaxlocm.game.rules import LOCM_15
from jaxlocm.referee.messages import (
    ids_of_2022,
    parse_battle_answer,
    parse_command,
    parse_constructed_answer,
    parse_draft_answer,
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


DECKS = {"1.5": None, "1.2": "max-attack"}  # which leave nothing to chance


@functools.cache
def recorded(player, version):
    """Games against random moves, in which the player is first in the even ones."""
    decks = ["--decks", DECKS[version]] if DECKS[version] else []
    with tempfile.TemporaryDirectory() as folder:
        command = "evaluate", player, "random", "--rules", version, "--games", "20", *decks
        with mock.patch("signal.signal"):
            main([*command, "--record", f"{folder}/games"])
        return json_lines(Path(folder, "games"))


@jax.jit
def is_rebuilt(request, state):
    """Whether the bot sees what the engine shows, with the undrawn cards as a set."""

    def leaves(seen):
        undrawn = jnp.sort(jnp.where(seen.undrawn, seen.deck.id, -1))
        return jax.tree.leaves(seen._replace(undrawn=undrawn))

    ours = observation_of(jaxlocm.Player(max).with_clues(), request, first_position(request))
    shown = observe_battle(state.battle, state.legal_action_mask)
    pairs = zip(leaves(ours), leaves(with_history(shown, state.battle, ours.pool)), strict=True)
    return jnp.array([jnp.array_equal(*pair) for pair in pairs]).all(), ours.pool.id


def states_at_the_start_of_each_turn(record):
    table = table_for(definition_of(record))
    for turn in record["turns"]:
        yield table.state
        for action in turn["actions"]:
            table.perform(parse_command(action))


def check_observations(record):
    given = list(states_at_the_start_of_each_turn(record))
    for seat in (0, 1):
        building, battle = inputs(record, seat)
        tracker = Tracker()
        tracker.pool = [card for turn in building for card in turn.cards]
        offered = {card.id: card for card in tracker.pool}
        tracker.pick([offered[card] for card in record["picks"][seat]])
        for number, turn in enumerate(battle):
            assert tracker.leads_to(turn)
            tracker.follow(turn)
            request, _ = battle_request(np.zeros(2, np.uint32), turn, tracker)
            is_same, pool = is_rebuilt(request, given[2 * number + seat])
            assert is_same
            assert pool.tolist() == [card.id for card in tracker.pool]


@pytest.mark.parametrize("version", ["1.5", "1.2"])
@pytest.mark.slow
def test_the_bot_rebuilds_the_observations_of_the_referees_games(reference_data, version):
    games = json_lines(reference_data / f"referee-games-{version}.jsonl.gz")
    longest = sorted(games, key=lambda game: -len(game["turns"]))[:5]
    for record in [*games[::20], *longest]:
        check_observations(record)


@pytest.mark.parametrize(("player", "version"), [("greedy+search:2", "1.5"), ("greedy", "1.2")])
def test_the_bot_makes_the_same_decks_and_moves_game_after_game(player, version):
    responder = Responder(Programs(player, DECKS[version]))
    for number, record in enumerate(recorded(player, version)):
        building, battle = inputs(record, seat := number % 2)
        for turn in building:
            responder.answer(turn)
        assert [card.id for card in responder.tracker.deck] == record["picks"][seat]
        assert [responder.answer(turn) for turn in battle] == answers(record, seat)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_the_bot_rebuilds_the_observations_of_our_games(version):
    for record in recorded("greedy", version):
        check_observations(record)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_the_bot_notes_the_plays_that_the_engine_does(version):
    for record in recorded("greedy", version)[:4]:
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


def test_a_turn_that_does_not_follow_is_answered_afresh():
    games = recorded("greedy", "1.5")
    pairs = [
        pair
        for n, game in enumerate(games)
        for pair in zip(inputs(game, n % 2)[1], answers(game, n % 2), strict=True)
    ]
    responder = Responder(Programs("greedy"))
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
def test_input_from_the_game_with_one_lane_is_refused_at_its_line(text):
    with pytest.raises(jaxlocm.JaxlocmError, match=r"line \d: expected '"):
        list(read_turns(text.splitlines()))


def bot(*arguments, text="", **more):
    command = [*JAXLOCM, "bot", *map(str, arguments)]
    return subprocess.run(command, input=text.encode(), capture_output=True, **more)


PATIENT = "--time-scale", 1000


def test_a_prepared_bot_speaks_only_answers_and_ends_quietly(cli):
    assert cli("bot", "greedy", "--prepare")[0] == 0
    text, expected = "", []
    for version in ("1.5", "1.2"):
        building, battle = inputs(record := recorded("greedy", version)[0], 0)
        text += "\r\n".join(turn.message().replace("\n", " \r\n") for turn in building + battle)
        expected += [None] * len(building) + answers(record, 0)
    done = bot("greedy", *PATIENT, text=text)
    assert (done.returncode, done.stderr) == (0, b"")
    for line, answer in zip(done.stdout.decode().splitlines(), expected, strict=True):
        assert line == answer if answer else line.startswith(("CHOOSE", "PICK"))

    broken = bot("greedy", *PATIENT, text=battle[0].message() + "30 1 25\n")
    assert (broken.returncode, broken.stdout.count(b"\n")) == (2, 1)
    assert broken.stderr.decode().startswith(
        f"jaxlocm: error: line {len(battle[0].lines()) + 1}: expected"
    )


def test_the_players_own_error_ends_the_bot():
    draft, _ = inputs(recorded("greedy", "1.2")[0], 0)
    done = bot("champion-1.5", *PATIENT, text=draft[0].message())
    assert (done.returncode, done.stdout) == (2, b"")
    assert done.stderr.startswith(b"jaxlocm: error: ")
    assert b"1.2" in done.stderr


def test_a_bot_answers_though_its_player_never_gets_ready(tmp_path):
    """Nor does it import anything slow itself, for these modules would never return."""
    for module in "jax", "numpy", "pydantic":
        (tmp_path / f"{module}.py").write_text("import threading; threading.Event().wait()")
    (tmp_path / "mine.py").write_text("import jax")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    building, battle = inputs(recorded("greedy", "1.2")[0], 0)
    text = "".join(turn.message() for turn in building + battle)
    arguments = "champion-1.2+reply", "--time-scale", 0.01, "--import", tmp_path / "mine.py"
    done = bot(*arguments, text=text, env=environment, timeout=120)
    assert done.returncode == 0
    assert done.stdout.count(b"\n") == done.stderr.count(b"cheap move") == len(building + battle)


class Slow:
    """A player that finds nothing until it is let go, and from then on passes at once."""

    def __init__(self):
        self.may_answer = threading.Event()

    def build_deck(self, key, rules, pool):
        self.may_answer.wait()
        return [2] * 30

    def play_turn(self, game, key, turn, tracker):
        self.may_answer.wait()
        return [], tracker

    def load_ahead(self, rules, seconds):
        pass


@pytest.fixture
def slow():
    yield (player := Slow())
    player.may_answer.set()


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_every_cheap_move_is_legal(slow, version):
    responder, made = Responder(slow, time_scale=0), Counter()
    for record in recorded("greedy", version)[:6]:
        for turn in deck_turns(definition_of(record), 0):
            if version == "1.5":
                parse_constructed_answer(responder.answer(turn))
            else:
                parse_draft_answer(responder.answer(turn), [card.id for card in turn.cards])
        table = table_for(definition_of(record))
        for played in record["turns"]:
            trial = deepcopy(table)
            for command in parse_battle_answer(responder.answer(table.turn()))[:-1]:
                if not trial.is_over:
                    assert command in trial.legal
                    trial.perform(command)
                    made[command.verb] += 1
            for action in played["actions"]:
                table.perform(parse_command(action))
    assert min(made["SUMMON"], made["ATTACK"]) > 20


def test_each_wait_ends_before_the_referees_limit_and_a_late_player_takes_over(monkeypatch, capsys):
    waits, is_late = [], True

    class Thought(Future):
        def result(self, timeout):
            waits.append(timeout)
            if is_late:
                raise TimeoutError
            return super().result()

    def submit(executor, think, *known):
        (thought := Thought()).set_result(think(*known))
        return thought

    (construction,), _ = inputs(recorded("greedy", "1.5")[0], 0)
    draft, battle = inputs(recorded("greedy", "1.2")[0], 0)
    capsys.readouterr()
    monkeypatch.setattr(ThreadPoolExecutor, "submit", submit)
    monkeypatch.setattr("jaxlocm.bot.responder.time", SimpleNamespace(monotonic=lambda: 0))
    (player := Slow()).may_answer.set()
    responder = Responder(player, time_scale=1)
    responder.answer(construction, seconds_spent=2)
    responder.answer(draft[0], seconds_spent=0.5)
    assert capsys.readouterr().err.count("cheap move") == 2
    is_late = False
    assert [responder.answer(turn) for turn in draft[1:]] == ["PICK 2"] * 29
    assert [responder.answer(turn) for turn in battle[:2]] == ["PASS"] * 2
    assert not capsys.readouterr().err
    limits = np.array([4 - 2, 1 - 0.5, *[0.1] * 29, 1, 0.2])
    assert (limits / 2 < waits).all()
    assert (waits <= limits - 0.04 + 1e-9).all()


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Puts programs that are quick to compile in the place of the real ones, and counts them."""
    made = []

    def maker(rules, player):
        made.append(rules)
        return (lambda key, pool: np.arange(30) + (jnp.tanh(key).sum() > 9)), example

    example = np.zeros(2, np.uint32), programs.card_table([], LOCM_15.pool_size)
    monkeypatch.setenv("JAXLOCM_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "MAKERS", {"deck": maker})
    monkeypatch.setattr("jaxlocm.system.user_code._REGISTRIES", [])

    def compiles(*player):
        made.clear()
        assert Programs(*player).build_deck((0, 0), LOCM_15, []) == list(range(30))
        return bool(made)

    return compiles


def test_a_program_is_compiled_again_only_if_it_is_damaged_or_another(compiles, tmp_path):
    assert [compiles("greedy"), compiles("greedy")] == [True, False]
    (path,) = (tmp_path / "programs").iterdir()
    whole = path.read_bytes()
    for at in range(0, len(whole), len(whole) // 4):
        for damaged in whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]:
            path.write_bytes(damaged)
            assert compiles("greedy")
    assert not compiles("greedy")
    assert compiles("greedy", "random")
    assert compiles("greedy+search")


@pytest.mark.parametrize("edited", ["a_plug_in.py", "its_helper.py"])
def test_an_edit_to_a_users_code_is_noticed(compiles, tmp_path, monkeypatch, edited):
    """Compiling loads the agent, which refuses an encoder that has changed."""
    (tmp_path / "its_helper.py").write_text("def make(config): return 1")
    (tmp_path / "a_plug_in.py").write_text(
        "from jaxlocm.system.user_code import Registry\nfrom its_helper import make\n"
        "Registry('encoder', {}, 'a module').add('mine', make)"
    )
    monkeypatch.setattr(sys, "path", list(sys.path))
    player = "greedy", None, [tmp_path / "a_plug_in.py"]
    assert [compiles(*player), compiles(*player)] == [True, False]
    with (tmp_path / edited).open("a") as file:
        file.write("\nSCALE = 2")
    assert compiles(*player)
    for name in "its_helper", "a_plug_in", "_imported_a_plug_in":
        del sys.modules[name]


def test_no_stored_program_comes_from_jaxs_cache_which_would_lose_its_kernels(compiles):
    def noting(lowered):
        was_cached.append(jax.config.values["jax_enable_compilation_cache"])
        return compile_it(lowered)

    was_cached, compile_it = [], jax.stages.Lowered.compile
    with mock.patch.object(jax.stages.Lowered, "compile", noting):
        assert compiles("greedy")
    assert (was_cached, jax.config.values["jax_enable_compilation_cache"]) == ([False], True)


def test_an_agent_with_a_memory_refuses_a_game_that_it_has_not_followed(compiles, monkeypatch):
    turn = inputs(recorded("greedy", "1.5")[0], 0)[1][2]
    agent = SimpleNamespace(network=SimpleNamespace(is_recurrent=True))
    monkeypatch.setattr("jaxlocm.arena.players.load_player", lambda *_: None)
    monkeypatch.setattr("jaxlocm.loading.load_agent", lambda _: agent)
    programs.MAKERS["turn"] = programs.MAKERS["deck"]
    assert compiles(str(SAVED_RUN))
    with pytest.raises(jaxlocm.JaxlocmError, match="remembers its game"):
        Responder(Programs(str(SAVED_RUN))).answer(turn)


def test_a_wrong_name_is_refused_before_any_input(refused):
    assert "did you mean 'greedy'" in refused("bot", "gredy")
    assert "did you mean 'random'" in refused("bot", "greedy", "--decks", "randon")
    assert "No such file" in refused("bot", "greedy", "--import", "missing.py")
