"""Text files as people save them: encodings, delimiters and ways to write a number."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchriem.data._limits import MAX_TEXT_BYTES, DataError, check_bytes
from torchriem.data._options import hint

WHITESPACE = " "
# What spreadsheets and data frames write in place of a value.
MISSING = re.compile(r"|#?N/A|n/a|NaN|nan|NULL|-?inf|#[A-Z/0]+[!?]")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '\u2019\u00a0\u202f]\d{{3}})+)([{decimal}]\d*)?"
        rf"|[{decimal}]\d+)([eEdD][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(
    path: Path, encoding: str | None = None, *, limit: int = MAX_TEXT_BYTES, guess: bool = False
) -> str:
    """Decode by the file's own marks. With `guess`, bytes that are not UTF-8 may be misread."""
    check_bytes(path, path.stat().st_size, limit)
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise DataError(f"{path} is a spreadsheet or an archive, not text; export it as CSV")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and raw[:200].count(0) > len(raw[:200]) / 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(marked or encoding or "utf-8", "replace" if guess else "strict")
    except LookupError:
        raise DataError(f"{path}: there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        remedy = f", or name its code page, such as cp1252, with {hint('encoding')}"
        raise DataError(
            f"{path}, line {line}: not {error.encoding} text. Save it as UTF-8"
            + (remedy if limit == MAX_TEXT_BYTES else "")
        ) from None
    text = re.sub(r"\r+\n|\r", "\n", unicodedata.normalize("NFC", text.translate(_INVISIBLE)))
    if not text.strip():
        raise DataError(f"{path} is empty")
    return text


def filled(rows: list[Row]) -> list[Row]:
    """Rows that hold something, without the columns that are empty throughout."""
    rows = [row for row in rows if any(row.cells)]
    used = sorted({k for row in rows for k, cell in enumerate(row.cells) if cell})
    return [Row(line, [cells[k] for k in used if k < len(cells)]) for line, cells in rows]


def _split(path: Path, text: str, delimiter: str) -> list[Row]:
    if delimiter == WHITESPACE:
        text = re.sub(r"[ \t]+", " ", text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise DataError(f"{path}, line {reader.line_num}: not a table ({error})") from None
    return filled(rows)


def tables(path: Path, text: str) -> Iterator[tuple[str, list[Row]]]:
    """The text split by each delimiter that most of its lines have, the likeliest first."""
    declared = re.match(r'"?sep=(.)"?.*\n', text)
    if declared:
        yield declared[1], _split(path, "\n" + text[declared.end() :], declared[1])
        return
    lines = [line for line in text.split("\n") if line.strip()][-50:]
    unquoted = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
    for delimiter in (";", "\t", "|", ",", WHITESPACE):
        if 2 * sum(delimiter in line for line in unquoted) >= len(lines):
            yield delimiter, _split(path, text, delimiter)
    yield "", _split(path, text, "\x1f")


def number(cell: str, decimal: str) -> float | complex | None:
    """The cell's value if `decimal` is the decimal mark, or None if it then is no number."""
    cell = cell.replace("\u2212", "-").lstrip("'")
    if _NUMBERS[decimal].fullmatch(cell):
        digits = re.sub(rf"[^\d{decimal}eEdD+-]", "", cell)
        return float(digits.replace(",", ".").lower().replace("d", "e"))
    if cell.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return float(cell)
    if re.search(r"\d[ij]\)?$", cell):
        try:
            return complex(cell.replace(" ", "").replace("i", "j").replace(decimal, "."))
        except ValueError:
            return None
    return None


def is_number(cell: str) -> bool:
    return number(cell, ".") is not None or number(cell, ",") is not None
