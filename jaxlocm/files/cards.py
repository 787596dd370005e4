"""Users' own cards, as a table or in the official card list's format."""

import difflib
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxlocm.files.tables import readings_of, write_table
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import (
    DECK_SIZE,
    KEYWORD_LETTERS,
    KEYWORD_NAMES,
    KIND_NAMES,
    OFFER_SIZE,
    CardLimits,
    GivenCard,
    Kind,
    keyword_bits,
    keyword_letters,
)
from jaxlocm.system.errors import JaxlocmError, located, unknown_name

MOST_CARDS = Card.bits["id"].highest
LONGEST_NAME = 100
EFFECTS = ("own_health", "enemy_health", "draw")
REQUIRED = ("type", "cost", "attack", "defense")
COLUMNS = ("name", *REQUIRED, "copies", "keywords", *EFFECTS, "area")
CARD_LIST = ("id", "name", *REQUIRED, "keywords", *EFFECTS)
OTHER_SPELLINGS = {
    "card": "name",
    "card_name": "name",
    "card_type": "type",
    "defence": "defense",
    "count": "copies",
    "quantity": "copies",
    "abilities": "keywords",
    "my_health": "own_health",
    "my_health_change": "own_health",
    "player_hp": "own_health",
    "opponent_health": "enemy_health",
    "opponent_health_change": "enemy_health",
    "enemy_hp": "enemy_health",
    "card_draw": "draw",
}
WHOLE_NUMBER = re.compile(r"([-+]?[0-9]{1,9})(?:[.,]0{1,2})?")
Row = dict[str, str]


class Entry(NamedTuple):
    name: str
    card: GivenCard
    copies: int


Deck = tuple[Entry, ...]
"""Each distinct card once, under a name of its own."""


def read_deck(path: Path, limits: CardLimits) -> Deck:
    deck = _entries(path, limits)
    if (size := sum(entry.copies for entry in deck)) != DECK_SIZE:
        raise JaxlocmError(f"{path} has {size} cards, and a deck has {DECK_SIZE}")
    return deck


def read_set(path: Path, limits: CardLimits) -> tuple[GivenCard, ...]:
    cards = tuple(entry.card for entry in _entries(path, limits))
    if len(cards) < OFFER_SIZE:
        raise JaxlocmError(f"{path} has {len(cards)} cards, and a set has at least {OFFER_SIZE}")
    return cards


def write_deck(path: Path, deck: Deck) -> None:
    def row(entry: Entry) -> list[object]:
        letters = keyword_letters(entry.card.keywords).replace("-", "")
        words = {"type": KIND_NAMES[entry.card.kind], "keywords": letters}
        cells = entry._asdict() | entry.card._asdict() | words
        return [cells[column] for column in COLUMNS]

    write_table(path, [COLUMNS, *map(row, deck)])


def every_copy(deck: Deck) -> tuple[GivenCard, ...]:
    return tuple(entry.card for entry in deck for _ in range(entry.copies))


def stat_ranges(kind: int, limits: CardLimits) -> dict[str, tuple[int, int]]:
    stat = Card.bits["attack"]
    low, high = (stat.lowest, 0) if kind in (Kind.RED, Kind.BLUE) else (0, stat.highest)
    return {
        "attack": (low, high),
        "defense": (low + (kind == Kind.CREATURE), high),
        "cost": (0, limits.highest_cost),
    }


def _entries(path: Path, limits: CardLimits) -> Deck:
    entries: dict[tuple[str, GivenCard], Entry] = {}
    for number, row in _rows(path):
        with located(f"{path}, row {number}"):
            name, card = row.get("name", ""), _card(row, limits)
            copies = _number(row, "copies", 0, DECK_SIZE, default=1)
            if len(name) > LONGEST_NAME:
                raise JaxlocmError(f"name must have at most {LONGEST_NAME} characters")
            is_taken = not name or any(entry.name == name for entry in entries.values())
            unique = f"{name} (row {number})".lstrip() if is_taken else name
            entry = entries.get((name, card), Entry(unique, card, 0))
            if copies:
                entries[name, card] = entry._replace(copies=entry.copies + copies)
            if len(entries) > MOST_CARDS:
                raise JaxlocmError(f"a file may have at most {MOST_CARDS} different cards")
    return tuple(entries.values())


