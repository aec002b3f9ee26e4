"""The cells of a delimited text, a block at a time, through pandas or NumPy."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchriem.data._limits import DataError
from torchriem.data._readers._text import GAPS, MISSING, decimal_mark, numbers

WHITESPACE = " "
Source = Callable[[], Iterable[str]]  # of blocks of whole lines
_HEAD_LINES, _HEAD_CHARACTERS, _END = 1000, 2 << 20, 1 << 17
_FEWEST_FOR_PANDAS = 100  # rows


class Row(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    lines: np.ndarray
    numbers: np.ndarray  # (rows, columns), with NaN for the gaps
    texts: np.ndarray  # (rows, columns) of objects


class _Places(NamedTuple):
    """Of columns in the text, where the empty ones count too."""

    used: np.ndarray
    numeric: np.ndarray
    texts: np.ndarray


def split(path: Path, text: str, delimiter: str, first: int = 1) -> list[Row]:
    """The rows that hold something. The text starts on the line `first`."""
    text = re.sub(r"[ \t]+", " ", text) if delimiter == WHITESPACE else text
    lines = (line + "\n" for line in text.split("\n"))
    reader = csv.reader(lines, delimiter=delimiter or "\x1f", skipinitialspace=True)
    rows, line = [], first
    try:
        for cells in reader:
            rows.append(Row(line, list(map(str.strip, cells))))
            line = first + reader.line_num
    except csv.Error as error:
        raise DataError(f"{path}, line {line}: not a table ({error})") from None
    return [row for row in rows if any(row.cells)]


def is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%")) and not MISSING.fullmatch(row.cells[0])


def _shortened(line: str) -> str:
    """Only the ends of a huge line are judged, and cells of one character take no memory."""
    if len(line) <= 2 * _HEAD_CHARACTERS:
        return line
    return line[:_END] + re.sub(r'[^,;\t| "]+', "0", line[_END:-_END]) + line[-_END:]


def head_of(path: Path, source: Source) -> str:
    """The first lines, from which a table's layout is judged."""
    text = ""
    for block in source():
        text += block
        if text.count("\n") > (1 if len(text) > _HEAD_CHARACTERS else _HEAD_LINES):
            break
    if not text.strip():
        raise DataError(f"{path} is empty")
    return "\n".join(map(_shortened, text.split("\n", _HEAD_LINES)[:_HEAD_LINES]))


