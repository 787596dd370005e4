import copy
import functools
import gzip
import itertools
import json
import tracemalloc

import jax
import numpy as np
import pytest
from helpers import FIXTURES, json_lines, stacked

import jaxlocm
from jaxlocm.referee import table
from jaxlocm.referee.messages import VERBS, parse_command
from jaxlocm.referee.records import definition_of, table_for
from jaxlocm.referee.replay import replayed

both_versions = pytest.mark.parametrize("version", ["1.5", "1.2"])


def defining_fields(record):
    kept = {name: value for name, value in record.items() if name not in ("winner", "health")}
    return kept | {"turns": [{"actions": turn["actions"]} for turn in record["turns"]]}


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@functools.partial(jax.jit, static_argnums=0)
def step_all(env, states, commands):
    def step(state, command):
        is_meant = (table._with_commands(state)[1] == command).all(axis=1)
        action = (is_meant & state.legal_action_mask).argmax()
        return action, table._with_commands(env.step(state, action))

    return jax.vmap(step)(states, commands)


def played_at_once(games):
    """Each game's actions and what `table._step` gives for them, as [step, game]."""
    tables = [table_for(definition_of(game)) for game in games]
    texts = [[text for turn in game["turns"] for text in turn["actions"]] for game in games]
    states, steps = stacked([each.state for each in tables]), []
    for column in itertools.zip_longest(*texts, fillvalue="PASS"):
        commands = [(VERBS.index(verb), *rest) for verb, *rest in map(parse_command, column)]
        steps.append(step_all(tables[0].env, states, np.int32(commands)))
        _, (states, _) = steps[-1]
    return stacked(steps)


@both_versions
@pytest.mark.slow
@pytest.mark.optimised
def test_every_game_of_the_referee_is_reproduced(reference_data, version, monkeypatch):
    """The engine plays them in batches first, since a single game's step is mostly overhead."""
    games = json_lines(reference_data / f"referee-games-{version}.jsonl.gz")
    assert len(games) == 1000

    def step(env, state, action):
        played, after = next(results)
        assert action == played
        return after

    monkeypatch.setattr(table, "_step", step)
    for first in range(0, 1000, 100):
        leaves, structure = jax.tree.flatten(played_at_once(games[first : first + 100]))
        for at, game in enumerate(games[first : first + 100]):
            results = map(structure.unflatten, zip(*(x[:, at] for x in leaves), strict=True))
            assert replayed(defining_fields(game)) == game


@both_versions
@pytest.mark.slow
def test_the_engine_agrees_with_every_turn_of_the_official_logs(reference_data, version):
    records = list(jaxlocm.read_games(reference_data / f"official-logs-{version}.txt.gz"))
    assert [record["version"] for record in records] == [version] * 100
    observations, actions = jaxlocm.decisions(records[0])
    assert len(actions) == sum(len(turn["actions"]) for turn in records[0]["turns"])
    assert observations.legal_action_mask[range(len(actions)), actions].all()


def test_a_log_that_the_engine_disagrees_with_is_refused(reference_data, refused, tmp_path):
    with gzip.open(reference_data / "official-logs-1.5.txt.gz", "rt") as lines:
        (tmp_path / "log").write_text(next(lines).replace("30 2 24 1", "29 2 24 1", 1))
    assert "line 1: turn 2: the log has '29 2 24 1'" in refused(
        "replay", tmp_path / "log", "--out", tmp_path / "out"
    )


@pytest.mark.parametrize(("version", "name"), [("1.5", "games.jsonl"), ("1.2", "games.jsonl.gz")])
@pytest.mark.slow
def test_recorded_games_replay_unchanged_and_match_the_score(cli, tmp_path, version, name):
    recorded, again = tmp_path / name, tmp_path / f"again {name}"
    command = "evaluate", "random", "greedy", "--rules", version, "--games", 20, "--json"
    _, output, _ = cli(*command, "--record", recorded)
    assert cli("replay", recorded, "--out", again)[0] == 0
    assert again.read_bytes() == recorded.read_bytes()
    games = json_lines(recorded)
    assert (
        sum(game["winner"] == number % 2 for number, game in enumerate(games))
        == json.loads(output)["wins"]
    )
    assert len(games) == 20
    assert games[0].get("pool") == games[1].get("pool")


@pytest.fixture(scope="module")
def record():
    return json_lines(FIXTURES / "records-format-1.jsonl.gz")[0]


