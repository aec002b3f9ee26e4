"""Ties between samples that only their values show: copies, and neighbours that are alike.

A tie is an integer for each sample, and samples with equal integers are tied.
"""

import hashlib
import math
from collections.abc import Iterator

import numpy as np
import scipy  # its subpackages load on first use
import torch
from torch import Tensor

from torchriem.data.internal import chunks, trials
from torchriem.linalg.internal import variances

MOST_VARIANCES, _MOST_CORRELATIONS = 32, 96
_NEIGHBOURS, _MOST_COMPARED = 128, 1024
# Near copies are at most this far apart, as a share of the distance to the next sample.
_NARROWEST_GAP, _WIDEST_GAP, _ROUNDING = 1e-3, 0.3, 1e-4
_FEWEST_PAIRS, _WAVE_POINTS = 10, 128


def codes(*columns: np.ndarray | None) -> np.ndarray:
    """One integer from 0 for each combination of the columns' values. None is left out."""
    result: np.ndarray | int = 0
    for column in (column for column in columns if column is not None):
        for part in column.reshape(len(column), -1).T:
            own = np.unique(part, return_inverse=True)[1]
            result = np.unique(result * (own.max() + 1) + own, return_inverse=True)[1]
    return np.asarray(result)


def firsts(tie: np.ndarray) -> np.ndarray:
    """For each sample, the first that it is tied to."""
    _, first, inverse = np.unique(tie, return_index=True, return_inverse=True)
    return first[inverse]


def merged(*ties: np.ndarray) -> np.ndarray:
    """The tie that joins what any of these join, numbered in the order of the samples."""
    count = len(ties[0])
    edges = np.tile(np.arange(count), len(ties)), np.concatenate([firsts(tie) for tie in ties])
    graph = scipy.sparse.coo_array((np.ones(len(edges[0]), bool), edges), (count, count))
    return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]


def sketches(x: Tensor, rows: np.ndarray) -> np.ndarray:
    """Some log-variances and correlations of each covariance. The first column is its scale."""
    random, n = np.random.default_rng(0), x.shape[-1]
    bands, pairs = math.prod(x.shape[1:-2]), np.triu_indices(n, 1)
    diagonal: np.ndarray = random.permutation(bands * n)[:MOST_VARIANCES]
    band, pair = np.divmod(
        random.permutation(bands * len(pairs[0]))[:_MOST_CORRELATIONS], max(1, len(pairs[0]))
    )
    k, i, j = map(torch.from_numpy, (band, pairs[0][pair], pairs[1][pair]))
    parts = []
    for chunk in chunks((len(rows), *x.shape[1:])):
        own = x[rows[chunk]].reshape(-1, bands, n, n)
        sizes = variances(own).double().clamp_min(1e-150)
        logs = sizes.flatten(1)[:, diagonal].log() / 2
        scale = logs.mean(1, keepdim=True)
        entries = own[:, k, i, j] / (sizes[:, k, i] * sizes[:, k, j]).sqrt()
        entries = torch.view_as_real(entries).flatten(1) if entries.is_complex() else entries
        parts.append(torch.cat([scale, logs - scale, entries], 1))
    return torch.cat(parts).numpy()


