"""Labels and groups from a text table beside the data."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePosixPath

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._folders._subjects import subject_in, subject_key
from torchriem.data._labels._values import as_split, from_text, in_role, names_in, role_of
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._spreadsheets import sheets
from torchriem.data._readers._text import (
    MISSING,
    WHITESPACE,
    Row,
    is_number,
    number,
    read_text,
    tables,
)

_MAX_TITLE_ROWS = 10


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _header_row(rows: list[Row], chosen: list[str]) -> int | None:
    """The row with most known column names. A label such as "target" recurs; a name does not."""
    seen = Counter(cell for row in rows for cell in row.cells)
    repeated = Counter(tuple(row.cells) for row in rows if len(row.cells) > 1)

    def score(row: Row) -> int:
        known = [cell for cell in row.cells if role_of(cell) or cell.lower() in chosen]
        return sum(
            seen[cell] == 1 or (len(known) > 1 and repeated[tuple(row.cells)] > 0) for cell in known
        )

    scores = [score(row) for row in rows[:_MAX_TITLE_ROWS]]
    return scores.index(max(scores)) if any(scores) else None


def _without_titles(rows: list[Row], count: int) -> tuple[list[str], list[Row]]:
    """An unknown header, if any, and the rows under it."""
    if len(rows) == 1 and len(rows[0].cells) == count:
        return [], [Row(rows[0].line, [cell]) for cell in rows[0].cells]
    seen, header = Counter(cell for row in rows for cell in row.cells), []
    all_numbers = all(is_number(cell) for row in rows[len(rows) // 2 :] for cell in row.cells)
    for _ in range(min(_MAX_TITLE_ROWS, len(rows) - 1)):
        cells = rows[0].cells
        one_off = all(seen[cell] == 1 and not is_number(cell) for cell in cells if cell)
        if not (
            (one_off and (all_numbers or len(rows) > count)) or (not cells[0] and len(rows) > count)
        ):
            break
        header, rows = cells, rows[1:]
    return header, rows


def _are_decimals(header: list[str], body: list[Row], options: LoadOptions) -> bool:
    """Whether the commas lie within the numbers of a single column."""
    is_single = len(header) == 1 or (not header and options.decimal == ",")
    numbers = (number(",".join(row.cells), ",") for row in body)
    return options.numeric_y and is_single and None not in numbers


def _readings(
    path: Path, options: LoadOptions, chosen: list[str]
) -> Iterator[tuple[str, list[Row]]]:
    if path.suffix.lower() != ".xlsx":
        return tables(path, read_text(path, options.encoding))
    found = sheets(path)
    known = [rows for rows in found if _header_row(rows, chosen) is not None] or found
    if len(known) > 1:
        raise DataError(f"{path}: {len(known)} sheets could hold the labels; save the one alone")
    return iter([("\t", known[0])])


def has_column(path: Path, name: str, options: LoadOptions) -> bool:
    return name.lower() in map(str.lower, _parse(path, 0, options)[0])


def _parse(path: Path, count: int, options: LoadOptions) -> tuple[list[str], list[Row]]:
    chosen = [
        name.lower()
        for name in (
            *names_in(options.y, options),
            options.groups,
            options.split,
            options.sample_weight,
        )
        if name
    ]
    for delimiter, rows in _readings(path, options, chosen):
        start = _header_row(rows, chosen)
        if start is None:
            header, body = _without_titles(rows, count)
        else:
            header = rows[start].cells
            body = [row for row in rows[start + 1 :] if row.cells != header]
        body = [row for row in body if not row.cells[0].startswith("# ")]
        if delimiter == "," and _are_decimals(header, body, options):
            continue
        # Spaces part columns only in a regular table; otherwise they belong to the labels.
        regular = all(len(row.cells) == len(header) for row in body) or all(
            is_number(cell) for row in body for cell in row.cells
        )
        if delimiter != WHITESPACE or regular:
            break
    if not body:
        raise DataError(f"{path} has no rows under its header")
    for line, cells in body:
        if (len(header) > 1 or start is not None) and any(cells[len(header) :]):
            raise DataError(f"{path}, line {line}: more values than the header has columns")
    return header, body


def _column(
    path: Path,
    role: str,
    header: list[str],
    wanted: str | None,
    width: int,
    taken: Collection[str] = (),
) -> int | None:
    if wanted is not None:
        names = [name.lower() for name in header]
        if wanted.lower() in names:
            return names.index(wanted.lower())
        if wanted.isdecimal() and 1 <= int(wanted) <= width:
            return int(wanted) - 1
        raise DataError(f"{path} has no column {wanted!r}; its columns are {header or width}")
    matches = [
        k for k, name in enumerate(header) if role_of(name) == role and name.lower() not in taken
    ]
    # Beside a column of subjects, a "group" is their diagnosis and a "session" a part of each.
    matches = [k for k in matches if _names_subjects(header[k])] or matches
    if len(matches) > 1 and role != "file":
        candidates = ", ".join(header[k] for k in matches)
        raise DataError(
            f"{path}: the columns {candidates} could be {role}; choose with {hint(role)}"
        )
    return matches[0] if matches else None


def _names_subjects(title: str) -> bool:
    return bool(re.match("subj|participant", title, re.I)) and role_of(title) == "groups"


def _by_subject(
    path: Path, body: list[Row], titles: list[str], subjects: Sequence[str | None] | None
) -> tuple[int, list[Row]] | None:
    """The column that names each sample's subject, and each sample's row; if there is such."""
    if subjects is None or None in subjects:
        return None
    keys = list(map(subject_key, subjects))
    for column, title in enumerate(titles):
        cells = [subject_key(_cell(row, column)) for row in body]
        is_named = _names_subjects(title) or title.lower() in (
            "id",
            "sub",
            "sub_id",
            "patient",
            "patient_id",
        )
        is_spelt_out = not any(is_number(_cell(row, column)) for row in body)
        if not (is_named or (is_spelt_out and 2 * len({*cells} & {*keys}) > len({*keys}))):
            continue
        if cells == keys:
            return column, body
        rows = dict(zip(cells, body, strict=True))
        if len(rows) < len(body):
            if len(body) == len(keys) and sorted(cells) != sorted(keys):
                return None
            raise DataError(
                f"{path} has several rows for one {title}, and not in the samples' order; add a "
                "column that names each file"
            )
        if missing := [
            subject for subject, key in zip(subjects, keys, strict=True) if key not in rows
        ]:
            raise DataError(f"{path} has no row for {missing[0]} in its column {title}")
        return column, [rows[key] for key in keys]
    return None


def _in_sample_order(path: Path, body: list[Row], column: int, names: list[str]) -> list[Row]:
    by_name: dict[str, Row] = {}
    for row in body:
        if by_name.setdefault(_cell(row, column).replace("\\", "/").lower(), row) is not row:
            raise DataError(f"{path}, line {row.line}: {_cell(row, column)} is listed twice")
    ordered = []
    for name in names:
        file = PurePosixPath(name.lower())
        forms = (str(file), str(file.with_suffix("")), file.name, file.stem)
        match = next((by_name[form] for form in forms if form in by_name), None)
        if match is None:
            raise DataError(f"{path} has no row for {name}")
        ordered.append(match)
    return ordered


def _file_column(body: list[Row], names: list[str], candidates: list[int]) -> int | None:
    """The first of the candidates that names the samples' files."""
    stems, suffix = (
        {PurePosixPath(name).stem.lower() for name in names},
        PurePosixPath(names[0]).suffix,
    )
    for column in candidates:
        files = (PurePosixPath(_cell(row, column).replace("\\", "/")).name for row in body)
        cells = {file.lower().removesuffix(suffix.lower()) for file in files}
        if 2 * len(cells & stems) > min(len(stems), len(body)):
            return column
    return None


