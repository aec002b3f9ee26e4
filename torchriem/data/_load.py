"""From a path to a checked data set."""

import errno
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._earth._dynamic_earth_net import DynamicEarthNet, is_dynamic_earth_net
from torchriem.data._folders._listing import list_folder
from torchriem.data._folders._sample_files import holds_one_sample, read_samples
from torchriem.data._folders._subjects import group_by_names
from torchriem.data._folders._tree import place_in_tree
from torchriem.data._labels._names import BY_PATH, OPTIONAL_ROLES, ROLES
from torchriem.data._labels._side_files import add_side_files, files_beside, shared_out
from torchriem.data._labels._values import labelled, require_each_event, settle_labels
from torchriem.data._limits import DataError
from torchriem.data._options import EarthOptions, LoadOptions
from torchriem.data._readers._table import kind_of
from torchriem.data._recordings._cutting import EventsNeededError
from torchriem.data._single_file import gathered, read_file
from torchriem.data._summary import Guess


def _read_sets(
    root: Path, samples: list[Path], tables: list[Path], options: LoadOptions, roles: Sequence[str]
) -> tuple[Dataset, list[Path]]:
    """Of files that each hold many samples, or a recording; and each sample's file."""
    own, for_tables = shared_out(options, tables, root.rglob("*_events.tsv"))
    roles_in_files = [r for r in roles if r in ROLES or getattr(own, r)]

    def read_part(name: str) -> Dataset:
        part = read_file(root / name, own, roles_in_files, is_whole=for_tables.y is not None)
        if part._spans is None:
            beside = [file for file in files_beside(root / name) if file not in tables]
            add_side_files(part, beside, own, roles_in_files, root / name)
        return part

    try:
        dataset, parts = gathered(map(Path.as_posix, samples), read_part, options, root)
    except EventsNeededError as error:
        raise EventsNeededError(f"{root} holds {len(samples)} recording(s). {error}") from None
    files = [path for name, part in parts.items() for path in [Path(name)] * len(part)]
    if dataset._spans is None:
        spans = [(k, n, n + 1) for k, part in enumerate(parts.values()) for n in range(len(part))]
        dataset._spans = np.array(spans)
    # A variable that repeats from file to file counts sessions or runs, unless it says otherwise.
    if dataset.groups is not None and own.groups is None:
        count = len(np.unique(dataset.groups))
        repeats = count < len(set(zip(files, dataset.groups.tolist(), strict=True)))
        if repeats and not (dataset._has_subjects and count > 1):
            dataset.groups = None
    keeps_labels = dataset.y is not None and for_tables.y is None and options.labels is None
    place_in_tree(dataset, root, files, options, True, bool(tables or options.labels))
    wanted = [r for r in roles if getattr(for_tables, r) or (r == "y" and not keeps_labels)]
    wanted += ["groups"] * (wanted == ["y"] and dataset.groups is None)
    add_side_files(dataset, tables, for_tables, wanted, root, [file.as_posix() for file in files])
    dataset.names = [f"{f} {n}" for f, own in parts.items() for n in own.names or range(len(own))]
    return dataset, files


def _read_folder(root: Path, options: LoadOptions, roles: Sequence[str]) -> Dataset:
    samples, label_files, others = list_folder(root, options)
    if not samples:
        raise DataError(f"{root} holds no .npy, .npz, .mat or .csv files, and no .h5 or EEG files")
    first, tables = samples[0], [root / file for file in label_files]
    if samples == [Path(first.name)] and kind_of(first) == "arrays":
        return _read_file(root / first, options, roles)
    if are_sets := not holds_one_sample(root / first, options):
        dataset, files = _read_sets(root, samples, tables, options, roles)
    else:
        dataset, files = read_samples(root, samples, options, "y" not in roles), samples
        dataset.names = [file.as_posix() for file in files]
        place_in_tree(dataset, root, files, options, False, bool(tables or options.labels))
        add_side_files(dataset, tables, options, roles, root, dataset.names)
    if options.groups_from_names and options.groups not in BY_PATH:
        group_by_names(dataset, files, are_sets)
    if others:
        note = f"skipped {len(others)} file(s) unlike the samples, such as {others[0]}"
        dataset.notes.append(Guess(note) if len(others) + 2 >= len(samples) else note)
    dataset._source = f"{root}: {len(samples)} file(s), such as {first.as_posix()}"
    return dataset


def _read_file(path: Path, options: LoadOptions, roles: Sequence[str]) -> Dataset:
    beside, is_recording = files_beside(path), options.cuts or kind_of(path) == "recording"
    own, for_tables = shared_out(options, beside) if is_recording else (options, options)
    dataset = read_file(path, own, roles, is_whole=for_tables.y is not None)
    add_side_files(dataset, beside, for_tables, roles, path)
    dataset.names = dataset.names or dataset._ids
    return dataset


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
    try:
        is_folder = path.is_dir() and not kind_of(path)  # some recordings are folders
        dataset = (_read_folder if is_folder else _read_file)(path, options, roles)
        dataset = labelled(dataset, options, path)
    except MemoryError as error:
        raise DataError(f"{path} does not fit in the memory that is free. {error}") from error
    # Of a single event there are trials by now, though the folders may be their labels.
    if len(options.events or ()) > 1 and "y" in roles and not (options.y or options.labels):
        require_each_event(dataset, options, path)
    settle_labels(dataset, options, path)
    return dataset


def load(path: str | os.PathLike[str], **options: Any) -> Dataset:
    """Read covariances, signals or recordings, with labels and groups, from a file or a folder.

    Signals become covariances. Anything unusable raises a ValueError that names the file,
    and anything ambiguous names the option that settles it.

    Options:
        x, y, groups: the variables, or the columns of the label table, to use. In a folder, y
            may be "folders", and groups "folders" or "files".
        split, sample_weight: those that mark the test samples, and that weigh the samples.
        numeric_y: y holds quantities, in one or several columns, or `y` names several.
        labels: a CSV or .xlsx of labels or groups; by default one beside the data is looked for.
        events, tmin, tmax: the annotations or marker values at which to cut a recording; a trial
            is the samples from tmin up to, not including, tmax seconds.
        segment: cut runs of one label into windows of this many samples.
        channels: the names, or the numbers from 1, of those to keep.
        kind: "covariances", "signals", or "vectors" that hold a `triangle`: "lower", "upper" or
            "both". Their `diagonal` is "stored", "scaled" by the root of 1/2, or "omitted".
        onset_unit: whether a file's list of events is in "samples" or in "seconds".
        sample_axis: "first" or "last".
        groups_from_names: whether folders and BIDS names give the groups.
        channels_last: signals are (time, channels).
        estimator, df, shrinkage_target, fixed_trace: as in `stats.covariance`.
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
