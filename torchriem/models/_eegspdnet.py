"""EEGSPDNet."""

from typing import ClassVar

from torch import Tensor

from torchriem import nn
from torchriem.models._network import SignalNetwork

_SMALLEST = 4


class EEGSPDNet(SignalNetwork):
    """Each channel's own learned filters, one covariance of them all, and a deep SPDNet.

    Each of the `blocks` halves the size, down to no less than four.

    Wilson, Schirrmeister, Gemein and Ball, "Deep Riemannian networks for end-to-end EEG
    decoding", Imaging Neuroscience, 2025.

    Example:
        >>> import torch
        >>> from torchriem.models import EEGSPDNet
        >>> model = EEGSPDNet(channels=4, num_classes=2)
        >>> model.spdnet.dims
        (32, 16, 8, 4)
        >>> model(torch.randn(8, 4, 250)).shape
        torch.Size([8, 2])
    """

    recipe: ClassVar = {"steps": 300, "lr": 0.01, "weight_decay": 0.01}

    def __init__(
        self, channels: int, num_classes: int, *, filters: int = 8, taps: int = 25, blocks: int = 3
    ) -> None:
        super().__init__(channels, num_classes)
        self.temporal = nn.LearnedFilters(channels, filters, taps, shared=False, padding=False)
        self.covariance, n = nn.Covariance(assume_centered=True), filters * channels
        dims = [max(n >> k, min(n, _SMALLEST)) for k in range(blocks + 1)]
        self.spdnet = nn.SPDNet(dims, num_classes, eps=5e-4)

    def _classify(self, summary: Tensor) -> Tensor:
        return self.spdnet(self.covariance(self.temporal(summary)))
