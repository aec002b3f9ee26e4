"""Which channels and bands a model relies on: how far its outputs move without them.

A channel is replaced by its prediction from the others plus typical noise, so the sample stays
plausible. What a neighbour repeats is therefore credited to neither.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchriem.data import Dataset
from torchriem.data.internal import samples_tensor, trials
from torchriem.linalg.internal import divide_channels, eye_like, variances, widened
from torchriem.nn import FilterBank
from torchriem.nn.internal import some_of
from torchriem.training._model import Model
from torchriem.training._patterns import usual_bands

_MOST_SAMPLES, _FEWEST_SAMPLES = 100, 8
_ENTRIES_OF_MATRICES, _ENTRIES_OF_SIGNALS = 1 << 20, 1 << 24


@dataclass
class Reliance:
    channels: list[float]
    bands: dict[str, float] = field(default_factory=dict)


def _units_and_precision(x: Tensor) -> tuple[Tensor, Tensor]:
    """The channels' deviations, and the inverse of the mean covariance in those units."""
    variance = variances(x).mean(0)
    sizes = torch.where(variance > 0, variance, 1).sqrt()
    mean = divide_channels(x, sizes).mean(0)
    return sizes, torch.linalg.inv(mean + 1e-4 * eye_like(mean))


def _evidence(model: Model, outputs: Tensor, like: Tensor) -> Tensor:
    """Each sample's sum of targets, or its log-odds of the class that `like` predicts."""
    if not model.classes:
        return outputs.sum(1)
    best = like.argmax(1, keepdim=True)
    return outputs.gather(1, best)[:, 0] - outputs.scatter(1, best, -torch.inf).logsumexp(1)


@torch.enable_grad()
def _of_covariances(model: Model, x: Tensor, channels: int) -> Reliance:
    """A first-order estimate, which takes one backward pass for all channels."""
    x = widened(x).clone().requires_grad_()
    outputs = model(x)
    (slopes,) = torch.autograd.grad(_evidence(model, outputs, outputs).sum(), x)
    sizes, precision = _units_and_precision(x := x.detach())
    x, slopes = divide_channels(x, sizes), divide_channels(slopes + slopes.mH, 1 / sizes) / 2
    diagonal, carried = variances(precision), x @ precision
    residual = variances(precision @ carried) / diagonal + 1
    changes = variances(slopes) * residual - 2 * variances(slopes @ carried)
    table = (changes / diagonal * (variances(x) > 0)).abs().mean(0).reshape(-1, channels)
    pairs = model._config.data.band_edges()
    names = [f"{low:g}-{high:g} Hz" for low, high in pairs]
    names = names or [f"band {k + 1}" for k in range(len(table))]
    bands = dict(zip(names, table.sum(1).tolist(), strict=True)) if len(table) > 1 else {}
    return Reliance(table.sum(0).tolist(), bands)


@torch.no_grad()
def _of_signals(model: Model, x: Tensor) -> Reliance:
    """Swap a channel's residual given the others, or a band, for that of another trial."""
    centred = x - x.mean((0, 2), keepdim=True)
    sizes, precision = _units_and_precision(centred @ centred.mH)
    unmixing = precision / precision.diagonal().unsqueeze(1) * sizes.unsqueeze(1) / sizes
    residual = unmixing @ centred
    other, outputs = torch.from_numpy(np.roll(np.arange(len(x)), len(x) // 2)), model(x)

    def change(swapped: Tensor) -> float:
        before, after = (_evidence(model, o, outputs) for o in (outputs, model(swapped)))
        return (after - before).abs().mean().item()

    rows, channels = torch.arange(x.shape[1], device="cpu").unsqueeze(1), range(x.shape[1])
    reliance = Reliance([change(x + (rows == k) * (residual[other] - residual)) for k in channels])
    rate = model._config.data.sfreq
    for name, band in ({} if x.is_complex() else usual_bands(rate, x.shape[-1])).items():
        reliance.bands[name] = change(x + FilterBank([band], rate or 1.0)(x[other] - x)[:, 0])
    return reliance


def reliance_of(model: Model, dataset: Dataset, rows: np.ndarray) -> Reliance | None:
    """None for a network that has no gradient in its input, or with too few samples to tell."""
    model.network.eval()
    if len(rows) < 2:
        return None
    if (shape := model._signal_shape) is not None:
        assert dataset.signals is not None
        most = min(_MOST_SAMPLES, _ENTRIES_OF_SIGNALS // (shape[0] * math.prod(shape)))
        some = np.random.default_rng(0).permutation(rows)[: max(_FEWEST_SAMPLES, most)]
        return _of_signals(model, widened(samples_tensor(trials.stacked(dataset.signals, some))))
    most = min(_MOST_SAMPLES, _ENTRIES_OF_MATRICES // math.prod(model._shape))
    channels = dataset.X.shape[-1] if dataset.signals is None else len(dataset.signals[0])
    some = some_of(rows, max(_FEWEST_SAMPLES, most))
    try:
        return _of_covariances(model, dataset.X[some], channels)
    except RuntimeError:
        if ":" not in model._config.model.name:
            raise
        return None
