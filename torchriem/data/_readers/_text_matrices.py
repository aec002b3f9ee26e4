"""One matrix, or one table of signals, from a text file."""

import functools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchriem.data import _limits
from torchriem.data._labels._names import asked_names, holds_labels, is_label_name, role_of
from torchriem.data._limits import DataError, narrowest
from torchriem.data._options import LoadOptions
from torchriem.data._readers._delimited import Row, Table, head_of, is_comment
from torchriem.data._readers._exports import arff_attributes, device_names, rate_in, relational_arff
from torchriem.data._readers._text import GAPS, is_number, numbers, read_text, text_blocks
from torchriem.data._readers._variables import CLOCK, Variable, outer_columns

Header = list[str] | None
TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".1d", ".arff")
_MOST_SPARSE = 8  # of the columns that are mostly empty, and might hold markers
_CELLS_TO_JUDGE = 300
_WORD = re.compile(r"[^\W\deE]|\d:\d|\d\[|\d[-/]\d\d?[-/]\d")
_TIME_OF_DAY = re.compile(r"^(?:.*?(\d\d?):(\d\d):(\d\d(?:\.\d+)?))?.*$", re.M)


def _kinds(row: Row, most: int = _CELLS_TO_JUDGE) -> list[int]:
    """0 for an empty cell, 1 for a word, and 2 for a number or what stands for a missing one."""
    return [cell != "" and 1 + (cell in GAPS or is_number(cell)) for cell in row.cells[:most]]


def _is_data(row: Row, like: Row | None = None) -> bool:
    """Whether it starts with numbers, or has its numbers and words where a row of data has."""
    start = _kinds(row, 8)
    if start.count(2) >= max(1, start.count(1)):
        return not is_comment(row)
    other = _kinds(like) if like else []
    pairs = list(zip(_kinds(row, len(other)), other, strict=False))
    alike, filled = sum(a == b != 0 for a, b in pairs), int(np.count_nonzero(other))
    return (2, 2) in pairs and alike >= max(3, 0.7 * filled) and not is_comment(row)


def _counts_up(cells: list[str]) -> bool:
    return any(all(c == str(k) for k, c in enumerate(cells, start)) for start in (0, 1))


def _is_numbered_header(rows: list[Row]) -> bool:
    """As data frames write when the columns have no names."""
    head = rows[0].cells
    own = [cell for cell in head[:_CELLS_TO_JUDGE] if is_number(cell)]
    return len(rows) > 1 and (
        (not head[0] and _counts_up(head[1:]))
        or (len(rows) == len(head) + 1 and _counts_up(head))
        or (len(own) > 2 and _counts_up(own) and not any(map(str.isdecimal, rows[1].cells[1:3])))
    )


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _header(rows: list[Row], width: int) -> Header:
    """Of the full rows just above the numbers, the one with most names: another may hold units."""
    found = [row.cells for row in rows if _filled(row) >= max(width - 1, 1)][-3:]
    if not found:
        return None
    cells = max(found[::-1], key=lambda cells: min(width, len(set(filter(None, cells)))))
    cells = cells if cells[-1].startswith("#") else [cells[0].lstrip("#% "), *cells[1:]]
    cells = cells[: 1 + max(k for k, cell in enumerate(cells) if cell or not k)]
    cells = cells[1:] if len(cells) == width + 1 and not cells[0] else cells
    return [""] * (width - len(cells)) + cells if len(cells) in (width, width - 1) else None


