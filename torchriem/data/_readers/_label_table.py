"""A table of labels, as text or as a workbook: its header, and the cells under it."""

import functools
import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchriem.data._labels._names import asked_names, is_label_name, role_of
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._delimited import WHITESPACE, Row, Table, head_of
from torchriem.data._readers._spreadsheets import sheets
from torchriem.data._readers._text import MISSING, is_number, number, text_blocks

_MOST_TITLES = 10


def _known_header(rows: list[Row], asked: set[str]) -> int | None:
    """The row with most known column names. A label such as "target" recurs; a name does not."""
    seen = Counter(cell for row in rows for cell in row.cells)
    known = [[c for c in own if role_of(c) or c.lower() in asked] for _, own in rows[:_MOST_TITLES]]
    scores = [sum(seen[cell] == 1 or len(own) > 1 for cell in own) for own in known]
    return scores.index(max(scores)) if any(scores) else None


def _unknown_header(table: Table, count: int) -> int | None:
    """The last of the first rows that are words which never recur, and are more than is needed."""
    rows, found = table.head, None
    seen = Counter(cell for row in rows for cell in row.cells)
    all_numbers = all(is_number(cell) for row in rows[len(rows) // 2 :] for cell in row.cells)
    lines = (line for text in table.source() for line in text.removesuffix("\n").split("\n"))
    later = itertools.islice(lines, rows[-1].line, None)
    total = len(rows) + sum(bool(line.strip(' \t,;"')) for line in later)
    for k, (line, cells) in enumerate(rows[:-1][:_MOST_TITLES]):
        is_spare = total - k > count or rows[-1].line - line == count
        is_spare |= is_label_name(cells[0]) and not cells[0][-1].isdigit()
        one_off = all(seen[cell] == 1 and not is_number(cell) for cell in cells if cell)
        one_off = one_off and not MISSING.fullmatch("".join(cells))
        if not ((one_off and (all_numbers or is_spare)) or (not cells[0] and is_spare)):
            break
        found = k
    return found


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() == ".xlsx"


def _readings(path: Path, options: LoadOptions) -> Iterator[Table]:
    if not is_workbook(path):
        source = functools.partial(text_blocks, path, options.encoding)
        return Table.readings(path, source, head_of(path, source))
    found, asked = sheets(path), asked_names(options)
    known = [table for table in found if _known_header(table.head, asked) is not None] or found
    if len(known) > 1:
        raise DataError(f"{path}: {len(known)} sheets could hold the labels; save the one alone")
    return iter(known)


class LabelTable:
    """For `count` samples. Its first rows, `some`, tell what the columns hold."""

    def __init__(self, path: Path, options: LoadOptions, count: int = 0) -> None:
        for table in _readings(path, options):
            if len(table.head) == 1 and len(table.head[0].cells) == count:
                table = Table.of_lines(path, [cell + "\n" for cell in table.head[0].cells], "")
            known = _known_header(table.head, asked_names(options))
            place = _unknown_header(table, count) if known is None and table.head else known
            line, header = (0, []) if place is None else table.head[place]
            some = [row for row in table.head if row.line > line and row.cells != header]
            some = [row for row in some if not row.cells[0].startswith("# ")]
            # Commas may lie within the numbers of one column, and spaces within labels.
            is_single = len(header) == 1 or (not header and options.decimal == ",")
            values = (number(",".join(row.cells), ",") for row in some)
            if table.delimiter == "," and options.numeric_y and is_single and None not in values:
                continue
            is_regular = all(len(row.cells) == len(header) for row in some)
            are_numbers = (is_number(cell) for row in some for cell in row.cells)
            if table.delimiter != WHITESPACE or is_regular or all(are_numbers):
                break
        if not some:
            raise DataError(f"{path} has no rows under its header")
        self.path, self.table, self.header, self.some = path, table, header, some
        self.start = line + 1 + "".join(header).count("\n") if header else some[0].line
        is_full = len(header) > 1 or known is not None
        self.width = len(header) if is_full else max(len(row.cells) for row in some)
        self.titles = ["".join(header[k : k + 1]) or str(k + 1) for k in range(self.width)]

    def first_cells(self, column: int) -> list[str]:
        return ["".join(row.cells[column : column + 1]) for row in self.some]

    def blocks(self, columns: list[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Lines and cells, without comments and repeated headers."""
        places = [0, *columns]
        for lines, _, cells in self.table.blocks(self.start, self.width, np.arange(0), places):
            comments = [cell for cell in set(cells[:, 0]) if cell.startswith("# ")]
            kept = ~np.isin(cells[:, 0], comments)
            if len(self.header) > 1:
                kept &= (cells != np.array(self.header, object)[places]).any(1)
            yield lines[kept], cells[kept, 1:]
