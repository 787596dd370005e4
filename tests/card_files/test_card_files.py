"""Users' own decks, sets of cards and generator weights."""

import csv
import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import TINY, json_lines

import jaxlocm
from jaxlocm.card_files.cards import every_copy, read_deck, read_set, write_deck
from jaxlocm.card_files.rules import read_weights
from jaxlocm.game.cards import as_cards
from jaxlocm.game.decks import fixed_cards
from jaxlocm.game.rules import LOCM_12, LOCM_15, GivenCard, Kind, Weights, keyword_bits
from jaxlocm.system.tables import write_table

DECK, LIMITS = TINY.with_name("deck.csv"), LOCM_15.card_limits


def fields(cards):
    return np.stack([getattr(cards, name) for name in GivenCard._fields], axis=-1)


def test_a_deck_is_read_however_a_spreadsheet_saves_it(tmp_path):
    deck = read_deck(DECK, LIMITS)
    assert deck[2] == (
        "Raider",
        GivenCard(Kind.CREATURE, 3, 4, 2, keyword_bits("C"), 0, -1, 0, 0),
        6,
    )
    assert [entry.copies for entry in deck] == [8, 6, 6, 2, 4, 2, 2]
    text = DECK.read_text().replace("GW", "Guard Ward").upper().replace("OWN_", "Own ")
    text = text.replace(",", ";").replace("\n", "\r\n;\n")
    text = text.replace("-", "\N{MINUS SIGN}").replace("8", "\N{FULLWIDTH DIGIT EIGHT}")
    (tmp_path / "deck.csv").write_bytes(f"My deck, at last\n\n{text}".encode("utf-16"))
    assert every_copy(read_deck(tmp_path / "deck.csv", LIMITS)) == every_copy(deck)


def test_names_survive_a_western_code_page(tmp_path):
    name = "Éclaireur à pied"
    (tmp_path / "deck.csv").write_bytes(DECK.read_text().replace("Scout", name).encode("cp1252"))
    assert read_deck(tmp_path / "deck.csv", LIMITS)[0].name == name


def test_no_text_in_a_table_becomes_a_formula(tmp_path):
    texts = [" =1", "\t@A1", "\r-1+1", "\N{FULLWIDTH EQUALS SIGN}1", Path("=run")]
    write_table(tmp_path / "table.csv", [[*texts, -1.5, None, "a;=1"]])
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as file:
        assert file.read() == ",".join(f'"\'{text}"' for text in texts) + ',-1.5,"","a;=1"\r\n'


