"""Trials of one length, (N, channels, time), or of several: N objects (channels, time)."""

from collections.abc import Sequence

import numpy as np

from torchriem.data._limits import DataError, chunks


def is_ragged(signals: np.ndarray) -> bool:
    return signals.dtype == object


def ragged_trials(trials: Sequence[np.ndarray], source: object) -> np.ndarray:
    result = np.empty(len(trials), object)
    for index, trial in enumerate(trials):
        if trial.ndim != 2 or len(trial) != len(trials[0]):
            raise DataError(
                f"{source}: trial {index} has the shape {trial.shape}, and the first "
                f"{trials[0].shape}; each must be (channels, time), with the same channels"
            )
        result[index] = trial
    return result


def lengths(signals: np.ndarray) -> np.ndarray:
    if is_ragged(signals):
        return np.array([trial.shape[-1] for trial in signals], int)
    return np.full(len(signals), signals.shape[-1])


def trial_shape(signals: np.ndarray) -> tuple[int, ...]:
    """(channels, the shortest trial's time points)."""
    if is_ragged(signals):
        return len(signals[0]), int(lengths(signals).min())
    return tuple(signals.shape[1:])


def like_trials(signals: np.ndarray, rows: np.ndarray, width: int = 1) -> list[np.ndarray]:
    """Places in `rows`, in sets of one length that are small even when `width` times as wide."""
    if not is_ragged(signals):
        places = np.arange(len(rows))
        return [places[chunk] for chunk in chunks((len(rows), width, *signals.shape[1:]))]
    own = lengths(signals[rows])
    sets = (np.flatnonzero(own == length) for length in np.unique(own))
    return [s[chunk] for s in sets for chunk in chunks((len(s), width, *signals[rows[s[0]]].shape))]


def stacked(signals: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """(rows, channels, time), where longer trials are cut to the shortest about their middle."""
    if not is_ragged(signals):
        return signals[rows]
    length = lengths(signals[rows]).min()
    return np.stack([x[:, (x.shape[1] - length) // 2 :][:, :length] for x in signals[rows]])


def at_least(signals: np.ndarray, length: int) -> np.ndarray:
    """With the shorter trials mirrored at their ends, up to this length."""
    lacking = (length - lengths(signals)).clip(0)
    pads = (((0, 0), (n // 2, n - n // 2)) for n in lacking)
    padded = [np.pad(x, pad, "symmetric") for x, pad in zip(signals, pads, strict=True)]
    return ragged_trials(padded, "")
