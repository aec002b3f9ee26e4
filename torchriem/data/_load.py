"""From a path to a checked data set."""

import errno
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchriem.data._arrays._variable_sets import ROLES
from torchriem.data._dataset import Dataset
from torchriem.data._earth._dynamic_earth_net import DynamicEarthNet, is_dynamic_earth_net
from torchriem.data._folders._subjects import groups_of
from torchriem.data._folders._tree import (
    Listing,
    holds_one_sample,
    list_folder,
    place_in_tree,
    read_folder,
)
from torchriem.data._labels._side_files import (
    OPTIONAL_ROLES,
    add_side_files,
    files_beside,
    shared_out,
)
from torchriem.data._labels._values import as_numbers, from_text, lookalikes
from torchriem.data._limits import DataError
from torchriem.data._options import EarthOptions, LoadOptions
from torchriem.data._readers._table import kind_of
from torchriem.data._recordings._cutting import EventsNeededError, NoTrialsError
from torchriem.data._samples._joining import joined
from torchriem.data._single_file import read_file
from torchriem.data._summary import counted


def _read_subjects(
    root: Path, listing: Listing, options: LoadOptions, roles: Sequence[str]
) -> Dataset:
    """Of files that each hold many samples, or a recording."""
    tables = [root / file for file in listing.label_files]
    own, for_tables = shared_out(options, tables)
    roles_in_files = [r for r in roles if r in ROLES or getattr(own, r)]
    parts, empty = dict[str, Dataset](), list[NoTrialsError]()
    for file in listing.samples:
        path = root / file
        try:
            part = read_file(path, own, roles_in_files, is_whole=for_tables.y is not None)
        except NoTrialsError as error:
            empty.append(error)
            continue
        except EventsNeededError as error:
            raise EventsNeededError(
                f"{root} holds {len(listing.samples)} recording(s). {error}"
            ) from None
        if part._spans is None:
            add_side_files(
                part, [f for f in files_beside(path) if f not in tables], own, roles_in_files
            )
        parts[file.as_posix()] = part
    if not parts:
        raise empty[0]
    dataset, sizes = joined(parts, options, root), [len(part) for part in parts.values()]
    dataset.notes += [
        f"skipped {len(empty)} file(s) with no trials: {error}" for error in empty[:1]
    ]
    files = [Path(name) for name, size in zip(parts, sizes, strict=True) for _ in range(size)]
    if dataset._spans is None:
        places = np.concatenate([np.arange(size) for size in sizes])
        dataset._spans = np.column_stack(
            [np.repeat(np.arange(len(sizes)), sizes), places, places + 1]
        )
    # A variable that repeats from file to file counts sessions or runs, not subjects.
    if dataset.groups is not None and own.groups is None:
        count = sum(
            len(np.unique(part.groups)) for part in parts.values() if part.groups is not None
        )
        dataset.groups = dataset.groups if len(np.unique(dataset.groups)) == count else None
    has_groups, has_labels = dataset.groups is not None, dataset.y is not None
    place_in_tree(dataset, root, files, options)
    if not has_groups and len(parts) > 1:
        dataset.groups = from_text(
            groups_of(files, has_labels and dataset.split is None, dataset.notes)
        )
    dataset.names = [file.as_posix() for file in files]
    keeps_labels = has_labels and for_tables.y is None and options.labels is None
    wanted = [r for r in roles if getattr(for_tables, r) or (r == "y" and not keeps_labels)]
    add_side_files(
        dataset,
        tables,
        for_tables,
        wanted + ["groups"] * (wanted == ["y"] and dataset.groups is None),
    )
    within = (part.names or range(len(part)) for part in parts.values())
    dataset.names = [
        f"{file} {name}" for file, names in zip(parts, within, strict=True) for name in names
    ]
    return dataset


def _read_folder(root: Path, options: LoadOptions, roles: Sequence[str]) -> Dataset:
    listing = list_folder(root, options)
    if not listing.samples:
        raise DataError(f"{root} holds no .npy, .npz, .mat or .csv files, and no .h5 or EEG files")
    first, *more = listing.samples
    if not more and len(first.parts) == 1 and kind_of(first) == "arrays":
        return read(root / first, options, roles)
    if holds_one_sample(root / first, options):
        dataset = read_folder(root, listing, options, "y" not in roles)
        add_side_files(dataset, [root / file for file in listing.label_files], options, roles)
    else:
        dataset = _read_subjects(root, listing, options, roles)
    if others := listing.others:
        dataset.notes.append(
            f"skipped {len(others)} file(s) unlike the samples, such as {others[0]}"
        )
    dataset._source = f"{root}: {len(listing.samples)} file(s), such as {first.as_posix()}"
    return dataset