@pytest.mark.parametrize("name", ["=1+1", "+A1", "-2", "@SUM(A1)", "'=x", '007, "é"'])
def test_a_written_name_stays_text_and_comes_back(tmp_path, name):
    first, *rest = read_deck(DECK, LIMITS)
    write_deck(tmp_path / "deck.csv", deck := (first._replace(name=name), *rest))
    assert read_deck(tmp_path / "deck.csv", LIMITS) == deck
    rows = list(csv.reader((tmp_path / "deck.csv").read_text("utf-8-sig").splitlines()))
    assert rows[1][0][0] not in "=+-@"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2,1,8", "2,1,7", "has 29 cards, and a deck has 30"),
        ("creature,2,2,3", "creature,2,2,0", "row 3: defense must be a whole number from 1 to 127"),
        ("red,2,-1", "red,2,1", "row 7: attack must be a whole number from -128 to 0"),
        ("green,1", "green,1.5", "row 6: cost must be a whole number"),
        ("blue", "bleu", "row 8: unknown type 'bleu'"),
        ("GW", "Flying", "row 3: keywords must be letters of BCDGLW"),
        ("keywords", "keywrds", "row 1: unknown column 'keywrds'; did you mean 'keywords'"),
        ("draw", "cost", "two columns named cost"),
        ("keywords,own_health", "traits,skills", "two columns named keywords"),
        ("cost", "fee", "names the columns cost"),
        ("Scout", "S" * 101, "row 2: name must have at most 100 characters"),
        ("Scout", "Scout" + "\n" * 2**20, "is too large"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_deck_is_named(refused, tmp_path, old, new, words):
    (tmp_path / "deck.csv").write_text(DECK.read_text().replace(old, new))
    assert words in refused("evaluate", "greedy", "random", "--decks", tmp_path / "deck.csv")


def test_the_official_files_give_the_official_cards_and_weights(reference_data):
    cards = as_cards(read_set(reference_data / "cardlist.txt", LOCM_12.card_limits))
    np.testing.assert_array_equal(fields(cards), fields(fixed_cards()))
    for read, ours in zip(
        read_weights(reference_data / "cardWeights.json"), Weights(), strict=True
    ):
        np.testing.assert_allclose(np.divide(read, sum(read)), np.divide(ours, sum(ours)))


@pytest.mark.parametrize("version", ["1.5", "1.2"])
def test_only_the_given_cards_are_dealt(version):
    given, key = every_copy(read_deck(DECK, LIMITS)), jax.random.key(0)
    decks = jaxlocm.make(f"locm-{version}", str(DECK)).init(key).battle.decks
    np.testing.assert_array_equal(fields(decks), [given] * 2)
    pool = jaxlocm.make(f"locm-{version}", cards=DECK).init(key).building.pool
    assert set(map(tuple, fields(pool).tolist())) == set(given)


def test_the_generator_follows_its_weights(refused, tmp_path):
    weights = {"typeProbabilities": {"creature": 1}, "manaCurve": {"2": 1, "9": 1}}
    pool = jaxlocm.make("locm-1.5", generator=weights).init(jax.random.key(0)).building.pool
    assert (set(pool.kind.tolist()), set(pool.cost.tolist())) == ({Kind.CREATURE}, {2, 9})
    (path := tmp_path / "weights.json").write_text(json.dumps({"manaCurve": {"2": -1}}))
    error = refused("evaluate", "random", "random", "--generator", path)
    assert "manaCurve: the weight of 2 must be a number from 0" in error


def test_each_player_has_its_own_deck_and_records_hold_only_what_they_can(cli, refused, tmp_path):
    (duds := tmp_path / "duds.csv").write_text(
        "type,cost,attack,defense,copies\ncreature,12,0,1,30"
    )
    command = "evaluate", "random", "random", "--decks", DECK, "--record", tmp_path / "games"
    assert "only its own 160 cards" in refused(*command, "--rules", "1.2")
    _, output, _ = cli(*command, "--opponent-decks", duds, "--games", 6, "--json")
    assert json.loads(output)["wins"] == 6
    assert list(jaxlocm.read_games(tmp_path / "games")) == json_lines(tmp_path / "games")
    with pytest.raises(jaxlocm.JaxlocmError, match="for a whole match"):
        jaxlocm.load_player("greedy", decks=str(DECK))


def read_cards(tmp_path, text):
    (tmp_path / "cards.csv").write_text(text)
    return read_set(tmp_path / "cards.csv", LIMITS)


ROWS = "".join(f"{n},Card {n},creature,5,7,{n + 5},G,0,-2,0\n" for n in (1, 2, 3))


@pytest.mark.parametrize(
    "header",
    [
        "No,Title,Kind,Mana,ATK,HP,Ability,my_hp,opponent_hp,Draws",
        "No,Card name,Type,Cost (mana),Power,Toughness,Keywords,Own health,EnemyHP,Card draw",
    ],
)
def test_a_header_in_the_usual_words_is_understood_and_the_rest_is_named(tmp_path, header):
    with pytest.warns(UserWarning, match="these columns are ignored: 'No'$"):
        cards = read_cards(tmp_path, f"{header}\n{ROWS}")
    assert cards[0] == GivenCard(Kind.CREATURE, 5, 7, 6, keyword_bits("G"), 0, -2, 0, 0)


def test_rows_like_the_card_lists_follow_their_header_or_are_refused(tmp_path):
    with pytest.warns(UserWarning, match="'id'"):
        card, *_ = read_cards(
            tmp_path, "id,name,type,atk,health,mana,ability,heal,enemy_hp,draw\n" + ROWS
        )
    assert (card.attack, card.defense, card.cost) == (5, 7, 6)
    with pytest.raises(jaxlocm.JaxlocmError, match="names the columns type, cost, attack, defense"):
        read_cards(tmp_path, "Nr,Karte,Art,Angriff,Leben,Kosten,Text,a,b,c\n" + ROWS)


@pytest.mark.parametrize(
    "row",
    ["Total,,18,12,10,30,,,,", ",,mana,points,points,cards,,,,", DECK.read_text().splitlines()[0]],
)
def test_a_row_that_is_no_card_is_refused(tmp_path, row):
    with pytest.raises(jaxlocm.JaxlocmError, match=r"row 9: unknown type .* no card"):
        read_cards(tmp_path, DECK.read_text() + row)


def test_a_set_has_every_card_whatever_its_copies(tmp_path):
    rows = [f"creature,{cost},1,1,{copies}" for cost, copies in enumerate([1, 0, 0, 99, ""])]
    cards = read_cards(tmp_path, "\n".join(["type,cost,attack,defense,copies", *rows]))
    assert [card.cost for card in cards] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[1]", "must hold a JSON object"),
        ('{"values": [NaN]}', "finite numbers"),
        ('{"values": [1]}', "there are 160 cards"),
        ('{"format": 2}', "needs a newer jaxlocm"),
    ],
)
def test_bad_draft_values_are_named(refused, tmp_path, text, words):
    (tmp_path / "values.json").write_text(text)
    assert words in refused("evaluate", "greedy", "random", "--decks", tmp_path / "values.json")