def _values(
    path: Path, body: list[Row], column: int, role: str, options: LoadOptions
) -> np.ndarray:
    cells = [_cell(row, column) for row in body]
    words = [cell for cell in set(cells) if not is_number(cell)]
    for row, cell in zip(body, cells, strict=True):
        if MISSING.fullmatch(cell):
            raise DataError(
                f"{path}, line {row.line}: the value for {role} is missing"
                + f", for {row.cells[0]:.40}" * bool(column and row.cells[0])
            )
    if role == "y" and len(words) == 1 and cells.count(words[0]) == 1 and len(cells) > 2:
        line = body[cells.index(words[0])].line
        raise DataError(f"{path}, line {line}: {words[0]!r:.40} is the one label that is no number")
    if role == "sample_weight" or (role == "y" and options.numeric_y):
        return in_role(role, np.array(cells), f"{path}: column {column + 1}", options)
    return (
        as_split(from_text(cells), f"{path}: {options.split}", options.split)
        if role == "split"
        else from_text(cells)
    )


def _holds_quantities(cells: list[str]) -> bool:
    """Numbers, other than those of the rows."""
    start = int(cells[0]) if cells[0].isdecimal() else 0
    is_serial = cells == [str(start + k) for k in range(len(cells))]
    return sum(map(is_number, cells)) > len(cells) / 2 and not is_serial