def _read_file(path: Path, options: LoadOptions, roles: Sequence[str]) -> Dataset:
    beside = files_beside(path)
    own, for_tables = (
        shared_out(options, beside)
        if options.cuts or kind_of(path) == "recording"
        else (options, options)
    )
    dataset = read_file(path, own, roles, is_whole=for_tables.y is not None)
    names, dataset.names = dataset.names, None
    add_side_files(dataset, beside, for_tables, roles)
    dataset.names = names
    return dataset


def _require_each_event(dataset: Dataset, events: list[str], path: Path) -> None:
    assert dataset.y is not None
    found = set(dataset.y.astype(str).tolist())
    for name in events:
        if not {name, str(from_text([name])[0])} & found:
            raise DataError(
                f"{path} has no trial at the event {name}, only at {counted(dataset.y)}; "
                "`torchriem inspect` lists its events"
            )


def read(path: Path, options: LoadOptions, roles: Sequence[str] = ROLES) -> Dataset:
    """`load`, looking only for these `roles`. With no "y" among them it is for a trained model,
    whose options to cut and to pick channels apply only as far as the file needs them.
    """
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    asked = [role for role in OPTIONAL_ROLES if "y" in roles and getattr(options, role)]
    roles = list(dict.fromkeys([*roles, *asked]))
    if path.is_dir() and (options.dynamic_earth_net is not None or is_dynamic_earth_net(path)):
        settings = (options.dynamic_earth_net or EarthOptions()).model_dump()
        return DynamicEarthNet(path, **settings).load(labelled="y" in roles)
    dataset = (_read_folder if path.is_dir() else _read_file)(path, options, roles)
    if options.events and "y" in roles and options.y is None and options.labels is None:
        _require_each_event(dataset, options.events, path)
    if dataset.y is not None and options.numeric_y and dataset.y.dtype != np.float64:
        dataset.y = as_numbers(dataset.y, f"{path}: the targets", options.decimal)
    if dataset.y is not None and (alike := lookalikes(dataset.y)):
        dataset.notes.append(f"the labels {alike[0]!r} and {alike[1]!r} count as different classes")
    return dataset


def load(path: str | os.PathLike[str], **options: Any) -> Dataset:
    """Read covariances, signals or recordings, with labels and groups, from a file or a folder.

    Signals become covariances. Anything unusable raises a ValueError that names the file,
    and anything ambiguous names the option that settles it.

    Options:
        x, y, groups: the variables, or the columns of the label table, to use.
        split, sample_weight: those that mark the test samples, and that weigh the samples.
        numeric_y: y holds quantities, in one or several columns, or `y` names several.
        labels: a CSV or .xlsx of labels or groups; by default one beside the data is looked for.
        events, tmin, tmax: the annotations or marker values at which to cut a recording; a trial
            is the samples from tmin up to, not including, tmax seconds.
        segment: cut runs of one label into windows of this many samples.
        channels: the names, or the numbers from 1, of those to keep.
        kind: "covariances", "signals", or "vectors" that hold a `triangle`, "lower" or "upper".
        sample_axis: "first" or "last".
        groups_from_names: whether folders and BIDS names give the groups.
        channels_last: signals are (time, channels).
        estimator, df, shrinkage_target: as in `stats.covariance`.
        bands, bandwidth, sfreq: a filter bank of centre frequencies or (low, high) pairs, in Hz.
        window, hop: the lags that make channels of a single-channel signal.
        encoding, decimal: for text files that do not show their own.
        dynamic_earth_net: a dict of `DynamicEarthNet`'s options.

    Example:
        >>> import pathlib, tempfile, numpy as np
        >>> from torchriem.data import load
        >>> path = pathlib.Path(tempfile.mkdtemp(), "recording.npz")
        >>> signals, markers = np.random.default_rng(0).normal(size=(1000, 4)), np.zeros(1000)
        >>> markers[[100, 400, 700]] = 1, 2, 1
        >>> np.savez(path, eeg=signals, trigger=markers, sfreq=100)
        >>> data = load(path, events=[1, 2], tmin=0, tmax=1.5)
        >>> data.signals.shape, data.y.tolist()
        ((3, 4, 150), [1, 2, 1])
    """
    if options.get("labels") is not None:
        options["labels"] = os.fspath(options["labels"])
    return read(Path(path).expanduser(), LoadOptions.parse(options, "load"))
