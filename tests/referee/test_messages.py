import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxlocm import JaxlocmError
from jaxlocm.referee.messages import (
    Command,
    parse_battle_answer,
    parse_constructed_answer,
    parse_draft_answer,
    read_turns,
)

TURN = [
    "28 3 23 1",
    "32 2 21 2",
    "5 1",
    "30 SUMMON 70 0",
    "2",
    "18 26 0 0 1 1 1 ---G-- 0 0 0 0 -1",
    "30 70 -1 0 2 1 2 B---L- 0 0 1 0 0",
]


def test_a_turn_is_written_as_it_was_read():
    (turn,) = read_turns(TURN)
    assert (turn.rules.version, turn.lines()) == ("1.5", TURN)
    assert turn.message() == "\n".join(TURN[:5]) + f"\n{TURN[5]} \n{TURN[6]} \n"
    assert list(read_turns(["\ufeff", *(f"{line}  \r\n" for line in TURN), "\r\n"])) == [turn]


@pytest.mark.parametrize(
    ("at", "line", "words"),
    [
        (0, "hello", "expected 'health max_mana deck_size draws'"),
        (1, "32 2 21 25 2", "expected 'health max_mana deck_size draws'"),
        (1, "32 x 21 2", "max_mana must be a whole number"),
        (2, "9 1", "hand_size must be from 0 to 8"),
        (3, "30 SING 70 0", "expected 'cardId ACTION a b'"),
        (4, "100000", "card_count must be from 0 to 120"),
        (5, "18 26 0 0 1 1 1 G 0 0 0 0 -1", "keywords must look like"),
        (6, "30 70 -1 0 2 1 2 B---L- 0 0 1 0 2", "lane must be from 0 to 1"),
    ],
)
def test_a_malformed_turn_is_named_by_its_line(at, line, words):
    with pytest.raises(JaxlocmError, match=f"line {at + 9}: {words}"):
        list(read_turns([*TURN, "", *TURN[:at], line, *TURN[at + 1 :]]))


def test_a_turn_that_is_cut_short_or_overfull_is_named():
    with pytest.raises(JaxlocmError, match="line 6: the input ends in the middle"):
        list(read_turns(TURN[:-1]))
    with pytest.raises(JaxlocmError, match="line 9: a lane holds at most 3"):
        list(read_turns([*TURN[:4], "4", *[TURN[6]] * 4]))


def test_answers_are_read_as_the_referee_reads_them():
    assert parse_battle_answer(" SUMMON 4 1 take that ;; PASS;ATTACK 4 -1;") == [
        Command("SUMMON", 4, 1),
        Command("PASS"),
        Command("ATTACK", 4, -1),
    ]
    assert parse_battle_answer("") == []
    assert parse_constructed_answer("CHOOSE 1 hm ; PASS")[:6] == [1, 0, 0, 1, 2, 2]
    assert [parse_draft_answer(text, [7, 8, 9]) for text in ("PASS", "PICK 2 ok", "CHOOSE 8")] == [
        0,
        2,
        1,
    ]


@pytest.mark.parametrize(
    ("parse", "answers"),
    [
        (
            parse_battle_answer,
            ["pass", "SUMMON 4", "USE a 1", "ATTACK  4 -1", "USE 1 99999999999", "PASS;x"],
        ),
        (
            parse_constructed_answer,
            [
                "",
                "CHOOSE 1",
                "CHOOSE 120;PASS",
                "CHOOSE 1;" * 3 + "PASS",
                "PASS;CHOOSE 99",
                "PICK 0;PASS",
            ],
        ),
        (
            lambda text: parse_draft_answer(text, [7, 8, 9]),
            ["", "PICK", "PICK 3", "PICK -1", "CHOOSE 1", " PASS"],
        ),
    ],
)
def test_answers_that_the_referee_refuses(parse, answers):
    for answer in answers:
        with pytest.raises(JaxlocmError):
            parse(answer)


@given(st.integers(0, 6), st.integers(0, 12), st.text(max_size=5) | st.integers().map(str))
def test_any_changed_word_gives_a_turn_or_our_own_error(line, place, word):
    words = [text.split() for text in TURN]
    words[line][place % len(words[line])] = word
    try:
        turn = next(read_turns(map(" ".join, words)))
    except JaxlocmError as error:
        outcome = str(error)
    else:
        outcome = f"line {next(read_turns(turn.lines())) == turn}"
    assert outcome.startswith("line ")
    assert outcome != "line False"
