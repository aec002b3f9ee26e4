"""Layers that change units, scale and precision."""

from typing import Any

import torch
from torch import Tensor

from torchriem.linalg.internal import (
    as_tensor,
    at_least_float32,
    divide_channels,
    square_matrices,
    variances,
    widened,
)
from torchriem.nn._batches import Samples, mapped
from torchriem.nn._signals import checked_signals
from torchriem.nn._step import Layer, Step, Sums, weighted_sum

# Features that vary by less than this are constant but for rounding, and are not magnified.
_LEAST_SPREAD = 1e-3
# In a domain's mean, a sample counts as if it were at most this many usual distances away.
_FARTHEST = 4.0


def capped_variances(values: Tensor) -> Tensor:
    """Variances (N, ...) with artefacts cut down, and NaN where a channel is flat."""
    values = torch.where(values > 0, widened(values), torch.nan)
    return values.minimum(3 * values.nanquantile(0.9, 0, interpolation="lower"))


class ChannelScale(Step):
    """Divides each channel by its usual deviation, so that the channels' units do not matter.

    It takes covariances (N, ..., n, n), or with `signals` trials (N, channels, time), which also
    lose their offset. The usual variance is the mean over the samples, with each capped at three
    times the 90th percentile. A channel that was always flat, or below `floor` times the largest
    variance, becomes zero. With `shared`, all channels have one scale: the geometric mean of the
    samples' mean variances.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.tensor([[[4e-12, 3e-6], [3e-6, 9.0]]])  # volts beside microvolts
        >>> nn.ChannelScale().fit(x)(x)
        tensor([[[1.0000, 0.5000],
                 [0.5000, 1.0000]]])
    """

    scale: Tensor  # deviations
    offset: Tensor

    def __init__(
        self, *, signals: bool = False, shared: bool = False, floor: float = 0, adapts: bool = True
    ) -> None:
        super().__init__("scale", "offset")
        self.signals, self.shared, self.floor, self.adapts = signals, shared, floor, adapts

    def _moments(self, x: Tensor) -> Tensor:
        """Each sample's variances and means, along axis 1."""
        if self.signals:
            x = widened(checked_signals(x, "ChannelScale"))
            return torch.stack([x.var(-1).to(x.dtype), x.mean(-1)], 1)
        diagonal = widened(variances(square_matrices(x, "ChannelScale")))
        if not diagonal.isfinite().all():
            raise ValueError("ChannelScale cannot be fitted on NaN or infinite variances")
        return torch.stack([diagonal, torch.zeros_like(diagonal)], 1)

    def sums(self, x: Samples, y: Any, weight: Tensor) -> Sums:
        values, means = mapped(self._moments, x).unbind(1)
        if self.shared:
            values = values.real.mean(-1).log().view(len(values), -1).mean(1)
        else:
            values = capped_variances(values.real)
        return {
            "variances": weighted_sum(values.nan_to_num(0, neginf=0), weight),
            "live": weighted_sum(values.isfinite().to(values), weight),
            "means": weighted_sum(means, weight),
            "weight": weight.sum(),
        }

    def finish(self, total: Sums) -> None:
        usual = total["variances"] / total["live"]
        usual = (usual.exp() if self.shared else usual).nan_to_num(0)
        scale = torch.where(usual > self.floor * usual.max(), usual, torch.inf).sqrt()
        self._store(scale=scale, offset=total["means"] / total["weight"])

    def _adapt(self, x: Samples, weight: Tensor) -> None:
        if self.shared:  # re-centring removes a common factor
            return
        trained, offset = self.scale, self.offset
        self._fit(x, None, torch.ones_like(weight))
        is_known = self.scale.isfinite() & trained.isfinite()
        # A channel that is flat in this domain keeps its size in relation to the others.
        usual = trained * torch.where(is_known, self.scale / trained, torch.nan).nanmedian()
        self._store(scale=torch.where(is_known, self.scale, usual), offset=offset)

    def forward(self, x: Tensor) -> Tensor:
        self._require_shape(x, self.scale.shape, skipped=1)
        x = at_least_float32(x)
        scale = self.scale.to(x.real)
        scale = scale.expand(x.shape[-2]) if self.shared else scale
        if not self.signals:
            return divide_channels(x, scale)
        return (x - self.offset.to(x).unsqueeze(-1)) / scale.unsqueeze(-1)


