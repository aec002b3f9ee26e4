"""Which columns of a table beside the data hold the labels and the groups."""

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._labels._matching import cells_by_sample, matched_lines
from torchriem.data._labels._names import (
    asked_names,
    names_in,
    names_subjects,
    only,
    repetition_among,
    role_of,
)
from torchriem.data._labels._values import as_labels, codes_of, in_role
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._label_table import LabelTable
from torchriem.data._readers._text import GAPS, MISSING, is_number
from torchriem.data._summary import listed


def _columns(table: LabelTable, role: str, options: LoadOptions) -> list[int]:
    """Those that the option names, by name or by number; or else the one with a known name."""
    titles, wanted = [title.lower() for title in table.titles], names_in(role, options)
    places = {str(k + 1): k for k in range(table.width)} | {t: titles.index(t) for t in titles}
    for name in (name for name in wanted if name.lower() not in places):
        raise DataError(f"{table.path} has no column {name!r}, only {listed(table.titles, 80)}")
    if wanted:
        return [places[name.lower()] for name in wanted]
    asked = asked_names(options)
    named = [name for name in table.titles if role_of(name) == role and name.lower() not in asked]
    # Beside a column of subjects, a "group" is their diagnosis and a "session" a part of each.
    title = only(table.path, list(filter(names_subjects, named)) or named, role)
    return [] if title is None else [table.titles.index(title)]


def _may_be_labels(cells: list[str], are_quantities: bool) -> bool:
    """Values that recur; or numbers, other than those of the rows."""
    if not are_quantities:
        return len(set(cells)) < len(cells)
    start = int(cells[0]) if cells[0].isdecimal() else 0
    is_serial = cells == [str(start + k) for k in range(len(cells))]
    return sum(map(is_number, cells)) > len(cells) / 2 and not is_serial


def _by_values(
    table: LabelTable, role: str, named: list[int], taken: set[int | None], options: LoadOptions
) -> list[int]:
    """The column for this role among those with no known name."""
    titles, is_numeric = table.titles, role == "y" and options.numeric_y
    # A column "condition" is no likelier a numeric target than an unknown one, such as "force".
    if named and (not is_numeric or options.y or titles[named[0]].lower() in ("y", "target")):
        return named
    has_subjects = any(map(names_subjects, titles))
    is_open = [not role_of(own) or (has_subjects and own.lower() == "group") for own in titles]
    free = [k for k in range(table.width) if is_open[k] and k not in taken]
    free = [k for k in free if table.width == 1 or _may_be_labels(table.first_cells(k), is_numeric)]
    only(table.path, [titles[k] for k in named + free], role)
    return named + free


def _values(
    table: LabelTable, lines: np.ndarray, cells: np.ndarray, role: str, options: LoadOptions
) -> np.ndarray:
    texts = cells.tolist()
    gaps = set(filter(MISSING.fullmatch, set(texts)))
    if gaps and role != "y":
        line = lines[min(map(texts.index, gaps))]
        raise DataError(f"{table.path}, line {line}: the value for {role} is missing")
    words = [cell for cell in set(texts) - gaps - GAPS if not is_number(cell)]
    is_stray = len(words) == 1 == texts.count(words[0]) and sum(c not in GAPS for c in texts) > 2
    if role == "y" and is_stray:
        raise DataError(
            f"{table.path}, line {lines[texts.index(words[0])]}: {words[0]!r:.40} is the one "
            "label that is no number"
        )
    return in_role(role, cells, f"{table.path}: {getattr(options, role) or role}", options)


def read_label_table(
    table: LabelTable,
    dataset: Dataset,
    files: list[str] | None,
    roles: list[str],
    default: str,
    options: LoadOptions,
) -> dict[str, np.ndarray]:
    """What the table has of `roles`, in the order of the samples, whose `files` it may name.

    A column with no known name has the `default` role.
    """
    columns = {role: _columns(table, role, options) for role in roles}
    targets = {k for role, own in columns.items() for k in own if role != "groups"}
    key, lines = matched_lines(table, dataset, files, targets)
    has_subjects = columns.get("groups") and any(map(names_subjects, table.titles))
    default = "y" if has_subjects and table.width > 1 and dataset.y is None else default
    repetition = repetition_among(table.header)
    if default in roles:
        taken = {key, repetition, *targets, *columns.get("groups", ())}
        columns[default] = _by_values(table, default, columns[default], taken, options)
    # Files that share a row are one subject's.
    are_shared = files and lines is not None and len(set(lines)) < len(lines)
    if key is not None and are_shared and dataset.groups is None and columns.get("groups") == []:
        columns["groups"] = [key] * options.groups_from_names
    places = [k for own in columns.values() for k in own]
    places += [] if repetition is None else [repetition]
    lines, cells = cells_by_sample(table, places, lines, len(dataset))
    found, by_place = {}, dict(zip(places, cells.T, strict=True))
    for role in filter(columns.get, columns):
        parts = [_values(table, lines, by_place[k], role, options) for k in columns[role]]
        found[role] = np.column_stack(parts) if len(parts) > 1 else parts[0]
    if repetition is not None and repetition not in targets and dataset._repetitions is None:
        dataset._repetitions = codes_of(as_labels(by_place[repetition], table.path))
    if chosen := [table.titles[k] for k in columns.get("y", ())]:
        dataset.target_names = chosen if len(chosen) > 1 else None
        if options.numeric_y and options.y is None and table.width > 1:
            dataset.notes.append(f"the target is the column {chosen[0]} of {table.path}")
    return found
