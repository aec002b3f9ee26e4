"""Steps that prepare trials (N, channels, time) for a covariance, or stand in for one."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchriem._runtime import seeded, without_autocast
from torchriem.linalg import eigh, invsqrtm
from torchriem.linalg.internal import add_ridge, congruence, mean_variance
from torchriem.nn._batches import Samples, mapped, some_of, take
from torchriem.nn._embeddings import cosine_coefficients
from torchriem.nn._lagged import filtered_covariance, lagged_moments
from torchriem.nn._learned_filters import LearnedFilters
from torchriem.nn._module import require_positive
from torchriem.nn._signals import real_signals, without_offset
from torchriem.nn._step import Layer, Step, Sums, weighted_sum
from torchriem.nn._tangent import tangent_vectors
from torchriem.stats import covariance

# A waveform's features are squashed at this many usual deviations, so that artefacts do not rule.
_LIMIT = 3.0
_STEPS, _BATCH, _RATE, _DECAY, _ENTRIES_IN_A_FIT = 250, 50, 2e-2, 1e-2, 1 << 26
# Up to this many channels, twice the usual four filters are affordable.
_FEW_CHANNELS = 10


class Components(Step):
    """The `count` leading principal components of the channels. All trials count equally.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> trials = torch.randn(10, 8, 100)
        >>> nn.Components(3).fit(trials)(trials).shape
        torch.Size([10, 3, 100])
    """

    weight: Tensor

    def __init__(self, count: int) -> None:
        super().__init__("weight")
        require_positive(count=count)
        self.count = count

    def sums(self, x: Samples, y: Any, weight: Tensor) -> Sums:
        matrices = mapped(covariance, x)
        total = weighted_sum(matrices / mean_variance(matrices), weight)
        return {"covariances": total.reshape(-1, *total.shape[-2:]).sum(0)}

    def finish(self, total: Sums) -> None:
        self._store(weight=eigh(total["covariances"])[1].mH[-self.count :])

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        self._require_shape(x, self.weight.shape[1:], skipped=1)
        return self.weight.to(x) @ x


class Decimate(Layer):
    """Keeps every `step`-th time point. Put a low-pass filter before it.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.Decimate(2)(torch.arange(5.0)[None])
        tensor([[0., 2., 4.]])
    """

    def __init__(self, step: int) -> None:
        super().__init__()
        require_positive(step=step)
        self.step = step

    def forward(self, x: Tensor) -> Tensor:
        return x[..., :: self.step]


class TrialWhitening(Layer):
    """Whitens each trial by its own covariance, which tames artefacts and loud sources.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.TrialWhitening()(50 * torch.randn(2, 1000)).var(-1).round(decimals=1)
        tensor([1., 1.])
    """

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = without_offset(real_signals(x, "TrialWhitening"))
        return invsqrtm(add_ridge(covariance(x, assume_centered=True), 1e-3)) @ x


class Waveform(Step):
    """A trial's coefficients on the `count` slowest cosines, as features (N, channels * count).

    They are centred, whitened over the channels, and squashed at three deviations. This keeps the
    phase that a covariance forgets, as evoked potentials and gestures need.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> trials = torch.randn(10, 3, 100)
        >>> nn.Waveform(8).fit(trials)(trials).shape
        torch.Size([10, 24])
    """

    sizes: Tensor
    mixing: Tensor
    centre: Tensor

    def __init__(self, count: int = 16) -> None:
        super().__init__("sizes", "mixing", "centre")
        require_positive(count=count)
        self.count = count

    def _coefficients(self, x: Tensor) -> Tensor:
        x = real_signals(x, f"waveform:{self.count}", span=self.count)
        return cosine_coefficients(x, self.count)

    def _fit(self, x: Samples, y: Any, weight: Tensor) -> None:
        x, fractions = mapped(self._coefficients, x), weight / weight.sum()
        centre = weighted_sum(x, fractions)
        scatter = (x := x - centre) @ x.mT
        pooled = weighted_sum(scatter / mean_variance(scatter), fractions)
        mixing = invsqrtm(add_ridge(pooled, 1e-2))
        spreads = (mixing @ x).square().mean(1).median(0).values.sqrt()
        spreads = spreads.clamp_min(1e-4 * spreads.max() + 1e-20)
        # Equalise the cosines' spreads halfway, on a log scale.
        self._store(sizes=(spreads * spreads.mean()).sqrt(), mixing=mixing, centre=centre)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = self._coefficients(x)
        self._require_shape(x, self.centre.shape)
        z = (self.mixing.to(x) @ (x - self.centre.to(x)) / self.sizes.to(x)).flatten(-2)
        return _LIMIT * (z / _LIMIT).tanh() / math.sqrt(z.shape[-1])


class SpatioTemporalFilters(Step):
    """TSMNet's temporal and spatial filters, from (N, channels, time) to (N, size, time).

    `fit` trains them for 250 steps behind a linear head on the tangent space, which it discards.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> trials, labels = torch.randn(10, 2, 40), torch.arange(10) % 2
        >>> nn.SpatioTemporalFilters(2, size=4, taps=5).fit(trials, labels)(trials).shape
        torch.Size([10, 4, 40])
    """

    trained: Tensor  # how many trials it was fitted on

    def __init__(self, channels: int, size: int = 20, taps: int = 25, *, seed: int = 0) -> None:
        super().__init__("trained")
        require_positive(size=size)
        filters = 8 if channels <= _FEW_CHANNELS else 4
        self.channels, self.taps, self.seed = channels, taps, seed
        self.size = min(size, filters * channels)
        with seeded(seed):
            self.temporal = LearnedFilters(channels, filters, taps, device="cpu")
            self.spatial = nn.Linear(filters * channels, self.size, bias=False, device="cpu")

    def _fit(self, x: Samples, y: Tensor | None, weight: Tensor) -> None:
        if y is None:
            raise ValueError("SpatioTemporalFilters.fit needs labels or targets y")
        rows = some_of(len(x), max(300, _ENTRIES_IN_A_FIT // x[0].numel()))
        moments = mapped(lambda z: lagged_moments(without_offset(z), self.taps), take(x, rows))
        with torch.enable_grad(), seeded(self.seed):
            self.to(moments)._train(moments, y[rows].to(moments.device), weight[rows].to(moments))
        self._store(trained=moments.new_tensor([len(rows)]))

    def _train(self, moments: Tensor, y: Tensor, weight: Tensor) -> None:
        y = y.reshape(len(y), -1).to(moments) if y.is_floating_point() else y.long()
        outputs, width = y.shape[1] if y.ndim > 1 else int(y.max()) + 1, self.size * (self.size + 1)
        head = moments.new_zeros(width // 2, outputs, requires_grad=True)
        bias, weight = moments.new_zeros(outputs, requires_grad=True), weight / weight.mean()
        groups: Any = [{"params": [*self.parameters(), bias]}]
        optimizer = torch.optim.Adam([*groups, {"params": [head], "weight_decay": _DECAY}], _RATE)
        for _ in range(_STEPS):
            rows = torch.randperm(len(moments), device="cpu")[:_BATCH]
            x = filtered_covariance(moments[rows], self.temporal.weight[0], self.spatial.weight)
            x = add_ridge(x, 1e-4)
            z = tangent_vectors(congruence(x, invsqrtm(x.mean(0))))
            z = z - z.mean(0)
            scores = 4 * z / (z.square().sum(1).mean() + 1e-8).sqrt() @ head + bias
            if y.ndim > 1:
                losses = (scores - y[rows]).square().sum(1) / 2
            else:
                losses = nn.functional.cross_entropy(scores, y[rows], reduction="none")
            (losses * weight[rows]).mean().backward()
            optimizer.step()
            optimizer.zero_grad()

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        self._require_fitted()
        x = self.temporal(without_offset(x))
        return self.spatial.weight.to(x) @ x
