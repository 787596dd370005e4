"""Users' own cards, as a table or in the official card list's format."""

import difflib
import functools
import math
import re
import textwrap
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxlocm.game import rules
from jaxlocm.game.cards import Card
from jaxlocm.game.rules import DECK_SIZE, KIND_NAMES, OFFER_SIZE, CardLimits, GivenCard, Kind
from jaxlocm.system.errors import JaxlocmError, located, unknown_name
from jaxlocm.system.tables import Cells, as_cell, lines_of, readings_of, table_text, write_table

EFFECTS = ("own_health", "enemy_health", "draw")
REQUIRED = ("type", "cost", "attack", "defense")
COLUMNS = ("name", *REQUIRED, "copies", "keywords", *EFFECTS, "area")
MOST_CARDS = Card.bits["id"].highest
LONGEST_NAME = 100  # and no more than this is read of a heading

Row = dict[str, str]
Numbered = list[tuple[int, Cells]]


class Entry(NamedTuple):
    name: str
    card: GivenCard
    copies: int


Deck = tuple[Entry, ...]
"""Each distinct card once, under a name of its own."""


def read_deck(path: Path, limits: CardLimits) -> Deck:
    deck = _entries(path, limits, counts_copies=True)
    if (size := sum(entry.copies for entry in deck)) != limits.deck_size:
        raise JaxlocmError(f"{path} has {size} cards, and a deck has {limits.deck_size}")
    return deck


def read_set(path: Path, limits: CardLimits) -> tuple[GivenCard, ...]:
    """Every card of the file, whatever its copies."""
    cards = tuple(entry.card for entry in _entries(path, limits, counts_copies=False))
    if len(cards) < OFFER_SIZE:
        raise JaxlocmError(f"{path} has {len(cards)} cards, and a set has at least {OFFER_SIZE}")
    return cards


def write_deck(path: Path, deck: Deck) -> None:
    def row(entry: Entry) -> list[object]:
        letters = rules.keyword_letters(entry.card.keywords).replace("-", "")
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
        "defense": (1 if kind == Kind.CREATURE else low, high),
        "cost": (0, limits.highest_cost),
    }


def _entries(path: Path, limits: CardLimits, counts_copies: bool) -> Deck:
    entries: dict[tuple[str, GivenCard], Entry] = {}
    for number, row in _rows(path):
        with located(f"{path}, row {number}"):
            name, card = row.get("name", ""), _card(row, limits)
            copies = _number(row, "copies", 0, DECK_SIZE, default=1) if counts_copies else 1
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
    """Those of a card list, or those below the first row that names the required columns."""
    text = table_text(path)
    as_listed = _as_the_referee_reads(text)
    missing = list(REQUIRED)
    for rows in [as_listed] if as_listed else readings_of(path, text, _could_be_a_card):
        filled = ((number, cells) for number, cells in enumerate(rows, start=1) if any(cells))
        is_under_a_header = False
        for number, cells in filled:
            if _is_listed_card(cells) and not is_under_a_header:
                return _listed_rows(path, [(number, cells), *filled])
            columns = set(_columns_of(cells))
            missing = min(missing, [name for name in REQUIRED if name not in columns], key=len)
            if not missing:
                return _labelled_rows(path, number, cells, list(filled))
            # A title or a comment fills fewer cells.
            is_under_a_header |= sum(map(_is_a_word, cells)) > len(REQUIRED)
    raise JaxlocmError(f"{path} has no header row that names the columns {', '.join(missing)}")


# A card's cells.

# Three decimals could be a thousands separator.
NUMBER = re.compile(r"[-+]?([0-9]{1,9}([.,]0{1,2})?|[0-9]([.,][0-9]{1,15})?[eE][-+]?[0-9]{1,2})")


def _card(row: Row, limits: CardLimits) -> GivenCard:
    written = row.get("type", "")
    if _kind_name(written) not in limits.kinds:
        raise JaxlocmError(
            f"unknown type {written[:40]!r}; choose from {', '.join(limits.kinds)}, and delete any "
            "row that is no card, such as totals, units or a second header"
        )
    kind = KIND_NAMES.index(_kind_name(written))
    stats = {name: _number(row, name, *ends) for name, ends in stat_ranges(kind, limits).items()}
    effects = {
        name: _number(row, name, Card.bits[name].lowest, Card.bits[name].highest, default=0)
        for name in EFFECTS
    }
    keywords, area = _keywords(row, limits), _area(row, limits)
    return GivenCard(kind=kind, keywords=keywords, area=area, **stats, **effects)


