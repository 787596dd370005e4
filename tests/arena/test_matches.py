import hashlib
import json
import pickle
import shutil
from pathlib import Path

import chex
import counting
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FIXTURES, SAVED_RUN, json_lines
from jax.tree_util import Partial

import jaxlocm
from jaxlocm.arena import games
from jaxlocm.arena.match import match_key, play_match
from jaxlocm.arena.players import line_up
from jaxlocm.env.builders import random_deck
from jaxlocm.game.rules import LOCM_15

DECK = str(FIXTURES / "deck.csv")


def test_evaluate_reports_a_win_rate_that_the_seed_decides(cli):
    command = "evaluate", "greedy", "random", "--games", 300, "--json"
    first, again, other = (json.loads(cli(*command, "--seed", seed)[1]) for seed in (1, 1, 2))
    assert first == again
    assert (first["wins_as_first"], first["wins"]) != (other["wins_as_first"], other["wins"])
    assert first["games"] == 300
    assert first["ci95"][1] >= first["win_rate"] == first["wins"] / 300 > first["ci95"][0] > 0.8
    assert first["decks"] == ["inspirai", "inspirai"]


def test_a_deterministic_player_splits_every_deal_with_itself():
    greedy = jaxlocm.load_player("greedy")
    won = play_match(LOCM_15, greedy, greedy, 600, match_key(0)).a_won.reshape(-1, 2)
    assert (won.sum(axis=1) == 1).all()
    assert 0.3 < won[:, 0].mean() < 0.7


def test_a_game_is_recorded_once_with_its_players(cli, tmp_path):
    options = "--games", 6, "--json", "--record", tmp_path / "games", "--overwrite"
    _, output, errors = cli("evaluate", "greedy", "greedy", *options)
    records = json_lines(tmp_path / "games")
    assert len(records) == len(set(map(repr, records))) == json.loads(output)["distinct_games"] == 3
    assert "only 3 of the 6 games are distinct" in errors

    _, output, errors = cli("evaluate", "greedy", "random", *options)
    seats = [game["players"].index("greedy") for game in json_lines(tmp_path / "games")]
    assert (seats, json.loads(output)["distinct_games"]) == ([0, 1] * 3, 6)
    assert "warning" not in errors


def test_many_games_are_the_games_that_few_are(monkeypatch):
    players = [jaxlocm.load_player(name) for name in ("greedy", "random")]
    (by_player,) = games.play_games(LOCM_15, *players, match_key(0), 6)
    monkeypatch.setattr(games, "FEW_GAMES", 0)
    (by_pair,) = games.play_games(LOCM_15, *players, match_key(0), 6)
    chex.assert_trees_all_equal(by_player, by_pair)


def test_a_player_is_compiled_once_whomever_it_meets():
    jaxlocm.evaluate("greedy", "random", 4)
    programs = games._sharded._cache_size()
    jaxlocm.evaluate("random", "greedy", 6, seed=1)
    jaxlocm.evaluate("random", "random", 2)
    assert games._sharded._cache_size() == programs


def test_a_report_names_all_that_it_was_played_with(cli, tmp_path):
    (generator := tmp_path / "cheap.json").write_text('{"manaCurve": {"1": 2, "2": 1}}')
    digest = hashlib.sha256(generator.read_bytes()).hexdigest()[:16]
    options = "greedy", "random", "--games", 4, "--seed", 31, "--generator", generator
    for command in ("evaluate", "tournament"):
        report, text = json.loads(cli(command, *options, "--json")[1]), cli(command, *options)[1]
        expected = {
            "players": ["greedy", "random"],
            "decks": ["inspirai", "inspirai"],
            "rules": "1.5",
            "cards": None,
            "generator": str(generator),
            "files": {str(generator): digest},
            "seed": 31,
        }
        assert report | expected == report
        for words in ("LOCM 1.5", "inspirai", "seed 31", "cards: official", "cheap.json", digest):
            assert words in text


def trained(**settings):
    return jaxlocm.load_player("greedy")._replace(trained_with=tuple(settings.items()))


def test_an_agent_meets_the_decks_that_it_learned_with_by_name_and_as_a_player(cli, tmp_path):
    config = jaxlocm.load_config(encoder="mlp", width=8, decks="random")
    network = jaxlocm.make_network(config)
    shapes = jax.eval_shape(network.init_params, jax.random.key(0))
    agent = jaxlocm.Agent(
        config, network, jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
    )
    agent.save(path := tmp_path / "agent")
    report = json.loads(cli("evaluate", path, "greedy", "--games", 2, "--json")[1])
    assert report["decks"] == ["random", "random"]
    for player in (agent.player(), jaxlocm.load_player(path)):
        assert line_up([player, "greedy"]).decks == ["random", "random"]
    own = line_up([str(path), "greedy"], decks="own")
    assert own.conditions()["decks"] == ["random", "inspirai"]


def test_both_sides_get_an_agents_cards_unless_others_are_chosen(tmp_path):
    (generator := tmp_path / "cheap.json").write_text('{"manaCurve": {"1": 1}}')
    assert line_up(["random", trained(decks=DECK)]).rules.given_decks
    assert line_up(["random", trained(cards=DECK)]).rules.card_set
    cheap = [trained(generator=str(generator)), "random"]
    assert line_up(cheap).rules.weights != LOCM_15.weights
    assert line_up(cheap).conditions()["generator"] == str(generator)
    assert line_up(cheap, generator="official").rules == LOCM_15
    assert line_up(cheap, decks=DECK).rules.weights == LOCM_15.weights
    copy = shutil.copy(DECK, tmp_path / "copy.csv")
    assert line_up([trained(decks=DECK), trained(decks=str(copy))]).decks == [DECK] * 2


