"""The front end: units, shrinkage and re-centring. Samples are (n, n), or (bands, n, n)."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem.data.internal import limits
from torchriem.linalg import invsqrtm
from torchriem.linalg.internal import (
    at_least_float32,
    clamp_eigenvalues,
    congruence,
    divide_channels,
    screen,
    singular_mask,
    sym,
    trace,
    variances,
    widened,
)
from torchriem.stats import karcher_mean
from torchriem.training._config import PreprocessingConfig

# The share of each channel's usual variance that is added to a singular matrix's diagonal.
DEFAULT_SHRINKAGE = 1e-3
# A mean is fitted on an even spread of samples that hold at most this many entries.
_ENTRIES_IN_A_MEAN = 1 << 24
# With one scale for all channels, those this far below the mean variance are lost.
_LOST_SHARE = 1e-4
_FLAT_SHARE = 1e-7
_QUIET = 30
_SAMPLES_IN_A_SCALE = 1 << 14


def pieces(x: Tensor, indices: np.ndarray) -> list[np.ndarray]:
    return [indices[chunk] for chunk in limits.chunks((len(indices), *x.shape[1:]))]


def spread(indices: np.ndarray, most: int) -> np.ndarray:
    return indices[np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int)]


def some_of(indices: np.ndarray, most: int) -> np.ndarray:
    """A fixed random draw, which a pattern in the samples' order cannot bias."""
    return np.sort(np.random.default_rng(0).permutation(indices)[:most])


def _variances(x: Tensor, indices: np.ndarray) -> Tensor:
    return torch.cat([variances(x[piece]).double() for piece in pieces(x, indices)])


def typical_scale(x: Tensor, indices: np.ndarray) -> float:
    """The geometric mean of the samples' mean eigenvalues."""
    return math.exp(_variances(x, indices).mean(-1).log().mean().item())


def _median_of_live(values: Tensor, axis: int) -> Tensor:
    return torch.where(values > 0, values, torch.nan).nanmedian(axis).values


def typical_variances(x: Tensor, indices: np.ndarray) -> Tensor:
    """Each channel's mean variance, with artefacts capped; NaN for one that is always flat."""
    own = _variances(x, spread(indices, _SAMPLES_IN_A_SCALE))
    own = torch.where(own > 0, own, torch.nan)
    return own.minimum(3 * own.nanquantile(0.9, 0, interpolation="lower")).nanmean(0)


def channel_scales(x: Tensor, indices: np.ndarray) -> Tensor:
    scales = typical_variances(x, indices)
    return torch.where(scales.isnan(), scales.nanmedian(), scales)


def _singular_in_shared_units(x: Tensor) -> Tensor | None:
    """The test that models with one scale for all channels were trained with."""
    margin = 2 * torch.finfo(x.dtype).eps
    shifts = (margin * trace(x)).unsqueeze(-1).minimum(margin * x.shape[-1] * variances(x))
    return screen(x - shifts.diag_embed())