def _body(rows: list[Row]) -> tuple[list[Row], Header]:
    """The first rows of numbers, without titles or a footer; and the header, if there is one."""
    numeric = [k for k, row in enumerate(rows) if _is_data(row)]
    if not numeric:
        return [], None
    first, last = numeric[0], numeric[-1]
    usual = sorted((rows[k] for k in numeric), key=_filled)[len(numeric) // 2]
    # A row with a bad cell must not pass for a header or a footer.
    while first and _is_data(rows[first - 1], usual):
        first -= 1
    while last + 1 < len(rows) and _is_data(rows[last + 1], usual):
        last += 1
    body = [row for row in rows[first : last + 1] if not is_comment(row)]
    while len(body) > 1 and _filled(usual) > 2 and 2 * _filled(body[0]) <= _filled(usual):
        body = body[1:]  # a title with a number in it
    is_numbered = _is_numbered_header(body)
    body = body[is_numbered or (len(body) > 1 and not _is_data(body[0], usual)) :]
    above = [row for row in rows if row.line < body[0].line][-1 if is_numbered else 0 :]
    used = max(len(row.cells) - next(k for k, c in enumerate(row.cells[::-1]) if c) for row in body)
    # Columns of markers may be empty throughout.
    widths = (used, used + 1, max(len(row.cells) for row in body))
    header = next(filter(None, (_header(above, width) for width in widths)), None)
    # A matrix names its rows as its columns, also those that have no values.
    names = set((header or [])[1:]) if usual.cells[0] in (header or ()) else set()
    empty = [row for row in rows if row.cells[0] in names and _filled(row) == 1 < len(row.cells)]
    body = sorted(body + [row for row in empty if row not in body])
    return [Row(line, cells[: len(header or ()) or used]) for line, cells in body], header


def _are_labels(header: list[str], k: int, body: list[Row], asked: set[str]) -> bool:
    if not is_label_name(name := header[k]):
        return False
    values = numbers(["".join(row.cells[k : k + 1]).replace(",", ".") for row in body], ".")
    return name.lower() in asked or len(body) <= len(header) or holds_labels(name, header, values)


def _text_columns(body: list[Row], header: Header, asked: set[str]) -> dict[int, str]:
    """Row "names", a "clock", "words", and under a header any "sparse" markers with gaps."""
    width, found = len(header or ()) or max(len(row.cells) for row in body), dict[int, str]()
    firsts, some = [row.cells[0] for row in body], body[:: 1 + len(body) // 100]
    is_matrix = firsts == (header or [])[1 : len(body) + 1] and not is_number(firsts[0])
    is_square = len(header or ()) == len(body)
    is_wide = width == len(body) + 1 or width > len(body) > 3
    is_named = is_matrix or (is_wide and _counts_up(firsts))
    if is_named or (not any(map(is_number, firsts)) and not set(firsts) <= GAPS - {""}):
        found |= {0: "names"} if width > 1 or not header else {}
    for k in outer_columns(width):
        cells = [row.cells[k] for row in some if any(row.cells[k : k + 1])]
        words = [c for c in filter(_WORD.search, cells) if c not in GAPS and not is_number(c)]
        if 2 * sum(bool(re.search(r"\d:\d\d:\d\d", cell)) for cell in words) > len(some):
            found[k] = "clock"
        elif k in found or (not words and (is_matrix or (is_square and len(cells) == len(some)))):
            continue  # a matrix holds numbers, whatever its channels are called
        elif 2 * len(words) > len(some) or (header and _are_labels(header, k, body, asked)):
            found[k] = "words"
        elif header and 2 * len(cells) < len(some):
            found[k] = "words" if header[k].lower() in asked or role_of(header[k]) else "sparse"
    return found


def _seconds(cells: np.ndarray) -> np.ndarray:
    text = "\n".join(cell.replace("\n", " ") for cell in cells)
    parts = _TIME_OF_DAY.findall(text.replace(",", "."))
    values = numbers([part for own in parts[: len(cells)] for part in own], ".")
    return values.reshape(-1, 3) @ (3600, 60, 1)


def _variables(
    table: Table, body: list[Row], header: Header, kinds: dict[int, str], options: LoadOptions
) -> list[Variable]:
    """The numbers, and then each column of text that has a name."""
    path, width = table.path, len(header or ()) or max(len(row.cells) for row in body)
    sparse, clocks = ([k for k in kinds if kinds[k] == own] for own in ("sparse", "clock"))
    texts = [k for k in kinds if k not in clocks + sparse * (len(sparse) > _MOST_SPARSE)]
    numeric, usual, last = np.delete(np.arange(width), list(kinds)), body[len(body) // 2], body[-1]

    def is_data(row: Row) -> bool:
        return row.line <= last.line or _is_data(row, usual)

    values, lines, cells, times = np.empty((0, len(numeric)), np.int16), [], [], []
    table.decimal = options.decimal
    for block in table.blocks(body[0].line, width, numeric, texts + clocks[:1], is_data):
        values = values.astype(np.result_type(values, narrowest(block.numbers)), copy=False)
        count = len(values)
        values.resize((count + len(block.lines), len(numeric)), refcheck=False)  # with no copy
        values[count:] = block.numbers if values.dtype.kind == "c" else block.numbers.real
        lines.append(block.lines.astype(np.int32))
        cells.append(block.texts[:, : len(texts)].copy())
        times += [_seconds(block.texts[:, -1])] if clocks else []
    is_small = values.size <= _limits.MOST_DOUBLES and values.itemsize < 8
    data = Variable.of(path, path.stem, values.astype(float) if is_small else values)
    columns = dict(zip(texts, np.concatenate(cells).T, strict=True))
    data.lines, data.columns = np.concatenate(lines), header and [header[k] for k in numeric]
    data.row_names = columns[0].tolist() if 0 in columns else None
    titles = {k: header[k] if header else str(k + 1) * (k > 0) for k in texts}
    named = {titles[k]: own for k, own in columns.items() if titles[k]}
    if any(is_label_name(name) and "\ufffd" in "".join(set(named[name])) for name in named):
        read_text(path, options.encoding)  # which says what is wrong with the encoding
    named |= {CLOCK: np.concatenate(times)} if clocks else {}
    return [data, *(Variable.of(path, name, own) for name, own in named.items())]


def _arff_variables(path: Path, options: LoadOptions) -> list[Variable]:
    above = ""
    for text in text_blocks(path, options.encoding):
        if start := re.search(r"^\s*@data.*\n", above := above + text, re.I | re.M):
            break
    if not (start and (attributes := arff_attributes(above[: start.start()]))):
        raise DataError(f"{path} has no @attribute lines with @data under them")
    if attributes[0][1] == "relational":
        return relational_arff(path)
    line, (header, types) = above.count("\n", 0, start.end()) + 1, zip(*attributes, strict=True)
    if re.match(r"\s*{", above[start.end() :]):
        raise DataError(f"{path}, line {line}: sparse ARFF is not read; save it in full")

    def source() -> Iterator[str]:
        quoted = functools.partial(re.compile(r"'([^'\"\n]*)'|\?(?=\s*(,|$))", re.M).sub, r'"\1"')
        return map(quoted, text_blocks(path, options.encoding))

    kinds = {k: "words" for k, own in enumerate(types) if own not in ("numeric", "real", "integer")}
    body = [Row(line, list(header))]
    return _variables(Table(path, source, ",", body), body, list(header), kinds, options)


def text_variables(path: Path, options: LoadOptions) -> list[Variable]:
    has_decimal_commas, errors = False, list[DataError]()

    def source() -> Iterator[str]:
        # Numbers are ASCII, so a wrong guess can only change a name.
        for text in text_blocks(path, options.encoding, guess=True):
            yield text.replace(", ", ";") if has_decimal_commas else text

    head = head_of(path, source)
    if re.search(r"^\s*@relation\s", head, re.I | re.M):
        return _arff_variables(path, options)
    if head.startswith("%OpenBCI") and re.search(r"\d, -?\d+,\d+, ", head):
        has_decimal_commas, head = True, head.replace(", ", ";")
    for table in Table.readings(path, source, head):
        body, header = _body(table.head)
        # One stray row that parses another way must not hide the fault in the table.
        if not body or (errors and 2 * len(body) <= len(table.head)):
            continue
        try:
            kinds = _text_columns(body, header, asked_names(options))
            data, *others = _variables(table, body, header, kinds, options)
        except DataError as error:
            errors.append(error)
            continue
        if 0 not in data.shape:
            titles = "\n".join(head.split("\n")[: body[0].line - 1])
            data.columns = data.columns or device_names(titles, data.read())
            rate = None if options.sfreq else rate_in(titles)
            return [data, *others, *[Variable.of(path, "sfreq", np.array(rate))] * bool(rate)]
    raise errors[0] if errors else DataError(f"{path} holds no table of numbers")
