"""Folders with one sample a file: flat or by class, with or without train, val and test."""

import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torchriem.data._array_files import ARRAY_READERS, data_variable, variables_of
from torchriem.data._dataset import Dataset
from torchriem.data._labels import SPLITS, from_text, role_of
from torchriem.data._layout import dataset_of
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions
from torchriem.data._text import TEXT_SUFFIXES
from torchriem.data._trials import ragged_trials

_MOST_SIGNAL_BYTES = 2 << 30
_MOST_LABEL_FILES = 3
_STRAY = re.compile(r"\.|~\$|__MACOSX$|\$RECYCLE|@eaDir$|(readme|licen[cs]e|notes?|index)\.", re.I)


def is_label_file(path: Path) -> bool:
    return (
        role_of(path.stem.rpartition("_")[2]) in ("y", "groups") or path.stem.lower() == "metadata"
    )


def _natural_order(path: Path) -> list[tuple[int, str]]:
    """2 before 10, as a file manager lists them."""
    parts = re.split(r"(\d+)", path.as_posix().lower())
    return [(int(part) if part.isdecimal() else -1, part) for part in (*parts, path.as_posix())]


class Listing(NamedTuple):
    """A folder's readable files, as relative paths."""

    samples: list[Path]  # those of the commonest depth and suffix
    label_files: list[Path]
    others: list[Path]


def list_folder(root: Path) -> Listing:
    files = []
    for folder, subfolders, names in os.walk(root, followlinks=True):
        place = Path(folder).relative_to(root)
        subfolders[:] = [s for s in subfolders if not _STRAY.match(s) and len(place.parts) < 3]
        files += [place / name for name in names if not _STRAY.match(name)]
    files = [file for file in files if file.suffix.lower() in (*ARRAY_READERS, *TEXT_SUFFIXES)]
    label_files = sorted(file for file in files if len(file.parts) == 1 and is_label_file(file))
    if len(label_files) > _MOST_LABEL_FILES:  # they are samples, of a class such as "target"
        label_files = [file for file in label_files if "_" not in file.stem]
    files = sorted(set(files) - set(label_files), key=_natural_order)
    kinds = Counter((len(file.parts), file.suffix.lower()) for file in files)
    usual = max(kinds, key=lambda kind: (kinds[kind], kind[1] in ARRAY_READERS, kind), default=None)
    samples = [file for file in files if (len(file.parts), file.suffix.lower()) == usual]
    return Listing(samples, label_files, sorted(set(files) - set(samples)))


def _read_sample(path: Path, options: LoadOptions) -> np.ndarray:
    variable = data_variable(path, variables_of(path, options), options)
    axes = variable.long_axes
    is_bank = len(axes) == 3 and axes[1] == axes[2] and options.kind != "signals"
    if (len(axes) > 2 and not is_bank) or 0 in variable.shape:
        raise DataError(f"{path} holds {variable}, but each file of a folder must hold one sample")
    if len(axes) > 1:
        check_matrix_size(path, min(axes[-2:]))
    return variable.read().reshape(variable.long_axes or (1, 1))


def _samples(root: Path, files: list[Path], options: LoadOptions) -> Dataset:
    """Signals may differ in length, so each file is converted as it is read."""
    result = torch.empty(0)
    trials: list[np.ndarray] = []
    for index, file in enumerate(files):
        sample = _read_sample(root / file, options)
        if index == 0 and options.kind is None:
            is_square = sample.ndim > 1 and sample.shape[-1] == sample.shape[-2]
            options = options.model_copy(update={"kind": "covariances" if is_square else "signals"})
        try:
            one = dataset_of(sample[None], options, root / file)
        except DataError as error:
            raise DataError(str(error).replace(": sample 0 ", f" (sample {index}) ")) from None
        matrix = one.X[0]
        if one.signals is not None and len(files) * sample.nbytes < _MOST_SIGNAL_BYTES:
            trials.append(one.signals[0])
        if index == 0:
            check_bytes(root, len(files) * matrix.nbytes)
            result = matrix.new_empty(len(files), *matrix.shape)
        if matrix.shape != result.shape[1:]:
            raise DataError(
                f"{root / file} gives a {' x '.join(map(str, matrix.shape))} matrix, "
                f"but {files[0]} gives {' x '.join(map(str, result.shape[1:]))}"
            )
        result = result.to(torch.promote_types(result.dtype, matrix.dtype))
        result[index] = matrix
    dataset = Dataset(result, names=[file.as_posix() for file in files])
    if len(trials) == len(files):
        are_alike = len({trial.shape for trial in trials}) == 1
        dataset.signals = np.stack(trials) if are_alike else ragged_trials(trials, root)
    return dataset


def read_folder(root: Path, listing: Listing, options: LoadOptions) -> Dataset:
    """The labels are the class folders or, for .npy files, what follows the last underscore."""
    files, others = listing.samples, listing.others
    dataset = _samples(root, files, options)
    if others:
        dataset.notes.append(
            f"skipped {len(others)} file(s) unlike the samples, such as {others[0]}"
        )
    folders = [file.parts[:-1] for file in files]
    tops = {parts[0]: SPLITS.get(parts[0].lower()) for parts in folders if parts}
    if None in tops.values() and len(set(tops.values())) > 2:
        stray = next(name for name, split in tops.items() if split is None)
        raise DataError(f"{root / stray} lies beside train, val or test, but is none of them")
    if tops and None not in tops.values():
        dataset.split = np.array([SPLITS[parts[0].lower()] for parts in folders])
        folders = [parts[1:] for parts in folders]
    if folders[0]:
        dataset.y = from_text([parts[-1] for parts in folders])
    elif all("_" in file.stem for file in files):
        endings = [file.stem.rpartition("_")[2] for file in files]
        # Endings that never repeat are serial numbers, unless they follow the releases' pattern.
        released = all(re.fullmatch(r".+_\d+_\d+\.npy", file.name) for file in files)
        if released or len(set(endings)) < len(endings):
            dataset.y = from_text(endings)
    return dataset
