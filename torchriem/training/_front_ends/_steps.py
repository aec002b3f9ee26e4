"""The steps of a front end that are not public layers, and what fits them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchriem.linalg import eigh, invsqrtm
from torchriem.linalg.internal import lifted, mean_variance
from torchriem.nn.internal import cosines, real_signals, without_offset
from torchriem.stats import covariance


class Batch(NamedTuple):
    """Trials of one length."""

    signals: Tensor
    targets: Tensor


def mean_shape(x: Tensor) -> Tensor:
    """The mean of covariances (N, ..., n, n) in which a loud one counts no more than the others."""
    return (x / mean_variance(x)).mean(0)


class Components(nn.Module):
    """The leading principal components of the channels."""

    weight: Tensor

    def __init__(self, channels: int, count: int) -> None:
        super().__init__()
        self.register_buffer("weight", torch.zeros(min(count, channels), channels))

    def fit(self, batches: Sequence[Batch]) -> None:
        usual = mean_shape(torch.cat([covariance(batch.signals) for batch in batches]))
        usual = usual.reshape(-1, *usual.shape[-2:]).mean(0)
        self.weight.copy_(eigh(usual)[1].T[-len(self.weight) :])

    def forward(self, x: Tensor) -> Tensor:
        return self.weight @ x


class Decimation(nn.Module):
    def __init__(self, step: int) -> None:
        super().__init__()
        self.step = step

    def forward(self, x: Tensor) -> Tensor:
        return x[..., :: self.step]


class OwnWhitening(nn.Module):
    """Each trial by its own covariance, which tames artefacts and loud sources."""

    def forward(self, x: Tensor) -> Tensor:
        x = without_offset(x)
        return invsqrtm(lifted(covariance(x, assume_centered=True), 1e-3)) @ x


class Waveform(nn.Module):
    """The trial's coefficients (..., channels, count) on the slowest cosines."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, x: Tensor) -> Tensor:
        x = real_signals(x, f"waveform:{self.count}", span=self.count)
        return x @ cosines(self.count, x).T / x.shape[-1]
