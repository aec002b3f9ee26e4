"""Green."""

from typing import ClassVar

import torch
from torch import Tensor

from torchriem import nn
from torchriem.models._network import SignalNetwork, shrunk


class Green(SignalNetwork):
    """Learned wavelets, the logarithm of each one's shrunk covariance, and a small MLP.

    With `size`, a BiMap for each wavelet reduces the channels to that many. The MLP's first batch
    norm takes the place of the authors' running mean of the logarithms.

    Paillard, Hipp and Engemann, "GREEN: a lightweight architecture using learnable wavelets and
    Riemannian geometry for biomarker exploration with EEG signals", Patterns, 2025.

    Example:
        >>> import torch
        >>> from torchriem.models import Green
        >>> model = Green(channels=4, num_classes=2, sfreq=125.0, wavelets=5)
        >>> model(torch.randn(8, 4, 250)).shape
        torch.Size([8, 2])
    """

    recipe: ClassVar = {"steps": 300, "lr": 0.01, "weight_decay": 0.01}

    def __init__(
        self,
        channels: int,
        num_classes: int,
        *,
        sfreq: float = 125.0,
        wavelets: int = 15,
        duration: float = 5.0,
        stride: int = 5,
        size: int | None = None,
        hidden: int = 32,
        dropout: float = 1 / 3,
    ) -> None:
        super().__init__(channels, num_classes)
        self.wavelets = nn.Wavelets(wavelets, sfreq, duration, stride)
        self.shrinkage = torch.nn.Parameter(torch.full((wavelets,), -3.0))
        bimap = [] if size is None else [nn.BiMap(channels, size, filters=wavelets, depthwise=True)]
        width = wavelets * (size or channels) * ((size or channels) + 1) // 2
        self.features = torch.nn.Sequential(
            *bimap, nn.LogEig(1e-4, relative=True), nn.Vectorize(), torch.nn.Flatten(),
            torch.nn.BatchNorm1d(width), torch.nn.Dropout(dropout),
            torch.nn.Linear(width, hidden), torch.nn.GELU(),
            torch.nn.BatchNorm1d(hidden), torch.nn.Dropout(dropout),
        )  # fmt: skip
        self.classifier = torch.nn.Linear(hidden, num_classes)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        torch.nn.init.constant_(self.shrinkage, -3.0)

    def _classify(self, summary: Tensor) -> Tensor:
        waves = self.wavelets(summary)
        parts = torch.view_as_real(waves).flatten(-2)
        x = shrunk(parts @ parts.mT / waves.shape[-1], self.shrinkage.sigmoid().view(-1, 1, 1))
        return self.classifier(self.features(x))
