"""Events from a channel or a column of codes."""

import numpy as np

from torchriem.data._readers._text import MISSING, number
from torchriem.data._recordings._cutting import Events


def as_texts(values: np.ndarray) -> np.ndarray:
    """Each value as an event's name, where 1.0 is "1" and what is missing is ""."""
    distinct, codes = np.unique(values, return_inverse=True)

    def text(value: object) -> str:
        read = number(value, "," if "," in value else ".") if isinstance(value, str) else value
        if MISSING.fullmatch(str(value)):
            return ""
        return f"{read + 0:.15g}" if isinstance(read, int | float) else str(value)

    return np.array([text(value) for value in distinct.tolist()], str)[codes]


def marker_events(values: np.ndarray, breaks: np.ndarray | None = None) -> Events:
    """Each run of one value. `breaks` marks the points at which a new run starts in any case."""
    changes = values[1:] != values[:-1]
    if values.dtype.kind == "f":
        changes &= ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
    starts = np.flatnonzero(np.append(True, changes if breaks is None else changes | breaks))
    events = Events(starts, np.append(starts[1:], len(values)), as_texts(values[starts]))
    return events[events.names != ""]
