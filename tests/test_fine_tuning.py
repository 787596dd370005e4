"""`train --init`, and decks from files."""

import shutil
from collections import Counter

import chex
import jax
import numpy as np
import pytest
from helpers import SAVED_RUN, TINY, json_lines

import jaxlocm
from jaxlocm.game.deck_file import read_deck
from jaxlocm.game.rules import LOCM_15, GivenCard, Kind, keyword_bits
from jaxlocm.train.agents import saved_params
from jaxlocm.train.locations import find_checkpoint

DECK = TINY.with_name("deck.csv")


def test_a_deck_is_read_however_a_spreadsheet_saves_it(tmp_path):
    deck = read_deck(DECK, LOCM_15)
    assert deck[14] == GivenCard(Kind.CREATURE, 3, 4, 2, keyword_bits("C"), 0, -1, 0, 0)
    assert list(Counter(deck).values()) == [8, 6, 6, 2, 4, 2, 2]
    text = (
        DECK.read_text().upper().replace("OWN_", "Own ").replace(",", ";").replace("\n", "\r\n;\n")
    )
    text = text.replace("-", "\N{MINUS SIGN}").replace("8", "\N{FULLWIDTH DIGIT EIGHT}")
    (tmp_path / "deck.csv").write_bytes(f"My deck, at last\n\n{text}".encode("utf-16"))
    assert read_deck(tmp_path / "deck.csv", LOCM_15) == deck


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2,1,8", "2,1,7", "has 29 cards, and a deck has 30"),
        ("creature,2,2,3", "creature,2,2,0", "row 3: defense must be a whole number from 1 to 127"),
        ("red,2,-1", "red,2,1", "row 7: attack must be a whole number from -128 to 0"),
        ("green,1", "green,1.5", "row 6: cost must be a whole number"),
        ("blue", "bleu", "row 8: unknown type 'bleu'"),
        ("GW", "Guard", "row 3: keywords must be letters of BCDGLW"),
        ("keywords", "keyword", "row 1: unknown column 'keyword'; did you mean 'keywords'"),
        ("draw", "cost", "two columns named cost"),
        ("cost", "mana", "has no header row"),
    ],
)
def test_a_bad_deck_is_named(refused, tmp_path, old, new, words):
    (tmp_path / "deck.csv").write_text(DECK.read_text().replace(old, new))
    assert words in refused("evaluate", "greedy", "random", "--decks", tmp_path / "deck.csv")


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_both_players_are_dealt_the_given_deck(version):
    decks = jaxlocm.make(f"locm-{version}", str(DECK)).init(jax.random.key(0)).battle.decks
    found = np.stack([getattr(decks, name) for name in GivenCard._fields], axis=-1)
    np.testing.assert_array_equal(found, [read_deck(DECK, LOCM_15)] * 2)


def test_games_with_a_given_deck_are_recorded_only_where_records_can_hold_it(
    cli, refused, tmp_path
):
    command = "evaluate", "random", "random", "--decks", DECK, "--record", tmp_path / "games"
    assert "only its own 160 cards" in refused(*command, "--rules", "1.2")
    assert cli(*command, "--games", 2)[0] == 0
    assert list(jaxlocm.read_games(tmp_path / "games")) == json_lines(tmp_path / "games")
    with pytest.raises(jaxlocm.JaxlocmError, match="for a whole match"):
        jaxlocm.load_player("greedy", decks=str(DECK))


def test_an_agent_is_fine_tuned_on_one_deck_and_needs_neither_afterwards(cli, tmp_path):
    teacher, deck = shutil.copytree(SAVED_RUN, tmp_path / "teacher"), shutil.copy(DECK, tmp_path)
    (source := tmp_path / "tiny.toml").write_text(TINY.read_text().replace("width = 8\n", ""))
    fields = "--init", teacher, "--decks", deck, "--learning-rate", 1e-5
    assert cli("train", source, *fields, "--out", tmp_path / "run")[0] == 0
    before, after = (saved_params(find_checkpoint(each)) for each in (teacher, tmp_path / "run"))
    del before["deck_head"]
    chex.assert_trees_all_close(after, before, atol=2e-3)
    assert (after["value_head"]["kernel"] != before["value_head"]["kernel"]).any()

    shutil.rmtree(teacher)
    assert cli("train", "--resume", "--out", tmp_path / "run", "--games", 700)[0] == 0
    (tmp_path / "deck.csv").unlink()
    assert "inspirai against" in cli("evaluate", tmp_path / "run", "random", "--games", 2)[1]
