"""Folders with one sample a file: flat or by class, with or without train, val and test."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchriem.data._arrays._columns import Columns, is_label_name
from torchriem.data._arrays._roles import Annotations, data_variable
from torchriem.data._arrays._two_axes import text_sample
from torchriem.data._arrays._vectorised import matrices_of
from torchriem.data._dataset import Dataset
from torchriem.data._folders._recordings import recordings_among
from torchriem.data._folders._subjects import names_no_class, subjects_of
from torchriem.data._labels._values import SPLITS, from_text, role_of
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions
from torchriem.data._readers._table import kind_of, variables_of
from torchriem.data._samples._channels import dataset_with_channels
from torchriem.data._samples._joining import joined
from torchriem.data._single_file import has_parts

_MOST_SIGNAL_BYTES = 2 << 30
_MOST_LABEL_FILES = 3
_STRAY = re.compile(r"\.|~\$|__MACOSX$|\$RECYCLE|@eaDir$|(readme|licen[cs]e|notes?|index)\.", re.I)
_SIDECAR = re.compile(r"sub-.*_(events|channels|electrodes|scans|sessions)\.tsv")
_BIDS_EXTRAS = ("derivatives", "sourcedata", "code", "stimuli")


def is_label_file(path: Path) -> bool:
    return (
        role_of(path.stem.rpartition("_")[2]) in ("y", "groups") or path.stem.lower() == "metadata"
    )


def _natural_order(path: Path) -> list[tuple[int, str]]:
    """2 before 10, as a file manager lists them."""
    parts = re.split(r"(\d+)", path.as_posix().lower())
    return [(int(part) if part.isdecimal() else -1, part) for part in (*parts, path.as_posix())]


def _sort_of(file: Path) -> tuple[int, bool, str]:
    return len(file.parts), kind_of(file) == "arrays", file.suffix.lower()


class Listing(NamedTuple):
    """A folder's readable files, as relative paths."""

    samples: list[Path]  # those of the commonest depth and suffix
    label_files: list[Path]
    others: list[Path]


def list_folder(root: Path, options: LoadOptions) -> Listing:
    files, is_bids = [], any(root.glob("sub-*"))
    for folder, subfolders, names in os.walk(root, followlinks=True):
        place = Path(folder).relative_to(root)
        subfolders[:] = [s for s in subfolders if not _STRAY.match(s) and len(place.parts) < 3]
        subfolders[:] = [s for s in subfolders if not (is_bids and s in _BIDS_EXTRAS)]
        files += [place / n for n in names if not (_STRAY.match(n) or _SIDECAR.fullmatch(n))]
    sheets = [file for file in files if file.suffix.lower() == ".xlsx" and is_label_file(file)]
    recordings = recordings_among(root, files)
    files = [file for file in files if kind_of(file) in ("arrays", "table")]
    label_files = sorted(file for file in files if len(file.parts) == 1 and is_label_file(file))
    if len(label_files) > _MOST_LABEL_FILES:  # they are samples, of a class such as "target"
        label_files = [file for file in label_files if "_" not in file.stem]
    inner = [f for f in files if len(f.parts) > 1 and role_of(f.stem) in ("y", "groups")]
    files = sorted(set(files) - {*label_files, *inner}, key=_natural_order)
    label_files = label_files or sorted(file for file in sheets if len(file.parts) == 1)
    if recordings and (options.cuts or not any(kind_of(f) == "arrays" for f in files)):
        return Listing(sorted(recordings, key=_natural_order), label_files, [])
    kinds = Counter(_sort_of(file) for file in files)
    usual = max(kinds, key=lambda kind: (kinds[kind], kind[1], kind), default=None)
    samples = [file for file in files if _sort_of(file) == usual]
    return Listing(samples, label_files, sorted(set(files) - set(samples)))


def holds_one_sample(path: Path, options: LoadOptions) -> bool:
    """Or else a subject's many. A stack of matrices with no labels is one sample's filter bank."""
    if kind_of(path) == "recording":
        return False
    variables = variables_of(path, options)
    if has_parts(variables):
        return False
    data = data_variable(path, variables, options)
    axes, others = data.long_axes, [v for v in variables if v is not data]
    if len(axes) == 2 and axes[0] == axes[1]:
        return True
    is_labelled = any(
        is_label_name(v.key) and v.long_axes[:1] in [(n,) for n in axes] for v in others
    )
    is_labelled |= any(
        role_of(file.stem) == "y" for file in path.parent.iterdir() if file.suffix == ".npy"
    )
    if len(axes) < 2 or (len(axes) == 2 and options.kind == "signals" and not options.cuts):
        return True
    is_bank = len(axes) == 3 and axes[1] == axes[2] and options.kind != "signals"
    return not is_labelled and (is_bank or (len(axes) == 2 and not options.cuts))


