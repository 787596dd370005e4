"""Games as named arrays."""

import json
import shlex
import sys

import chex
import jax
import numpy as np
import pytest
from helpers import FIXTURES, row

import jaxlocm
from jaxlocm.arena.dataset import array_names
from jaxlocm.arena.games import batch_size
from jaxlocm.scripted import greedy

AGENT, STORED = FIXTURES / "agent-format-2", FIXTURES / "dataset-format-1.npz"


@pytest.fixture(autouse=True)
def few_rows_at_a_time(monkeypatch):
    monkeypatch.setattr("jaxlocm.arena.dataset.ROWS_AT_A_TIME", 128)


def check_rows(data):
    """What holds of any data set."""
    seen, rows = data.observations(), np.arange(len(data["action"]))
    env = jaxlocm.make(f"locm-{data.conditions['rules']}", "random")
    assert sorted(data) == sorted(array_names())
    assert all(array.dtype.kind in "biuf" for array in data.values())
    np.testing.assert_allclose(data["observation"], env.flatten(seen), rtol=1e-6)
    assert data["legal_action_mask"][rows, data["action"]].all()
    assert data["legal_action_mask"].sum(axis=1).min() > 1
    for estimates in (data["value"][:, None], data["logits"]):
        assert (np.isnan(estimates) == ~data["has_logits"][:, None]).all()
    np.testing.assert_array_equal(data["undrawn"].sum(axis=1), data["me.deck_size"])
    assert (np.diff(data["game"] * 1000 + data["turn"]) >= 0).all()
    return env, seen


def check_moves(data):
    """Each action leads to the next row of its turn, and one that ends a game decides it."""
    env, seen = check_rows(data)
    states = jax.vmap(env.sample_state, (None, 0))(jax.random.key(0), seen)
    np.testing.assert_array_equal(states.legal_action_mask, data["legal_action_mask"])
    after = jax.device_get(jax.vmap(env.step)(states, data["action"]))
    (goes_on,) = np.nonzero((np.diff(data["turn"]) == 0) & (np.diff(data["game"]) == 0))
    reached = jax.vmap(env.observe)(after)
    chex.assert_trees_all_equal(row(reached, goes_on), data.observations(goes_on + 1))
    (ends,) = np.nonzero(after.terminated)
    assert len(ends)
    np.testing.assert_array_equal(after.rewards[ends, data["seat"][ends]], data["outcome"][ends])


def test_a_deterministic_agent_gives_distinct_games_and_its_logits():
    agent = jaxlocm.load_agent(AGENT)
    data = jaxlocm.collect_dataset(agent, games=5, decks="random")
    check_moves(data)
    assert len({data["action"][data["game"] == game].tobytes() for game in range(5)}) == 5
    output = agent.apply(data.observations())
    assert data["has_logits"].all()
    np.testing.assert_allclose(data["logits"], output.logits, atol=1e-4)
    np.testing.assert_allclose(data["value"], output.value, atol=1e-4)
    played = np.take_along_axis(data["logits"], data["action"][:, None], axis=1)[:, 0]
    np.testing.assert_allclose(played, data["logits"].max(axis=1), atol=1e-4)


def test_the_command_writes_both_players_moves_and_what_they_were_played_with(cli, tmp_path):
    deck, out = FIXTURES / "deck.csv", tmp_path / "games.npz"
    options = "--games", 7, "--rules", "1.2", "--decks", deck, "--seed", 3, "--out", out, "--json"
    code, output, _ = cli("dataset", "greedy", "random", *options)
    data = jaxlocm.load_dataset(out)
    assert (code, json.loads(output)["decisions"]) == (0, len(data["action"]))
    with np.load(out) as plain:
        chex.assert_trees_all_equal(dict(plain), dict(data))
    _, seen = check_rows(data)
    agrees = jax.jit(jax.vmap(greedy, (None, 0)))(None, seen) == data["action"]
    assert agrees[data["player"] == 0].all()
    assert not agrees[data["player"] == 1].all()
    assert not data["has_logits"].any()
    conditions = data.conditions
    assert conditions["players"][1] == {"name": "random", "weights": None, "decks": str(deck)}
    assert (conditions["seed"], list(conditions["files"])) == (3, [str(deck)])


