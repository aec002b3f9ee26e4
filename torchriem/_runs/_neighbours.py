"""Splits for trials that were cut from recordings, where neighbours in time are alike.

`spans` (N, 3) has each trial's recording, and its start and stop there.
"""

import math

import numpy as np

from torchriem._runs._design import Design
from torchriem._runs._ties import codes


def overlapping(spans: np.ndarray | None, held: np.ndarray) -> np.ndarray:
    """Which trials share a time point with one that is held out."""
    if spans is None or not held.any():
        return np.zeros_like(held)
    starts, stops = (spans[:, 0] * (np.ptp(spans[:, 1:]) + 1) + spans[:, k] for k in (1, 2))
    begun, ended = (
        np.sort(starts[held]).searchsorted(stops),
        np.sort(stops[held]).searchsorted(starts, "right"),
    )
    return begun > ended


def _last(rows: np.ndarray, fraction: float) -> np.ndarray:
    return rows[len(rows) - min(len(rows) - 1, math.ceil(fraction * len(rows) - 1e-9)) :]


def with_neighbours(
    design: Design, fraction: float, random: np.random.Generator
) -> tuple[np.ndarray, str]:
    """Whole recordings, or else each one's end, so long as both parts then have every class."""
    assert design.spans is not None
    y, recordings, order = design.strata, design.spans[:, 0], design.order
    classes, names, held = set(y.tolist()), np.unique(recordings), np.zeros(len(y), bool)

    def has_all(mask: np.ndarray) -> bool:
        return set(y[mask].tolist()) == classes

    for name in random.permutation(names) if design.has_recordings else ():
        own = recordings == name
        is_short = held.sum() + own.sum() / 2 < fraction * len(y)
        adds_a_class = not set(y[own].tolist()) <= set(y[held].tolist())
        if (adds_a_class or (is_short and has_all(held))) and has_all(~held & ~own):
            held |= own
    if has_all(held):
        return held, f"{len(np.unique(recordings[held]))} of the {len(names)} recordings"
    wholes = ("the recording", "each recording")
    whole = (wholes if design.has_recordings else ("the samples", "each group"))[len(names) > 1]

    def ends(cells: np.ndarray) -> np.ndarray:
        mask = np.zeros_like(held)
        for cell in np.unique(cells):
            mask[_last(order[cells[order] == cell], fraction)] = True
        return mask

    if has_all(held := ends(recordings)) and has_all(~held):
        return held, f"the last {fraction:.0%} of {whole}"
    if len(names) > 1 and has_all(held := ends(codes(recordings, y))):
        return held, f"the last {fraction:.0%} of each class in {whole}"
    return ends(codes(y)), f"the last {fraction:.0%} of each class"