@pytest.mark.gpu
def test_records_of_format_1_replay_move_for_move():
    path = FIXTURES / "records-format-1.jsonl.gz"
    games = json_lines(path)
    assert {game["version"] for game in games} == {"1.5", "1.2"}
    assert list(jaxlocm.read_games(path)) == games


def test_derived_fields_are_recomputed_and_strange_ones_kept(record):
    wrong = copy.deepcopy(record) | {"winner": 7, "note": "mine"}
    wrong["turns"][0] |= {"input": ["?"], "legal": []}
    assert replayed(wrong) == record | {"note": "mine"}


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (
            lambda r: r["turns"][3]["actions"].insert(0, "SUMMON 999 0"),
            "turn 3: 'SUMMON 999 0' is not legal",
        ),
        (lambda r: r["turns"][3]["actions"].insert(0, "DANCE"), "turn 3: 'DANCE' is not one of"),
        (lambda r: r["turns"][2]["actions"].pop(), "turn 2: the turn does not end in PASS"),
        (lambda r: r["turns"][2]["actions"].append("PASS"), "turn 2: 'PASS' comes after PASS"),
        (lambda r: r["turns"].pop(), "stops before the game is over"),
        (lambda r: r["turns"].append({"actions": ["PASS"]}), "after the end of the game"),
        (lambda r: r.pop("decks"), "decks: field required"),
        (lambda r: r.pop("pool"), "needs a pool"),
        (lambda r: r.update(version="2.0"), "version: input should be '1.5' or '1.2'"),
        (lambda r: r.update(format=2), "needs a newer jaxlocm"),
        (lambda r: r["picks"][0].pop(), "picks.0: list should have at least 30"),
        (lambda r: r["picks"].__setitem__(0, [1] * 30), "more than twice"),
        (lambda r: r["decks"][1].__setitem__(0, 500), "decks.1 does not hold"),
        (lambda r: r["instance_ids"][0].__setitem__(0, 10**20), "instance_ids must be distinct"),
        (
            lambda r: r["pool"].__setitem__(4, "4 -1 0 0 99 1 1 ------ 0 0 0 0 -1"),
            "pool.4: cost must be",
        ),
    ],
)
def test_a_bad_record_is_named_and_replaces_nothing(record, refused, tmp_path, damage, words):
    bad = copy.deepcopy(defining_fields(record))
    damage(bad)
    source, out = write_lines(tmp_path / "in.jsonl", [record, bad]), tmp_path / "out.jsonl"
    out.write_text("precious")
    message = refused("replay", source, "--out", out, "--overwrite")
    assert "in.jsonl, line 2: " in message
    assert words in message
    assert out.read_text() == "precious"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "holds no games"),
        (b'{"a"', "line 1: not valid JSON"),
        (b'{"a":' * 10**5, "line 1: not valid JSON"),
        (b"\n1", "line 2: a record is a JSON object"),
        (b'[{"a": 1}, {"a": 2}]', "line 1: a record is a JSON object on a line of its own"),
        (b'[\n  {"a": 1}\n]', "games are one object on each line"),
        (b'{\n  "a": 1\n}', "games are one object on each line"),
        (b"\n\xe9", "line 2: not valid JSON"),
        (gzip.compress(b" " * 10**5)[:-20], "damaged gzip"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_named(refused, tmp_path, content, words):
    (tmp_path / "in").write_bytes(content)
    assert words in refused("replay", tmp_path / "in", "--out", tmp_path / "out")


def test_bad_paths_are_named(record, refused, tmp_path):
    assert "cannot read" in refused("replay", tmp_path / "nothing", "--out", tmp_path / "out")
    source = write_lines(tmp_path / "in", [record])
    assert "cannot write" in refused("replay", source, "--out", tmp_path / "no" / "out")
    assert "is a folder" in refused("replay", source, "--out", tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_files_saved_on_windows_open(record, tmp_path, encoding):
    (tmp_path / "in").write_bytes(f"\r\n{json.dumps(record)}\r\n\r\n".encode(encoding))
    assert list(jaxlocm.read_games(tmp_path / "in")) == [record]


def test_memory_does_not_grow_with_the_file(record, cli, tmp_path):
    forfeit = {"seat": 1, "reason": "late"}
    short = record | {"turns": record["turns"][:1], "forfeit": forfeit, "note": "x" * 10**5}

    def peak(games):
        source = write_lines(tmp_path / "in", itertools.repeat(short, games))
        tracemalloc.start()
        assert cli("replay", source, "--out", tmp_path / f"out {games}")[0] == 0
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(40) - peak(4) < 12 * len(json.dumps(short))
