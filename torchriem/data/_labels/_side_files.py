"""Labels and groups from the files that lie beside the data."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchriem.data._arrays._variable_sets import ROLES
from torchriem.data._dataset import Dataset
from torchriem.data._folders._tree import (
    is_label_file,
)
from torchriem.data._labels._tables import has_column, read_label_table
from torchriem.data._labels._values import in_role, role_of
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._table import kind_of, variables_of

OPTIONAL_ROLES = ("split", "sample_weight")  # read only where an option names them


def files_beside(path: Path) -> list[Path]:
    """Files of labels or groups that are named after the data file or, failing that, after none."""
    stem, own, general = path.stem.lower(), [], []
    for file in sorted(path.parent.iterdir()):
        if (
            file != path
            and (kind_of(file) == "table" or file.suffix.lower() in (".npy", ".xlsx"))
            and file.name[0] not in ".~"
        ):
            prefix = file.stem.lower().rpartition("_")[0]
            is_twin = file.stem.lower() == stem and file.suffix.lower() in (".csv", ".tsv")
            if is_twin or (is_label_file(file) and prefix == stem):
                own.append(file)
            elif is_label_file(file) and not prefix:
                general.append(file)
    found = own or general
    return [file for file in found if file.suffix.lower() != ".xlsx"] or found


def _read_side_file(
    file: Path, dataset: Dataset, roles: list[str], options: LoadOptions
) -> dict[str, np.ndarray]:
    if file.suffix.lower() != ".npy":
        columns, targets = read_label_table(file, dataset, roles, options)
        if "y" in columns:
            dataset.target_names = targets if len(targets) > 1 else None
        if len(targets) == 1 and options.numeric_y and options.y is None:
            dataset.notes.append(f"the target is the column {targets[0]} of {file}")
        return columns
    role = role_of(file.stem.rpartition("_")[2]) or "y"
    if role not in roles:
        return {}
    values = in_role(role, variables_of(file, options)[0].read(), file, options)
    if len(values) != len(dataset):
        raise DataError(f"{file} has {len(values)} values for {len(dataset)} samples")
    return {role: values}


def add_side_files(
    dataset: Dataset, found: list[Path], options: LoadOptions, roles: Sequence[str]
) -> None:
    """A named table overrides the data's own labels, and a folder's table its file names."""
    # A recording's events are its labels, unless the option y names others.
    has_events = dataset._spans is not None and dataset.y is not None and options.y is None
    overrides = options.labels is not None or dataset.names is not None
    wanted = [
        role
        for role in roles
        if getattr(dataset, role) is None or (overrides and (role in ROLES or dataset.names))
    ]
    if has_events and not options.labels:
        wanted = [role for role in wanted if getattr(options, role)]
    files = [Path(options.labels)] if options.labels else found
    sources: dict[str, Path] = {}
    for file in files if wanted else []:
        if (
            "y" not in wanted
            and not options.labels
            and role_of(file.stem) == "y"
            and len(roles) > 1
            and set(wanted) <= set(ROLES)
        ):
            continue  # the data has its own labels, so these belong to some other file
        for role, values in _read_side_file(file, dataset, wanted, options).items():
            if role in sources and not np.array_equal(values, getattr(dataset, role)):
                raise DataError(
                    f"{sources[role]} and {file} disagree; name one with the option labels"
                )
            sources[role] = file
            setattr(dataset, role, values)
            dataset.classes = None if role == "y" else dataset.classes
            dataset.notes.append(f"read {'labels' if role == 'y' else role} from {file}")
    # A file's own variables were searched when it was read; a folder's names are only in tables.
    asked = [
        role
        for role in wanted
        if getattr(options, role)
        and (role not in ROLES or dataset.names or dataset._spans is not None)
    ]
    for role in (role for role in asked if role not in sources):
        raise DataError(
            f"no variable or column is named {getattr(options, role)!r}, as {role} asks"
        )
    if options.labels and wanted and not sources:
        raise DataError(f"{options.labels} has no column of {' or '.join(wanted)}")


def shared_out(options: LoadOptions, tables: list[Path]) -> tuple[LoadOptions, LoadOptions]:
    """The options for the data's own files and for the tables: a name goes to whichever has it."""
    tables = [Path(options.labels)] if options.labels else tables
    tables = [table for table in tables if table.suffix.lower() != ".npy"]
    roles = [role for role in (*ROLES, *OPTIONAL_ROLES) if getattr(options, role)]
    theirs = [
        r
        for r in roles
        if any(has_column(t, getattr(options, r).split(",")[0], options) for t in tables)
    ]
    return (
        options.with_values(dict.fromkeys([*theirs, "labels"])),
        options.with_values(dict.fromkeys(role for role in roles if role not in theirs)),
    )