def read_label_table(
    path: Path, dataset: Dataset, roles: list[str], options: LoadOptions
) -> tuple[dict[str, np.ndarray], list[str]]:
    """What the table has of `roles`, in the order of the samples; and the columns that gave y."""
    count, names = len(dataset), dataset.names
    header, body = _parse(path, count, options)
    width = max(len(row.cells) for row in body)
    first, *more = names_in(options.y, options) if "y" in roles else [None]
    further = [_column(path, "y", header, name, width) for name in more]
    wanted = {role: first if role == "y" else getattr(options, role) for role in roles}
    asked = [name.lower() for name in (*wanted.values(), *more) if name]
    columns = {
        role: _column(path, role, header, name, width, asked) for role, name in wanted.items()
    }
    titles = [_cell(Row(0, header), k) or str(k + 1) for k in range(width)]
    targets = {columns.get("y"), *further, columns.get("sample_weight"), columns.get("split")}
    candidates = [k for k in range(width) if width > 1 and k not in targets]
    candidates.sort(key=lambda k: role_of(titles[k]) != "file")
    files = _file_column(body, names, candidates) if names else None
    subjects = None if dataset.groups is None else dataset.groups.astype(str).tolist()
    subjects = subjects or (names and [subject_in(PurePosixPath(name)) for name in names])
    if names and files is not None:
        body = _in_sample_order(path, body, files, names)
    elif width > 1 and (matched := _by_subject(path, body, titles, subjects)):
        files, body = matched
    elif names and any(role_of(name) == "file" and "file" in name.lower() for name in header):
        raise DataError(f"{path} has no row for {names[0]}")
    elif len(body) != count:
        raise DataError(f"{path} has {len(body)} rows, but there are {count} samples")

    # A column with no known name holds what the file's own name says, by default the labels.
    default = "groups" if role_of(path.stem.rpartition("_")[2]) == "groups" else "y"
    is_of_subjects = (
        width > 1 and any(map(_names_subjects, titles)) and columns.get("groups") is not None
    )
    default = "y" if is_of_subjects and dataset.y is None else default
    named = columns.get(default)
    # A column "condition" is no likelier a numeric target than an unknown one, such as "force".
    is_doubtful = default == "y" and options.numeric_y and first is None and named is not None
    if default in roles and (named is None or is_doubtful):
        taken = {
            files,
            *columns.values(),
            *(
                k
                for k, name in enumerate(header)
                if role_of(name) and not (is_of_subjects and name.lower() == "group")
            ),
        }
        free = [k for k in range(width) if k not in taken]
        if default == "y" and options.numeric_y:
            free = [
                k for k in free if width == 1 or _holds_quantities([_cell(row, k) for row in body])
            ]
        else:
            free = [
                k for k in free if width == 1 or len({_cell(row, k) for row in body}) < len(body)
            ]
        if named is not None:
            free = [named] + free * (titles[named].lower() not in ("y", "target"))
        if len(free) > 1:
            listed = ", ".join(titles[k] for k in free)
            raise DataError(
                f"{path}: the columns {listed} could be {default}; choose with {hint(default)}"
            )
        columns[default] = free[0] if free else None

    found = {
        role: _values(path, body, k, role, options) for role, k in columns.items() if k is not None
    }
    chosen = [k for k in (columns.get("y"), *further) if k is not None]
    if further:
        found["y"] = np.column_stack([_values(path, body, k, "y", options) for k in chosen])
    return found, [titles[k] for k in chosen if width > 1]
