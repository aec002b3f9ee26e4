"""Finds the trials of an array that were cut from overlapping stretches of one recording."""

import numpy as np
import scipy  # its subpackages load on first use

from torchriem.data.internal import trials

_MOST_CHANNELS, _MOST_TRIES = 8, 3


def _words(x: np.ndarray, steps: int, lag: int) -> np.ndarray:
    """For each time point, the rises and falls that follow it as one integer, which neither a
    baseline nor a gain changes.
    """
    rises = np.packbits(x[..., lag:] > x[..., :-lag], 1, bitorder="little")[:, 0]
    words = np.zeros((len(x), x.shape[-1] - steps * lag), np.uint64)
    for step in range(steps):
        words <<= np.uint64(x.shape[1])
        words |= rises[:, step * lag :][:, : words.shape[1]]
    return words


def _continues(early: np.ndarray, late: np.ndarray, offset: int) -> bool:
    shared = min(early.shape[1] - offset, late.shape[1])
    a, b = (np.diff(x[:, :shared].astype(float)) for x in (early[:, offset:], late))
    sizes = np.sqrt((a**2).sum(1) * (b**2).sum(1))
    return bool(sizes.any() and ((a * b).sum(1) >= (1 - 1e-6) * sizes).all())


def _overlaps(signals: np.ndarray, rows: np.ndarray) -> dict[int, tuple[int, int]]:
    """For a trial that starts inside another: that one, and how far into it."""
    channels, length = trials.trial_shape(signals)
    some = slice(None, None, -(-channels // _MOST_CHANNELS))
    steps = min(64 // len(range(channels)[some]), length // 4)
    if steps < 2:
        return {}
    lag, sets = max(1, length // (8 * steps)), trials.like_trials(signals, rows)

    def words(places: np.ndarray, stop: int | None = None) -> np.ndarray:
        return _words(trials.stacked(signals, rows[places])[:, some, :stop].real, steps, lag)

    openings = np.zeros(len(rows), np.uint64)
    for places in sets:
        openings[places] = words(places, steps * lag + 1)[:, 0]
    known, owners = np.unique(openings, return_index=True)
    hits = []
    for places in sets:
        own = words(places)[:, 1:]
        found = known.searchsorted(own).clip(max=len(known) - 1)
        early, offset = np.nonzero(known[found] == own)
        hits.append(np.stack([offset + 1, places[early], owners[found[early, offset]]]))
    offset, early, late = table = np.concatenate(hits, 1)
    table = table[:, np.lexsort((offset, late))[(early != late)[np.lexsort((offset, late))]]]
    tries = np.arange(table.shape[1]) - table[2].searchsorted(table[2])
    overlaps = dict[int, tuple[int, int]]()
    for shift, a, b in table[:, tries < _MOST_TRIES].T.tolist():
        if b not in overlaps and _continues(
            signals[rows[a]][some].real, signals[rows[b]][some].real, shift
        ):
            overlaps[b] = a, shift
    return overlaps


def time_lines(signals: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Starts and stops (rows, 2) at which the trials overlap as their values do; None if none do.

    Stretches that share nothing follow each other, in the order of their first trials.
    """
    overlaps, count = _overlaps(signals, rows), len(rows)
    if not overlaps:
        return None
    edges = list(overlaps), [early for early, _ in overlaps.values()]
    graph = scipy.sparse.csr_array((np.ones(len(overlaps)), edges), (count, count))
    stretch = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    starts, is_placed = np.zeros(count, int), np.zeros(count, bool)
    for trial in range(count):
        chain = []
        while trial in overlaps and not is_placed[trial]:
            chain.append(trial)
            is_placed[trial], trial = True, overlaps[trial][0]
        for late in reversed(chain):
            starts[late] = starts[overlaps[late][0]] + overlaps[late][1]
    stops = starts + trials.lengths(signals)[rows]
    return np.column_stack([starts, stops]) + stops.max() * stretch[:, None]
