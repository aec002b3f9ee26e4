"""Text files as people save them: encodings, delimiters and ways to write a number."""

import codecs
import contextlib
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchriem.data._limits import MAX_TEXT_BYTES, DataError, check_bytes
from torchriem.data._options import hint

# What spreadsheets and data frames write in place of a value.
MISSING = re.compile(r"|#?N/A|n/a|NaN|nan|NULL|-?inf|#[A-Z/0]+[!?]")
# Among numbers R's NA and Weka's ? are gaps too, but among words they may be names.
GAPS = frozenset(("", "n/a", "N/A", "#N/A", "NaN", "nan", "NULL", "NA", "?"))
_BLOCK_CHARACTERS = 1 << 20
_MARKS = [
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8"),
]
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_NUMBERS = {
    decimal: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group} '\u2019\u00a0\u202f]\d{{3}})+)([{decimal}]\d*)?"
        rf"|[{decimal}]\d+)([eEdD][+-]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


def text_blocks(
    path: Path, encoding: str | None = None, *, limit: int = MAX_TEXT_BYTES, guess: bool = False
) -> Iterator[str]:
    """Whole lines, decoded by the file's marks. With `guess`, what is not UTF-8 may be misread."""
    check_bytes(path, path.stat().st_size, limit)
    with path.open("rb") as raw:
        start = raw.peek(200)[:200]
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise DataError(f"{path} is a spreadsheet or an archive, not text; export it as CSV")
        marked = next((name for marks, name in _MARKS if start.startswith(marks)), None)
        if marked is None and start.count(0) > len(start) / 4:
            marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        try:
            errors = "replace" if guess else "strict"
            stream = io.TextIOWrapper(raw, marked or encoding or "utf-8", errors, newline="")
            while text := stream.read(_BLOCK_CHARACTERS) + stream.readline():
                for _ in range(100):  # a quoted cell may go on over some lines
                    if text.count('"') % 2 == 0:
                        break
                    text += stream.readline()
                if not text.isascii():
                    text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
                text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
                yield text.replace("\r", "\n").replace("\x1a", "")
        except LookupError:
            raise DataError(f"{path}: there is no encoding {encoding!r}") from None
        except UnicodeDecodeError as error:
            line = path.read_bytes().count(b"\n", 0, raw.tell() - len(error.object) + error.start)
            remedy = f", or name its code page, such as cp1252, with {hint('encoding')}"
            raise DataError(
                f"{path}, line {line + 1}: not {error.encoding} text. Save it as UTF-8"
                + (remedy if limit == MAX_TEXT_BYTES else "")
            ) from None


def read_text(path: Path, encoding: str | None = None, *, limit: int = MAX_TEXT_BYTES) -> str:
    if not (text := "".join(text_blocks(path, encoding, limit=limit))).strip():
        raise DataError(f"{path} is empty")
    return text


def number(cell: str, decimal: str) -> float | complex | None:
    """The cell's value if `decimal` is the decimal mark, or None if it then is no number."""
    cell = cell.replace("\u2212", "-").lstrip("'")
    if _NUMBERS[decimal].fullmatch(cell):
        digits = re.sub(rf"[^\d{decimal}eEdD+-]", "", cell)
        return float(digits.replace(",", ".").lower().replace("d", "e"))
    if re.fullmatch(r"[+-]?(nan|inf|infinity)", cell.lower()):
        return float(cell)
    if re.search(r"\d[ij]\)?$", cell):
        with contextlib.suppress(ValueError):
            return complex(cell.replace(" ", "").replace("i", "j").replace(decimal, "."))
    return None


def is_number(cell: str) -> bool:
    return bool(_NUMBERS["."].fullmatch(cell)) or any(number(cell, m) is not None for m in ",.")


def numbers(cells: Sequence[str], decimal: str) -> np.ndarray:
    """With NaN for the gaps. If a cell is no number, the array holds objects, and None for it."""
    plain = [cell if cell not in GAPS else "nan" for cell in cells]
    if decimal == ",":
        plain = [cell.replace(",", ".") if "." not in cell else "" for cell in plain]
    with contextlib.suppress(ValueError):
        return np.array(plain, float)
    known = {c: np.nan if c in GAPS else number(c, decimal) for c in set(cells)}
    return np.array([known[cell] for cell in cells])


def decimal_mark(cells: Sequence[str], what: object, prefers_comma: bool = False) -> str | None:
    """The mark under which most cells are numbers; None if no cell has either."""
    some = list(itertools.islice((cell for cell in cells if "," in cell or "." in cell), 5000))
    if not (example := next((cell for cell in some if "," in cell), None)):
        return "." if some else None
    faults = {mark: sum(number(cell, mark) is None for cell in some) for mark in ",."}
    if not (prefers_comma or any(faults.values())):
        raise DataError(
            f"{what}: {example} is ambiguous, as it may have decimals or thousands; settle it "
            f"with {hint('decimal')}"
        )
    return min(faults, key=faults.__getitem__)