LIST = """\
// id ; name ; type ; cost ; attack ; defense ; abilities ; hp ; hp ; draw ; area
+1 ; Owl ; creature ; 1 ; 1 ; 2 ; ___G_W ; 0 ; 0 ; 0 ; target ; "Who, it asks
// 2 ; Gone ; creature ; 9 ; 9 ; 9 ; ------ ; 0 ; 0 ; 0 ; target

3;"Twins;creature;4;2;2;BxxxxxX;+1;0;0;lane1 // no text; and no quote
4 ; Fire // Ice ; itemRed ; 5 ; 0 ; -3 ; ------ ; 0 ; 0 ; 1 ; lane2 ; Both lanes."
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_card_list_is_read_as_the_referee_reads_it(tmp_path, newline):
    assert read_cards(tmp_path, LIST.replace("\n", newline)) == (
        GivenCard(Kind.CREATURE, 1, 1, 2, keyword_bits("GW"), 0, 0, 0, 0),
        GivenCard(Kind.CREATURE, 4, 2, 2, keyword_bits("B"), 1, 0, 0, 1),
        GivenCard(Kind.RED, 5, 0, -3, 0, 0, 0, 1, 2),
    )


def test_what_a_card_list_cannot_say_is_named(tmp_path):
    with pytest.raises(
        jaxlocm.JaxlocmError, match=r"row 6: .* lane1, lane2: area must .*, not 'lane3'"
    ):
        read_cards(tmp_path, LIST.replace("lane2", "lane3"))
    assert len(read_cards(tmp_path, LIST.replace("4 ; Fire", "3 ; Fire"))) == 3
    with pytest.raises(jaxlocm.JaxlocmError, match="row 5: this game's areas are target:"):
        read_set(tmp_path / "cards.csv", LOCM_12.card_limits)
    with pytest.raises(jaxlocm.JaxlocmError, match="write an area as target"):
        read_cards(tmp_path, ROWS.replace("\n", ",1\n"))


def with_names(*names, separator=","):
    rows = [f"creature,{cost},1,1,{name}" for cost, name in enumerate(names)]
    return "\n".join(["type,cost,attack,defense,name", *rows]).replace(",", separator)


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("later", ["d", '"d', 'd"', '"d"'])
def test_an_open_quote_is_refused_even_if_a_later_one_closes_it(tmp_path, later, separator):
    with pytest.raises(jaxlocm.JaxlocmError, match="row 3: a quote is not closed"):
        read_cards(tmp_path, with_names("a", '"b', later, "e", "f", separator=separator))


def test_a_quoted_cell_may_have_several_lines(tmp_path):
    assert len(read_cards(tmp_path, with_names("a", '"b\n1, 2, 3, 4, 5"', '"c" d'))) == 3
    named_first = DECK.read_text().replace("Scout", '"Forest\nScout"')
    assert read_cards(tmp_path, named_first) == read_set(DECK, LIMITS)


def test_a_very_wide_table_is_read(tmp_path):
    """Work that grew with the square of the width would take many minutes."""
    header, *rows = DECK.read_text().splitlines()
    notes = ",power" * 50_000 + "," * 100_000 + "(" * 100_000
    with pytest.warns(UserWarning, match=r"\[...\]$"):
        cards = read_cards(tmp_path, "\n".join([header + notes, *rows * 300]))
    assert cards == read_set(DECK, LIMITS)


@pytest.mark.parametrize("command", ["evaluate greedy random --decks", "card-power"])
def test_a_workbook_is_called_one(refused, tmp_path, command):
    (tmp_path / "deck.xlsx").write_bytes(b"PK\x03\x04")
    assert "is a workbook; save it as CSV" in refused(*command.split(), tmp_path / "deck.xlsx")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"cost": 16}, "cost must be a whole number from 0 to 15, not 16"),
        ({"defense": np.array([1, -129])}, "from -128 to 127, not -129"),
        ({"draw": 1.5}, "not 1.5"),
        ({"area": 10**30}, "area must be"),
        ({"kind": "red"}, "not 'red'"),
        ({"present": None}, "not None"),
        ({"defence": 1}, "did you mean 'defense'"),
    ],
)
def test_a_card_refuses_what_it_cannot_hold(given, words):
    for make in (jaxlocm.Card.of, jaxlocm.Card.empty(2).replace):
        with pytest.raises(jaxlocm.JaxlocmError, match=words):
            make(**given)


def test_a_card_takes_any_whole_numbers():
    cards = jaxlocm.Card.of(present=True, cost=(0, 15), attack=-128.0, draw=jax.numpy.arange(2))
    assert fields(cards)[1].tolist() == [0, 15, -128, 0, 0, 0, 0, 1, 0]
    with pytest.raises(jaxlocm.JaxlocmError, match="not 16"):
        cards.replace(cost=jax.numpy.asarray(cards.cost) + 1)
    with pytest.raises(jaxlocm.JaxlocmError, match="shapes do not fit"):
        jaxlocm.Card.of(cost=[1, 2], attack=[1, 2, 3])


def test_a_number_may_have_an_exponent_but_not_three_decimals(tmp_path):
    text = DECK.read_text()
    assert read_cards(tmp_path, text.replace("green,1", "green,1.20E+01"))[4].cost == 12
    for cost in ("1.000", "1.25E+01"):
        with pytest.raises(jaxlocm.JaxlocmError, match="cost must be a whole number"):
            read_cards(tmp_path, text.replace("green,1", f"green,{cost}"))