@dataclass
class Preprocessing:
    """X -> W shrink(X in units of the scale) W. W whitens the training mean, or is absent.

    The scale is a variance for each channel, or one for all of them. A channel that was flat
    throughout training has an infinite scale: nothing was learnt from it, so it stays flat.
    """

    scale: float | Tensor
    shrinkage: float
    whitener: Tensor | None = None
    # Signals keep their channels unmixed, so a new group is carried to the training mean, not to I.
    mean_root: Tensor | None = None
    offset: Tensor | None = None  # of the signals, which float32 might not resolve beside it

    @classmethod
    def fit(
        cls, x: Tensor, indices: np.ndarray, config: PreprocessingConfig
    ) -> tuple["Preprocessing", list[str]]:
        is_shared = config.units == "shared"
        if is_shared:
            fitted = cls(typical_scale(x, indices), 0.0)
        else:
            fitted = cls(typical_variances(x, indices).nan_to_num(math.inf), 0.0)
        if config.whiten or config.adapt:
            fitted.whitener = torch.empty(0)
        singular, notes = fitted.count_singular(x, indices), []
        automatic = DEFAULT_SHRINKAGE if singular else 0.0
        fitted.shrinkage = automatic if config.shrinkage == "auto" else config.shrinkage
        if singular:
            notes.append(
                f"{singular} of {len(indices)} training covariances are singular; applying a "
                f"shrinkage of {fitted.shrinkage or DEFAULT_SHRINKAGE:g} towards the "
                + ("identity" if is_shared else "diagonal")
            )
        if fitted.whitener is None or fitted.shrinkage:
            notes += fitted.notes_on_lost_channels(x, indices, "preprocessing.units: channel")
        if fitted.whitener is not None:
            fitted.whitener = fitted.fit_whitener(x, indices)
        return fitted, notes

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    def notes_on_lost_channels(self, x: Tensor, indices: np.ndarray, remedy: str) -> list[str]:
        sizes = typical_variances(x, indices) / self.scale
        lost = (
            (sizes < _LOST_SHARE * sizes.nanmean(-1, keepdim=True))
            .nonzero()[:, -1]
            .unique()
            .tolist()
        )
        listed = ", ".join(map(str, lost[:8])) + ", ..." * (len(lost) > 8)
        return [
            f"the channels {listed} are in far smaller units than the rest, and are lost under "
            f"one scale for all; set {remedy}"
        ] * bool(lost)

    def _singular(self, x: Tensor) -> Tensor | None:
        """Of samples as they were stored, since their precision decides what is rounding."""
        x = at_least_float32(x)
        if not isinstance(self.scale, Tensor):
            return _singular_in_shared_units(x)
        rescaled = self._rescaled(x)
        # With no whitening, what float32 cannot resolve lies under the network's floor anyway.
        single = torch.complex64 if x.is_complex() else torch.float32
        rescaled = rescaled.to(single if self.whitener is None else x.dtype)
        own = variances(rescaled)
        # A channel that has all but vanished from a sample is flat, even if not exactly zero.
        flat = (own < _FLAT_SHARE * _median_of_live(own, -1).unsqueeze(-1)).any(-1)
        mask = singular_mask(rescaled)
        return (flat if flat.any() else None) if mask is None else mask | flat

    def count_singular(self, x: Tensor, indices: np.ndarray) -> int:
        masks = (self._singular(x[piece]) for piece in pieces(x, indices))
        return sum(int(mask.view(len(mask), -1).any(1).sum()) for mask in masks if mask is not None)

    def _rescaled(self, x: Tensor) -> Tensor:
        if isinstance(self.scale, Tensor):
            return divide_channels(widened(x), self.scale.sqrt())
        return widened(x) / self.scale

    def definite(self, x: Tensor) -> Tensor:
        """Rescaled and shrunk, in double precision. A singular sample is shrunk in any case."""
        singular = self._singular(x) if self.shrinkage < DEFAULT_SHRINKAGE else None
        x = sym(self._rescaled(x))
        if singular is None and not self.shrinkage:
            return x
        amounts = x.real.new_full((*x.shape[:-2], 1), self.shrinkage)
        if singular is not None:
            amounts[singular] = DEFAULT_SHRINKAGE
        own = variances(x)
        if isinstance(self.scale, Tensor):
            # Towards the usual variances, which would swamp only a sample that is far quieter.
            target = own.maximum((_QUIET * own.mean(-1, keepdim=True)).clamp_max(1))
        else:
            target = own.mean(-1, keepdim=True).expand_as(own)
        x = (1 - amounts.unsqueeze(-1)) * x + (amounts * target).diag_embed()
        if (indefinite := singular_mask(x)) is not None:  # entries were rounded to a few decimals
            x[indefinite] = clamp_eigenvalues(x[indefinite], DEFAULT_SHRINKAGE, relative=True)
        return x

    def fit_whitener(
        self, x: Tensor, indices: np.ndarray, weights: np.ndarray | None = None
    ) -> Tensor:
        some = spread(np.arange(len(indices)), max(100, _ENTRIES_IN_A_MEAN // x[0].numel()))
        chosen = indices[some]
        points = widened(x[:0]).new_empty((len(chosen), *x.shape[1:]))
        for chunk in limits.chunks(points.shape):
            points[chunk] = self.definite(x[chosen[chunk]])
        shares = None if weights is None else torch.from_numpy(weights[some])
        return invsqrtm(karcher_mean(points, weights=shares))

    def for_signals(self, some: Tensor) -> "Preprocessing":
        assert self.whitener is not None
        root, offset = torch.linalg.inv(self.whitener), widened(some).mean((0, 2)).unsqueeze(1)
        return replace(self, whitener=None, mean_root=root, offset=offset)

    def centred_on(
        self, x: Tensor, indices: np.ndarray, weights: np.ndarray | None = None
    ) -> "Preprocessing":
        """For one group, in its own units. A lone sample has no mean but the training one."""
        if len(indices) < 2:
            return self
        own = self
        if isinstance(self.scale, Tensor):
            scales = typical_variances(x, indices).masked_fill(self.scale.isinf(), torch.nan)
            # A channel that is flat throughout keeps its size in relation to the others.
            usual = self.scale * (scales / self.scale).nanmedian()
            own = replace(self, scale=torch.where(scales.isnan(), usual, scales))
        whitener = own.fit_whitener(x, indices, weights)
        if self.mean_root is not None:
            whitener = self.mean_root @ whitener.to(self.mean_root.dtype)
        return replace(own, whitener=whitener)

    def __call__(self, x: Tensor) -> Tensor:
        x = self.definite(x)
        if self.whitener is None:
            return x
        kind = torch.promote_types(x.dtype, self.whitener.dtype)
        return congruence(x.to(kind), self.whitener.to(kind))

    def of_signals(self, signals: Tensor) -> Tensor:
        """The same change of channels, on the signals (N, n, time) behind the covariances."""
        scale = torch.as_tensor(self.scale, dtype=torch.float64, device="cpu")
        signals = widened(signals) if self.offset is None else widened(signals) - self.offset
        signals = signals / scale.sqrt().unsqueeze(-1)
        return signals if self.whitener is None else self.whitener.to(signals.dtype) @ signals
