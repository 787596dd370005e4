import json
import pickle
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
    ("mode", "kind"),
    [
        ("crash", "crash"),
        ("hang", "timeout"),
        ("deaf", "timeout"),
        ("flood", "flood"),
        ("flood-lines", "flood"),
        ("nonsense", "unparsable"),
        ("bad-deck", "unparsable"),
    ],
)
def test_a_faulty_bot_loses_is_counted_and_leaves_no_process(cli, tmp_path, mode, kind):
    mark = uuid.uuid4().hex
    options = "--games", 2, "--time-scale", 1 if kind == "timeout" else 100, "--json"
    _, output, _ = cli(
        "evaluate", "random", small_bot(mode, mark), *options, "--record", tmp_path / "games"
    )
    report = json.loads(output)
    assert (report["wins"], report["faults"]) == (2, [{}, {kind: 2}])
    wait_until(lambda: not running_with(mark))
    games = list(jaxlocm.read_games(tmp_path / "games"))
    assert [(game["winner"], game["forfeit"]["seat"]) for game in games] == [(0, 1), (1, 0)]


def test_no_report_hides_a_bots_faults(cli, tmp_path):
    bot = small_bot("nonsense")
    with pytest.warns(UserWarning, match="lost 2 of 2 games against random by a fault"):
        result = jaxlocm.evaluate("random", "cmd:true", 2)
    assert result.faults == pickle.loads(pickle.dumps(result)).faults == ({}, {"crash": 2})
    assert len(result) == 6
    assert "crash" in repr(result)
    assert "2 crash" in str(result)

    options = "--games", 2, "--time-scale", 100
    for command in ("evaluate", "tournament"):
        _, output, errors = cli(command, "random", bot, *options)
        assert "2 unparsable" in output
        assert "2 unparsable" in errors
    report = json.loads(cli("tournament", "random", bot, *options, "--json")[1])
    assert [entry["faults"] for entry in report["ratings"]] == [{}, {"unparsable": 2}]
    assert "by a fault" in cli("watch", "random", "cmd:true", "--out", tmp_path / "g.html")[2]


@pytest.mark.parametrize("prefix", ["cmd:", "cmd2022:"])
@pytest.mark.slow
def test_our_own_bot_through_the_referee_plays_the_games_of_the_batched_arena(
    cli, tmp_path, prefix
):
    as_program = prefix + shlex.join([*JAXLOCM, "bot", "greedy"])
    subprocess.run([*JAXLOCM, "bot", "greedy", "--prepare"], check=True)
    for name, player in (("refereed", as_program), ("batched", "greedy")):
        assert (
            cli(
                "evaluate",
                player,
                "max-attack",
                "--games",
                4,
                "--time-scale",
                200,
                "--record",
                tmp_path / name,
            )[0]
            == 0
        )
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
