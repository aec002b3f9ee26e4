"""A whole data set in one file: finds its variables by shape and by name."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchriem.data._arrays._columns import is_label_name
from torchriem.data._dataset import Dataset
from torchriem.data._labels._values import as_labels, role_of
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._table import kind_of
from torchriem.data._readers._variables import CHANNEL_NAMES, CLASS_NAMES, RATE_NAMES, Variable
from torchriem.data._recordings._cutting import Events

DATA_NAMES = (
    *("x", "data", "y1", "c", "cov", "covs", "covmats", "covariance", "covariances", "spd"),
    *("matrices", "signal", "signals", "eeg", "emg", "epochs", "trials", "samples", "features"),
)
_POSITION_NAMES = ("pos", "position", "positions", "latency", "onset", "onsets", "trial", "sample")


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
    if kind_of(path) == "table":
        return variables[0]
    if options.x is not None:
        return _named(path, variables, options.x)
    numeric = [v for v in variables if v.is_numeric and (len(variables) == 1 or not role_of(v.key))]
    # Some recorders call their signals y.
    if not any(len(v.long_axes) > 1 or len(v.shape) > 2 for v in numeric):
        numeric = [v for v in variables if v.is_numeric and len(v.long_axes) > 1] or numeric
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
        asked = (options.split, options.sample_weight, options.y, options.groups)
        self.spoken_for = {str(name).lower() for name in asked}
        self.others = [variable for variable in variables if variable is not data]
        self.of_channels = [
            v for v in self.others if v.key in CHANNEL_NAMES or v.name.endswith("chanlocs.labels")
        ]

    def _fits(self, variable: Variable) -> bool:
        shape = self.data.long_axes if len(self.data.shape) > 3 else self.data.shape
        ends = {*shape} if len(shape) == 4 else {self.data.shape[0], self.data.shape[-1]}
        return len(variable.long_axes) == 1 and variable.long_axes[0] in ends

    def _counts(self, variable: Variable) -> bool:
        """Such as the times, or the channels' numbers or names: no labels, though they may fit."""
        is_axis = variable.key in ("t", "time", "times", "timestamps", "freqs", "chans")
        return is_axis or (
            variable.shape[0] > 2
            and not variable.is_numeric
            and variable.itemsize > 1
            and len(np.unique(variable.read())) == variable.long_axes[0]
        )

    def holds(self, name: str) -> bool:
        return any(name.lower() in (v.name.lower(), v.key) for v in self.others)

    def find(self, role: str, wanted: str | None, notes: list[str]) -> Variable | None:
        if wanted is not None:
            return _named(self.path, self.others, wanted)
        free = [
            v for v in self.others if v.key not in self.spoken_for and v not in self.of_channels
        ]
        named = [v for v in free if role_of(v.key) == role]
        fitting = list(filter(self._fits, named))
        named = (
            [v for v in fitting if v.key not in CLASS_NAMES]
            or fitting
            or [v for v in named if v.key not in CLASS_NAMES and (v.long_axes or role == "y")]
        )
        if named or role != "y":
            return _only(self.path, named, role)
        unnamed = [v for v in free if self._fits(v) and not role_of(v.key) and not self._counts(v)]
        found = _only(self.path, unnamed, role)
        if found is not None:
            notes.append(f"{self.path}: took {found} as the labels, by its shape")
        return found

    def read(self, variable: Variable) -> np.ndarray:
        return as_labels(variable.read(), f"{self.path}: {variable.name}")

    def channels(self) -> list[str] | None:
        lists = [
            v for v in self.of_channels if not v.is_numeric and v.itemsize and len(v.long_axes) < 2
        ]
        return self.data.columns or (self.read(lists[0]).astype(str).tolist() if lists else None)

    def along(self, length: int) -> dict[str, np.ndarray]:
        """The vectors with a value for each of a recording's time points."""
        vectors = {v.name: v.read().ravel() for v in self.others if v.long_axes == (length,)}
        tables = [v for v in self.others if v.key in self.spoken_for and v.shape[:1] == (length,)]
        return {v.name: v.read() for v in tables} | vectors

    def listed_events(self, length: int, sfreq: float | None) -> Events | None:
        """From a vector of time points beside one of types. MATLAB counts from one.

        They are seconds if they would else all lie within the recording's first moments.
        """
        for places in (v for v in self.others if v.key in _POSITION_NAMES and v.is_numeric):
            prefix = places.name[: -len(places.key)]
            kinds = [
                v
                for v in self.others
                if v.name == prefix + v.name[len(prefix) :].rpartition(".")[2]
                and v.long_axes == places.long_axes
            ]
            kinds = [v for v in kinds if v.key in ("type", "typ", "code") or is_label_name(v.key)]
            if len(kinds) == 1 and len(places.long_axes) == 1 and places.long_axes[0] < length:
                times, first = places.read().ravel(), self.path.suffix.lower() == ".mat"
                if sfreq is None and times.max() < length / 20:
                    raise DataError(
                        f"{self.path}: {places} may be in seconds; give {hint('sfreq')}"
                    )
                in_seconds = sfreq is not None and sfreq > 5 and times.max() <= length / sfreq
                starts = np.round(times * (sfreq or 1) if in_seconds else times - first).astype(int)
                return Events(starts, starts, self.read(kinds[0]).astype(str))
        return None

    def sampling_rate(self) -> float | None:
        rates = [v for v in self.others if v.key in RATE_NAMES and not v.long_axes and v.is_numeric]
        rate = float(rates[0].read().item()) if rates else None
        if rate is not None and not 0 < rate < np.inf:
            raise DataError(f"{self.path}: {rates[0].name} is {rate:g}, which is no sampling rate")
        return rate

    def name_classes(self, dataset: Dataset, used: Collection[str]) -> None:
        """`classes[y]` names a label. A MATLAB file's labels may count from one."""
        lists = [v for v in self.others if v.key in CLASS_NAMES and v.name not in used]
        if not lists or lists[0].is_numeric or dataset.y is None or dataset.y.dtype.kind != "i":
            return
        names, low, high = self.read(lists[0]), dataset.y.min(), dataset.y.max()
        from_one = low >= 1 and (high == len(names) or self.path.suffix.lower() == ".mat")
        if low >= 0 and high < len(names) + from_one and len(set(names)) == len(names):
            dataset.classes = np.concatenate([[""], names]) if from_one else names
            dataset._numbering_is_guessed = from_one != (self.path.suffix.lower() == ".mat")
