"""Samples a batch at a time: a tensor, a list of trials of unequal length, or a lazy source."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem.linalg.internal import as_tensor

# A tensor, a list of tensors, or a lazy source: it has a length, gives either of those for an
# array of rows, and holds its trials' `lengths`.
Samples = Any
_MOST_ENTRIES, _MOST_ROWS = 1 << 21, 2048


def some_of(indices: np.ndarray | int, most: int) -> np.ndarray:
    """A fixed random draw, which a pattern in the samples' order cannot bias."""
    return np.sort(np.random.default_rng(0).permutation(indices)[:most])


def members_of(groups: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


def codes_of(groups: Any, count: int) -> np.ndarray:
    """Each of `count` samples' group as a number from 0. None stands for a single group."""
    names = np.zeros(count) if groups is None else groups
    names = np.asarray(names.cpu() if isinstance(names, Tensor) else names)
    if names.shape != (count,):
        raise ValueError(f"groups must hold one value for each of the {count} samples")
    return np.unique(names, return_inverse=True)[1]


def as_samples(x: Any) -> Samples:
    if hasattr(x, "lengths"):  # a lazy source
        return x
    is_ragged = isinstance(x, list) and len({tuple(np.shape(trial)) for trial in x}) > 1
    return [as_tensor(trial) for trial in x] if is_ragged else as_tensor(x)


def take(x: Samples, rows: np.ndarray) -> Samples:
    if isinstance(x, list):
        return [x[row] for row in rows]
    if isinstance(x, Tensor):  # quicker than indexing
        return x.index_select(0, torch.from_numpy(rows).to(x.device))
    return None if x is None else x[rows]


def entries_of(x: Samples) -> int:
    """The number of entries in the first sample."""
    return take(x, np.arange(1))[0].numel()


def lengths_of(x: Samples) -> np.ndarray:
    """Each trial's length. The values are all equal if the samples can be stacked."""
    lengths = [trial.shape[-1] for trial in x] if isinstance(x, list) else getattr(x, "lengths", 0)
    return np.broadcast_to(lengths, len(x))


def batches_of(x: Samples) -> list[np.ndarray]:
    """The rows of each batch, which is small and has trials of one length."""
    step = max(1, min(_MOST_ROWS, _MOST_ENTRIES // entries_of(x)))
    sets = members_of(lengths_of(x))
    return [rows[start : start + step] for rows in sets for start in range(0, len(rows), step)]


def batch_at(x: Samples, rows: np.ndarray) -> Tensor:
    batch = take(x, rows)
    return torch.stack(batch) if isinstance(batch, list) else batch


def in_order(results: Sequence[Samples], rows: Sequence[np.ndarray]) -> Samples:
    """Joins the results for several sets of rows, in the rows' rising order."""
    order = np.concatenate(rows).argsort()
    if any(isinstance(part, list) or part.shape[1:] != results[0].shape[1:] for part in results):
        return take([sample for part in results for sample in part], order)
    joined = results[0] if len(results) == 1 else torch.cat(list(results))
    return joined if (np.diff(order) > 0).all() else joined[order]


def mapped(function: Callable[[Tensor], Tensor], x: Samples) -> Samples:
    """The function's result for every sample: a tensor, or a list if their shapes differ."""
    if isinstance(x, Tensor) and len(x) <= _MOST_ROWS and x.numel() <= _MOST_ENTRIES:
        return function(x)
    rows = batches_of(x) if len(x) > 1 else [np.arange(1)]
    return in_order([function(batch_at(x, batch)) for batch in rows], rows)
