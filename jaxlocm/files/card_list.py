"""The referees' `cardlist.txt`, which has no header and is read by position."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from jaxlocm.files.card_columns import EFFECTS, REQUIRED, kind_name
from jaxlocm.files.tables import Cells, as_cell, lines_of
from jaxlocm.game.rules import KEYWORD_LETTERS, KIND_NAMES

# Then 1.5 has the area, and both versions may have the card's text.
FIELDS = ("id", "name", *REQUIRED, "keywords", *EFFECTS)
LIKE_AN_AREA = re.compile(r"target|lane ?\d", re.IGNORECASE)


def is_listed_card(cells: Cells) -> bool:
    row = dict(zip(FIELDS, cells, strict=False))
    return (
        len(row) == len(FIELDS)
        and re.fullmatch(r"[-+]?\d+(\.0+)?", row["id"]) is not None
        and kind_name(row["type"]) in KIND_NAMES
    )


def as_the_referee_reads(text: str) -> list[Cells] | None:
    """To it a quote is a character like any other. None for a table, or a spreadsheet's export."""
    lines = lines_of(text)
    filled = filter(any, map(_without_comment, filter(str.strip, lines)))
    if not is_listed_card(next(filled, [])):
        return None
    if '"' in text and not all(map(is_listed_card, filled)):
        return None
    return [_without_comment(line) if line.strip() else [] for line in lines]


def _without_comment(line: str) -> Cells:
    """A name such as "Fire // Ice" stays."""
    cells, whole = (list(map(_unquoted, part.split(";"))) for part in (line.split("//")[0], line))
    return whole if any(cells) and not is_listed_card(cells) else cells


def _unquoted(cell: str) -> str:
    quoted = re.fullmatch('"((?:[^"]|"")*)"', cell.strip())
    return as_cell(quoted[1].replace('""', '"') if quoted else cell)


def listed_rows(path: Path, rows: list[tuple[int, Cells]]) -> Iterator[tuple[int, dict[str, str]]]:
    eleventh = [cell for _, cells in rows for cell in cells[len(FIELDS) :][:1] if cell]
    has_areas = any(map(LIKE_AN_AREA.fullmatch, eleventh))
    if not has_areas and eleventh and all(map(str.isdecimal, eleventh)):
        warnings.warn(
            f"{path}: the numbers in the eleventh field are ignored; "
            "an area is written target, lane1 or lane2",
            stacklevel=1,
        )
    fields = (*FIELDS, "area") if has_areas else FIELDS
    first_with_id: dict[str, tuple[int, dict[str, str]]] = {}
    for number, cells in rows:
        row = dict(zip(fields, cells, strict=False))
        row["keywords"] = _without_fillers(row.get("keywords", ""))
        first, card = first_with_id.setdefault(row["id"], (number, row))
        if card != row:
            warnings.warn(
                f"{path}: rows {first} and {number} give one id to different cards; "
                "both are kept, though the referee would keep only the last",
                stacklevel=1,
            )
        yield number, row


def _without_fillers(keywords: str) -> str:
    """The referee looks for each letter in its own place. A word such as Stealth is no Lethal."""
    filler = "(?:[^A-Z]|X)"
    pattern = "".join(f"(?:({letter})|{filler})" for letter in KEYWORD_LETTERS)
    match = re.fullmatch(f"{pattern}{filler}*", keywords, re.IGNORECASE)
    return "".join(filter(None, match.groups())) if match else keywords
