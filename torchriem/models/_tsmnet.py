"""TSMNet."""

import copy
import warnings
from typing import ClassVar, Self

import torch
from torch import Tensor

from torchriem import nn
from torchriem._runtime import has_values, without_autocast
from torchriem._torch_private import is_hooked
from torchriem.models._network import SignalNetwork
from torchriem.nn.internal import (
    Samples,
    can_bypass,
    checked_weight,
    filtered_covariance,
    lagged_moments,
    mapped,
    resampled,
)

_NO_DOMAIN = -(2**62)
# Beyond this, filtering is quicker than the lagged products of all pairs of channels.
_MOST_LAGGED_CHANNELS = 64


class TSMNet(SignalNetwork):
    """Learned temporal and spatial filters, BiMap, and a batch norm for each domain.

    Call it with trials (N, channels, time) and, optionally, an integer `domains` for each: one
    session of one subject. Without them all trials share one. `calibrate` gives a new domain the
    statistics of its unlabelled trials. In eval mode, a domain that has none takes those of its
    trials in that call, with a warning.

    Kobler, Hirayama, Zhao and Kawanabe, "SPD domain-specific batch normalization to crack
    interpretable unsupervised domain adaptation in EEG", NeurIPS 2022.

    Example:
        >>> import torch
        >>> from torchriem.models import TSMNet
        >>> model = TSMNet(channels=4, num_classes=2)
        >>> logits = model(torch.randn(8, 4, 250), domains=torch.arange(8) % 2)
        >>> new_session = torch.randn(6, 4, 250)
        >>> model.eval().calibrate(new_session, domains=2)
        >>> model(new_session, domains=2).shape
        torch.Size([6, 2])
    """

    recipe: ClassVar = {"steps": 400, "lr": 0.01, "weight_decay": 0.001}

    def __init__(
        self,
        channels: int,
        num_classes: int,
        *,
        filters: int = 4,
        taps: int = 25,
        spatial: int = 40,
        size: int = 20,
    ) -> None:
        super().__init__(channels, num_classes)
        self._has_summary = channels <= _MOST_LAGGED_CHANNELS
        size = min(size, spatial, filters * channels)
        self.temporal = nn.LearnedFilters(channels, filters, taps)
        self.spatial = torch.nn.Linear(filters * channels, spatial, bias=False)
        self.covariance, self.bimap = nn.Covariance(), nn.BiMap(spatial, size)
        self.floor, self.norm = nn.ReEig(1e-4, relative=True), nn.MomentumSPDBatchNorm(size)
        self.tangent = torch.nn.Sequential(nn.LogEig(), nn.Vectorize())
        self.classifier = torch.nn.Linear(size * (size + 1) // 2, num_classes)

    def set_epoch(self, epoch: int) -> None:
        """Call it before each epoch, from 0, for the authors' schedule of the momentum."""
        self.norm.set_epoch(epoch)

    def _summarise(self, x: Tensor) -> Tensor:
        return lagged_moments(x, self.temporal.taps) if self._has_summary else x

    def _matrices(self, summary: Tensor) -> Tensor:
        if self._has_summary:
            x = filtered_covariance(summary, self.temporal.weight[0], self.spatial.weight)
        else:
            x = self.covariance(self.spatial.weight @ self.temporal(summary))
        return self.floor(self.bimap(x))

    @without_autocast
    @torch.no_grad()
    def calibrate(self, x: Tensor, domains: Tensor | int | None = None) -> None:
        """Set these domains' statistics for eval mode from the unlabelled trials x."""
        self.norm.fit(self._before_norm(x), _NO_DOMAIN if domains is None else domains)

    def _before_norm(self, x: Tensor) -> Tensor:
        return self._matrices(self._summarise(self._in_units(x)))

    @without_autocast
    @torch.no_grad()
    def adapt(self, x: Samples, weight: Tensor | None = None) -> Self:
        """A copy in eval mode, in which trials with no domain take the statistics of these."""
        adapted = copy.deepcopy(self).eval()
        matrices = mapped(adapted._before_norm, x)
        adapted.norm.fit(matrices[resampled(checked_weight(weight, len(x)))], _NO_DOMAIN)
        return adapted

    def _normalised(self, x: Tensor, domains: Tensor | int | None) -> Tensor:
        norm = self.norm
        if domains is None and not self.training and not len(norm.domains):
            return x  # untrained, so the mean is I and the variance 1
        domains = _NO_DOMAIN if domains is None else domains
        if self.training or not has_values(x):
            return norm(x, domains)
        labels = norm._flatten(x, domains)[1]
        is_new = ~norm._rows(labels)[1]
        if not is_new.any():
            return norm(x, domains)
        advice = "call calibrate(x, domains) with its unlabelled trials first"
        if labels[is_new].unique(return_counts=True)[1].min() < 2:
            raise ValueError(f"TSMNet cannot centre a new domain on one trial; {advice}")
        warnings.warn(f"TSMNet centres a new domain on this batch alone; {advice}", stacklevel=2)
        tables = dict(norm._buffers)
        try:
            norm.fit(x[is_new], labels[is_new])
            return norm(x, labels)
        finally:
            norm._buffers.update(tables)

    def _classify(self, summary: Tensor, domains: Tensor | int | None = None) -> Tensor:
        x = self._matrices(summary)
        if self.training and has_values(x) and len(x) and self._has_stock_tail():
            logs = self.norm._training_logs(x, _NO_DOMAIN if domains is None else domains)
            return self.classifier(self.tangent[1](logs))
        return self.classifier(self.tangent(self._normalised(x, domains)))

    def _has_stock_tail(self) -> bool:
        """Whether LogEig only undoes the batch norm's exponential, and nothing watches either."""
        norm, tangent = self.norm, self.tangent
        if not (can_bypass(tangent) and len(tangent) == 2 and type(tangent[0]) is nn.LogEig):
            return False
        is_plain = type(norm) is nn.MomentumSPDBatchNorm and norm.training and norm.bias is None
        return is_plain and tangent[0].eps is None and not any(map(is_hooked, (norm, tangent[0])))

    @without_autocast
    def forward(self, x: Tensor, domains: Tensor | int | None = None) -> Tensor:
        return self._classify(self._summarise(self._in_units(x)), domains)
