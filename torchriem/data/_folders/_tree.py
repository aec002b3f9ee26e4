"""What the path of each sample's file says: its split, its group and its class."""

import re
from pathlib import Path

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._folders._subjects import is_session, names_no_class, stems_of, subjects_of
from torchriem.data._labels._names import SPLITS, part_in
from torchriem.data._labels._values import from_text
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._summary import Guess

Folders = list[tuple[str, ...]]  # of each sample's file, below those of the split


def _split(dataset: Dataset, root: Path, files: list[Path], are_sets: bool) -> Folders:
    """By the top folders, or by the names of all the files, as X_train and S1_test."""
    folders = [file.parts[:-1] for file in files]
    tops = {parts[0]: SPLITS.get(parts[0].lower()) for parts in folders if parts}
    if None in tops.values() and len(set(tops.values())) > 2:
        stray = next(name for name, split in tops.items() if split is None)
        raise DataError(f"{root / stray} lies beside train, val or test, but is none of them")
    if tops and None not in tops.values():
        dataset.split = np.array([SPLITS[parts[0].lower()] for parts in folders])
        return [parts[1:] for parts in folders]
    named = {file: part_in(file.stem)[0] for file in set(files)}
    # In a flat folder of single samples, such a word is the label.
    if {"train"} < set(named.values()) - {None} and (are_sets or all(folders)):
        if None in named.values():
            dataset.notes.append(
                Guess("only some files are named train or test: no split is taken")
            )
        else:
            dataset.split = np.array([named[file] for file in files])
    return folders


def _labels(dataset: Dataset, files: list[Path], folders: Folders, has_subjects: bool) -> None:
    """The class is the folder, or what follows the last underscore in the names of any `files`."""
    is_bids = any(file.name.startswith("sub-") for file in files)
    own = [[n for n in parts if not (has_subjects and names_no_class(n))] for parts in folders]
    endings = [file.stem.rpartition("_")[2] for file in files if "_" in file.stem and not is_bids]
    endings *= dataset.split is None or not set(map(str.lower, endings)) <= SPLITS.keys()
    # Endings that never repeat are serial numbers, unless they follow the releases' pattern.
    is_released = all(re.fullmatch(r".+_\d+_\d+\.npy", file.name) for file in files)
    if all(own):
        dataset.y = from_text([parts[-1] for parts in own])
    elif 0 < len(endings) == len(files) and (is_released or len(set(endings)) < len(set(files))):
        dataset.y = from_text(endings)
        note = "the labels are what follows the last underscore of each file's name"
        dataset.notes += [note] * (not is_released)
    elif all(folders) and not is_bids:
        dataset.y, dataset.groups = from_text([parts[-1] for parts in folders]), None
        dataset.notes.append("nothing else gives labels, so each subject's folder is a class")


def _drop_own_labels(dataset: Dataset, root: Path, folders: Folders, options: LoadOptions) -> None:
    """Where the folders are the classes: as the option y says, or since all labels are one."""
    if options.y == "files":
        raise DataError(f"{root}: y may be set to folders, but only groups to files")
    if "folders" in (options.y, options.groups) and not all(folders):
        raise DataError(f"{root}: y or groups is set to folders, but not every file lies in one")
    inner = {parts[options.groups == "folders" :] for parts in set(folders)}
    classes = {next((n for n in parts[::-1] if not names_no_class(n)), None) for parts in inner}
    if options.y == "folders":
        dataset.y = None
    elif options.y or options.labels or dataset.y is None or len(options.events or ()) > 1:
        return
    elif len(np.unique(dataset.y)) == 1 < len(classes) and None not in classes:
        note = f"every label in the files is {dataset.y[0]}, so the folders are taken as classes"
        dataset.notes.append(Guess(f"{note}; set y, or for subjects groups, to folders to say so"))
        dataset.y = None


def place_in_tree(
    dataset: Dataset,
    root: Path,
    files: list[Path],
    options: LoadOptions,
    are_sets: bool,
    has_table: bool,
) -> None:
    """If the files `are_sets` of samples or recordings, each is at least a group of its own."""
    had_split, folders = dataset.split is not None, _split(dataset, root, files, are_sets)
    _drop_own_labels(dataset, root, folders, options)
    is_labelled = dataset.y is not None
    subjects = subjects_of(files) if options.groups_from_names or are_sets else None
    pairs = {parts for parts in folders if len(parts) == 2}
    outer, inner = ({pair[k] for pair in pairs} for k in (0, 1))
    # Subjects share their classes, but classes do not share their subjects.
    is_open = options.groups_from_names and not (subjects or is_labelled or has_table)
    if options.groups == "folders":
        subjects, folders = [parts[0] for parts in folders], [parts[1:] for parts in folders]
    elif is_open and 1 < len(outer) < len(inner) == len(pairs):
        folders = [parts[::-1] for parts in folders]
        note = "no inner folder recurs, so the folders are read as <class>/<subject>"
        dataset.notes.append(Guess(f"{note}; if the outer are subjects, set groups to folders"))
    tops, depth = [parts[0] for parts in folders if parts], min(map(len, folders))
    if are_sets and not subjects:
        is_free = depth > (had_split or not is_labelled) and len(set(tops)) > 1
        subjects = tops if is_free and not all(map(is_session, tops)) else subjects_of(files, True)
    elif options.groups_from_names and not subjects and depth > 1:
        subjects = tops
    if subjects and (dataset.groups is None or options.groups == "folders"):
        dataset.groups = from_text(subjects)
    if not is_labelled:
        _labels(dataset, [] if options.y == "folders" else files, folders, bool(subjects))
    # The files of a lone set or of a training and a test set are no groups.
    count = 1 if dataset.split is None or had_split or depth else len(set(dataset.split))
    if options.groups == "files":
        dataset.groups = from_text(stems_of(files))
    elif are_sets and dataset.groups is None and len(set(files)) > count:
        dataset.groups = from_text(subjects or stems_of(files))
