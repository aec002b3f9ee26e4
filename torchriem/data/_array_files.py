"""A whole data set in one file: finds its variables by shape and by name."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._labels import as_labels, role_of
from torchriem.data._limits import DataError
from torchriem.data._matlab_files import matlab_variables
from torchriem.data._numpy_files import npy_variables, npz_variables
from torchriem.data._options import LoadOptions, hint
from torchriem.data._text import TEXT_SUFFIXES
from torchriem.data._text_matrices import read_matrix
from torchriem.data._variables import Variable

ARRAY_READERS = {".npy": npy_variables, ".npz": npz_variables, ".mat": matlab_variables}
DATA_NAMES = (
    *("x", "data", "y1", "c", "cov", "covs", "covmats", "covariance", "covariances", "spd"),
    *("matrices", "signal", "signals", "eeg", "emg", "epochs", "trials", "samples", "features"),
)
_CLASS_NAMES = ("classes", "class_names", "classnames", "label_names", "target_names")
_RATE_NAMES = ("sfreq", "fs", "srate", "sampling_rate")


def variables_of(path: Path, options: LoadOptions) -> list[Variable]:
    suffix = path.suffix.lower()
    if not path.stat().st_size:
        raise DataError(f"{path} is empty")
    if suffix in TEXT_SUFFIXES:
        matrix = read_matrix(path, options)
        if options.kind != "signals" and matrix.shape[0] != matrix.shape[1]:
            raise DataError(
                f"{path} has {matrix.shape[0]} rows of {matrix.shape[1]} numbers, not a square "
                f"matrix. If it holds signals, say so with {hint('kind')}"
            )
        return [Variable.of(path, path.stem, matrix)]
    if suffix not in ARRAY_READERS:
        raise DataError(f"{path}: data must be .npz, .npy, .mat or .csv, or a folder of such files")
    return ARRAY_READERS[suffix](path)


def _listed(variables: list[Variable]) -> str:
    return ", ".join(map(str, variables[:12])) or "nothing"


def _only(path: Path, candidates: list[Variable], role: str) -> Variable | None:
    exact = [variable for variable in candidates if variable.key == role]
    if len(exact or candidates) > 1:
        raise DataError(
            f"{path}: {_listed(candidates)} could each be {role}; choose with {hint(role)}"
        )
    return next(iter(exact or candidates), None)


def _named(path: Path, variables: list[Variable], name: str) -> Variable:
    for matches in (lambda v: v.name == name, lambda v: name.lower() in (v.name.lower(), v.key)):
        found = list(filter(matches, variables))
        if len(found) == 1:
            return found[0]
    raise DataError(f"{path} has no single variable {name!r}; it holds {_listed(variables)}")


def data_variable(path: Path, variables: list[Variable], options: LoadOptions) -> Variable:
    if options.x is not None:
        return _named(path, variables, options.x)
    numeric = [v for v in variables if v.is_numeric and (len(variables) == 1 or not role_of(v.key))]
    for axes in (3, 2, 1):
        shaped = [v for v in numeric if len(v.long_axes) >= axes or len(v.shape) >= 3]
        found = _only(path, [v for v in shaped if v.key in DATA_NAMES] or shaped, "x")
        if found is not None:
            return found
    raise DataError(f"{path} holds no covariances or signals, only {_listed(variables)}")


class Annotations:
    """The variables that lie beside the data in its file."""

    def __init__(
        self, path: Path, variables: list[Variable], data: Variable, options: LoadOptions
    ) -> None:
        self.path, self.data = path, data
        self.spoken_for = {str(name).lower() for name in (options.split, options.sample_weight)}
        self.others = [variable for variable in variables if variable is not data]

    def _fits(self, variable: Variable) -> bool:
        shape = self.data.long_axes if len(self.data.shape) > 3 else self.data.shape
        ends = {*shape} if len(shape) == 4 else {self.data.shape[0], self.data.shape[-1]}
        return len(variable.long_axes) == 1 and variable.long_axes[0] in ends

    def holds(self, name: str) -> bool:
        return any(name.lower() in (v.name.lower(), v.key) for v in self.others)

    def find(self, role: str, wanted: str | None, notes: list[str]) -> Variable | None:
        if wanted is not None:
            return _named(self.path, self.others, wanted)
        named = [v for v in self.others if role_of(v.key) == role]
        named = [v for v in named if v.key not in _CLASS_NAMES] or list(filter(self._fits, named))
        if named or role != "y":
            return _only(self.path, named, role)
        unnamed = [v for v in self.others if self._fits(v) and not role_of(v.key)]
        unnamed = [v for v in unnamed if v.key not in self.spoken_for]
        found = _only(self.path, unnamed, role)
        if found is not None:
            notes.append(f"{self.path}: took {found} as the labels, by its shape")
        return found

    def read(self, variable: Variable) -> np.ndarray:
        return as_labels(variable.read(), f"{self.path}: {variable.name}")

    def sampling_rate(self) -> float | None:
        rates = [
            v for v in self.others if v.key in _RATE_NAMES and not v.long_axes and v.is_numeric
        ]
        return float(rates[0].read().item()) if rates else None

    def name_classes(self, dataset: Dataset, used: Collection[str]) -> None:
        """`classes[y]` names a label. A MATLAB file's labels may count from one."""
        lists = [v for v in self.others if v.key in _CLASS_NAMES and v.name not in used]
        if not lists or lists[0].is_numeric or dataset.y is None or dataset.y.dtype.kind != "i":
            return
        names, low, high = self.read(lists[0]), dataset.y.min(), dataset.y.max()
        from_one = low >= 1 and (high == len(names) or self.path.suffix.lower() == ".mat")
        if low >= 0 and high < len(names) + from_one and len(set(names)) == len(names):
            dataset.classes = np.concatenate([[""], names]) if from_one else names
            dataset._numbering_is_guessed = from_one != (self.path.suffix.lower() == ".mat")
