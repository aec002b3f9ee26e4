"""Which row of a table of labels belongs to which sample."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._folders._subjects import subject_in, subject_key
from torchriem.data._labels._names import is_id_name, role_of
from torchriem.data._limits import DataError
from torchriem.data._readers._label_table import LabelTable
from torchriem.data._readers._text import is_number


class _Way(NamedTuple):
    """One way in which a column may name the samples."""

    kind: str  # "file", "start" of the file's name, or "subject"
    names: list[str]
    forms: list[list[str]]  # of each name, the likeliest first
    key: Callable[[str], str]  # a cell, as it is compared with them


def _starts(file: PurePosixPath) -> list[str]:
    """Pitt_0050003_rois_aal is of the scan Pitt_0050003, and of the subject 50003."""
    starts = [file.stem[: gap.start()] for gap in re.finditer(r"[-_. ]", file.stem)][::-1]
    words = [start for start in starts if not start.isdecimal()]
    return list(map(subject_key, [file.stem, *words, *re.findall(r"\d{4,}", file.stem)]))


def _ways(dataset: Dataset, names: list[str] | None) -> Iterator[_Way]:
    files = [PurePosixPath(name) for name in names or ()]
    subjects = [subject for subject in map(subject_in, files) if subject]
    if names:
        forms = [[str(file.with_suffix("")).lower(), file.stem.lower()] for file in files]
        paths, suffix = {own[0] for own in forms}, files[0].suffix.lower()

        def key(cell: str) -> str:
            path = cell.replace("\\", "/").lower().removesuffix(suffix)
            while path not in paths and "/" in path:
                path = path.partition("/")[2]
            return path

        yield _Way("file", names, forms, key)
        if len(subjects) < len(files):
            yield _Way("start", names, list(map(_starts, files)), subject_key)
    groups = subjects if dataset.groups is None else dataset.groups.astype(str).tolist()
    for own in (dataset._ids or [], groups):
        if len(own) == len(dataset):
            yield _Way("subject", own, [[subject_key(name)] for name in own], subject_key)


def _lines(table: LabelTable, column: int, way: _Way) -> np.ndarray | None:
    """Each sample's line, if this column names the samples in this way."""
    title, some = table.titles[column], table.first_cells(column)
    known = {form for own in way.forms for form in own}
    is_named = is_id_name(title) or (way.kind != "subject" and role_of(title) == "file")
    is_sure = is_named and way.kind == "subject"
    needs_name = way.kind == "start" or (way.kind == "subject" and any(map(is_number, some)))
    if not is_named and (needs_name or known.isdisjoint(map(way.key, some))):
        return None
    rows, total = defaultdict[str, list[int]](list), 0
    for lines, cells in table.blocks([column]):
        total += len(lines)
        for line, key in zip(lines.tolist(), map(way.key, cells[:, 0]), strict=True):
            if key in known:
                rows[key].append(line)
    keys = [next((form for form in own if form in rows), "") for own in way.forms]
    found = [rows.get(key, []) for key in keys]
    named = {name for name, own in zip(way.names, found, strict=True) if own}
    if not is_sure and 2 * len(named) <= min(len(set(way.names)), total):
        return None
    in_order = sorted((line, key) for key, lines in rows.items() for line in lines)
    if keys == [key for _, key in in_order]:
        return np.array([line for line, _ in in_order])
    is_other = Counter(keys) != Counter(key for _, key in in_order)
    if way.kind != "file" and len(set(some)) < len(some) and total == len(keys) and is_other:
        return None  # a row for each sample, with subjects that are not the data's groups
    for name, own in zip(way.names, found, strict=True):
        if not own:
            raise DataError(f"{table.path} has no row for {name} in its column {title}")
        if len(own) > 1:
            raise DataError(
                f"{table.path}, line {own[1]}: the {title} of {name} is listed twice, and "
                "the rows are not in the samples' order; add a column that names each sample"
            )
    return np.array([own[0] for own in found])


def matched_lines(
    table: LabelTable, dataset: Dataset, files: list[str] | None, targets: set[int]
) -> tuple[int, np.ndarray] | tuple[None, None]:
    """The column that names the samples, and each sample's line; if there is such a column."""
    columns = sorted(range(table.width), key=lambda k: role_of(table.titles[k]) != "file")
    for way in _ways(dataset, files) if table.width > 1 else ():
        for column in (k for k in columns if k not in targets or way.kind == "subject"):
            if (lines := _lines(table, column, way)) is not None:
                return column, lines
    if files and any(role_of(name) == "file" and "file" in name.lower() for name in table.header):
        raise DataError(f"{table.path} has no row for {files[0]}")
    return None, None


def cells_by_sample(
    table: LabelTable, columns: list[int], lines: np.ndarray | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Lines and cells. With no `lines` the rows are in order, and an empty one may be a gap."""
    parts, total = [], 0
    for own, cells in table.blocks(columns):
        kept = np.full(len(own), total <= count) if lines is None else np.isin(own, lines)
        parts.append((own[kept], cells[kept]))
        total += len(own)
    found, cells = map(np.concatenate, zip(*parts, strict=True))
    if lines is None and total == count:
        return found, cells
    # An empty last line is no gap if it may just make up for a header that was taken for a label.
    has_start = table.header or [row.cells for row in table.some].count(table.some[0].cells) > 1
    ends = [*found[-1:], has_start and lines is None and table.table.last_line()]
    if lines is None and not (total < count and table.start + count - 1 in ends):
        raise DataError(f"{table.path} has {total} rows, but there are {count} samples")
    lines = table.start + np.arange(count) if lines is None else lines
    nearest = cells.take(found.searchsorted(lines), 0, mode="clip")
    return lines, np.where(np.isin(lines, found)[:, None], nearest, "")
