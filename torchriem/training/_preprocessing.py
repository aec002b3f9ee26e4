"""What happens to covariances before the network: units, shrinkage and re-centring."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem.data import _limits
from torchriem.linalg import invsqrtm
from torchriem.linalg._checks import at_least_float32, singular_mask
from torchriem.linalg._congruence import congruence
from torchriem.linalg._twins import eye_like, sym, trace
from torchriem.stats import karcher_mean
from torchriem.training._config import PreprocessingConfig

# The share of a singular matrix's mean eigenvalue that is added to its diagonal.
DEFAULT_SHRINKAGE = 1e-3
# A mean is fitted on an even spread of samples that hold at most this many entries.
_ENTRIES_IN_A_MEAN = 1 << 24


def _pieces(x: Tensor, indices: np.ndarray) -> list[np.ndarray]:
    return [indices[chunk] for chunk in _limits.chunks((len(indices), *x.shape[1:]))]


def count_singular(x: Tensor, indices: np.ndarray) -> int:
    masks = (singular_mask(at_least_float32(x[piece])) for piece in _pieces(x, indices))
    return sum(int(mask.sum()) for mask in masks if mask is not None)


def typical_scale(x: Tensor, indices: np.ndarray) -> float:
    """The geometric mean of the samples' mean eigenvalues."""
    diagonals = (x[piece].diagonal(dim1=1, dim2=2).real.double() for piece in _pieces(x, indices))
    return math.exp(sum(d.mean(1).log().sum().item() for d in diagonals) / len(indices))


@dataclass
class Preprocessing:
    """X -> W shrink(X / scale) W. W whitens the training mean, or is absent."""

    scale: float
    shrinkage: float
    whitener: Tensor | None = None

    @classmethod
    def fit(
        cls, x: Tensor, indices: np.ndarray, config: PreprocessingConfig
    ) -> tuple["Preprocessing", list[str]]:
        singular, notes = count_singular(x, indices), []
        automatic = DEFAULT_SHRINKAGE if singular else 0.0
        shrinkage = automatic if config.shrinkage == "auto" else config.shrinkage
        if singular:
            notes.append(
                f"{singular} of {len(indices)} training covariances are singular; applying a "
                f"shrinkage of {shrinkage or DEFAULT_SHRINKAGE:g} towards the identity"
            )
        fitted = cls(typical_scale(x, indices), shrinkage)
        if config.whiten or config.adapt:
            fitted.whitener = fitted.fit_whitener(x, indices)
        return fitted, notes

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    def definite(self, x: Tensor) -> Tensor:
        """Rescaled and shrunk, in double precision. A singular sample is shrunk in any case."""
        x = at_least_float32(x)
        singular = singular_mask(x) if self.shrinkage < DEFAULT_SHRINKAGE else None
        x = sym(x.to(torch.promote_types(x.dtype, torch.float64)) / self.scale)
        amounts = x.real.new_full((len(x),), self.shrinkage)
        if singular is not None:
            amounts[singular] = DEFAULT_SHRINKAGE
        amounts = amounts[:, None, None]
        return (1 - amounts) * x + amounts * (trace(x) / x.shape[-1])[:, None, None] * eye_like(x)

    def fit_whitener(self, x: Tensor, indices: np.ndarray) -> Tensor:
        most = max(100, _ENTRIES_IN_A_MEAN // x.shape[-1] ** 2)
        spread = indices[np.linspace(0, len(indices) - 1, min(most, len(indices))).astype(int)]
        return invsqrtm(karcher_mean(self.definite(x[spread])))

    def group_whiteners(self, x: Tensor, indices: np.ndarray, groups: np.ndarray) -> Tensor:
        """One whitener for each group 0, 1, ...; a lone sample has no mean but the training one."""
        assert self.whitener is not None
        members = [indices[groups == group] for group in range(groups.max() + 1)]
        whiteners = [
            self.fit_whitener(x, own) if len(own) > 1 else self.whitener for own in members
        ]
        return torch.stack(whiteners)


class Inputs:
    """The network's inputs for some samples: kept if they are small, else made by the batch."""

    def __init__(
        self,
        x: Tensor,
        indices: np.ndarray,
        preprocessing: Preprocessing,
        dtype: torch.dtype,
        adapt_to: np.ndarray | None = None,
    ) -> None:
        """With `adapt_to`, the groups of all of x, each group is centred on its own mean."""
        self.x, self.indices, self.preprocessing, self.dtype = x, indices, preprocessing, dtype
        self.groups = self.whiteners = self.kept = None
        if adapt_to is not None and len(indices):
            self.groups = np.unique(adapt_to[indices], return_inverse=True)[1]
            self.whiteners = preprocessing.group_whiteners(x, indices, self.groups)
        if 0 < len(indices) * x[:1].nbytes < _limits.MAPPED_FROM_BYTES:
            self.kept = torch.cat([self[piece] for piece in self.pieces()])

    def __len__(self) -> int:
        return len(self.indices)

    def pieces(self) -> list[np.ndarray]:
        return _pieces(self.x, np.arange(len(self)))

    def __getitem__(self, places: np.ndarray) -> Tensor:
        if self.kept is not None:
            return self.kept.index_select(0, torch.from_numpy(places))
        x = self.preprocessing.definite(self.x[self.indices[places]])
        whitener = self.preprocessing.whitener
        if self.whiteners is not None and self.groups is not None:
            whitener = self.whiteners[self.groups[places]]
        if whitener is not None:
            x = congruence(x.to(torch.promote_types(x.dtype, whitener.dtype)), whitener)
        return x.to(self.dtype)
