"""Tensor-CSPNet."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchriem import nn
from torchriem.models._network import SignalNetwork, shrunk

_TRANSITION = 2.0


class TensorCSPNet(SignalNetwork):
    """A covariance and two BiMaps for each band and window, batch norm, and a linear map of all.

    The default bands are 4-8, ..., 36-40 Hz, as far as `sfreq` has room for them. The BiMaps
    work in `size` dimensions, to which the covariances are padded with the identity.

    Ju and Guan, "Tensor-CSPNet: a novel geometric deep learning framework for motor imagery
    classification", IEEE Transactions on Neural Networks and Learning Systems 34(12), 2023.

    Example:
        >>> import torch
        >>> from torchriem.models import TensorCSPNet
        >>> model = TensorCSPNet(channels=4, num_classes=2, sfreq=125.0, bands=[(8, 12), (12, 30)])
        >>> model(torch.randn(8, 4, 250)).shape
        torch.Size([8, 2])
    """

    recipe: ClassVar = {"steps": 300, "lr": 0.003, "weight_decay": 0.03}
    _has_summary = True

    def __init__(
        self,
        channels: int,
        num_classes: int,
        *,
        sfreq: float = 250.0,
        bands: Sequence[tuple[float, float]] | None = None,
        windows: int = 2,
        overlap: float = 0.4,
        size: int | None = None,
        hidden: int = 16,
    ) -> None:
        super().__init__(channels, num_classes)
        if bands is None:
            lows = [low for low in range(4, 40, 4) if low + 4 + _TRANSITION < sfreq / 2]
            bands = [(low, low + 4) for low in lows or [4]]
        self.size = size = round(channels * 36 / 22) if size is None else size
        if size < channels:
            raise ValueError(f"size must be at least the {channels} channels, not {size}")
        count = len(bands) * windows
        self.covariances = torch.nn.Sequential(
            nn.CausalFilterBank(bands, sfreq, _TRANSITION),
            nn.TimeWindows(windows, overlap),
            nn.Covariance(),
            torch.nn.Flatten(1, 2),
        )
        self.features = torch.nn.Sequential(
            nn.BiMap(size, size, filters=count, depthwise=True),
            nn.ReEig(1e-6, relative=True),
            nn.BiMap(size, channels, filters=count, depthwise=True),
            nn.SPDBatchNorm(channels, steps=1, detach_mean=True),
            nn.LogEig(1e-4, relative=True),
            nn.Vectorize(),
            torch.nn.Flatten(),
            torch.nn.Linear(count * channels * (channels + 1) // 2, hidden),
        )
        self.classifier = torch.nn.Linear(hidden, num_classes)

    def _summarise(self, x: Tensor) -> Tensor:
        return shrunk(self.covariances(x), 0.01)

    def _classify(self, summary: Tensor) -> Tensor:
        pad, extra = torch.nn.functional.pad, self.size - self.channels
        # A band holds about a tenth of a channel's unit variance, and so does the padding.
        padding = pad(summary.new_full((extra,), 0.1), (self.channels, 0)).diag()
        return self.classifier(self.features(pad(summary, (0, extra, 0, extra)) + padding))
