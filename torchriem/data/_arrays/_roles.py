"""A whole data set in one file: finds its variables by shape and by name."""

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._labels._names import (
    DATA_NAMES,
    asked_names,
    is_id_name,
    is_label_name,
    only,
    repetition_among,
    role_of,
)
from torchriem.data._labels._values import as_labels, codes_of, without_gaps
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._variables import CHANNEL_NAMES, CLASS_NAMES, RATE_NAMES, Variable
from torchriem.data._recordings._cutting import Events
from torchriem.data._recordings._markers import as_texts
from torchriem.data._summary import Guess, listed

_POSITION_NAMES = ("pos", "position", "positions", "latency", "onset", "onsets", "trial", "sample")
_TYPE_NAMES = ("type", "typ", "code")
_AXIS_NAMES = ("t", "time", "times", "time (s)", "timestamps", "freqs", "chans", "index")


def _only(path: Path, candidates: list[Variable], role: str) -> Variable | None:
    return only(path, [v for v in candidates if v.key == role] or candidates, role)


def _names_channels(variable: Variable) -> bool:
    return variable.key in CHANNEL_NAMES or variable.name.endswith("chanlocs.labels")


def _named(path: Path, variables: list[Variable], name: str) -> Variable:
    for matches in (lambda v: v.name == name, lambda v: name.lower() in (v.name.lower(), v.key)):
        if len(found := list(filter(matches, variables))) == 1:
            return found[0]
    raise DataError(
        f"{path} has no single variable {name!r}; it holds {listed(variables, 12) or 'nothing'}"
    )


def _data_variable(path: Path, variables: list[Variable], options: LoadOptions) -> Variable:
    if variables and variables[0].is_text:
        return variables[0]
    if options.x is not None:
        return _named(path, variables, options.x)
    numeric = [v for v in variables if v.is_numeric and (len(variables) == 1 or not role_of(v.key))]
    # Some recorders call their signals y.
    if not any(len(v.long_axes) > 1 or len(v.shape) > 2 for v in numeric):
        numeric = [v for v in variables if v.is_numeric and len(v.long_axes) > 1] or numeric
    for axes in (3, 2, 1):
        shaped = [v for v in numeric if len(v.long_axes) >= axes or len(v.shape) >= 3]
        if found := _only(path, [v for v in shaped if v.key in DATA_NAMES] or shaped, "x"):
            return found
    raise DataError(
        f"{path} holds no covariances or signals, but {listed(variables, 12) or 'nothing'}"
    )