def test_games_do_not_depend_on_their_batch_and_faults_are_marked(monkeypatch):
    def policy(key, seen):
        action = jaxlocm.sample_action(key, seen.legal_action_mask)
        return jax.numpy.where(seen.position.turn == 3, 999, action)

    def collect(games):
        with pytest.warns(UserWarning, match=f"{games} of {games} games were lost by a fault"):
            return jaxlocm.collect_dataset(jaxlocm.Player.from_policy(policy), None, games, **rules)

    rules = {"rules": "1.2"}
    size = batch_size(1)
    monkeypatch.setattr("jaxlocm.arena.games.batch_size", lambda games: size)
    monkeypatch.setattr("jaxlocm.arena.games.BATCHES_IN_A_WAVE", 2)
    few, many = collect(3), collect(2 * size + 1)
    check_rows(many)
    assert many["games.forfeited"].all()
    assert many["games.winner"].tolist() == [0] * (2 * size + 1)
    assert len({deck.tobytes() for deck in many["games.decks.id"]}) == 2 * size + 1
    np.testing.assert_array_equal(few["observation"], many["observation"][many["game"] < 3])


@pytest.mark.filterwarnings("ignore:1 of 2 games were lost by a fault")
def test_an_outside_bot_gives_a_data_set():
    bot = "cmd:" + shlex.join([sys.executable, str(FIXTURES / "small_bot.py"), "crash-as-second"])
    data = jaxlocm.collect_dataset(bot, "random", 2, time_scale=100)
    check_moves(data)
    assert (data["games.forfeited"].tolist(), data["games.winner"][1]) == ([False, True], 0)


def test_joined_sets_open_only_with_their_games_renumbered(tmp_path):
    parts = [jaxlocm.collect_dataset("random", games=3, seed=seed) for seed in (0, 1)]
    joined = jaxlocm.Dataset(parts[0])
    for name in joined.keys() - {"format", "conditions"}:
        joined[name] = np.concatenate([part[name] for part in parts])
    joined.save(path := tmp_path / "all.npz")
    for read in (joined.observations, lambda: jaxlocm.load_dataset(path)):
        with pytest.raises(jaxlocm.JaxlocmError, match="number of games before it"):
            read()

    joined["game"][len(parts[0]["game"]) :] += 3
    with pytest.raises(jaxlocm.JaxlocmError, match="exists"):
        joined.save(path)
    joined.save(path, overwrite=True)
    decks = np.concatenate([part.observations().deck.id for part in parts])
    np.testing.assert_array_equal(jaxlocm.load_dataset(path).observations().deck.id, decks)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_data_set_opens_whole(version):
    data = jaxlocm.load_dataset(FIXTURES / f"dataset-format-{version}.npz")
    check_rows(data)
    assert data.conditions["players"][0]["name"] == "champion-1.5@0.5"
    rows = np.flatnonzero(data["has_logits"])
    assert (data["player"][rows] == 0).all()
    logits = jaxlocm.load_agent("champion-1.5").apply(data.observations(rows)).logits
    np.testing.assert_allclose(data["logits"][rows], logits, atol=1e-3)


def test_a_bad_file_is_named(tmp_path):
    path, data, whole = tmp_path / "bad.npz", jaxlocm.load_dataset(STORED), STORED.read_bytes()
    for write, words in [
        (lambda: None, "cannot read"),
        (lambda: path.write_bytes(whole[:-100]), "is damaged"),
        (lambda: path.write_bytes(whole[:2000] + bytes(50) + whole[2050:]), "is damaged"),
        (lambda: np.savez(path, weights=[1]), "it lacks format"),
        (lambda: np.savez(path, **data | {"format": 3}), "format 3 needs a newer jaxlocm"),
    ]:
        write()
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            jaxlocm.load_dataset(path)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--games", 0], "games must be at least 1"),
        (["--games", 10**11], "do not fit in memory"),
        (["--out", "games.pt"], "must end in .npz"),
        (["--out", "nowhere/games.npz"], "cannot write"),
    ],
)
def test_a_bad_command_is_refused_before_it_plays(refused, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    assert words in refused("dataset", "greedy", *options)
    assert not list(tmp_path.iterdir())