def wave_sketches(signals: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Some values of each trial's middle, with each channel's mean and gain removed."""
    (channels, length), random = trials.trial_shape(signals), np.random.default_rng(0)
    some = random.permutation(channels)[: _WAVE_POINTS // 16]
    times, parts = random.permutation(length)[: _WAVE_POINTS // len(some)], []
    sets = trials.like_trials(signals, rows)
    for places in sets:
        x = trials.stacked(signals, rows[places]).real
        x = x[:, some[:, None], times + (x.shape[-1] - length) // 2].astype(float)
        x -= x.mean(-1, keepdims=True)
        parts.append((x / x.std(-1, keepdims=True).clip(1e-150)).reshape(len(x), -1))
    return np.concatenate(parts)[np.concatenate(sets).argsort()]


def exact_copies(x: Tensor, rows: np.ndarray) -> np.ndarray:
    digests = [
        hashlib.blake2b(sample.tobytes(), digest_size=12).hexdigest()
        for chunk in chunks((len(rows), *x.shape[1:]))
        for sample in x[rows[chunk]].numpy(force=True)
    ]
    return firsts(np.array(digests))


def _small_sets(points: np.ndarray, members: np.ndarray) -> Iterator[np.ndarray]:
    """Halved along the widest direction until every pair can be compared."""
    if len(members) <= _MOST_COMPARED:
        yield members
        return
    own = points[members]
    order = (own @ (own[((own - own[0]) ** 2).sum(1).argmax()] - own[0])).argsort()
    for half in np.array_split(members[order], 2):
        yield from _small_sets(points, half)


def near_copies(
    points: np.ndarray, copies: np.ndarray, strata: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """The exact `copies`, and sets of up to `most` samples that are parted from all others by a
    wider gap than chance leaves, such as rescaled, rounded or jittered copies.
    """
    leaders, is_distinct = np.arange(len(points)), firsts(copies) == np.arange(len(points))
    for stratum in np.unique(strata):
        for members in _small_sets(points, np.flatnonzero(is_distinct & (strata == stratum))):
            if len(members) < 6:
                continue
            own = torch.from_numpy(points[members] - points[members].mean(0))
            count = min(_NEIGHBOURS, len(own), max(8, most[members].max() + 1))
            nearest = torch.cdist(own, own).topk(count, largest=False)
            distances, places = nearest.values.numpy().clip(1e-12), nearest.indices.numpy()
            ratios, sizes = distances[:, :-1] / distances[:, 1:], np.arange(1, count)
            # In d dimensions, a ratio under r comes by chance r^(d (size - 1)) of the time.
            growth = np.median(-np.log2(ratios[:, 1:8]) * sizes[: min(7, count - 2)])
            gap = np.clip((0.01 / len(points)) ** growth, _NARROWEST_GAP, _WIDEST_GAP)
            is_gap = (ratios < gap) & (distances[:, 1:] > _ROUNDING)
            size = (sizes * (is_gap & (sizes <= most[members, None]))).max(1)
            is_near = np.arange(count) < size[:, None]
            leaders[members] = np.where(is_near, members[places], members[:, None]).min(1)
    return merged(copies, leaders)


def distances_to_training(
    points: np.ndarray, strata: np.ndarray, is_tested: np.ndarray
) -> np.ndarray:
    """(2, tested): to the nearest training sample; and the same among unrelated samples of the
    same spread, which come from shuffling each stratum along each of its principal axes.
    """
    unrelated, random = points.copy(), np.random.default_rng(0)
    for own in (strata == stratum for stratum in np.unique(strata)):
        left, sizes, axes = np.linalg.svd(points[own] - points[own].mean(0), full_matrices=False)
        unrelated[own] = points[own].mean(0) + random.permuted(left * sizes, axis=0) @ axes
    both = torch.from_numpy(np.stack([points, unrelated]))
    return torch.cdist(both[:, is_tested], both[:, ~is_tested]).amin(2).numpy()


def likeness(values: np.ndarray, cells: np.ndarray, pairs: np.ndarray) -> float:
    """By how many standard errors the `pairs` (2, any) agree more than any two of one cell."""
    if pairs.shape[1] < _FEWEST_PAIRS:
        return 0
    totals = np.zeros((cells.max() + 1, values.shape[1]))
    np.add.at(totals, cells, values)
    rest = values - (totals / np.bincount(cells).clip(1)[:, None])[cells]
    # Ranks, so that neither a loud channel nor an artefact decides.
    rest = scipy.stats.rankdata(rest.round(9), axis=0) - (len(rest) + 1) / 2
    products = np.einsum("ij,ij->i", *rest[pairs])
    return float(products.mean() * math.sqrt(len(products)) / (products.std() or math.inf))
