"""Splits for trials that were cut from recordings, where neighbours in time are alike.

`spans` (N, 3) has each trial's recording, and its start and stop there.
"""

import math

import numpy as np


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
    pool: np.ndarray, y: np.ndarray, spans: np.ndarray, fraction: float, random: np.random.Generator
) -> tuple[np.ndarray, str]:
    """Whole recordings, or else each one's end, so long as both parts then have every class."""
    recordings, classes = spans[:, 0], set(y[pool].tolist())
    names, held = np.unique(recordings[pool]), np.zeros_like(pool)

    def has_all(mask: np.ndarray) -> bool:
        return set(y[mask].tolist()) == classes

    for name in random.permutation(names):
        own = pool & (recordings == name)
        is_short = held.sum() + own.sum() / 2 < fraction * pool.sum()
        adds_a_class = not set(y[own].tolist()) <= set(y[held].tolist())
        if (adds_a_class or (is_short and has_all(held))) and has_all(pool & ~held & ~own):
            held |= own
    if has_all(held):
        return held, f"{len(np.unique(recordings[held]))} of the {len(names)} recordings"
    order = np.lexsort((spans[:, 1], recordings))
    order, whole = order[pool[order]], "the recording" if len(names) == 1 else "each recording"

    def ends(cells: np.ndarray) -> np.ndarray:
        mask = np.zeros_like(pool)
        for cell in np.unique(cells[pool]):
            mask[_last(order[cells[order] == cell], fraction)] = True
        return mask

    if has_all(held := ends(recordings)) and has_all(pool & ~held):
        return held, f"the last {fraction:.0%} of {whole}"
    codes = np.unique(y, return_inverse=True)[1]
    return ends(
        recordings * (codes.max() + 1) + codes
    ), f"the last {fraction:.0%} of each class in {whole}"
