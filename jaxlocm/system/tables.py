"""Tables as spreadsheets save them, and as they can safely open them."""

import csv
import io
import numbers
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import decode, read_bytes, write_text

Cells = list[str]

LARGEST_TABLE = 2**20  # bytes
SEPARATORS = ",;\t|"
# A spreadsheet may pass over blanks, and takes the full-width signs for these too.
STARTS_A_FORMULA = re.compile(r"['\s]*[-=+@\uff0d\uff1d\uff0b\uff20]")
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def table_text(path: Path) -> str:
    if (data := read_bytes(path, LARGEST_TABLE)).startswith(WORKBOOKS):
        raise JaxlocmError(f"{path} is a workbook; save it as CSV")
    return decode(data, path)


def readings_of(path: Path, text: str, is_entry: Callable[[Cells], bool]) -> Iterator[list[Cells]]:
    """The rows of cells, once for each separator that the text may have.

    A quoted cell may have several lines, but none that `is_entry` takes for a row of its own.
    """
    lines = lines_of(text)
    for separator in [each for each in SEPARATORS if each in text] or SEPARATORS[0]:
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        rows, start = [], 0
        try:
            for cells in reader:
                rows.append(list(map(as_cell, cells)))
                spanned, start = lines[start : reader.line_num], reader.line_num
                if len(spanned) == 1:
                    continue
                alone = (line.replace('"', "").split(separator) for line in spanned)
                if sum(map(is_entry, alone)) > is_entry(cells):
                    raise JaxlocmError(
                        f"{path}, row {len(rows)}: a quote is not closed, and would swallow "
                        "the rows below it; close it or delete it"
                    )
        except csv.Error as error:
            raise JaxlocmError(f"{path} is not a table: {error}") from None
        yield rows


def lines_of(text: str) -> list[str]:
    """`str.splitlines` would also break at characters that a cell may hold."""
    return list(io.StringIO(text, newline=""))


def as_cell(cell: str) -> str:
    """On one line, and with nothing that a terminal would obey."""
    shown = CONTROL.sub(" ", cell)
    cell = " ".join(shown.replace("\ufeff", "").replace("\N{ZERO WIDTH SPACE}", "").split())
    return cell.removeprefix("'") if STARTS_A_FORMULA.match(cell) else cell


def write_table(path: Path, rows: Iterable[Iterable[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which reading removes.

    All text is quoted, so that no cell can split where semicolons are the separator.
    """
    table = io.StringIO()
    csv.writer(table, quoting=csv.QUOTE_NONNUMERIC).writerows(map(_inert, row) for row in rows)
    text = table.getvalue()
    # Excel takes a file for UTF-8 only if it is marked.
    write_text(path, text if text.isascii() else f"\ufeff{text}")


def _inert(cell: object) -> object:
    if cell is None or isinstance(cell, numbers.Number):
        return cell
    return f"'{cell}" if STARTS_A_FORMULA.match(str(cell)) else cell