def test_conditions_that_cannot_all_hold_are_refused():
    chosen = jaxlocm.load_player("greedy").with_decks(random_deck)
    for players, options, words in [
        ([trained(decks="random"), trained(decks="inspirai")], {}, "choose one for all, or 'own'"),
        ([trained(decks="inspirai"), chosen], {}, "the opponent has own"),
        ([trained(cards="gone.csv"), "random"], {}, "cards that are gone"),
        ([trained(decks=DECK), "random"], {"cards": "official"}, "choose decks too"),
    ]:
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            line_up(players, **options)
    assert line_up([chosen, "random"]).decks == [None, None]


def test_a_file_that_was_edited_after_the_run_must_be_asked_for(tmp_path, monkeypatch):
    counting.without_matches(monkeypatch)
    deck, run = str(shutil.copy(DECK, tmp_path)), str(tmp_path / "run")
    jaxlocm.run_training(jaxlocm.load_config(counting.COUNTING, decks=deck), run)
    assert line_up([run, "random"]).decks == [deck, deck]
    Path(deck).write_text(Path(DECK).read_text().replace("creature,1,2,1", "creature,1,9,9"))
    with pytest.raises(jaxlocm.JaxlocmError, match="has changed since"):
        line_up([run, "random"])
    assert line_up([run, "random"], decks=deck).rules.given_decks


def test_a_path_is_a_path_even_if_a_script_has_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("greedy").symlink_to(SAVED_RUN)
    assert jax.tree.leaves(jaxlocm.load_player(Path("greedy")))
    assert not jax.tree.leaves(jaxlocm.load_player("greedy"))


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("evaluate random random --decks deck.csv --record deck.csv --overwrite", "the input"),
        ("evaluate random random --record games.npz", "exists"),
        ("replay games.npz --out games.npz --overwrite", "the input"),
        ("replay deck.csv --out games.npz", "exists"),
        ("dataset random --out games.npz", "exists"),
        ("tournament random greedy --out .", "exists"),
        ("card-power deck.csv --out tournament.png", "exists"),
        ("evolve-draft --out values.json", "exists"),
    ],
)
def test_no_command_writes_over_a_file(refused, tmp_path, monkeypatch, command, words):
    monkeypatch.chdir(tmp_path)
    for name in ("deck.csv", "games.npz", "tournament.png", "values.json"):
        shutil.copy(DECK, name)
    assert words in refused(*command.split())
    assert {path.read_text() for path in tmp_path.iterdir()} == {Path(DECK).read_text()}


def test_a_player_keeps_its_memory_through_a_game_and_loses_by_an_illegal_move():
    def pass_five_times(key, observation, memory):
        return jnp.where(memory[0] < 2.5, 0, 256), (memory[0] + 0.5, key)

    memory = 0, jax.random.key(0)
    forgetful, records = jaxlocm.Player(Partial(pass_five_times), memory=memory), []
    passer = jaxlocm.Player.from_policy(lambda key, observation: jnp.int32(0))
    with pytest.warns(UserWarning, match="lost 2 of 2 games against the opponent by a fault"):
        match = play_match(LOCM_15, forgetful, passer, 2, match_key(0), on_record=records.append)
    result = pickle.loads(pickle.dumps(match.result))
    assert (result.wins, result._asdict()["faults"]) == (0, ({"illegal": 2}, {}))
    assert str(result).endswith("games that A lost by a fault: 2 illegal")
    assert [len(record["turns"]) for record in records] == [10, 11]


@pytest.mark.slow
def test_a_tournament_gives_a_table_json_and_a_heat_map(cli, tmp_path):
    code, table, _ = cli(
        "tournament", "greedy", "random", SAVED_RUN, "--games", 200, "--out", tmp_path / "t"
    )
    report = json.loads((tmp_path / "t" / "tournament.json").read_text())
    matrix = np.array(report["win_matrix"], float)
    assert code == 0
    assert report["ratings"][-1]["name"] == "random"
    np.testing.assert_allclose((matrix + matrix.T)[~np.eye(3, dtype=bool)], 1)
    assert matrix[0, 1] == jaxlocm.evaluate("greedy", "random", 200).win_rate
    assert f"{matrix[0, 1]:.1%}" in table
    assert (tmp_path / "t" / "tournament.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["evaluate", "gredy", "random"], "did you mean 'greedy'"),
        (["evaluate", "runs/none", "random"], "no run folder or checkpoint at runs/none"),
        (["evaluate", "greedy", "random", "--games", "7"], "games must be even"),
        (["evaluate", "greedy", "random", "--games", "0"], "from 2 to"),
        (["evaluate", "greedy", "random", "--seed", "-1"], "--seed: must be from 0"),
        (["evaluate", "greedy", "random", "--rules", "1.3"], "--rules: invalid choice"),
        (
            ["evaluate", "greedy", "random", "--rules", "1.2", "--decks", "inspirai"],
            "1.2 deck builder",
        ),
        (["evaluate", SAVED_RUN, "random", "--rules", "1.2"], "was trained for LOCM 1.5"),
        (["evaluate", "greedy+search:0", "random"], "a search's width is from 1 to 1024"),
        (["evaluate", "greedy+search:", "random"], "a search's width is from 1 to 1024"),
        (["evaluate", "greedy+search+search", "random"], "only once"),
        (["evaluate", "gredy+search", "random"], "did you mean 'greedy'"),
        (["evaluate", "champion-1.5", "champion-1.2"], "was trained for LOCM 1.2"),
        (["tournament", "greedy"], "at least two players"),
        (["tournament", "greedy", "random", "greedy"], "each named once"),
        (["dance"], "invalid choice: 'dance'"),
    ],
)
def test_bad_arguments_are_named(refused, arguments, words):
    assert words in refused(*arguments)
