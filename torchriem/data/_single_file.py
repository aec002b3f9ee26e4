"""One file, which may hold training and test parts, or several runs."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from torchriem.data._arrays._table_recording import TableRecording
from torchriem.data._arrays._variable_sets import read_variables
from torchriem.data._dataset import Dataset
from torchriem.data._labels._names import names_subjects, part_in
from torchriem.data._labels._values import labelled
from torchriem.data._options import LoadOptions
from torchriem.data._readers._table import Contents, contents_of
from torchriem.data._readers._variables import Variable
from torchriem.data._recordings._cutting import NoTrialsError, Recording, cut
from torchriem.data._samples._joining import joined
from torchriem.data._summary import Guess, guesses_among, listed

_SPLIT = ("train", "val", "test")


def _holds_data(variables: list[Variable], axes: int = 2) -> bool:
    return any(len(variable.long_axes) >= axes for variable in variables)


def parts_of(variables: list[Variable], may_be_split: bool = True) -> dict[str, list[Variable]]:
    """For X_train and X_test, or a cell array of structs, each part as if it were alone."""
    splits, runs = (defaultdict[str | None, list[Variable]](list) for _ in range(2))
    for variable in variables:
        (part, rest), (run, brace, _) = part_in(variable.name), variable.name.partition("}")
        own = dataclasses.replace(variable, name=f"{variable.name}.{rest or 'x'}")
        splits[part].append(own if part else variable)
        runs[run + brace if brace else None].append(variable)
    parts = {name: splits[name] + splits[None] for name in _SPLIT if _holds_data(splits[name])}
    if may_be_split and len(parts) > 1 and "train" in parts and not _holds_data(splits[None], 3):
        return parts
    shared = runs.pop(None, [])
    parts = {str(k): own + shared for k, own in runs.items() if _holds_data(own)}
    return {} if _holds_data(shared) else parts


def gathered(
    names: Iterable[str], read: Callable[[str], Dataset], options: LoadOptions, source: Path
) -> tuple[Dataset, dict[str, Dataset]]:
    """The parts as one, and each; without those that have no trials, or no labels to test on.

    The guesses about a part that is left out stay among the notes, since they may be the cause.
    """
    parts, empty = dict[str, Dataset](), list[NoTrialsError]()
    is_folder, guesses = source.is_dir(), dict[str, list[Guess]]()
    for name in names:
        try:
            parts[name] = labelled(read(name), options, source / name if is_folder else source)
        except NoTrialsError as error:
            empty.append(error)
            guesses[name] = error.guesses
    if not parts:
        raise NoTrialsError(str(empty[-1]), chain.from_iterable(guesses.values()))
    unlabelled = [k for k in parts if parts[k].y is None and part_in(k)[0] in _SPLIT[1:]]
    unlabelled = unlabelled if any(own.y is not None for own in parts.values()) else []
    guesses |= {name: guesses_among(parts.pop(name).notes) for name in unlabelled}
    dataset = joined(parts, options, source)
    dataset._has_subjects = all(own._has_subjects for own in parts.values())
    dataset.notes += [f"left out the {name} part, which has no labels" for name in unlabelled]
    what = "file(s)" if is_folder else "run(s)"
    dataset.notes += [f"skipped {len(empty)} {what} with no trials: {e}" for e in empty[:1]]
    firsts = {guess: name for name in reversed(guesses) for guess in guesses[name]}
    dataset.notes += [Guess(f"in {name}, which is left out, {g}") for g, name in firsts.items()]
    return dataset, parts


def _dataset(
    path: Path, contents: Contents, options: LoadOptions, roles: Sequence[str], is_whole: bool
) -> Dataset:
    variables = contents if isinstance(contents, list) else []
    own = read_variables(path, contents, options, roles) if isinstance(contents, list) else contents
    dataset = cut(own, options, "y" not in roles, is_whole) if isinstance(own, Recording) else own
    if isinstance(own, TableRecording) and own.repetitions is not None:
        assert dataset._spans is not None
        dataset._repetitions = own.repetitions[dataset._spans[:, 1:].sum(1) // 2]
    titles = (title for v in variables for title in (v.key, *(v.columns or ())))
    dataset._has_subjects = dataset.groups is not None and any(map(names_subjects, titles))
    return dataset


def read_file(
    path: Path, options: LoadOptions, roles: Sequence[str], is_whole: bool = False
) -> Dataset:
    """`is_whole` is that of `cut`."""
    contents = contents_of(path, options)
    if not (isinstance(contents, list) and (parts := parts_of(contents, options.x is None))):
        return _dataset(path, contents, options, roles, is_whole)
    has_events = any(v.key == "trial" and 0 not in v.shape for v in contents)

    def read(name: str) -> Dataset:
        if has_events and any(v.key == "trial" and 0 in v.shape for v in parts[name]):
            raise NoTrialsError(f"{path}: {name} has no events")
        return _dataset(path, parts[name], options, roles, False)

    dataset, sets = gathered(parts, read, options, path)
    if "train" in parts:
        split = np.repeat(list(sets), list(map(len, sets.values())))
        dataset.split = split if len(sets) > 1 else None
    used = [v.name for v in contents if part_in(v.name)[0] in sets]
    dataset._source = f"{path}: {listed(used or sets)}"
    return dataset