def _kind_name(cell: str) -> str:
    """One of `KIND_NAMES`, if the cell names a type of card."""
    name = unicodedata.normalize("NFKC", cell[:LONGEST_NAME]).lower().replace("item", "")
    return name.strip().strip(" _-").replace("unit", "creature")


def _area(row: Row, limits: CardLimits) -> int:
    text, names = row.get("area", ""), rules.AREA_NAMES[: limits.highest_area + 1]
    if (word := text.lower().replace(" ", "")) in names:
        return names.index(word)
    with located(f"this game's areas are {', '.join(names)}"):
        return _number(row, "area", 0, limits.highest_area, default=0)


def _keywords(row: Row, limits: CardLimits) -> int:
    text = unicodedata.normalize("NFKC", row.get("keywords", ""))
    initials = dict(zip(rules.KEYWORD_NAMES, rules.KEYWORD_LETTERS, strict=True)) | {"none": ""}
    letters = "".join(initials.get(word.lower(), word) for word in re.findall(r"\w+", text)).upper()
    if not set(letters) <= set(limits.keywords):
        raise JaxlocmError(
            f"keywords must be letters of {limits.keywords}, or their names, not {text[:40]!r}"
        )
    return rules.keyword_bits(letters)


def _number(row: Row, name: str, low: int, high: int, default: int | None = None) -> int:
    text = unicodedata.normalize("NFKC", row.get(name, ""))
    if not text and default is not None:
        return default
    match = NUMBER.fullmatch(re.sub("[\N{MINUS SIGN}\N{EN DASH}]", "-", text))
    number = float(match[0].replace(",", ".")) if match else math.nan
    if not (number.is_integer() and low <= number <= high):
        raise JaxlocmError(f"{name} must be a whole number from {low} to {high}, not {text[:40]!r}")
    return int(number)


def _could_be_a_card(cells: Cells) -> bool:
    numbers = sum(bool(cell) and not _is_a_word(cell) for cell in map(str.strip, cells))
    return numbers >= len(REQUIRED) - 1 and any(_kind_name(cell) in KIND_NAMES for cell in cells)


def _is_a_word(cell: str) -> bool:
    return bool(cell) and not re.fullmatch(r"[-+\N{MINUS SIGN}]?\d[\d.,]*%?", cell)


# A table's header.

IGNORED = ""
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


def _health_of(*owners: str) -> list[str]:
    return [
        "_".join(words) + change
        for owner in owners
        for health in ("health", "hp", "life")
        for words in ((owner, health), (health, owner))
        for change in ("", "_change")
    ]


# These could mean something else, so they count only in a table that lacks the column itself.
USUAL_WORDS = {
    "name": ["title"],
    "type": ["kind", "category", "types"],
    "cost": ["mana", "mana_cost", "manacost", "cost_mana", "cmc", "mp", "energy", "price"],
    "attack": ["atk", "att", "atq", "power", "pow", "strength", "damage", "dmg"],
    "defense": ["def", "health", "hp", "life", "toughness", "hit_points", "hitpoints"],
    "copies": ["qty", "amount", "copy", "num_copies", "number_of_copies"],
    "keywords": ["ability", "keyword", "traits", "mechanics", "skills"],
    "own_health": [*_health_of("own", "my", "self", "player", "hero", "your"), "heal", "healing"],
    "enemy_health": _health_of("enemy", "opponent", "opp", "foe"),
    "draw": ["draws", "draw_cards", "cards_drawn", "carddraw"],
    "area": ["aoe", "area_of_effect"],
}
MEANINGS = {word: column for column, words in USUAL_WORDS.items() for word in words}
MEANINGS |= OTHER_SPELLINGS


def _labelled_rows(path: Path, at: int, header: Cells, rows: Numbered) -> Iterator[tuple[int, Row]]:
    """A column of notes is passed over, but not what looks like a misspelling."""
    columns = _columns_of(header)
    with located(f"{path}, row {at}"):
        for column, count in Counter(columns).items():
            if column and count > 1:
                raise JaxlocmError(f"there are two columns named {column}, or meaning that")
        for name in dict.fromkeys(map(_spelt_out, header)):
            if not _guess(name) and difflib.get_close_matches(name, COLUMNS, cutoff=0.75):
                raise unknown_name("column", name, COLUMNS)
    filled = {
        place for _, cells in [(at, header), *rows] for place, cell in enumerate(cells) if cell
    }
    ignored = [name[:40] for at, name in enumerate(header) if at in filled and not columns[at]]
    if ignored:
        names = textwrap.shorten(", ".join(map(repr, ignored)), 1000)
        warnings.warn(f"{path}: these columns are ignored: {names}", stacklevel=1)
    for number, cells in rows:
        if any(cells[len(header) :]):
            raise JaxlocmError(f"{path}, row {number}: there are more cells than the header has")
        yield number, dict(zip(columns, cells, strict=False))


