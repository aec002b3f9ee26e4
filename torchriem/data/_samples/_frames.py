"""Samples that a caller passes as a list of pandas DataFrames, with named channels."""

import re
from typing import Any

import numpy as np

from torchriem.data._limits import DataError

_TIME_POINT = re.compile(
    r"(t[pr]?|time|vol(ume)?|frame|sample|[svx]|var)?[ _]?-?[\d.,]+ ?m?s?", re.I
)


def is_time_first(header: list[str] | None, rows: int, has_row_names: bool) -> bool:
    """A header names channels, unless the table is wide and it seems to count time points."""
    if not header or rows > len(header):
        return bool(header)
    return not (has_row_names or _TIME_POINT.fullmatch(header[-1]))


def column_names(frame: object, axis: str = "columns") -> list[str] | None:
    """If it is a DataFrame whose columns have names, and not only numbers."""
    is_frame = hasattr(frame, "iloc") and hasattr(frame, "columns")
    names = list(getattr(frame, axis)) if is_frame else []
    return names if names and all(isinstance(name, str) for name in names) else None


def _channels_first(frame: Any, is_matrix: bool) -> Any:
    names, has_row_names = column_names(frame), bool(column_names(frame, "index"))
    if is_matrix:
        return frame if names and set(frame.index) == set(names) else frame.set_axis(frame.columns)
    return frame.T if is_time_first(names, len(frame), has_row_names) else frame


def from_frames(x: Any, wanted: list[str] | None = None) -> tuple[Any, list[str] | None]:
    """Arrays with the `wanted` channels, or else the first frame's; and the names of these."""
    if not (isinstance(x, list | tuple) and x and all(hasattr(own, "iloc") for own in x)):
        return x, None
    are_matrices = all(own.shape == (len(own), len(own)) for own in x)
    frames = [_channels_first(own, are_matrices) for own in x]
    if not (names := column_names(frames[0], "index")) or len(set(names)) < len(names):
        return x, None
    names = wanted or names
    for index, frame in enumerate(frames):
        for name in (name for name in names if name not in frame.index):
            raise DataError(f"sample {index} has no channel {name!r}, only {list(frame.index)}")
    columns = names if are_matrices else slice(None)
    return [np.asarray(frame.loc[names, columns]) for frame in frames], names
