"""One matrix, or one table of signals, from a text file."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchriem.data._arrays._columns import is_label_name
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._text import MISSING, Row, is_number, number, read_text, tables
from torchriem.data._readers._variables import Variable

_MOST_TITLES = 12
_WORD = re.compile(r"[^\W\deE]|\d:\d")


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not MISSING.fullmatch(row.cells[0])


def _mostly_numbers(row: Row) -> bool:
    filled = [cell for cell in row.cells[:8] if cell]
    return 2 * sum(map(is_number, filled)) >= max(1, len(filled)) and not _is_comment(row)


def _is_like(row: Row, data: Row) -> bool:
    """Whether most cells are filled, and are numbers or words, as in a row of the data."""
    kinds = [[bool(cell) + is_number(cell) for cell in own.cells] for own in (row, data)]
    alike = sum(a == b for a, b in zip(*kinds, strict=False))
    return 2 in kinds[0] and alike >= max(3, 0.7 * len(data.cells)) and not _is_comment(row)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _is_numbered_header(rows: list[Row]) -> bool:
    """As data frames write when the columns have no names."""
    head = rows[0].cells
    numbers = [cell for cell in head if is_number(cell)]
    return len(rows) > 1 and (
        (not head[0] and _counts_up(head[1:]))
        or (len(rows) == len(head) + 1 and _counts_up(head))
        or (
            len(numbers) > 2
            and _counts_up(numbers)
            and not any(map(str.isdecimal, rows[1].cells[1:3]))
        )
    )


def _header(rows: list[Row], width: int) -> list[str] | None:
    """Of the rows just above the numbers, the one with most names: another may hold units."""
    found = [row.cells for row in rows[-3:] if sum(map(bool, row.cells)) >= max(width - 1, 1)]
    if not found:
        return None
    cells = max(found[::-1], key=lambda cells: min(width, len(set(filter(None, cells)))))
    cells = [cells[0].lstrip("#% "), *cells[1:]]
    cells = cells[: 1 + max(k for k, cell in enumerate(cells) if cell or not k)]
    cells = cells[1:] if len(cells) == width + 1 and not cells[0] else cells
    return [""] * (width - len(cells)) + cells if len(cells) in (width, width - 1) else None


def _body(rows: list[Row]) -> tuple[list[Row], list[str] | None]:
    """The numbers, without titles or a footer; and the header, if there is one."""
    numeric = [k for k, row in enumerate(rows) if _mostly_numbers(row)]
    if not numeric:
        return [], None
    first, last = numeric[0], numeric[-1]
    # A row with a bad cell must not pass for a header or a footer.
    while first and _is_like(rows[first - 1], rows[first]):
        first -= 1
    while last + 1 < len(rows) and _is_like(rows[last + 1], rows[last]):
        last += 1
    above, rows = rows[:first], rows[first : last + 1]
    above += [row for row in rows[:_MOST_TITLES] if not _mostly_numbers(row)]
    rows = [row for row in rows if not _is_comment(row)]
    width = max(len(row.cells) for row in rows)
    while len(rows) > 1 and width > 2 and sum(map(bool, rows[0].cells)) <= width // 2:
        rows = rows[1:]  # a title with a number in it
    is_header = len(rows) > 1 and not (_mostly_numbers(rows[0]) or _is_like(rows[0], rows[1]))
    if _is_numbered_header(rows) or is_header:
        above, rows = [rows[0]], rows[1:]
    used = max((k + 1 for row in rows for k, cell in enumerate(row.cells) if cell), default=0)
    above = [row for row in above if row.line < rows[0].line]
    # A column of markers may be empty throughout.
    header = _header(above, used) or _header(above, used + 1) or _header(above, width)
    return [Row(line, cells[: len(header or ()) or used]) for line, cells in rows], header


def _text_columns(rows: list[Row], header: list[str] | None) -> list[int]:
    """Row names, and under a header any column of words, or of markers with gaps."""
    first, some = [row.cells[0] for row in rows], rows[:: max(1, len(rows) // 500)]
    width = max(len(row.cells) for row in rows)
    is_named = not any(map(is_number, first[:500])) or (
        width == len(rows) + 1 and _counts_up(first)
    )
    places = {0} if is_named and (width > 1 or not header) else set()
    for k, name in enumerate(header or ()):
        cells = [row.cells[k] for row in some if k < len(row.cells)]
        are_words = 2 * sum(bool(_WORD.search(c)) and not is_number(c) for c in cells) > len(some)
        if is_label_name(name) or are_words or 2 * sum(map(bool, cells)) < len(some):
            places.add(k)
    return sorted(places)


def _values(path: Path, rows: list[Row], delimiter: str, decimal: str | None) -> np.ndarray:
    width = len(rows[0].cells)
    for line, cells in rows:
        if len(cells) != width:
            raise DataError(
                f"{path}, line {line}: {len(cells)} values, where the first row has {width}"
            )
    cells = [cell for row in rows for cell in row.cells]
    has_comma = any("," in cell for cell in cells)
    if not has_comma and decimal != ",":
        try:
            return np.array(cells, dtype=float).reshape(len(rows), width)
        except ValueError:
            pass  # the reading below knows more forms, and finds the cell at fault
    readings = {mark: [number(cell, mark) for cell in cells] for mark in decimal or ".,"}
    whole = [mark for mark, values in readings.items() if None not in values]
    if not whole:
        fault = min(readings.values(), key=lambda values: values.count(None)).index(None)
        found = f"{cells[fault]!r:.40} is not a number" if cells[fault] else "a value is missing"
        raise DataError(f"{path}, line {rows[fault // width].line}: {found}")
    if len(whole) == 2 and has_comma and delimiter != ";":
        example = next(cell for cell in cells if "," in cell)
        raise DataError(
            f"{path}: the comma in {example} is ambiguous; settle it with {hint('decimal')}"
        )
    return np.array(readings[whole[-1] if has_comma else whole[0]]).reshape(len(rows), width)


class Table(NamedTuple):
    numbers: np.ndarray
    header: list[str] | None  # of their columns
    row_names: list[str] | None
    texts: dict[str, np.ndarray]  # the other columns under the header


def _table(
    path: Path, rows: list[Row], header: list[str] | None, delimiter: str, options: LoadOptions
) -> Table:
    places, texts = _text_columns(rows, header), {}
    if header and len(header) == len(rows) and places != [0] and len(places) < 2:
        places = [
            k
            for k in places
            if not all(is_number(row.cells[k]) for row in rows if k < len(row.cells))
        ]
    for k in places:
        cells = [row.cells[k] if k < len(row.cells) else "" for row in rows]
        if header and is_label_name(header[k]) and any("\ufffd" in cell for cell in cells):
            read_text(path, options.encoding)  # which says what is wrong with the encoding
        texts[header[k] if header else ""] = np.array(cells)
    row_names = [row.cells[0] for row in rows] if 0 in places else None
    if places:
        rows = [
            Row(line, [c for k, c in enumerate(cells) if k not in places]) for line, cells in rows
        ]
    names = header and [name for k, name in enumerate(header) if k not in places]
    numbers = _values(path, rows, delimiter, options.decimal)
    return Table(
        numbers, names if names and len(names) == numbers.shape[1] else None, row_names, texts
    )


def read_table(path: Path, options: LoadOptions) -> Table:
    # Numbers are ASCII, so a wrong guess can only change a name.
    text, errors = read_text(path, options.encoding, guess=True), list[DataError]()
    for delimiter, rows in tables(path, text):
        body, header = _body(rows)
        # One stray row that parses another way must not hide the fault in the table.
        if body and body[0].cells and not (errors and 2 * len(body) <= len(rows)):
            try:
                if (table := _table(path, body, header, delimiter, options)).numbers.size:
                    return table
            except DataError as error:
                errors.append(error)
    raise errors[0] if errors else DataError(f"{path} holds no table of numbers")


TEXT_ENDINGS = (".csv", ".tsv", ".txt")


def text_variables(path: Path, options: LoadOptions) -> list[Variable]:
    table = read_table(path, options)
    data = Variable.of(path, path.stem, table.numbers)
    data.columns, data.row_names = table.header, table.row_names
    return [
        data,
        *(Variable.of(path, name, values) for name, values in table.texts.items() if name),
    ]
