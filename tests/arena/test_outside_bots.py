import json
import shlex
import signal
import subprocess
import sys
import time
import uuid

import psutil
import pytest
from helpers import JAXLOCM, ROOT, json_lines

import jaxlocm

DECK = ROOT / "tests/fixtures/deck.csv"


def small_bot(*arguments):
    return "cmd:" + shlex.join(
        [sys.executable, str(ROOT / "tests/fixtures/small_bot.py"), *arguments]
    )


def running_with(mark):
    return [p for p in psutil.process_iter(["cmdline"]) if mark in (p.info["cmdline"] or [])]


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_illegal_actions_and_an_early_pass_are_skipped(cli, tmp_path, version):
    options = "--rules", version, "--games", 4, "--time-scale", 100, "--json"
    _, output, _ = cli(
        "evaluate", small_bot("eager"), "random", *options, "--record", tmp_path / "games"
    )
    report, games = json.loads(output), json_lines(tmp_path / "games")
    assert report["faults"] == [{}, {}]
    own_turns = sum(len(game["turns"][n % 2 :: 2]) for n, game in enumerate(games))
    assert report["skipped_actions"][0] >= own_turns  # each has an attack by creature 999
    assert report["skipped_actions"][1] == 0
    assert list(jaxlocm.read_games(tmp_path / "games")) == games
    verbs = {
        a.split()[0]
        for n, game in enumerate(games)
        for turn in game["turns"][n % 2 :: 2]
        for a in turn["actions"]
    }
    assert verbs == {"SUMMON", "ATTACK", "PASS"}


@pytest.mark.parametrize(
    ("mode", "fault"),
    [
        ("crash", "crash: it ended without an answer, after it wrote 'out of cheese'"),
        ("hang", "timeout"),
        ("deaf", "timeout"),
        ("flood", "flood"),
        ("flood-lines", "flood"),
        ("nonsense", "unparsable"),
        ("bad-deck", "unparsable"),
    ],
)
def test_a_bot_that_never_finishes_a_game_is_refused_and_leaves_no_process(
    refused, tmp_path, mode, fault
):
    mark = uuid.uuid4().hex
    time_scale = {"hang": 1, "deaf": 0.1}.get(mode, 100)
    options = "--games", 2, "--jobs", 2, "--time-scale", time_scale, "--record", tmp_path / "games"
    assert f"({fault}" in refused("evaluate", "random", small_bot(mode, mark), *options)
    assert not list(tmp_path.iterdir())
    wait_until(lambda: not running_with(mark))


def test_nothing_gives_a_result_against_a_misspelt_bot(refused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bot = "cmd:" + shlex.join([sys.executable, "no_such_bot.py"])
    for command in (
        ("evaluate", "random", bot),
        ("evaluate", bot, bot),
        ("tournament", "random", bot),
        ("dataset", bot),
        ("watch", "random", bot),
    ):
        assert "No such file" in refused(*command, "--time-scale", 100)
    with pytest.raises(jaxlocm.JaxlocmError, match="each of the first 8 games"):
        jaxlocm.evaluate("random", "cmd:true")
    assert not list(tmp_path.iterdir())


def test_a_fault_loses_its_game_and_no_report_hides_it(cli, tmp_path):
    bot, options = small_bot("crash-as-second"), ("--games", 2, "--time-scale", 100)
    report = cli("evaluate", "random", bot, *options, "--json", "--record", tmp_path / "games")[1]
    assert json.loads(report)["faults"] == [{}, {"crash": 1}]
    lost, whole = jaxlocm.read_games(tmp_path / "games")
    assert (lost["winner"], lost["forfeit"]["seat"], "forfeit" in whole) == (0, 1, False)
    for command in ("evaluate", "tournament"):
        _, output, errors = cli(command, "random", bot, *options)
        assert "1 crash" in output
        assert "1 crash" in errors
    report = json.loads(cli("tournament", "random", bot, *options, "--json")[1])
    faults = {entry["name"]: entry["faults"] for entry in report["ratings"]}
    assert faults == {"random": {}, bot: {"crash": 1}}


def test_our_bot_is_told_the_time_scale_and_its_warning_is_passed_on(cli):
    errors = cli("evaluate", "random", small_bot("late"), "--games", 2, "--time-scale", 100)[2]
    assert errors.count("late: time scale 100.0") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["evaluate", "random", "cmd:true", "--decks", DECK], "cannot play a deck's file"),
        (["dataset", "random", "cmd:true", "--decks", DECK], "cannot play a deck's file"),
        (["evaluate", "random", "cmd:true", "--opponent-decks", "random"], "builds its own"),
        (["rate", "cmd:true", "--decks", "random"], "builds its own"),
    ],
)
def test_decks_that_a_bot_would_ignore_are_refused(refused, arguments, words):
    assert words in refused(*arguments)


@pytest.mark.parametrize("prefix", ["cmd:", "cmd2022:"])
@pytest.mark.slow
def test_our_own_bot_through_the_referee_plays_the_games_of_the_batched_arena(
    cli, tmp_path, prefix
):
    as_program = prefix + shlex.join([*JAXLOCM, "bot", "greedy"])
    subprocess.run([*JAXLOCM, "bot", "greedy", "--prepare"], check=True)
    for name, player in (("refereed", as_program), ("batched", "greedy")):
        options = "--games", 2, "--time-scale", 200, "--record", tmp_path / name
        assert cli("evaluate", player, "max-attack", *options)[0] == 0
    refereed, batched = (
        [game | {"players": None} for game in json_lines(tmp_path / name)]
        for name in ("refereed", "batched")
    )
    assert refereed == batched


@pytest.mark.slow
def test_stopping_the_referee_stops_its_bots():
    mark = uuid.uuid4().hex
    command = [
        *JAXLOCM,
        "evaluate",
        "random",
        small_bot("hang", mark),
        "--time-scale",
        "1000",
        "--jobs",
        "2",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as referee:
        wait_until(lambda: len(running_with(mark)) == 4)
        referee.send_signal(signal.SIGTERM)
        assert referee.communicate(timeout=60)[1] == b""
    assert referee.returncode == 143
    wait_until(lambda: not running_with(mark))


@pytest.mark.parametrize("name", ["cmd:", "cmd:./no-such-bot", "cmd:'open"])
def test_a_command_that_cannot_run_is_refused(refused, name):
    assert name.removeprefix("cmd:") in refused("evaluate", "random", name)
