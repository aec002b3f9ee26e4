"""One matrix from a text file."""

from pathlib import Path

import numpy as np

from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._text import MISSING, Row, is_number, number, read_text, tables


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not MISSING.fullmatch(row.cells[0])


def _mostly_numbers(row: Row) -> bool:
    filled = [cell for cell in row.cells[:8] if cell]
    return 2 * sum(map(is_number, filled)) >= max(1, len(filled)) and not _is_comment(row)


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(k + start) for k in range(len(cells))] for start in (0, 1))


def _body(rows: list[Row]) -> list[Row]:
    """The numbers, without titles, a header, row names or a footer."""
    numeric = [k for k, row in enumerate(rows) if _mostly_numbers(row)]
    if not numeric:
        return []
    rows = rows[numeric[0] : numeric[-1] + 1]
    rows = [row for row in rows if not _is_comment(row)]
    width = max(len(row.cells) for row in rows)
    while len(rows) > 1 and width > 2 and sum(map(bool, rows[0].cells)) <= width // 2:
        rows = rows[1:]  # a title with a number in it
    head = rows[0].cells
    if len(rows) > 1 and (
        (not head[0] and _counts_up(head[1:])) or (len(rows) == len(head) + 1 and _counts_up(head))
    ):
        rows = rows[1:]
    first_column = [row.cells[0] for row in rows]
    if not any(map(is_number, first_column)) or (
        width == len(rows) + 1 and _counts_up(first_column)
    ):
        rows = [Row(line, cells[1:]) for line, cells in rows]
    used = max((k + 1 for row in rows for k, cell in enumerate(row.cells) if cell), default=0)
    return [Row(line, cells[:used]) for line, cells in rows]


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


def read_matrix(path: Path, options: LoadOptions) -> np.ndarray:
    # Only headers can be outside ASCII, and they are dropped.
    text, errors = read_text(path, options.encoding, guess=True), list[DataError]()
    for delimiter, rows in tables(path, text):
        body = _body(rows)
        # One stray row that parses another way must not hide the fault in the table.
        if body and body[0].cells and not (errors and 2 * len(body) <= len(rows)):
            try:
                return _values(path, body, delimiter, options.decimal)
            except DataError as error:
                errors.append(error)
    raise errors[0] if errors else DataError(f"{path} holds no table of numbers")
