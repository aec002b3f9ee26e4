"""Spatial filters whose output power follows the labels."""

import math
from typing import Any, Self

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from torch import Tensor

from torchriem import nn
from torchriem.estimators._base import Metric, OnMatrices, classes_of, like, mean_of
from torchriem.linalg.internal import require_finite, require_symmetric, singular_mask
from torchriem.nn.internal import members_of, take
from torchriem.stats import joint_diagonalize

# An eigenvalue of the correlations that is this far below the largest may be float32's rounding.
_NULL = 2e-7


def _range_of(matrix: np.ndarray) -> np.ndarray:
    """Columns V that span where a covariance is not singular, with V^H matrix V = I."""
    sizes = np.sqrt(matrix.diagonal().real)
    sizes = np.where(sizes > 0, sizes, np.inf)[:, None]
    values, vectors = np.linalg.eigh(matrix / sizes / sizes.T)
    is_kept = values > _NULL * values[-1]
    return vectors[:, is_kept] / values[is_kept] ** 0.5 / sizes


def generalised_eigenpairs(
    a: np.ndarray, b: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Those of a v = lambda b v, rising, where b is not singular. `count` is only checked."""
    if not (isinstance(count, int | np.integer) and count > 0):
        raise ValueError(f"nfilter must be a positive count, not {count!r}")
    if (basis := _range_of(b)).shape[1] == len(b):
        return scipy.linalg.eigh(a, b, check_finite=False)  # whose signs other libraries have too
    values, vectors = np.linalg.eigh(basis.conj().T @ a @ basis)
    return values, basis @ vectors


def _pham_sweeps(matrices: np.ndarray) -> np.ndarray:
    """Filters (rows) after at most 20 of Pham's sweeps over pairs of real channels (2001).

    The criterion has several minima, so only this path gives the filters that pyRiemann's does.
    """
    (count, n), stack = matrices.shape[:2], np.moveaxis(matrices, 0, -1).copy()
    filters = np.eye(n)
    for _ in range(20):
        gain = 0.0
        for i, j in zip(*np.tril_indices(n, -1), strict=True):
            pair = slice(j, i + 1, i - j)
            block = stack[pair, pair].reshape(4, count)
            sums = (block @ (1 / block[::3]).T / count).tolist()
            (_, j_over_i), (slope_j, slope_i), _, (i_over_j, _) = sums
            root = math.sqrt(j_over_i * i_over_j)
            scale = 2 / ((root + 1) * max(root - 1, 1e-9))
            step_i, step_j = (
                scale * (i_over_j * slope_i - slope_j),
                scale * (j_over_i * slope_j - slope_i),
            )
            gain += count * (slope_i * step_i + slope_j * step_j) / 2
            size = 1 + math.sqrt(max(0, 1 - step_i * step_j))
            mixing = np.array([[1, -step_j / size], [-step_i / size, 1]])
            stack[pair] = (mixing @ stack[pair].reshape(2, -1)).reshape(2, n, count)
            stack[:, pair], filters[pair] = mixing @ stack[:, pair], mixing @ filters[pair]
        if gain < 1e-6 * n * (n - 1):
            break
    return filters


class CSP(TransformerMixin, OnMatrices):
    """Common spatial patterns: filters W whose output power differs most between the classes.

    Matrices (N, n, n) become log diag(W X W^T), of shape (N, nfilter). For two classes the filters
    are generalised eigenvectors of the class means. For more, they diagonalise the means jointly,
    and are ranked by mutual information (Grosse-Wentrup and Buss 2008). Directions in which the
    data has no variance are left out.

    Args:
        nfilter: how many filters, at most the data's rank.
        metric: that of the class means, as in `TangentSpace`.
        log: with False, `transform` gives the matrices W X W^T.

    Attributes:
        filters_: W, (nfilter, n).
        patterns_: how each filter's source shows in the channels, (nfilter, n).

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import CSP
        >>> x = np.array([np.diag([1.0, 1.0, 1.0]), np.diag([1.0, 9.0, 1.0])])
        >>> int(abs(CSP(1).fit(x, [0, 1]).patterns_).argmax())
        1
    """

    def __init__(self, nfilter: int = 4, metric: Metric = "euclid", log: bool = True) -> None:
        self.nfilter, self.metric, self.log = nfilter, metric, log

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _weighted_means(self, x: Tensor, weights: np.ndarray) -> np.ndarray:
        """Only the means are checked, unless they show a fault."""
        array = (weights @ x.numpy().reshape(len(x), -1)).reshape(-1, *x.shape[1:])
        if not abs(array - array.conj().mT).max() <= 1e-5 * abs(array).max():
            require_finite(x, type(self).__name__)
            require_symmetric(x, type(self).__name__)
        return array

    def _keep(self, vectors: np.ndarray, total: np.ndarray) -> Self:
        """The first columns, which have unit variance under `total`."""
        vectors = vectors[:, : self.nfilter]
        self.filters_, self.patterns_ = vectors.conj().T.copy(), (total @ vectors).T
        return self

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        x = self._square(X, True) if self.metric == "euclid" else self._matrices(X, True)
        classes, codes = classes_of(y, len(x))
        if len(classes) < 2:
            raise ValueError("CSP needs at least two classes, and y has one class")
        shares = np.bincount(codes) / len(x)
        if self.metric == "euclid":
            means = self._weighted_means(
                x, np.eye(len(classes))[:, codes] / np.bincount(codes)[codes]
            )
        else:
            means = np.stack([mean_of(take(x, own), self.metric) for own in members_of(codes)])
        values, vectors = generalised_eigenpairs(means[1], means.sum(0), self.nfilter)
        if len(classes) == 2:
            return self._keep(vectors[:, np.argsort(abs(values - 0.5))[::-1]], means.sum(0))
        return self._fit_jointly(means, shares, vectors)

    def _fit_jointly(self, means: np.ndarray, shares: np.ndarray, basis: np.ndarray) -> Self:
        basis = np.eye(len(basis)) if basis.shape[1] == len(basis) else basis
        reduced = torch.from_numpy(basis.conj().T @ means @ basis)
        if singular_mask(reduced) is not None:  # a class may span less than all do
            reduced = nn.Shrinkage(1e-3)(reduced)
        if reduced.is_complex():
            unmixing = joint_diagonalize(reduced).unmixing
        else:
            unmixing = torch.from_numpy(_pham_sweeps(reduced.numpy()))
        centre = mean_of(reduced, self.metric)
        filters = (unmixing / _powers(unmixing, centre[None]).sqrt().T).resolve_conj()
        powers = _powers(filters, reduced).numpy()
        information = -(shares @ np.log(powers) / 2 + 3 / 16 * (shares @ (powers**2 - 1)) ** 2)
        vectors = basis @ filters.numpy().conj().T[:, np.argsort(information)[::-1]]
        self.filters_ = vectors[:, : self.nfilter].conj().T.copy()
        self.patterns_ = np.linalg.pinv(vectors.conj().T)[:, : self.nfilter].T
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        x, filters = self._square(X, False), torch.from_numpy(self.filters_)
        dtype = torch.promote_types(x.dtype, filters.dtype)
        x, filters = x.to(dtype), filters.to(dtype)
        result = _powers(filters, x) if self.log else filters @ (x @ filters.mH)
        if not np.isfinite(result.resolve_conj().numpy()).all():
            require_finite(x, type(self).__name__)
        # The filters have unit variance in training, so less than this is a singular matrix's zero.
        return like(result.clamp_min(1e-12).log() if self.log else result, X)


def _powers(filters: Tensor, x: Tensor) -> Tensor:
    """diag(W X W^H), (N, filters)."""
    return (x.flatten(1) @ (filters.unsqueeze(2) * filters.conj().unsqueeze(1)).flatten(1).T).real


class SPoC(CSP):
    """Source power comodulation: `CSP` for a quantity y (N,).

    The filters' output power covaries most with y, in either direction. The means are arithmetic,
    so `metric` must be "euclid".

    Dähne et al., "SPoC: a novel framework for relating the amplitude of neuronal oscillations to
    behaviorally relevant parameters", NeuroImage, 2014.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import SPoC
        >>> effort = np.arange(1.0, 6.0)
        >>> x = np.array([np.diag([1.0, 1.0, each]) for each in effort])
        >>> int(abs(SPoC(1).fit(x, effort).patterns_).argmax())
        2
    """

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        if self.metric != "euclid":
            raise ValueError("SPoC weighs matrices by signed targets, so metric must be 'euclid'")
        if y is None:
            raise ValueError("SPoC requires y to be passed, but the target y is None")
        x, targets = self._square(X, True), np.asarray(y, float)
        if targets.shape != (len(x),) or not 0 < targets.std() < np.inf:
            raise ValueError(f"y must hold finite targets that vary, for n_samples={len(x)}")
        weights = np.stack([(targets - targets.mean()) / targets.std(), np.ones(len(x))]) / len(x)
        weighted, mean = self._weighted_means(x, weights)
        values, vectors = generalised_eigenpairs(weighted, mean, self.nfilter)
        return self._keep(vectors[:, np.argsort(abs(values))[::-1]], mean)
