"""Tables of numbers and labels as design matrices."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor


def _values(column: Any, where: str) -> np.ndarray:
    """One column as floats, integers, booleans or text."""
    values = column.numpy(force=True) if isinstance(column, Tensor) else column
    values = np.asarray(values, None if hasattr(values, "dtype") else object)
    if values.ndim != 1 or values.dtype.kind not in "biufOUST":
        raise ValueError(
            f"{where} must hold one real number or label for each row, "
            f"not {values.dtype} of the shape {values.shape}"
        )
    is_missing = np.ma.getmaskarray(column) if np.ma.is_masked(column) else False
    if values.dtype.kind == "O":
        entries = [v.item() if isinstance(v, (Tensor, np.generic)) else v for v in values]
        is_missing |= np.array([_is_missing(entry) for entry in entries], bool)
        is_number = all(isinstance(entry, numbers.Real) for entry in entries)
        values = np.array(entries if is_number else [str(entry) for entry in entries])
    if values.dtype.kind == "f":
        is_missing |= ~np.isfinite(values)
    if np.any(is_missing):
        raise ValueError(
            f"{where} is missing or not finite in row {np.argmax(is_missing)}; "
            "fill it in, or remove that sample"
        )
    is_category = str(getattr(column, "dtype", "")) == "category"
    return values.astype(str) if is_category else values


def _is_missing(entry: Any) -> bool:
    try:
        return entry is None or bool(entry != entry)
    except TypeError:  # pandas' NA has no truth value
        return True


def read_columns(table: Any, name: str) -> dict[Any, np.ndarray]:
    """The columns of a DataFrame or a dict by name, or of an array (rows, [columns]) by number."""
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        columns = dict(table.items())
    else:
        array = table if hasattr(table, "ndim") else np.asarray(table, object)
        columns = dict(enumerate(array.T)) if array.ndim == 2 else {0: table}
    read = {
        key: _values(column, name if len(columns) == 1 else f"{name}[{key!r}]")
        for key, column in columns.items()
    }
    if len(lengths := {len(column) for column in read.values()}) != 1:
        raise ValueError(f"{name} needs columns of one length, not of {sorted(lengths)}")
    return read


def _are_codes(values: np.ndarray) -> bool:
    """Integers with few values, or which count from 0 or 1 with each repeated, as sites do.

    Indicators also span a linear effect, so reading numbers as codes costs only degrees of freedom.
    """
    levels, counts = np.unique(values, return_counts=True)
    is_numbering = levels[0] in (0, 1) and levels[-1] - levels[0] == len(levels) - 1
    return len(levels) ** 2 <= len(values) or bool(is_numbering and counts.min() > 1)


@dataclass(frozen=True)
class Encoding:
    """How a table becomes a design matrix, so that new rows get the training rows' columns.

    A column of numbers stays as it is. One of labels gives an indicator for each of its sorted
    levels but the first. There is no intercept.
    """

    name: str  # for errors
    levels: dict[Any, list[Any] | None]  # of each column; None for numbers

    @classmethod
    def of(cls, table: Any, name: str = "confounds", *, integers: str = "auto") -> Encoding:
        """Floats are numbers. `integers` are "labels", "numbers", or by their values ("auto")."""

        def levels_of(values: np.ndarray) -> list[Any] | None:
            is_number = values.dtype.kind == "f"
            if values.dtype.kind in "iu" and integers != "labels":
                is_number = integers == "numbers" or not (len(values) and _are_codes(values))
            return None if is_number else np.unique(values).tolist()

        return cls(name, {key: levels_of(v) for key, v in read_columns(table, name).items()})

    def matrix(self, table: Any, *, allow_unseen: bool = False) -> np.ndarray:
        """(rows, columns) in float64. An unseen level raises, or is an equal mix of the others."""
        columns, parts = read_columns(table, self.name), []
        if list(columns) == list(range(len(self.levels))) and columns.keys() != self.levels.keys():
            columns = dict(zip(self.levels, columns.values(), strict=True))
        if columns.keys() != self.levels.keys():
            raise ValueError(
                f"{self.name} must have the columns {list(self.levels)}, not {list(columns)}"
            )
        for key, levels in self.levels.items():
            values = columns[key]
            if levels is None:
                if values.dtype.kind not in "biuf":
                    raise ValueError(f"{self.name}[{key!r}] held numbers, and now holds labels")
                parts.append(values.astype(float)[:, None])
                continue
            places = {level: place for place, level in enumerate(levels)}
            codes = np.array([places.get(value, -1) for value in values.tolist()], int)[:, None]
            if not allow_unseen and (codes < 0).any():
                raise ValueError(
                    f"{self.name}[{key!r}] has the new level {values.tolist()[codes.argmin()]!r}; "
                    f"the known ones are {levels}. If it is a quantity, give it as floats"
                )
            parts.append(np.where(codes < 0, 1 / len(levels), codes == np.arange(1, len(levels))))
        return np.concatenate(parts, 1)
