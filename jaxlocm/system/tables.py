"""Tables as spreadsheets save them, and as they can safely open them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from jaxlocm.system.errors import JaxlocmError
from jaxlocm.system.files import BYTE_ORDER_MARKS, read_bytes, write_text

Cells = list[str]

LARGEST_TABLE = 2**20  # bytes
SEPARATORS = ",;\t|"
STARTS_A_FORMULA = re.compile("'*[-=+@]")
CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Of those that fit equally well, the first is taken.
CODE_PAGES = ("cp932", "cp1251", "gb18030", "cp949", "cp950", "cp1253", "cp1252")


def table_text(path: Path) -> str:
    return _decoded(path, read_bytes(path, LARGEST_TABLE))


def readings_of(path: Path, text: str, is_entry: Callable[[Cells], bool]) -> Iterator[list[Cells]]:
    """The rows of cells, once for each separator that the text may have.

    A quoted cell may have several lines, but none that `is_entry` takes for a row of its own.
    """
    lines = lines_of(text)
    for separator in [each for each in SEPARATORS if each in text] or SEPARATORS[0]:
        reader, rows, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], 0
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


def write_table(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which reading removes."""
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and STARTS_A_FORMULA.match(cell) else cell
            for cell in row
        ]
        for row in rows
    )
    # Excel takes a file for UTF-8 only if it is marked.
    write_text(path, "\ufeff" * (not text.getvalue().isascii()) + text.getvalue())


def as_cell(cell: str) -> str:
    """On one line, and with nothing that a terminal would obey."""
    shown = CONTROL.sub(" ", cell)
    cell = " ".join(shown.replace("\ufeff", "").replace("\N{ZERO WIDTH SPACE}", "").split())
    return cell.removeprefix("'") if STARTS_A_FORMULA.match(cell) else cell


def _decoded(path: Path, data: bytes) -> str:
    if data.startswith(WORKBOOKS):
        raise JaxlocmError(f"{path} is a workbook; save it as CSV")
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8-sig")
    except UnicodeError:
        if encoding is not None:
            raise JaxlocmError(f"{path} is not text; save it as CSV in UTF-8") from None
    encoding = _code_page(data)
    warnings.warn(
        f"{path} is not UTF-8, and was read as {encoding}; if names look wrong, save it as UTF-8",
        stacklevel=2,
    )
    return data.decode(encoding, errors="replace")


def _code_page(data: bytes) -> str:
    """A guess, on which only names depend. A few accents are too little for a detector."""
    from charset_normalizer import from_bytes

    in_runs = sum(map(len, re.findall(rb"[\x80-\xff]{3,}|(?:[\x81-\x9f][\x40-\xff]){2,}", data)))
    if 2 * in_runs < len(re.findall(rb"[\x80-\xff]", data)):
        return "cp1252"
    words = b" ".join(re.findall(rb'[\x80-\xff][^,;\t"\r\n]*', data))
    best = from_bytes(words, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else "cp1252"
