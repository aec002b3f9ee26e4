"""Whether a classifier is right as often as it says."""

import numpy as np

_BINS, _POINTS = 10, 20


def calibration_error(confidence: np.ndarray, is_right: np.ndarray) -> float:
    """The mean gap between confidence and accuracy, over ten equal ranges of confidence."""
    bins = np.minimum(confidence * _BINS, _BINS - 1).astype(int)
    return float(np.abs(np.bincount(bins, confidence - is_right)).sum() / len(bins))


def accuracy_when_answering(
    confidence: np.ndarray, is_right: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Shares of the samples, and the accuracy and the mean confidence among the surest so many.

    A threshold cannot part samples of equal confidence, so they are answered together.
    """
    order = np.argsort(-confidence)
    falling, wanted = confidence[order], np.linspace(0, len(order), _POINTS + 1)[1:]
    thresholds = falling[np.ceil(wanted).astype(int) - 1]
    counts = np.unique(np.searchsorted(-falling, -thresholds, "right"))
    accuracy, claimed = (x.cumsum()[counts - 1] / counts for x in (is_right[order], falling))
    return counts / len(order), accuracy, claimed