def _read_sample(path: Path, options: LoadOptions) -> tuple[np.ndarray, list[str] | None, Columns]:
    variables = variables_of(path, options)
    variable = data_variable(path, variables, options)
    axes = variable.long_axes
    is_bank = len(axes) == 3 and axes[1] == axes[2] and options.kind != "signals"
    if (len(axes) > 2 and not is_bank) or 0 in variable.shape:
        raise DataError(f"{path} holds {variable}, but each file of a folder must hold one sample")
    if len(axes) > 1:
        check_matrix_size(path, min(axes[-2:]))
    if len(axes) == 2 and kind_of(path) == "table":
        return text_sample(variable, options)
    beside = Annotations(path, variables, variable, options)
    return (
        variable.read().reshape(axes or (1, 1)),
        beside.channels(),
        Columns(sfreq=beside.sampling_rate()),
    )


def _vectorised(root: Path, files: list[Path], options: LoadOptions) -> Dataset | None:
    first = _read_sample(root / files[0], options)[0]
    if first.ndim > 1 or first.dtype.kind == "c" or options.kind == "signals":
        return None
    vectors = [_read_sample(root / file, options)[0] for file in files]
    found = len({v.shape for v in vectors}) == 1 and matrices_of(np.stack(vectors), options, root)
    if not found:
        return None
    dataset = dataset_with_channels(found[0], None, options, root)
    dataset.notes.append(found[1].replace("row", "file", 1))
    return dataset


def _samples(root: Path, files: list[Path], options: LoadOptions, is_for_a_model: bool) -> Dataset:
    """Signals may differ in length, so each file is converted as it is read."""
    parts, size = dict[str, Dataset](), 0
    for index, file in enumerate(files):
        sample, names, columns = _read_sample(root / file, options)
        if index == 0:
            is_square = sample.ndim > 1 and sample.shape[-1] == sample.shape[-2]
            kind = {"kind": "covariances" if is_square else "signals"}
        own = options.with_values(
            (kind if options.kind is None else {}) | {"sfreq": options.sfreq or columns.sfreq}
        )
        if index:  # the first file has settled which axis holds the channels
            own = own.with_values({"channels_last": options.channels_last})
        try:
            one = dataset_with_channels(sample[None], names, own, root / file, is_for_a_model)
        except DataError as error:
            raise DataError(str(error).replace(": sample 0 ", f" (sample {index}) ")) from None
        if index == 0:
            check_bytes(root, len(files) * one.X.nbytes)
        one.sfreq, one.notes, size = own.sfreq, one.notes + columns.notes(), size + sample.nbytes
        one.signals = one.signals if size < _MOST_SIGNAL_BYTES else None
        parts[file.as_posix()] = one
    return joined(parts, options, root)


def place_in_tree(dataset: Dataset, root: Path, files: list[Path], options: LoadOptions) -> None:
    """What the path of each sample's file says: its split, its group and its class.

    The class is the folder, or what follows the last underscore, unless the files had labels.
    """
    folders = [file.parts[:-1] for file in files]
    tops = {parts[0]: SPLITS.get(parts[0].lower()) for parts in folders if parts}
    if None in tops.values() and len(set(tops.values())) > 2:
        stray = next(name for name, split in tops.items() if split is None)
        raise DataError(f"{root / stray} lies beside train, val or test, but is none of them")
    if tops and None not in tops.values():
        dataset.split = np.array([SPLITS[parts[0].lower()] for parts in folders])
        folders = [parts[1:] for parts in folders]
    subjects = subjects_of(files) if options.groups_from_names else None
    if subjects is None and options.groups_from_names and min(map(len, folders)) > 1:
        subjects = [parts[0] for parts in folders]
    if subjects and dataset.groups is None:
        dataset.groups = from_text(subjects)
    if dataset.y is not None:
        return
    is_bids = any(file.name.startswith("sub-") for file in files)
    own = [[name for name in parts if not (subjects and names_no_class(name))] for parts in folders]
    endings = [file.stem.rpartition("_")[2] for file in files if "_" in file.stem and not is_bids]
    # Endings that never repeat are serial numbers, unless they follow the releases' pattern.
    is_released = all(re.fullmatch(r".+_\d+_\d+\.npy", file.name) for file in files)
    if all(own):
        dataset.y = from_text([parts[-1] for parts in own])
    elif len(endings) == len(files) and (is_released or len(set(endings)) < len(set(files))):
        dataset.y = from_text(endings)
        dataset.notes += ["the labels are what follows the last underscore of each file's name"] * (
            not is_released
        )
    elif all(folders) and not is_bids:
        dataset.y, dataset.groups = from_text([parts[-1] for parts in folders]), None
        dataset.notes.append("nothing else gives labels, so each subject's folder is a class")


def read_folder(
    root: Path, listing: Listing, options: LoadOptions, is_for_a_model: bool
) -> Dataset:
    """Of one sample a file."""
    files = listing.samples
    dataset = _vectorised(root, files, options) or _samples(root, files, options, is_for_a_model)
    dataset.names = [file.as_posix() for file in files]
    place_in_tree(dataset, root, files, options)
    return dataset
