"""Phase-SPDNet."""

from typing import ClassVar

from torch import Tensor

from torchriem import nn
from torchriem.linalg.internal import mean_variance
from torchriem.models._network import SignalNetwork


class PhaseSPDNet(SignalNetwork):
    """An SPDNet that halves the covariance of `copies` of the standardised trial, `lag` apart.

    Carrara et al., "Geometric neural network based on phase space for BCI-EEG decoding",
    Journal of Neural Engineering, 2024.

    Example:
        >>> import torch
        >>> from torchriem.models import PhaseSPDNet
        >>> model = PhaseSPDNet(channels=3, num_classes=2, copies=4, lag=2)
        >>> model.spdnet.dims
        (12, 6)
        >>> model(torch.randn(8, 3, 250)).shape
        torch.Size([8, 2])
    """

    recipe: ClassVar = {"steps": 600, "lr": 0.01, "weight_decay": 0.01}
    _has_summary = True

    def __init__(self, channels: int, num_classes: int, *, copies: int = 4, lag: int = 2) -> None:
        super().__init__(channels, num_classes)
        self.delays, self.covariance = nn.DelayEmbedding(copies, lag), nn.Covariance()
        self.spdnet = nn.SPDNet((copies * channels, max(1, copies * channels // 2)), num_classes)

    def _summarise(self, x: Tensor) -> Tensor:
        x = self.covariance(self.delays(x))
        return x / mean_variance(x)

    def _classify(self, summary: Tensor) -> Tensor:
        return self.spdnet(summary)