class Table:
    """Columns are counted without those that are empty throughout its `head`."""

    def __init__(self, path: Path, source: Source, delimiter: str, head: list[Row]) -> None:
        self.path, self.source, self.delimiter = path, source, delimiter
        self.decimal: str | None = None  # which the first number that has a mark settles
        is_used = np.zeros(max((len(row.cells) for row in head), default=0), bool)
        for row in head:
            is_used[: len(row.cells)] |= np.fromiter(map(bool, row.cells), bool)
        self.used, self.span = np.flatnonzero(is_used), len(is_used)
        self.head = [self._filled(row) for row in head]

    @classmethod
    def readings(cls, path: Path, source: Source, head: str) -> Iterator[Table]:
        """By each delimiter that most of the lines have, the likeliest first."""
        if stated := re.match(r'"?sep=(.)"?.*\n', head):
            yield cls(path, source, stated[1], split(path, head[stated.end() :], stated[1], 2))
            return
        lines = [line for line in head.split("\n") if line.strip()][-50:]
        unquoted = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in lines]
        for delimiter in (";", "\t", "|", ",", WHITESPACE, ""):
            if 2 * sum(delimiter in line for line in unquoted) >= len(lines):
                yield cls(path, source, delimiter, split(path, head, delimiter))

    @classmethod
    def of_lines(cls, path: Path, lines: list[str], delimiter: str) -> Table:
        blocks = ["".join(lines[k : k + _HEAD_LINES]) for k in range(0, len(lines), _HEAD_LINES)]
        return cls(path, lambda: blocks, delimiter, split(path, "".join(blocks[:1]), delimiter))

    def last_line(self) -> int:
        """Which may be empty."""
        return sum(text.count("\n") + (not text.endswith("\n")) for text in self.source())

    def _filled(self, row: Row) -> Row:
        if len(self.used) == self.span:
            return row
        return Row(row.line, [row.cells[k] for k in self.used if k < len(row.cells)])

    def blocks(
        self,
        start: int,
        width: int,
        numeric: np.ndarray,
        texts: list[int],
        is_data: Callable[[Row], bool] = bool,
    ) -> Iterator[Block]:
        """These columns from the line `start` on. Last rows that are not data are a footer."""
        line, places = 1, _Places(self.used[:width], self.used[numeric], self.used[texts])
        for text, following in itertools.pairwise(itertools.chain(self.source(), [""])):
            first, line = line, line + text.count("\n")
            if line < start:
                continue
            text, first = text.split("\n", max(0, start - first))[-1], max(first, start)
            count, block = text.count("\n") + (not text.endswith("\n")), None
            if not (len(numeric) and re.search("\n[#%]", "\n" + text)):
                is_long = count > max(_FEWEST_FOR_PANDAS, self.span / 2)
                read = self._by_pandas if is_long else self._by_numpy
                block = read(text, first, count, places)
            if block and not self.decimal and (np.trunc(block.numbers) < block.numbers).any():
                self.decimal = "."
            if block is None:
                rows = split(self.path, text, self.delimiter, first)
                rows = [row for row in rows if not (len(numeric) and is_comment(row))]
                while rows and not following and not is_data(self._filled(rows[-1])):
                    rows.pop()
                block = self._by_rows(rows, places)
            yield block

    def _by_pandas(self, text: str, first: int, count: int, places: _Places) -> Block | None:
        """None for a block with anything unusual, which `_by_rows` then reads or names."""
        import pandas as pd

        used, numeric, texts = places
        mark, names, floats = self.delimiter or "\x1f", list(range(self.span)), numeric.tolist()
        # Before 3.1, pandas may by default round the last digit wrongly.
        is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        exactly: dict[str, Any] = {"float_precision": "round_trip"} if is_old else {}
        try:
            # Under a full row of empty cells, a row that is too long is an error and no index.
            frame = pd.read_csv(
                io.StringIO(mark.join(['""'] * self.span) + "\n" + text),
                sep=r"\s+" if mark == WHITESPACE else mark,
                names=names,
                dtype=dict.fromkeys(names, object) | dict.fromkeys(floats, float),
                decimal=self.decimal or ".",
                na_values=dict.fromkeys(floats, GAPS),
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                **exactly,
            ).iloc[1:]
        except ValueError:
            return None
        values, others = frame[floats].to_numpy(float), frame.drop(columns=floats)
        kept, gaps = np.arange(len(frame)), np.isnan(values)
        if len(frame) != count or (others.drop(columns=used, errors="ignore") != "").any(axis=None):
            return None
        doubtful = np.flatnonzero(gaps[:, -1] if floats else others.iloc[:, 0] == "")
        if len(doubtful):  # they may be blank or short
            lines = np.array(text.split("\n"), object)[doubtful]
            rows = split(self.path, "\n".join(lines), self.delimiter, 0)
            if any(len(row.cells) <= numeric.max(initial=0) for row in rows):
                return None
            kept = np.delete(kept, np.delete(doubtful, [row.line for row in rows]))
        cells = np.frompyfunc(str.strip, 1, 1)(frame[texts].to_numpy(object)[kept])
        return Block(first + kept, values[kept], cells)

    def _by_numpy(self, text: str, first: int, count: int, places: _Places) -> Block | None:
        """The same for a wide block, since pandas takes long over each column."""
        used, numeric, texts = places
        is_plain = self.decimal != "," and len(used) == self.span and ' "' not in text
        if not (is_plain and len(numeric) and text.strip()):
            return None
        cells: dict[int, Any] = {k: [] for k in np.delete(used, numeric).tolist()}
        keep: Any = {k: lambda cell, k=k: cells[k].append(cell.strip()) or 0 for k in cells}
        mark = None if self.delimiter == WHITESPACE else self.delimiter or "\x1f"
        try:
            values = np.loadtxt(text.split("\n"), float, None, mark, keep, ndmin=2, quotechar='"')
        except ValueError:
            return None
        if values.shape != (count, self.span):
            return None
        words = np.array([cells[k] for k in texts], object).reshape(len(texts), count).T
        return Block(first + np.arange(count), values[:, numeric], words)

    def _by_rows(self, rows: list[Row], places: _Places) -> Block:
        used, numeric, texts = places
        cells, lines = np.full((len(rows), self.span), "", object), np.zeros(len(rows), int)
        least, spare = numeric.max(initial=-1), np.delete(np.arange(self.span), used).tolist()
        for k, (line, own) in enumerate(rows):
            cells[k, : len(own)], lines[k] = own[: self.span], line
            if len(own) <= least or any(own[self.span :]) or any(cells[k, j] for j in spare):
                raise DataError(
                    f"{self.path}, line {line}: {len(own)} values, where the table has "
                    f"{len(used)} columns"
                )
        flat = cells[:, numeric].ravel().tolist()
        self.decimal = self.decimal or decimal_mark(flat, self.path, self.delimiter == ";")
        values = numbers(flat, self.decimal or ".")
        if values.dtype == object:
            k = values.tolist().index(None)
            line = lines[k // len(numeric)]
            raise DataError(f"{self.path}, line {line}: {flat[k]!r:.40} is not a number")
        return Block(lines, values.reshape(len(rows), len(numeric)), cells[:, texts])