def _columns_of(header: Cells) -> list[str]:
    """The column that each cell names, or `IGNORED`."""
    names = list(map(_spelt_out, header))
    taken = set(names)
    return [
        name if name in COLUMNS else IGNORED if _guess(name) in taken else _guess(name)
        for name in names
    ]


@functools.lru_cache(1024)
def _spelt_out(cell: str) -> str:
    words = unicodedata.normalize("NFKC", cell[:LONGEST_NAME])
    words = re.sub("(?<=[a-z])(?=[A-Z])", " ", words)
    name = "_".join(words.lower().replace("-", " ").split())
    return OTHER_SPELLINGS.get(name, name)


@functools.lru_cache(1024)
def _guess(name: str) -> str:
    """By its words alone, or else without a unit in brackets, as in "Cost (mana)"."""
    for candidate in (name, re.sub(r"[(\[].*[)\]]$", "", name)):
        words = "_".join(re.findall(r"[^\W_]+", candidate))
        if column := words if words in COLUMNS else MEANINGS.get(words):
            return column
    return IGNORED


# The referee's card list, which is read by position.

# Then 1.5 has the area, and both versions may have the card's text.
FIELDS = ("id", "name", *REQUIRED, "keywords", *EFFECTS)
LIKE_AN_AREA = re.compile(r"target|lane ?\d", re.IGNORECASE)


def _listed_rows(path: Path, rows: Numbered) -> Iterator[tuple[int, Row]]:
    eleventh = [cell for _, cells in rows for cell in cells[len(FIELDS) :][:1] if cell]
    has_areas = any(map(LIKE_AN_AREA.fullmatch, eleventh))
    if all(map(str.isdecimal, eleventh)) and any(cell.strip("0") for cell in eleventh):
        raise JaxlocmError(
            f"{path}: the eleventh field has numbers; write an area as target, lane1 or lane2"
        )
    for number, cells in rows:
        row = dict(zip((*FIELDS, "area") if has_areas else FIELDS, cells, strict=False))
        yield number, row | {"keywords": _without_fillers(row.get("keywords", ""))}


def _is_listed_card(cells: Cells) -> bool:
    row = dict(zip(FIELDS, cells, strict=False))
    return (
        len(row) == len(FIELDS)
        and re.fullmatch(r"[-+]?\d+(\.0+)?", row["id"]) is not None
        and _kind_name(row["type"]) in KIND_NAMES
    )


def _as_the_referee_reads(text: str) -> list[Cells] | None:
    """To it a quote is a character like any other. None for a table, or a spreadsheet's export."""
    lines = lines_of(text)
    filled = filter(any, map(_without_comment, filter(str.strip, lines)))
    if not _is_listed_card(next(filled, [])):
        return None
    if '"' in text and not all(map(_is_listed_card, filled)):
        return None
    return [_without_comment(line) if line.strip() else [] for line in lines]


def _without_comment(line: str) -> Cells:
    """A name such as "Fire // Ice" stays."""
    cells, whole = (list(map(_unquoted, part.split(";"))) for part in (line.split("//")[0], line))
    return whole if any(cells) and not _is_listed_card(cells) else cells


def _unquoted(cell: str) -> str:
    quoted = re.fullmatch('"((?:[^"]|"")*)"', cell.strip())
    return as_cell(quoted[1].replace('""', '"') if quoted else cell)


def _without_fillers(keywords: str) -> str:
    """The referee looks for each letter in its own place. A word such as Stealth is no Lethal."""
    filler = "(?:[^A-Z]|X)"
    pattern = "".join(f"(?:({letter})|{filler})" for letter in rules.KEYWORD_LETTERS)
    match = re.fullmatch(f"{pattern}{filler}*", keywords, re.IGNORECASE)
    return "".join(filter(None, match.groups())) if match else keywords