def _rows(path: Path) -> Iterator[tuple[int, Row]]:
    """Those below the header, which is the first row that names the required columns."""
    nearest: set[str] = set()
    for rows in readings_of(path):
        filled = ((number, cells) for number, cells in enumerate(rows, start=1) if any(cells))
        for number, cells in filled:
            if _is_of_the_card_list(cells):
                listed = [(number, cells), *filled]
                return ((at, dict(zip(CARD_LIST, cells, strict=False))) for at, cells in listed)
            header = list(map(_column_name, cells))
            if set(REQUIRED) <= set(header):
                with located(f"{path}, row {number}"):
                    _check_header(header)
                return ((at, _labelled(f"{path}, row {at}", header, cells)) for at, cells in filled)
            nearest = max(nearest, set(REQUIRED) & set(header), key=len)
    missing = ", ".join(name for name in REQUIRED if name not in nearest)
    raise JaxlocmError(
        f"{path} has no header row with the columns {', '.join(REQUIRED)}"
        + f" (missing: {missing})" * bool(nearest)
    )


def _is_of_the_card_list(cells: list[str]) -> bool:
    row = dict(zip(CARD_LIST, cells, strict=False))
    return len(row) == len(CARD_LIST) and row["id"].isdecimal() and _kind_name(row) in KIND_NAMES


def _column_name(cell: str) -> str:
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", cell))
    name = "_".join(words.lower().replace("-", " ").split())
    return OTHER_SPELLINGS.get(name, name)


def _check_header(header: list[str]) -> None:
    """A column of notes is passed over, but not what looks like a misspelling."""
    for name in dict.fromkeys(header):
        if name in COLUMNS and header.count(name) > 1:
            raise JaxlocmError(f"there are two columns named {name}")
        if name not in COLUMNS and difflib.get_close_matches(name, COLUMNS, cutoff=0.75):
            raise unknown_name("column", name, COLUMNS)


def _labelled(place: str, header: list[str], cells: list[str]) -> Row:
    if any(cells[len(header) :]):
        raise JaxlocmError(f"{place}: there are more cells than the header has columns")
    return dict(zip(header, cells, strict=False))


def _kind_name(row: Row) -> str:
    name = unicodedata.normalize("NFKC", row.get("type", "")).lower().replace("item", "")
    return name.strip(" _-").replace("unit", "creature")


def _card(row: Row, limits: CardLimits) -> GivenCard:
    if _kind_name(row) not in limits.kinds:
        raise unknown_name("type", row.get("type", "")[:40], limits.kinds)
    kind = KIND_NAMES.index(_kind_name(row))
    stats = {name: _number(row, name, *ends) for name, ends in stat_ranges(kind, limits).items()}
    effects = {
        name: _number(row, name, Card.bits[name].lowest, Card.bits[name].highest, default=0)
        for name in EFFECTS
    }
    area = _number(row, "area", 0, limits.highest_area, default=0)
    return GivenCard(kind=kind, keywords=_keywords(row, limits), area=area, **stats, **effects)


def _keywords(row: Row, limits: CardLimits) -> int:
    text = unicodedata.normalize("NFKC", row.get("keywords", ""))
    initials = dict(zip(KEYWORD_NAMES, KEYWORD_LETTERS, strict=True)) | {"none": ""}
    letters = "".join(initials.get(word.lower(), word) for word in re.findall(r"\w+", text)).upper()
    if not set(letters) <= set(limits.keywords):
        raise JaxlocmError(
            f"keywords must be letters of {limits.keywords}, or their names, not {text[:40]!r}"
        )
    return keyword_bits(letters)


def _number(row: Row, name: str, low: int, high: int, default: int | None = None) -> int:
    text = unicodedata.normalize("NFKC", row.get(name, ""))
    if not text and default is not None:
        return default
    match = WHOLE_NUMBER.fullmatch(re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text))
    if not match or not low <= int(match[1]) <= high:
        raise JaxlocmError(f"{name} must be a whole number from {low} to {high}, not {text[:40]!r}")
    return int(match[1])
