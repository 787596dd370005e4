"""Card power, balancing and evolved draft values."""

import contextlib
import json
import math

import jax
import numpy as np
import pytest
from helpers import TINY

import jaxlocm
from jaxlocm.arena import games
from jaxlocm.arena.duels import Duels, journal_of, paired
from jaxlocm.card_files.cards import every_copy, read_deck
from jaxlocm.design.balance import patch_to, stats_of
from jaxlocm.design.cards import priority
from jaxlocm.design.evolution import DraftGames, evolve
from jaxlocm.design.settings import DRAFT_METHODS, DraftMethod
from jaxlocm.env import mini
from jaxlocm.env.builders import draft_by_values
from jaxlocm.game.cards import as_cards
from jaxlocm.game.decks import battle_between
from jaxlocm.game.rules import LOCM_12, LOCM_15

DECK, MINI = TINY.with_name("deck.csv"), ("--rules", "mini-tcg")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_leaving_a_card_out_keeps_the_order_of_the_rest():
    cards = as_cards(every_copy(read_deck(DECK, LOCM_15.card_limits))).replace(id=np.arange(30))
    start = jax.jit(lambda decks: battle_between(LOCM_15, jax.random.key(0), decks))
    whole = start(paired(cards, cards)[0])
    left_out = np.asarray(whole.draw_order[0, 1:3])
    thinned = start(paired(cards.only(~np.isin(np.arange(30), left_out)), cards)[0])
    kept = np.delete(whole.draw_order[0], [1, 2])
    np.testing.assert_array_equal(thinned.position.hand.id[:5], kept[:5])
    np.testing.assert_array_equal(thinned.draw_order[0, 7:], kept[5:])
    assert (thinned.position.me.deck_size, thinned.position.enemy.deck_size) == (23, 25)


@pytest.mark.slow
@pytest.mark.optimised
def test_card_power_finds_the_papers_strongest_card(cli, tmp_path):
    _, output, _ = cli("card-power", "paper", *MINI, "--games", 200, "--json", "--out", "map.svg")
    found = json.loads(output)
    best, second, *_ = found["ranking"]
    assert best["name"] == found["priority"][0] == "card 0"
    assert best["ci95"][0] > second["ci95"][1] > second["power"] > second["ci95"][0]
    assert np.shape(found["matrix"]) == (15, 15)
    assert "card 14" in (tmp_path / "map.svg").read_text()


def test_priority_is_the_papers():
    matrix = np.array([[5, 4, 3, 4.5], [6, 5, 5, 5], [7, 5.5, 6, 6.5], [5, 5, 5, 5]]) / 10
    # Card 0 is the strongest and card 2 the weakest, which moves the mirror match more.
    assert priority(matrix) == [2, 1, 0]


@pytest.mark.slow
@pytest.mark.optimised
def test_a_stopped_job_resumes_to_the_same_result(cli, monkeypatch):
    command = "card-power", "paper", *MINI, "--games", 16
    play, batches = games.on_devices, []
    stop_at = math.inf

    def counted(*arguments):
        if len(batches) == stop_at:
            raise KeyboardInterrupt
        batches.append(None)
        return play(*arguments)

    monkeypatch.setattr(games, "on_devices", counted)
    _, whole, _ = cli(*command, "--json")
    stop_at = len(batches) + 10
    assert cli(*command, "--json")[0] == 130
    stop_at = math.inf
    _, resumed, errors = cli(*command, "--json")
    assert (resumed, len(batches)) == (whole, 2 * 16)
    assert "Resuming" in errors


