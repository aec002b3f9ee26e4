"""MAtt."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchriem import nn
from torchriem._torch_private import is_in_backward
from torchriem.linalg.internal import eye_like, trace
from torchriem.models._network import SignalNetwork
from torchriem.nn.internal import real_signals


class MAtt(SignalNetwork):
    """Attention among the covariances of a trial's pieces, under the log-Euclidean metric.

    The defaults are the authors' for motor imagery. For MAMEM's SSVEP it takes `spatial=125`,
    `filters=15`, `taps=36`, `size=12` and `pieces=7`. The authors put a ReEig of 1e-4 between the
    attention's exponential and the last logarithm. Here all three are left out, so an eigenvalue
    below that floor reaches the classifier.

    Pan, Chou and Wei, "MAtt: a manifold attention network for EEG decoding", NeurIPS 2022.

    Example:
        >>> import torch
        >>> from torchriem.models import MAtt
        >>> model = MAtt(channels=22, num_classes=4)
        >>> model(torch.randn(8, 22, 250)).shape
        torch.Size([8, 4])
    """

    recipe: ClassVar = {"steps": 500, "lr": 0.005, "weight_decay": 0.05}

    def __init__(
        self,
        channels: int,
        num_classes: int,
        *,
        spatial: int = 22,
        filters: int = 20,
        taps: int = 12,
        size: int = 18,
        pieces: int = 3,
    ) -> None:
        super().__init__(channels, num_classes)
        self.taps = taps
        self.spatial = torch.nn.Linear(channels, spatial, bias=False)
        self.spatial_norm = torch.nn.BatchNorm1d(spatial)
        self.temporal = torch.nn.Conv1d(spatial, filters, taps, padding=taps // 2, bias=False)
        self.temporal_norm = torch.nn.BatchNorm1d(filters)
        self.covariances = torch.nn.Sequential(nn.TimeWindows(pieces), nn.Covariance())
        self.roles = torch.nn.Sequential(
            nn.BiMap(filters, size, filters=3), nn.LogEig(1e-6, relative=True), nn.Vectorize()
        )
        self.classifier = torch.nn.Linear(pieces * size * (size + 1) // 2, num_classes)

    def _summarise(self, x: Tensor) -> Tensor:
        return real_signals(x, f"a filter of {self.taps} taps", span=self.taps)

    def _filtered(self, x: Tensor) -> Tensor:
        """temporal(spatial_norm(spatial(x))), as one convolution of the channels and a constant."""
        norm: Any = self.spatial_norm
        weight, variance = self.spatial.weight, norm.running_var
        if self.training:  # each trial's mean is zero, and so is the batch's
            variance = ((weight @ (x @ x.mT).mean(0)) * weight).sum(1) / x.shape[-1]
            if not is_in_backward():  # a checkpoint's repeat is no new batch
                count = norm.num_batches_tracked.add_(1)
                rate = 1 / count.to(variance) if norm.momentum is None else norm.momentum
                norm.running_var.lerp_(variance.detach(), rate)
        gain = norm.weight * (variance + norm.eps).rsqrt()
        mixing = torch.cat([gain.unsqueeze(1) * weight, norm.bias.unsqueeze(1)], 1)
        x = torch.nn.functional.pad(x, (0, 0, 0, 1), value=1)
        return torch.conv1d(x, mixing.T @ self.temporal.weight, padding=self.taps // 2)

    def _classify(self, summary: Tensor) -> Tensor:
        x = self.covariances(self.temporal_norm(self._filtered(summary)))
        x = x / trace(x)[..., None, None].clamp_min(1e-20) + 1e-5 * eye_like(x)
        queries, keys, values = self.roles(x).unbind(-2)
        squares = (queries.unsqueeze(2) - keys.unsqueeze(1)).square().sum(-1)
        return self.classifier(((1 / (1 + squares.log1p())).softmax(-1) @ values).flatten(1))
