"""From what scikit-learn hands an estimator to a checked data set."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import column_or_1d
from torch import Tensor

from torchriem.data import Dataset
from torchriem.data.internal import (
    LoadOptions,
    dataset_of,
    epochs_dataset,
    from_frames,
    is_epochs,
    samples_array,
    seems_time_first,
    stimulus_channels,
    trials,
)

Groups = ArrayLike | None


def dataset_from(
    x: ArrayLike, options: LoadOptions, channels: list[str] | None = None
) -> tuple[Dataset, int]:
    """The data set, and the length of X's second axis, which is scikit-learn's feature count."""
    if is_epochs(x):
        dataset = epochs_dataset(x, options, "X")
        if options.sfreq and not math.isclose(options.sfreq, dataset.sfreq or 0, rel_tol=0.01):
            raise ValueError(
                f"sfreq is {options.sfreq:g}, but the Epochs are at {dataset.sfreq:g} Hz"
            )
        return dataset, len(dataset.channels or ())
    x, names = from_frames(x, channels)
    array = samples_array(x)
    is_ragged = trials.is_ragged(array)
    if (array.ndim not in (3, 4) and not is_ragged) or not array.size:
        raise ValueError(
            "X must be covariances (N, n, n) or (N, bands, n, n), or signals (N, channels, time), "
            f"not {array.shape}"
        )
    dataset = dataset_of(array, options, "X")
    dataset.channels = names
    return dataset, len(array[0])


def doubts(dataset: Dataset, are_known: bool) -> list[str]:
    """Notes on what was dropped from Epochs, or on a suspect array unless its axes `are_known`."""
    if dataset.signals is None or are_known:
        return dataset.notes
    notes = [
        f"X[:, {k}] holds steps, as a stimulus channel does, and may give away y"
        for k in stimulus_channels(dataset.signals)[:1]
    ]
    if dataset.channels or not seems_time_first(dataset.signals):
        return notes
    swapped = "X seems to be (N, time, channels), and is taken as (N, channels, time)"
    return [f"{swapped}; swap its axes", *notes]


def checked_groups(values: Groups) -> np.ndarray | None:
    groups = None if values is None else column_or_1d(plain(values))
    missing = [] if groups is None else [str(g) in ("None", "nan", "<NA>") for g in groups]
    if any(missing):
        raise ValueError(f"groups has no value for sample {missing.index(True)}")
    return groups


def plain(values: Any) -> Any:
    return values.numpy(force=True) if isinstance(values, Tensor) else values
