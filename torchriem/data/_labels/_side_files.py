"""Labels and groups from the files that lie beside the data."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._labels._names import (
    BY_PATH,
    DATA_NAMES,
    OPTIONAL_ROLES,
    ROLES,
    names_in,
    part_in,
    role_of,
)
from torchriem.data._labels._tables import read_label_table
from torchriem.data._labels._values import in_role
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._label_table import LabelTable, is_workbook
from torchriem.data._readers._table import kind_of, variables_of
from torchriem.data._readers._text import text_blocks

Owner = tuple[Path, str | None, str]  # a folder, a part of the split, and the rest of a name


def role_of_file(file: Path) -> str | None:
    role = role_of(part_in(file.stem)[1].rpartition("_")[2])
    return role if role in ROLES else "y" if file.stem.lower() == "metadata" else None


def owner_of(file: Path) -> Owner | None:
    """For which data a file holds labels or groups, by its name: y_train is for X_train."""
    part, rest = part_in(file.stem)
    if not role_of_file(file) or file.name[0] in ".~":
        return None
    is_array = file.suffix.lower() == ".npy" or (part and kind_of(file) == "arrays")
    is_readable = is_array or kind_of(file) == "table" or is_workbook(file)
    return (file.parent, part, rest.lower().rpartition("_")[0]) if is_readable else None


def as_owner(file: Path) -> set[Owner]:
    part, rest = part_in(file.stem)
    start, _, last = rest.lower().rpartition("_")
    names = [rest.lower()] + [start] * (last in DATA_NAMES and bool(part or start))
    return {(file.parent, part, name) for name in names}


def files_beside(path: Path) -> list[Path]:
    """Files of labels or groups that are named after the data file or, failing that, after none."""
    owners = {file: owner_of(file) for file in sorted(path.parent.iterdir()) if file != path}
    names, twins = as_owner(path), [f"{path.stem}.{end}".lower() for end in ("csv", "tsv")]
    found = [file for file, own in owners.items() if own in names or file.name.lower() in twins]
    found = found or [file for file, own in owners.items() if own == (path.parent, None, "")]
    return [file for file in found if not is_workbook(file)] or found


def _read_side_file(
    file: Path, dataset: Dataset, files: list[str] | None, roles: list[str], options: LoadOptions
) -> dict[str, np.ndarray]:
    role = role_of_file(file) or "y"
    if kind_of(file) != "arrays":
        table = LabelTable(file, options, len(dataset))
        return read_label_table(table, dataset, files, roles, role, options)
    if role not in roles:
        return {}
    if len(variables := variables_of(file, options)) != 1:
        raise DataError(f"{file} must hold one variable, not {len(variables)}")
    values = in_role(role, variables[0].read(), file, options)
    if len(values) != len(dataset):
        raise DataError(f"{file} has {len(values)} values for {len(dataset)} samples")
    return {role: values}


def add_side_files(
    dataset: Dataset,
    found: list[Path],
    options: LoadOptions,
    roles: Sequence[str],
    source: Path,
    files: list[str] | None = None,
) -> None:
    """A named table overrides the data's own labels, and a folder's table its `files`' names."""
    wanted = [r for r in roles if getattr(dataset, r) is None or (options.labels and r in ROLES)]
    wanted = [r for r in roles if getattr(options, r) not in BY_PATH] if files else wanted
    # A recording's events are its labels, unless the option y names others.
    if dataset._spans is not None and dataset.y is not None and not (options.y or options.labels):
        wanted = [role for role in wanted if getattr(options, role)]
    if "y" in roles and "y" not in wanted and set(wanted) <= set(ROLES):
        found = [file for file in found if role_of(file.stem) != "y"]  # it is for some other data
    sources: dict[str, Path] = {}
    for file in ([Path(options.labels)] if options.labels else found) if wanted else []:
        for role, values in _read_side_file(file, dataset, files, wanted, options).items():
            earlier = getattr(dataset, role) if role in sources else values
            if not np.array_equal(values, earlier, values.dtype.kind == earlier.dtype.kind == "f"):
                raise DataError(
                    f"{sources[role]} and {file} disagree; name one with the option labels"
                )
            sources[role] = file
            setattr(dataset, role, values)
            dataset.classes = None if role == "y" else dataset.classes
            dataset.notes.append(f"read {'labels' if role == 'y' else role} from {file}")
    for role in (role for role in wanted if role not in sources):
        was_searched = role in ROLES and not files and dataset._spans is None  # among its variables
        if (name := getattr(options, role)) and not was_searched:
            raise DataError(f"{source}: no variable or column is named {name!r}, as {role} asks")
    if options.labels and wanted and not sources:
        raise DataError(f"{options.labels} has no column of {' or '.join(wanted)}")


def shared_out(
    options: LoadOptions, tables: list[Path], events: Iterable[Path] = ()
) -> tuple[LoadOptions, LoadOptions]:
    """The options for the data's own files and for the tables: a name goes to whichever has it."""
    roles = [role for role in ROLES + OPTIONAL_ROLES if getattr(options, role)]
    tables = ([Path(options.labels)] if options.labels else tables) if roles else []
    headers = [LabelTable(file, options).header for file in tables if kind_of(file) != "arrays"]
    titles = {title.lower() for header in headers for title in header} | {*BY_PATH}
    theirs = [role for role in roles if names_in(role, options)[0].lower() in titles]
    if "y" in theirs and not options.labels:  # BIDS `events` come first, as for a single file
        starts = (next(text_blocks(file, guess=True), "") for file in events)
        if any(options.y in text.partition("\n")[0].split("\t") for text in starts):
            theirs.remove("y")
    own = options.with_values(dict.fromkeys([*theirs, "labels"]))
    return own, options.with_values({role: None for role in roles if role not in theirs})
