"""Second-order pooling of a backbone's feature maps or tokens."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._errors import BadSampleError, name_sample
from torchriem._runtime import (
    has_values,
    is_abstract,
    never_compiled,
    peek,
    without_autocast,
)
from torchriem.linalg import eigh, logm
from torchriem.linalg.internal import as_tensor, at_least_float32, eye_like, widened
from torchriem.nn._batches import Samples, as_samples, batch_at, batches_of
from torchriem.nn._module import require_positive, working_dtype
from torchriem.nn._step import Step, Sums, checked_weight
from torchriem.nn._vectorize import Vectorize

# An axis counts as having at least this share of the first one's variance, so dead ones stay quiet.
_LEAST_VARIANCE = 1e-4
# Tokens below this share of their sample's power stay small, which bounds their gradients.
_QUIET = 0.01


def _is_autocast(x: Tensor) -> bool:
    return not x.is_meta and torch.is_autocast_enabled(x.device.type)


def _checked_mask(mask: Any, positions: torch.Size) -> Tensor:
    mask = as_tensor(mask)
    if mask.shape != positions:
        raise ValueError(
            f"CovariancePool needs a mask {tuple(positions)}, with an entry for each position of "
            f"its input, not {tuple(mask.shape)}. If the backbone shortens its input, shorten the "
            "mask too"
        )
    if has_values(mask):
        with peek(mask) as values:
            if ((values != 0) & (values != 1)).any():
                raise ValueError("a mask holds True or 1 for a token, and False or 0 for padding")
    return mask != 0


def _require_tokens(is_empty: Tensor) -> None:
    if has_values(is_empty):
        with peek(is_empty) as values:
            if values.any():
                raise BadSampleError(
                    f"CovariancePool: {name_sample(values, 'sample')} has all its positions "
                    "masked. The mask is True or 1 for a token, and False or 0 for padding"
                )


def _with_unit_power(z: Tensor, counts: Tensor) -> Tensor:
    """Each token over its root mean square. A sample has `counts` tokens, and zeros for padding."""
    peak = z.detach().abs().amax((-2, -1), keepdim=True)
    z = z / torch.where(peak > 0, peak, 1)  # or the squares could leave the dtype's range
    power = (z * z.conj()).real.mean(-1, keepdim=True)
    power = power + _QUIET * power.sum(-2, keepdim=True) / counts
    return z * torch.where(peak > 0, power, 1).rsqrt()


class CovariancePool(Step):
    """Second-order pooling, in the place of a mean: (N, in_features, ...) to (N, out_features).

    With `tokens=True` the input is (N, ..., in_features). A `mask` has the input's shape without
    the channels, and is True or 1 where a position counts. The others may hold anything.

    Each position x_t becomes z_t = gain * weight (x_t - centre), of length `size` and mean square
    p_t. Then v_t = (z_t / sqrt(p_t + mean_t p_t / 100), 1): the features' units do not matter, no
    loud token rules, and the constant keeps the mean. The output is `Vectorize` of

        log(mean_t v_t v_t^H + ridge I),

    which makes (size + 1) (size + 2) / 2 features, or (size + 1)^2 for a complex `dtype`. They are
    computed in float32 or better, and have the input's precision, or float32 under autocast.

    `weight` is a parameter that starts as a random projection, so the layer trains as it is.
    `fit` sets it to the tokens' principal axes, `centre` to their mean, and `gain` to the axes'
    deviations to the power of -`whitening`.

    Ionescu, Vantzos and Sminchisescu, "Matrix backpropagation for deep networks with structured
    layers", ICCV 2015; Li, Xie, Wang and Gao, "Towards faster training of global covariance
    pooling networks by iterative matrix square root normalization", CVPR 2018.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.CovariancePool(64, 8)(torch.randn(2, 64, 7, 7)).shape
        torch.Size([2, 45])
        >>> tokens, mask = torch.randn(2, 3, 64), torch.tensor([[1, 1, 1], [1, 1, 0]])
        >>> pool = nn.CovariancePool(64, 3, tokens=True).fit(tokens, mask=mask)
        >>> torch.allclose(pool(tokens, mask=mask)[1:], pool(tokens[1:, :2]), atol=1e-3)
        True
    """

    centre: Tensor
    gain: Tensor
    fitted: Tensor

    def __init__(
        self,
        in_features: int,
        size: int,
        *,
        tokens: bool = False,
        ridge: float = 0.1,
        whitening: float = 0.5,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(in_features=in_features, size=size)
        if size > in_features:
            raise ValueError(f"size must be at most in_features, {in_features}, not {size}")
        if not 0 < ridge < math.inf:
            raise ValueError(f"ridge must be positive and finite, not {ridge}")
        if not 0 <= whitening <= 1:
            raise ValueError(f"whitening must be between 0 and 1, not {whitening}")
        self.in_features, self.size, self.tokens = in_features, size, tokens
        self.ridge, self.whitening = ridge, whitening
        self.weight = nn.Parameter(torch.empty(size, in_features, device=device, dtype=dtype))
        self.register_buffer("centre", self.weight.new_empty(in_features))
        self.register_buffer("gain", self.weight.real.new_empty(size))
        self.register_buffer("fitted", self.weight.new_empty((), dtype=torch.bool))
        self.vectorize = Vectorize()
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.weight.copy_(nn.init.orthogonal_(at_least_float32(self.weight.real).contiguous()))
        self.centre.zero_()
        self.gain.fill_(1)
        self.fitted.fill_(False)

    @property
    def out_features(self) -> int:
        n = self.size + 1
        return n * n if self.weight.is_complex() else n * (n + 1) // 2

    @property
    def is_fitted(self) -> bool:
        return not is_abstract(self.fitted) and bool(self.fitted)

    def _load_from_state_dict(self, *args: Any) -> None:
        """The sizes are fixed, so a state of other sizes is an error, as for torch's layers."""
        nn.Module._load_from_state_dict(self, *args)

    def _as_tokens(self, x: Tensor, mask: Any) -> tuple[Tensor, Tensor | None]:
        """Tokens (N, T, in_features) in a working precision, and their mask (N, T, 1)."""
        if not isinstance(x, Tensor):
            raise TypeError(f"CovariancePool takes a torch.Tensor, not {type(x).__name__}")
        axis, width = -1 if self.tokens else 1, self.in_features
        if x.ndim < 3 or x.shape[axis] != width or 0 in x.shape[1:]:
            raise ValueError(
                f"CovariancePool takes maps (N, {width}, ...), or with tokens=True tokens "
                f"(N, ..., {width}), of at least one position. It has tokens={self.tokens}, and "
                f"gets {tuple(x.shape)}"
            )
        if x.is_complex() and not self.weight.is_complex():
            raise ValueError("CovariancePool needs a complex dtype to take complex features")
        x = at_least_float32(x).movedim(axis, -1)
        if mask is not None:
            mask = _checked_mask(mask, x.shape[:-1]).to(x.device).flatten(1).unsqueeze(-1)
        return x.flatten(1, -2).to(working_dtype(x, self.weight)), mask

    def _batches(self, x: Samples, mask: Any) -> Iterator[tuple[np.ndarray, Tensor, Tensor | None]]:
        """The rows, tokens and mask of a few samples at a time."""
        if mask is not None and len(mask := as_samples(mask)) != len(x):
            raise ValueError(f"fit got {len(x)} samples, and a mask for {len(mask)}")
        # A list's samples may differ along any axis, so they are not stacked.
        one_by_one = isinstance(x, list) or (isinstance(x, Tensor) and not x.numel())
        for rows in np.arange(len(x))[:, None] if one_by_one else batches_of(x):
            own = None if mask is None else batch_at(mask, rows)
            yield rows, *self._as_tokens(batch_at(x, rows), own)

    @never_compiled
    @without_autocast
    @torch.no_grad()
    def sums(self, x: Samples, y: Any = None, weight: Any = None, *, mask: Any = None) -> Sums:
        """For `finish`. A sample counts by its `weight`, however many tokens it has."""
        x, width = as_samples(x), self.in_features
        weight = checked_weight(None, len(x)) if weight is None else as_tensor(weight)
        first = widened(self.centre.new_zeros(width))
        second, is_empty = first.new_zeros(width, width), first.new_zeros(len(x), dtype=torch.bool)
        weight = weight.to(first.real)
        for rows, tokens, kept in self._batches(x, mask):
            shares = weight[rows, None].expand(tokens.shape[:2])
            kept = torch.ones_like(shares) if kept is None else kept[..., 0].to(shares)
            is_empty[rows] = ~kept.any(1)
            shares = shares * kept / kept.sum(1, keepdim=True).clamp_min(1)
            tokens = tokens.to(first)[shares > 0]
            weighted = tokens * shares[shares > 0].unsqueeze(-1)
            first += weighted.sum(0)
            second.addmm_(weighted.mT, tokens.conj())
        _require_tokens(is_empty & (weight > 0))
        return {"weight": weight.sum(), "tokens": first, "moments": second}

    @without_autocast
    @torch.no_grad()
    def finish(self, total: Sums) -> None:
        """Fit to the total of `sums`, in place, so that an optimizer keeps hold of `weight`."""
        centre = total["tokens"] / total["weight"]
        covariance = total["moments"] / total["weight"] - torch.outer(centre, centre.conj())
        if not covariance.isfinite().all():
            raise ValueError("CovariancePool cannot be fitted on NaN or infinite values")
        variances, axes = (part[..., -self.size :].flip(-1) for part in eigh(covariance))
        shares = variances / variances[0] if variances[0] > 0 else torch.ones_like(variances)
        # An axis's sign is arbitrary, and would otherwise depend on how the sums were rounded.
        axes = axes / axes.gather(0, axes.abs().argmax(0, keepdim=True)).sgn()
        self.weight.copy_(axes.mH)
        self.centre.copy_(centre)
        self.gain.copy_(shares.clamp_min(_LEAST_VARIANCE) ** (-self.whitening / 2))
        self.fitted.fill_(True)

    @never_compiled
    def fit(self, x: Samples, y: Any = None, *, weight: Any = None, mask: Any = None) -> Self:
        """Fit to the samples along axis 0, or to a list of unequal ones, and return this step."""
        x = as_samples(x)
        self.finish(self.sums(x, y, checked_weight(weight, len(x)), mask=mask))
        return self

    @without_autocast
    def _pooled(self, x: Tensor, mask: Tensor | None) -> Tensor:
        x, ones = x - self.centre.to(x), torch.ones_like(x[..., :1].real)
        if mask is not None:
            _require_tokens(~mask.any(1)[:, 0])
            x, ones = torch.where(mask, x, 0), ones * mask
        counts = ones.sum(1, keepdim=True)
        z = _with_unit_power(x @ self.weight.to(x).mT * self.gain.to(ones), counts)
        rows = torch.cat([z, ones], -1) * counts.rsqrt()
        moment = rows.mT @ rows.conj()
        return self.vectorize(logm(moment + self.ridge * eye_like(moment)))

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        features = self._pooled(*self._as_tokens(x, mask))
        # Outside autocast, a head in half precision needs what a mean would give it.
        return features.to(x.dtype) if x.is_floating_point() and not _is_autocast(x) else features
