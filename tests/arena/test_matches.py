import functools
import hashlib
import json
import warnings

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SAVED_RUN, json_lines
from jax.tree_util import Partial

import jaxlocm
from jaxlocm.arena.games import play_games
from jaxlocm.arena.match import match_key, play_match
from jaxlocm.arena.players import check_conditions
from jaxlocm.arena.statistics import bradley_terry, mean_interval, win_rate
from jaxlocm.game.rules import LOCM_15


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
    options = "--games", 6, "--json", "--record", tmp_path / "games"
    _, output, errors = cli("evaluate", "greedy", "greedy", *options)
    games = json_lines(tmp_path / "games")
    assert len(games) == len(set(map(repr, games))) == json.loads(output)["distinct_games"] == 3
    assert "only 3 of the 6 games are distinct" in errors

    _, output, errors = cli("evaluate", "greedy", "random", *options)
    seats = [game["players"].index("greedy") for game in json_lines(tmp_path / "games")]
    assert (seats, json.loads(output)["distinct_games"]) == ([0, 1] * 3, 6)
    assert "warning" not in errors


def test_players_in_parts_play_the_same_games():
    players = map(jaxlocm.load_player, ("greedy", "random"))
    play = functools.partial(play_games, LOCM_15, *players, match_key(0), 6, True)
    chex.assert_trees_all_equal(*play(), *play(in_parts=True))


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


def test_a_run_under_other_conditions_than_its_own_is_warned_of():
    agent = jaxlocm.load_agent("champion-1.5")

    def check(asked=None, asked_generator=None, **settings):
        own = agent.replace(config=agent.config.model_copy(update=settings))
        with warnings.catch_warnings(record=True, action="always") as caught:
            check_conditions((own, "greedy"), (asked, asked), LOCM_15, None, asked_generator)
        return " ".join(str(each.message) for each in caught)

    assert "gives greedy inspirai decks" in check(decks="random")
    assert check(decks="random").endswith("add --decks random")
    assert check(decks="inspirai", generator="g.json").endswith("--generator g.json")
    assert (
        check("random", decks="random") == check(decks="inspirai") == check(decks="learned") == ""
    )
    assert check(None, "other.json", decks="inspirai", generator="g.json") == ""


def test_a_player_keeps_its_memory_through_a_game_and_loses_by_an_illegal_move():
    def pass_thrice(key, observation, count):
        return jnp.where(count < 3, 0, 256), count + 1

    forgetful, records = jaxlocm.Player(Partial(pass_thrice), memory=jnp.int32(0)), []
    passer = jaxlocm.Player.from_policy(lambda key, observation: jnp.int32(0))
    with pytest.warns(UserWarning, match="lost 2 of 2 games against the opponent by a fault"):
        match = play_match(LOCM_15, forgetful, passer, 2, match_key(0), on_record=records.append)
    assert (match.result.wins, match.faults) == (0, ({"illegal": 2}, {}))
    assert [len(record["turns"]) for record in records] == [6, 7]


@pytest.mark.parametrize("luck", [0.0, 0.5, 1.0])
@pytest.mark.parametrize(("rate", "deals"), [(0.5, 200), (0.9, 200), (0.97, 30)])
def test_the_interval_covers_the_truth_however_much_the_deal_decides(luck, rate, deals):
    generator = np.random.default_rng(0)
    won = generator.random((2000, deals, 2)) < rate
    won[..., 1] = np.where(generator.random((2000, deals)) < luck, won[..., 0], won[..., 1])
    intervals = np.array([win_rate(each.ravel()).ci95 for each in won])
    assert (
        0.935
        < ((intervals[:, 0] <= rate) & (rate <= intervals[:, 1])).mean()
        <= (0.975 if deals > 100 else 1)
    )


def test_pairing_changes_the_interval():
    split, swept = (
        np.ptp(win_rate(np.tile(pattern, 250).astype(bool)).ci95)
        for pattern in ([1, 0, 0, 1], [1, 1, 0, 0])
    )
    assert split < 0.01
    assert swept == pytest.approx(2 * 1.96 * 0.5 / np.sqrt(500), rel=0.01)


def test_ratings_recover_known_strengths():
    true = np.array([200.0, 0.0, -50.0, -150.0])
    chances = 1 / (1 + 10 ** ((true - true[:, None]) / 400))
    above = np.triu(np.ones((4, 4)), 1)[..., None]
    wins = np.random.default_rng(0).binomial(2, chances[..., None], (4, 4, 2000))
    ratings = bradley_terry(wins * above + ((2 - wins) * above).swapaxes(0, 1))
    assert ratings.ratings == pytest.approx(true, abs=12)
    assert ((ratings.ci95[:, 0] < ratings.ratings) & (ratings.ratings < ratings.ci95[:, 1])).all()
    assert np.ptp(ratings.ci95, axis=1) == pytest.approx(11, abs=4)


def test_an_unbeaten_player_has_a_finite_rating():
    ratings = bradley_terry(np.array([[0, 2], [0, 0]])[..., None] * np.ones(50))
    assert 400 < ratings.ratings[0] < 500


@pytest.mark.parametrize("deals", [1, 2, 50])
def test_no_interval_is_certain_of_a_clean_sweep(deals):
    """A player that wins this share of its deals would sweep them one time in five."""
    plausible = 0.2 ** (1 / deals)
    for sweep, rate in ((True, plausible), (False, 1 - plausible)):
        for low, high in (
            win_rate(np.full(2 * deals, sweep)).ci95,
            mean_interval(np.full(deals, float(sweep))),
        ):
            assert 0 <= low <= min(rate, sweep) < max(rate, sweep) <= high <= 1
            assert high - low > 0.5 / deals
    ratings = bradley_terry(np.array([[0, 2], [0, 0]])[..., None] * np.ones(deals))
    low, high = ratings.ci95[0]
    assert low < ratings.ratings[0] < high - 100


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