class Annotations:
    """A file's data, and the variables that lie beside it."""

    def __init__(self, path: Path, variables: list[Variable], options: LoadOptions) -> None:
        self.path, self.data = path, _data_variable(path, variables, options)
        self.spoken_for, self.onset_unit = asked_names(options), options.onset_unit
        self.others = [variable for variable in variables if variable is not self.data]

    def _fits(self, variable: Variable) -> bool:
        shape = self.data.long_axes if len(self.data.shape) > 3 else self.data.shape
        ends = {*shape} if len(shape) == 4 else {self.data.shape[0], self.data.shape[-1]}
        return len(variable.long_axes) == 1 and variable.long_axes[0] in ends

    def _counts(self, variable: Variable) -> bool:
        """Such as the times, the trials' numbers or the channels' names: no labels, if they fit."""
        key, is_text = variable.key, variable.shape[0] > 2 and not variable.is_numeric
        is_count = key in _AXIS_NAMES or is_id_name(key) or repetition_among([key]) is not None
        return is_count or (is_text and len(np.unique(variable.read())) == variable.long_axes[0])

    def holds(self, name: str) -> bool:
        return any(name.lower() in (v.name.lower(), v.key) for v in self.others)

    def find(self, role: str, wanted: str | None, notes: list[str]) -> Variable | None:
        if wanted is not None:
            return _named(self.path, self.others, wanted)
        free = [v for v in self.others if not (v.key in self.spoken_for or _names_channels(v))]
        named = [v for v in free if role_of(v.key) == role]
        fitting = list(filter(self._fits, named))
        named = [v for v in named if v.key not in CLASS_NAMES and (v.long_axes or role == "y")]
        named = [v for v in named if v in fitting] or fitting or named
        if named or role != "y":
            return _only(self.path, named, role)
        unnamed = [v for v in free if self._fits(v) and not role_of(v.key) and not self._counts(v)]
        if found := _only(self.path, unnamed, role):
            notes.append(f"{self.path}: took {found} as the labels, by its shape")
        return found

    def read(self, variable: Variable) -> np.ndarray:
        return as_labels(variable.read(), f"{self.path}: {variable.name}")

    def channels(self) -> list[str] | None:
        lists = [v for v in self.others if _names_channels(v) and len(v.long_axes) < 2]
        lists = [v for v in lists if v.is_usable and not v.is_numeric]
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
        by_key = {variable.key: variable for variable in self.others}
        if "stims" in by_key and by_key["stims"].shape[1:] == (3,) and sfreq:  # OpenViBE's
            first = by_key["sampletime"].read().flat[0] if "sampletime" in by_key else 0
            times, codes, durations = by_key["stims"].read().T
            spans = np.round(sfreq * (np.array([times, times + durations]) - first)).astype(int)
            return Events(spans[0], spans[1], as_labels(codes, self.path).astype(str))
        for places in (v for v in self.others if v.key in _POSITION_NAMES and v.is_numeric):
            prefix = places.name[: -len(places.key)]
            kinds = [v for v in self.others if v.key in _TYPE_NAMES or is_label_name(v.key)]
            kinds = [v for v in kinds if v.name[: -len(v.key)] == prefix]
            kinds = [v for v in kinds if v.long_axes == places.long_axes]
            if len(kinds) == 1 and len(places.long_axes) == 1 and places.long_axes[0] < length:
                times = without_gaps(places.read().ravel(), f"{self.path}: {places.name}")
                is_early = times.max() <= length / (sfreq or 20) and (sfreq or 20) > 5
                in_seconds = self.onset_unit == "seconds" if self.onset_unit else is_early
                if in_seconds and not sfreq:
                    raise DataError(
                        f"{self.path}: {places} may be in seconds; give {hint('sfreq')}"
                    )
                starts = np.round(times * (sfreq or 1) if in_seconds else times - places.is_matlab)
                names = self.read(kinds[0])
                events = Events(starts.astype(int), starts.astype(int), as_texts(names))
                return events[events.names != ""]
        return None

    def sampling_rate(self) -> float | None:
        rates = [v for v in self.others if v.key in RATE_NAMES and not v.long_axes and v.is_numeric]
        rate = float(rates[0].read().item()) if rates else None
        if rate is not None and not 0 < rate < math.inf:
            raise DataError(f"{self.path}: {rates[0].name} is {rate:g}, which is no sampling rate")
        return rate

    def mark_samples(self, dataset: Dataset, used: Collection[str]) -> None:
        """Their repetitions, a table's names for its rows, and the names `classes[y]` of labels."""
        own = [v for v in self.others if v.long_axes == (len(dataset),)]
        free = [v for v in own if v.name not in used]
        if (place := repetition_among([v.key for v in free])) is not None:
            dataset._repetitions = codes_of(self.read(free[place]))
        ids = [v for v in own if is_id_name(v.key) or role_of(v.key) == "file"]
        names = (self.data.row_names or []) * self.data.names_rows
        names = self.read(ids[0]).astype(str).tolist() if ids and self.data.is_text else names
        dataset._ids = names if len(set(names)) == len(names) == len(dataset) else None
        lists = [v for v in self.others if v.key in CLASS_NAMES and v.name not in used]
        y = dataset.y
        if not lists or lists[0].is_numeric or y is None or y.dtype.kind not in "if":
            return
        # A MATLAB file's labels may count from one.
        classes, known, is_matlab = self.read(lists[0]), y[np.isfinite(y)], self.data.is_matlab
        from_one = bool((known >= 1).all()) and (len(classes) in known or is_matlab)
        are_indices = np.isin(known - from_one, range(len(classes))).all()
        if are_indices and len(set(classes)) == len(classes):
            dataset.classes = np.concatenate([[""], classes]) if from_one else classes
            if from_one != is_matlab:
                dataset.notes.append(Guess(f"the labels seem to count from {int(from_one)}"))
