"""Notes on samples: whether they suit a model, and are like those that it was trained on."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
from torch import Tensor, nn

from torchriem.data import Dataset
from torchriem.data.internal import SignalOptions, trials
from torchriem.linalg.internal import variances
from torchriem.nn import CausalFilterBank, ChannelScale, FilterBank
from torchriem.nn.internal import capped_variances

# A scale this many times the training data's, or this many times less, suggests other units.
_SUSPICIOUS_SCALE, _SUSPICIOUS_CHANNEL_SCALE = 100.0, 1e5
_MOST_NOTES = 8


def warn_of_other_units(x: Tensor, trained: ChannelScale) -> None:
    var = variances(x).double()
    logs = var.mean(-1).log().mean() if trained.shared else capped_variances(var).nanmean(0).log()
    logs = (logs - 2 * trained.scale.log()).flatten()
    logs = logs.where(logs.isfinite(), math.nan)
    channel = int(logs.nan_to_num().abs().argmax())
    index = channel % x.shape[-1]
    findings = [
        ("the input's scale", logs.nanquantile(0.5).exp(), _SUSPICIOUS_SCALE),
        (f"channel {index}'s scale", logs[channel].exp(), _SUSPICIOUS_CHANNEL_SCALE),
    ]
    for what, ratio, limit in findings:
        if abs(math.log(ratio)) > math.log(limit):
            return warnings.warn(
                f"{what} is {ratio:.1e} times the training data's, so the predictions "
                "may be meaningless; check the units, or use adapt (--adapt)",
                stacklevel=6,
            )


def _flat_counts(dataset: Dataset, rows: np.ndarray) -> dict[int, int]:
    """In how many of these trials each channel is flat, for those that ever are."""
    n = dataset.X.shape[-1] if dataset.signals is None else len(dataset.signals[0])
    is_zero = variances(dataset.X)[rows] == 0
    counts = is_zero.view(len(rows), -1, n).all(1).sum(0).tolist()
    return {channel: count for channel, count in enumerate(counts) if count}


def named(channel: int, dataset: Dataset, first: int = 0) -> str:
    """Arrays count from 0, and the option `channels` from 1."""
    number = f"{channel + 1} (counting from 1)" if first else channel
    return f"channel {dataset.channels[channel] if dataset.channels else number}"


def flat_channels(dataset: Dataset, train: np.ndarray) -> list[str]:
    return [
        f"{named(channel, dataset)} is flat in "
        + ("all training trials, and is ignored" if n == len(train) else f"{n} training trial(s)")
        for channel, n in _flat_counts(dataset, train).items()
    ][:_MOST_NOTES]


def flat_in_test(dataset: Dataset, test: np.ndarray) -> list[str]:
    everywhere = _flat_counts(dataset, np.arange(len(dataset)))
    return [
        f"{named(channel, dataset, 1)} is flat in {count} of the {len(test)} tested samples, so "
        "their predictions may be meaningless"
        for channel, count in _flat_counts(dataset, test).items()
        if everywhere[channel] < len(dataset)
    ][:_MOST_NOTES]


def warn_of_flat_channels(dataset: Dataset, trained: ChannelScale) -> None:
    for channel, count in _flat_counts(dataset, np.arange(len(dataset))).items():
        if trained.shared or not trained.scale[..., channel].isinf().all():
            return warnings.warn(
                f"{named(channel, dataset)} is flat in {count} of {len(dataset)} trials, so their "
                "predictions may be meaningless",
                stacklevel=6,
            )


def unresolved_bands(
    options: SignalOptions, networks: Sequence[nn.Module], dataset: Dataset
) -> list[str]:
    """A note if trials are shorter than a filter, whose response lasts about 1 / bandwidth."""
    if dataset.signals is None:
        return []
    bands = [(*band, options.sfreq or 1) for band in options.band_edges()]
    for layer in (layer for network in networks for layer in network.modules()):
        if isinstance(layer, FilterBank | CausalFilterBank):
            bands += [(*band, layer.sfreq) for band in layer.bands]
    length = trials.trial_shape(dataset.signals)[-1]
    return [
        f"trials of {length} time points are shorter than the filter for {low:g}-{high:g} Hz, "
        "which so lets its neighbours through"
        for low, high, rate in bands
        if (high - low) * length < 0.99 * rate
    ][:1]
