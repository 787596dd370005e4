"""A deck as a table in a text file."""

import csv
import difflib
import itertools
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from jaxlocm.game.cards import Card
from jaxlocm.game.rules import (
    DECK_SIZE,
    KEYWORD_LETTERS,
    MAX_MANA,
    GivenCard,
    Kind,
    Rules,
    keyword_bits,
)
from jaxlocm.system.errors import JaxlocmError, located, unknown_name
from jaxlocm.system.files import read_lines

MOST_ROWS = 1000
REQUIRED = ("type", "cost", "attack", "defense")
COLUMNS = (*REQUIRED, "name", "copies", "keywords", "own_health", "enemy_health", "draw", "area")
KINDS = {name: getattr(Kind, name.upper()) for name in ("creature", "green", "red", "blue")}


def read_deck(path: Path, rules: Rules) -> tuple[GivenCard, ...]:
    deck: list[GivenCard] = []
    for number, row in _rows(path):
        with located(f"{path}, row {number}"):
            deck += [_card(row, rules)] * _number(row, "copies", 0, DECK_SIZE, default=1)
    if len(deck) != DECK_SIZE:
        raise JaxlocmError(f"{path} has {len(deck)} cards, and a deck has {DECK_SIZE}")
    return tuple(deck)


def _rows(path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """Those below the header, which is the first row that names the required columns."""
    lines = [
        unicodedata.normalize("NFKC", line).replace("\N{MINUS SIGN}", "-")
        for line in itertools.islice(read_lines(path), MOST_ROWS + 1)
    ]
    if len(lines) > MOST_ROWS:
        raise JaxlocmError(f"{path} has more than {MOST_ROWS} rows")
    for separator in ",;\t":
        try:
            rows = enumerate(list(csv.reader(lines, delimiter=separator)), start=1)
        except csv.Error as error:
            raise JaxlocmError(f"{path} is not a table: {error}") from None
        for number, cells in rows:
            header = ["_".join(cell.lower().split()) for cell in cells]
            if set(REQUIRED) <= set(header):
                with located(f"{path}, row {number}"):
                    _check_header(header)
                filled = ((number, cells) for number, cells in rows if "".join(cells).strip())
                return ((at, dict(zip(header, cells, strict=False))) for at, cells in filled)
    raise JaxlocmError(f"{path} has no header row with the columns {', '.join(REQUIRED)}")


def _check_header(header: list[str]) -> None:
    """A column of notes is passed over, but not what looks like a misspelling."""
    for name in header:
        if name in COLUMNS and header.count(name) > 1:
            raise JaxlocmError(f"there are two columns named {name}")
        if name not in COLUMNS and difflib.get_close_matches(name, COLUMNS, cutoff=0.75):
            raise unknown_name("column", name, COLUMNS)


def _card(row: dict[str, str], rules: Rules) -> GivenCard:
    kind_name = row.get("type", "").lower().replace("item", "").strip()
    if (kind := KINDS.get(kind_name)) is None:
        raise unknown_name("type", row.get("type", ""), KINDS)
    letters = row.get("keywords", "").upper()
    if not set(letters) <= set(f"{KEYWORD_LETTERS}- "):
        raise JaxlocmError(f"keywords must be letters of {KEYWORD_LETTERS}, not {letters!r}")
    stat = Card.bits["attack"]
    low, high = (stat.lowest, 0) if kind in (Kind.RED, Kind.BLUE) else (0, stat.highest)
    effects = {
        name: _number(row, name, Card.bits[name].lowest, Card.bits[name].highest, default=0)
        for name in ("own_health", "enemy_health", "draw")
    }
    return GivenCard(
        kind=kind,
        cost=_number(row, "cost", 0, MAX_MANA),
        attack=_number(row, "attack", low, high),
        defense=_number(row, "defense", low + (kind == Kind.CREATURE), high),
        keywords=keyword_bits(letters),
        area=_number(row, "area", 0, 2 * rules.areas, default=0),
        **effects,
    )


def _number(row: dict[str, str], name: str, low: int, high: int, default: int | None = None) -> int:
    if not (text := row.get(name, "").strip()) and default is not None:
        return default
    try:
        if (value := float(text)).is_integer() and low <= value <= high:
            return int(value)
    except ValueError:
        pass
    raise JaxlocmError(f"{name} must be a whole number from {low} to {high}, not {text[:40]!r}")