class FeatureScale(Step):
    """Centres features (N, ...), and divides all by one number, to a mean square norm of one.

    With `adapts`, each new domain is centred on its own mean. If `robust`, outliers count less
    in that mean.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> x = torch.tensor([[0.0, 0.0], [6.0, 8.0]])
        >>> nn.FeatureScale().fit(x)(x)
        tensor([[-0.6000, -0.8000],
                [ 0.6000,  0.8000]])
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, *, adapts: bool = False, robust: bool = True) -> None:
        super().__init__("mean", "scale")
        self.adapts, self.robust = adapts, robust

    def sums(self, x: Tensor, y: Any, weight: Tensor) -> Sums:
        mean = weighted_sum(x, weight / weight.sum())
        spread = weighted_sum(widened(mapped(lambda z: _squares(z - mean), x)), weight)
        total, wide = weight.sum().to(spread), widened(mean)
        squares = spread + total * wide.square().sum()
        return {"features": total * wide, "squares": squares, "weight": total}

    def finish(self, total: Sums) -> None:
        mean = total["features"] / total["weight"]
        variance = total["squares"] / total["weight"] - mean.square().sum()
        self._store(mean=mean, scale=variance.clamp_min(_LEAST_SPREAD**2).sqrt())

    def _adapt(self, x: Tensor, weight: Tensor) -> None:
        if self.robust:
            distances = _squares(x - x.median(0).values).sqrt().cpu()
            nearness = _FARTHEST * distances.quantile(0.5) / distances
            weight = weight * nearness.nan_to_num(1).clamp(0, 1)
        self._store(mean=weighted_sum(x, weight / weight.sum()))

    def forward(self, x: Tensor) -> Tensor:
        self._require_shape(x, self.mean.shape)
        return (x - self.mean.to(x)) / self.scale.to(x)


def _squares(x: Tensor) -> Tensor:
    return x.reshape(len(x), -1).square().sum(1)


class Rescale(Layer):
    """x * scale + shift, with fixed numbers: from scores to logits, or to the targets' units.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.Rescale(2.0, shift=[0.0, 10.0])(torch.ones(1, 2))
        tensor([[ 2., 12.]])
    """

    factor: Tensor
    offset: Tensor

    def __init__(self, scale: Any = 1.0, shift: Any = 0.0) -> None:
        super().__init__()
        for name, value in (("factor", scale), ("offset", shift)):
            self.register_buffer(name, as_tensor(value).detach().cpu().double().clone())

    scale = property(lambda self: self.factor.tolist())
    shift = property(lambda self: self.offset.tolist())

    def extra_repr(self) -> str:
        def short(value: Any) -> Any:
            return [*map(short, value)] if isinstance(value, list) else float(f"{value:.4g}")

        return f"scale={short(self.scale)}, shift={short(self.shift)}"

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factor.to(x) + self.offset.to(x)


class Cast(Layer):
    """Brings its input to one precision and device, which follow the module's `to`.

    Complex input stays complex. It lets a network in float32 stand behind steps in float64.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.Cast(torch.float32)(torch.ones(2, dtype=torch.float64)).dtype
        torch.float32
    """

    like: Tensor

    def __init__(self, dtype: torch.dtype = torch.float32) -> None:
        super().__init__()
        self.is_complex = dtype.is_complex
        like = torch.empty(0, dtype=dtype.to_real(), device="cpu")
        self.register_buffer("like", like, persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return self.like.dtype.to_complex() if self.is_complex else self.like.dtype

    def extra_repr(self) -> str:
        return str(self.dtype)

    def forward(self, x: Tensor) -> Tensor:
        return x.to(self.dtype.to_complex() if x.is_complex() else self.dtype).to(self.like.device)