def test_a_journal_passes_over_a_torn_entry(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLOCM_CACHE", str(tmp_path))
    stopped = journal_of("job")
    journal = stopped.__enter__()
    journal.note(b"first", b"1")
    journal.note(b"second", b"2")
    (path,) = (tmp_path / "jobs").iterdir()
    path.write_bytes(path.read_bytes()[:-3])
    with journal_of("job") as journal:
        assert (journal.recall(b"first"), journal.recall(b"second")) == (b"1", None)
    assert not path.exists()


def test_a_job_does_not_resume_on_the_results_of_other_code(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLOCM_CACHE", str(tmp_path))
    monkeypatch.setattr("jaxlocm.arena.duels.PACKAGE", tmp_path)

    def recalled_before_it_is_stopped(engine):
        (tmp_path / "engine.py").write_text(engine)
        with contextlib.suppress(KeyboardInterrupt), journal_of("job") as journal:
            recalled = journal.recall(b"question")
            journal.note(b"question", b"answer")
            raise KeyboardInterrupt
        return recalled

    engines = "health = 30", "health = 30", "health = 20"
    assert list(map(recalled_before_it_is_stopped, engines)) == [None, b"answer", None]


def test_the_measures_of_a_patch_are_the_papers():
    deck = mini.deck_named("paper")
    stats = stats_of(deck)
    stats[0] = 1, 1, 5  # the paper's change to one card, with f_p 0.9048 and f_c 0.9355
    patch = patch_to(deck, stats)
    assert (patch.f_p, patch.f_c) == pytest.approx((0.9048, 0.9355), abs=1e-4)
    assert patch.changes[2] == ("card 0", "cost", 1, 5)


@pytest.mark.parametrize("method", ["priority", "ga", "nsga2"])
@pytest.mark.slow
@pytest.mark.optimised
def test_balancing_evens_a_lopsided_match(cli, tmp_path, method):
    effort = "--population", 20, "--generations", 12, "--games", 100, "--test-games", 1000, "--k", 3
    command = "balance", "paper", "--against", "control", *MINI, "--method", method, *effort
    result = json.loads(cli(*command, "--json")[1])
    (before,), (after,) = result["before"], result["after"]
    assert abs(before["win_rate"] - 0.5) > 0.2
    assert abs(after["win_rate"] - 0.5) < 0.08
    assert result["f_w"] == pytest.approx(math.exp(-abs(after["win_rate"] - 0.5)))
    written = mini.deck_named(str(tmp_path / "paper-balanced.csv"))
    patch = patch_to(mini.deck_named("paper"), stats_of(written))
    assert [change._asdict() for change in patch.changes] == result["patch"]
    assert method != "priority" or patch.cards <= 3


class CheapCardsWin(Duels):
    """Stands in for battles, so that evolution can be tested at a large budget."""

    def first_won(self, first, second, pairs, deals):
        self.played += pairs.shape[0] * len(deals)
        costs = np.asarray(pairs.cost).sum(axis=-1)
        return np.repeat(costs[:, :1] < costs[:, 1:], len(deals), axis=1)


@pytest.mark.parametrize("name", [*DRAFT_METHODS, "active-weighted/2d", "active-weighted/4g"])
def test_each_method_learns_within_its_budget(name):
    arena = DraftGames(LOCM_12, duels := CheapCardsWin(None, jax.random.key(0)), None)
    best = evolve(arena, DraftMethod.named(name), 200_000, seed=0)[0]
    assert 190_000 <= duels.played <= 200_000
    drafts, strangers = arena.fresh_drafts(20), np.random.default_rng(1).random((100, 160))
    costs = sum(arena.decks(np.vstack([best, strangers]), each).cost.sum(axis=1) for each in drafts)
    assert costs[0] < np.quantile(costs[1:], 0.1)


@pytest.mark.slow
def test_evolved_values_draft_for_evaluate(cli, refused, tmp_path):
    _, output, _ = cli("evolve-draft", "--games", 1000, "--test-games", 16, "--json")
    values = np.array(json.loads((tmp_path / "draft-values.json").read_text())["values"])
    decks = "--decks", "draft-values.json", "--opponent-decks", "random"
    evaluated = json.loads(cli("evaluate", "greedy", "greedy", *decks, "--games", 16, "--json")[1])
    assert evaluated["wins"] == json.loads(output)["against_random_drafts"]["wins"]

    arena = DraftGames(LOCM_12, Duels(None, jax.random.key(0)), None)
    (draft,) = arena.fresh_drafts(1)
    picks = draft_by_values(values, None, offers := arena.cards[draft.ravel()])
    np.testing.assert_array_equal(offers.id[picks], arena.decks(values, draft).id)
    with pytest.raises(jaxlocm.JaxlocmError, match="has no draft"):
        jaxlocm.make("locm-1.5", "draft-values.json")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("card-power", "missing.csv"), "cannot read missing.csv"),
        (("card-power", DECK, "--out", "map.jpg"), "must end in .png"),
        (("card-power", DECK, "--out", "no/map.png"), "cannot write no/map.png"),
        (("card-power", DECK, *MINI), "row 3: keywords must be letters of C"),
        (("card-power", "paper", *MINI, "--player", "greedy"), "unknown mini-tcg player"),
        (("balance", DECK, "--against", DECK, "--out", DECK), "will not write over the input"),
        (("balance", DECK, "--against", DECK, "--games", 7), "must be even"),
        (("balance", DECK, "--against", DECK, "--opponents", "random", "random"), "one for each"),
        (("evolve-draft", "--method", "evolution/2d"), "unknown method"),
        (("evolve-draft", "--method", "active/9d", "--games", 1000), "takes 1,152 games"),
        (("evolve-draft", "--out", "values.csv"), "must end in .json"),
    ],
)
def test_bad_requests_are_named(refused, arguments, words):
    assert words in refused(*arguments)
