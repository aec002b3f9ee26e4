"""What the estimators share: metrics by name, and checked input in double precision."""

import warnings
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from torch import Tensor

from torchriem import manifolds, nn
from torchriem._errors import require_choice
from torchriem.linalg.internal import (
    ASYMMETRY,
    add_ridge,
    as_tensor,
    divide_channels,
    require_finite,
    require_spd,
    require_symmetric,
    singular_mask,
    variances,
    widened,
)
from torchriem.manifolds import Manifold
from torchriem.nn.internal import DEFAULT_SHRINKAGE, capped_variances, checked_weight
from torchriem.stats import karcher_mean

Metric = str | Manifold | dict[str, str | Manifold]
_METRICS = {
    "riemann": manifolds.SPD(),
    "euclid": manifolds.Euclidean(2),
    "logeuclid": manifolds.LogEuclideanSPD(),
    "logchol": manifolds.LogCholesky(),
    "wasserstein": manifolds.BuresWasserstein(),
}
# An eigenvalue of the correlations this far below zero is not rounding.
_MOST_NEGATIVE = 0.01


def space_of(metric: Metric, use: str) -> Manifold:
    """The manifold for this `use`: "mean", "distance" or "map"."""
    if isinstance(metric, dict):
        if use not in metric:
            raise ValueError(f"the metric {metric} has no entry for {use!r}")
        metric = metric[use]
    if isinstance(metric, Manifold):
        return metric
    require_choice("metric", metric, tuple(_METRICS))
    return _METRICS[metric]


def mean_of(x: Tensor, metric: Metric, weight: Tensor | None = None) -> Tensor:
    if isinstance(space := space_of(metric, "mean"), manifolds.Euclidean):
        return x.mean(0) if weight is None else torch.tensordot((weight / weight.sum()).to(x), x, 1)
    return karcher_mean(x, space, weights=weight)


def weights_of(sample_weight: ArrayLike | None, count: int) -> Tensor | None:
    return None if sample_weight is None else checked_weight(sample_weight, count)


def classes_of(y: ArrayLike | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels, and each sample's index among them."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None")
    labels = column_or_1d(y, warn=True)
    if len(labels) != count:
        raise ValueError(f"fit got {count} samples, and {len(labels)} labels")
    if labels.dtype.kind not in "iubU":
        check_classification_targets(labels)
    return np.unique(labels, return_inverse=True)


def like(result: Tensor, given: Any) -> np.ndarray:
    """As an array, in single precision if the input was."""
    if getattr(given, "dtype", None) in (np.float32, np.complex64, torch.float32, torch.complex64):
        result = result.to(torch.complex64 if result.is_complex() else torch.float32)
    return result.resolve_conj().numpy()


class OnArrays(BaseEstimator):
    """Takes (N, channels, any), and remembers the number of channels."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _require_fitted(self) -> None:
        if not hasattr(self, "n_features_in_"):
            raise NotFittedError(f"{type(self).__name__} is not fitted yet; call fit first")

    def _array(
        self, X: ArrayLike, is_fit: bool, wanted: str = "signals (N, channels, time)"
    ) -> Tensor:
        x, name = as_tensor(X).detach(), type(self).__name__
        if x.ndim != 3 or not x.numel() or ("n, n" in wanted and x.shape[1] != x.shape[2]):
            raise ValueError(f"{name} takes {wanted}, not {tuple(x.shape)}")
        if is_fit:
            self.n_features_in_ = x.shape[1]
        elif x.shape[1] != getattr(self, "n_features_in_", x.shape[1]):
            raise ValueError(
                f"X has {x.shape[1]} features, but {name} is expecting {self.n_features_in_} "
                "features as input"
            )
        return widened(x.cpu())


class OnMatrices(OnArrays):
    """Takes (N, n, n). If any training matrix is singular, all are shrunk, then and later."""

    metric: Metric

    def _square(self, X: ArrayLike, is_fit: bool) -> Tensor:
        if not is_fit:
            self._require_fitted()
        return self._array(X, is_fit, "matrices (N, n, n)")

    def _matrices(self, X: ArrayLike, is_fit: bool = False) -> Tensor:
        x, name = self._square(X, is_fit), type(self).__name__
        if is_fit:
            self.shrinkage_ = 0.0
            self._deviations = capped_variances(variances(x)).nanmean(0).sqrt().numpy()
        if self.metric == "euclid":
            require_finite(x, name)
            return x
        is_singular = singular_mask(x, ASYMMETRY)
        if is_singular is not None:
            require_finite(x, name)
            require_symmetric(x, name)
            if is_fit or not self.shrinkage_:
                which = "all are" if is_fit else "unlike in training, so they are"
                warnings.warn(
                    f"{name}: {int(is_singular.sum())} of {len(x)} matrices are singular; {which} "
                    f"shrunk by {DEFAULT_SHRINKAGE:g} towards their diagonal",
                    stacklevel=3,
                )
            self.shrinkage_ = DEFAULT_SHRINKAGE if is_fit else self.shrinkage_
        return self._shrunk(x) if self.shrinkage_ or is_singular is not None else x

    def _shrunk(self, x: Tensor) -> Tensor:
        units = torch.from_numpy(self._deviations)
        units = units.where(units > 0, units.nanmedian())  # for a channel that was always flat
        x = divide_channels(x, units)
        require_spd(add_ridge(x, _MOST_NEGATIVE), type(self).__name__)
        shrinkage = nn.Shrinkage(self.shrinkage_, target="diagonal", if_singular=DEFAULT_SHRINKAGE)
        return divide_channels(shrinkage(x), 1 / units)
