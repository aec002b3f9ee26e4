"""From a path to a checked data set."""

import errno
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchriem.data._array_files import ARRAY_READERS, Annotations, data_variable, variables_of
from torchriem.data._dataset import Dataset
from torchriem.data._dynamic_earth_net import DynamicEarthNet, is_dynamic_earth_net
from torchriem.data._folders import is_label_file, list_folder, read_folder
from torchriem.data._label_tables import read_label_table
from torchriem.data._labels import as_numbers, in_role, lookalikes, names_in, role_of
from torchriem.data._layout import check_header, dataset_of, samples_first
from torchriem.data._limits import DataError
from torchriem.data._options import EarthOptions, LoadOptions
from torchriem.data._text import TEXT_SUFFIXES
from torchriem.data._variables import Variable

ROLES = ("y", "groups")
_OPTIONAL_ROLES = ("split", "sample_weight")  # read only where an option names them


def _in_file(
    beside: Annotations, role: str, options: LoadOptions, notes: list[str]
) -> list[Variable]:
    wanted = getattr(options, role)
    # With a table of labels, the options y and groups name its columns.
    if (options.labels and wanted) if role in ROLES else not beside.holds(wanted):
        return []
    names = names_in(wanted, options) if role == "y" else [wanted]
    return [variable for name in names if (variable := beside.find(role, name, notes))]


def _read_file(path: Path, options: LoadOptions, roles: Sequence[str]) -> Dataset:
    variables = variables_of(path, options)
    data = data_variable(path, variables, options)
    source = path if len(variables) == 1 else f"{path}: {data.name}"
    shape = data.long_axes if len(data.shape) > 3 else data.shape
    check_header(shape, source)
    beside, notes = Annotations(path, variables, data, options), list[str]()
    chosen = {role: _in_file(beside, role, options, notes) for role in roles if len(variables) > 1}
    found = {
        (role, v.name): in_role(role, v.read(), f"{path}: {v.name}", options)
        for role, own in chosen.items()
        for v in own
    }
    counts, array = next(iter(found.values())).shape if found else (), data.read().reshape(shape)
    if path.suffix.lower() in TEXT_SUFFIXES:
        samples = array[None]
    else:
        samples = samples_first(array, counts, path.suffix.lower() == ".mat", options, source)
    for (role, name), values in found.items():
        if len(samples) not in values.shape:
            raise DataError(f"{path}: {name} has {len(values)} values for {len(samples)} samples")
        found[role, name] = values if len(values) == len(samples) else values.T
    sfreq = beside.sampling_rate() or options.sfreq
    if options.sfreq not in (None, sfreq):
        notes.append(f"{path} states a sampling rate of {sfreq:g} Hz, which is used")
    dataset = dataset_of(samples, options.model_copy(update={"sfreq": sfreq}), source)
    dataset.sfreq, dataset.notes = sfreq, notes
    for role, own in chosen.items():
        parts = [found[role, variable.name] for variable in own]
        setattr(dataset, role, np.column_stack(parts) if len(own) > 1 else next(iter(parts), None))
        if len(own) > 1 and all(part.ndim == 1 for part in parts):
            dataset.target_names = [variable.name for variable in own]
    beside.name_classes(dataset, [name for _, name in found])
    return dataset


def _files_beside(path: Path) -> list[Path]:
    """Files of labels or groups that are named after the data file or, failing that, after none."""
    stem, own, general = path.stem.lower(), [], []
    for file in sorted(path.parent.iterdir()):
        if file != path and file.suffix.lower() in (*TEXT_SUFFIXES, ".npy") and file.name[0] != ".":
            prefix = file.stem.lower().rpartition("_")[0]
            is_twin = file.stem.lower() == stem and file.suffix.lower() in (".csv", ".tsv")
            if is_twin or (is_label_file(file) and prefix == stem):
                own.append(file)
            elif is_label_file(file) and not prefix:
                general.append(file)
    return own or general


def _read_side_file(
    file: Path, dataset: Dataset, roles: list[str], options: LoadOptions
) -> dict[str, np.ndarray]:
    if file.suffix.lower() != ".npy":
        columns, targets = read_label_table(file, len(dataset), dataset.names, roles, options)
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


def _add_side_files(
    dataset: Dataset, found: list[Path], options: LoadOptions, roles: Sequence[str]
) -> None:
    """A named table overrides the data's own labels, and a folder's table its file names."""
    overrides = options.labels is not None or dataset.names is not None
    wanted = [
        role
        for role in roles
        if getattr(dataset, role) is None or (overrides and (role in ROLES or dataset.names))
    ]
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
        role for role in wanted if getattr(options, role) and (role not in ROLES or dataset.names)
    ]
    for role in (role for role in asked if role not in sources):
        raise DataError(
            f"no variable or column is named {getattr(options, role)!r}, as {role} asks"
        )
    if options.labels and wanted and not sources:
        raise DataError(f"{options.labels} has no column of {' or '.join(wanted)}")


def read(path: Path, options: LoadOptions, roles: Sequence[str] = ROLES) -> Dataset:
    """`load`, looking only for these `roles`: prediction needs no labels."""
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    asked = [role for role in _OPTIONAL_ROLES if "y" in roles and getattr(options, role)]
    roles = list(dict.fromkeys([*roles, *asked]))
    if not path.is_dir():
        dataset, beside = _read_file(path, options, roles), _files_beside(path)
    elif options.dynamic_earth_net is not None or is_dynamic_earth_net(path):
        settings = (options.dynamic_earth_net or EarthOptions()).model_dump()
        return DynamicEarthNet(path, **settings).load(labelled="y" in roles)
    else:
        listing = list_folder(path)
        if not listing.samples:
            raise DataError(f"{path} holds no .npy, .npz, .mat or .csv files")
        first, *more = listing.samples
        if not more and len(first.parts) == 1 and first.suffix.lower() in ARRAY_READERS:
            return read(path / first, options, roles)
        dataset = read_folder(path, listing, options)
        beside = [path / file for file in listing.label_files]
    _add_side_files(dataset, beside, options, roles)
    if dataset.y is not None and options.numeric_y and dataset.y.dtype != np.float64:
        dataset.y = as_numbers(dataset.y, f"{path}: the targets", options.decimal)
    if dataset.y is not None and (alike := lookalikes(dataset.y)):
        dataset.notes.append(f"the labels {alike[0]!r} and {alike[1]!r} count as different classes")
    return dataset


def load(path: str | os.PathLike[str], **options: Any) -> Dataset:
    """Read covariances or signals, with their labels and groups, from a file or a folder.

    Signals become covariances. Anything unusable raises a ValueError that names the file,
    and anything ambiguous names the option that settles it.

    Options:
        x, y, groups: the variables, or the columns of the label table, to use.
        split, sample_weight: those that mark the test samples, and that weigh the samples.
        numeric_y: y holds quantities, in one or several columns, or `y` names several.
        labels: a CSV of labels or groups; by default one beside the data is looked for.
        kind: "covariances" or "signals". sample_axis: "first" or "last".
        channels_last: signals are (time, channels).
        estimator, df, shrinkage_target: as in `stats.covariance`.
        bands, bandwidth, sfreq: a filter bank of centre frequencies or (low, high) pairs, in Hz.
        window, hop: the lags that make channels of a single-channel signal.
        encoding, decimal: for text files that do not show their own.
        dynamic_earth_net: a dict of `DynamicEarthNet`'s options.
    """
    if options.get("labels") is not None:
        options["labels"] = os.fspath(options["labels"])
    return read(Path(path).expanduser(), LoadOptions.parse(options, "load"))
