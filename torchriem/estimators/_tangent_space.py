"""Matrices as seen from their mean."""

import math
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from torch import Tensor

from torchriem import nn
from torchriem.estimators._base import Metric, OnMatrices, like, mean_of, space_of, weights_of
from torchriem.linalg import expm, invsqrtm, logm, sqrtm
from torchriem.linalg.internal import as_tensor, congruence, require_finite, sym, widened
from torchriem.manifolds import SPD
from torchriem.nn.internal import members_of, take


def _congruent(x: Tensor, factor: Tensor) -> Tensor:
    dtype = torch.promote_types(x.dtype, factor.dtype)
    return congruence(x.to(dtype), factor.to(dtype))


def to_vectors(x: Tensor, reference: Tensor, metric: Metric) -> Tensor:
    if isinstance(space := space_of(metric, "map"), SPD):
        return nn.Vectorize()(logm(_congruent(x, invsqrtm(reference))))
    return nn.Vectorize()(space.logmap(reference, x))


def to_matrices(vectors: Tensor, reference: Tensor, metric: Metric) -> Tensor:
    n = len(reference)
    (rows, columns), count = torch.triu_indices(n, n, device="cpu"), n * (n + 1) // 2
    if vectors.ndim != 2 or vectors.shape[1] != (
        wanted := n * n if reference.is_complex() else count
    ):
        raise ValueError(f"tangent vectors must be (N, {wanted}), not {tuple(vectors.shape)}")
    upper, is_off = reference.new_zeros(len(vectors), n, n), rows != columns
    upper[:, rows, columns] = (vectors[:, :count] * (1 + is_off.to(vectors)).sqrt()).to(upper)
    if reference.is_complex():
        upper[:, rows[is_off], columns[is_off]] += 1j * math.sqrt(2) * vectors[:, count:]
    if isinstance(space := space_of(metric, "map"), SPD):
        return _congruent(expm(sym(upper)), sqrtm(reference))
    return space.expmap(reference, sym(upper))


class TangentSpace(TransformerMixin, OnMatrices):
    """Matrices (N, n, n) as vectors (N, n (n + 1) / 2) in the tangent space at their mean M.

    Under the metric "riemann" a vector is the upper triangle of log(M^-1/2 X M^-1/2), with the
    off-diagonal entries times sqrt(2). Under the others it is that of the logarithmic map at M.
    Hermitian matrices give n^2 real numbers, the imaginary parts last.

    Barachant, Bonnet, Congedo and Jutten, "Multiclass brain-computer interface classification by
    Riemannian geometry", IEEE Transactions on Biomedical Engineering, 2012.

    Args:
        metric: "riemann", "euclid", "logeuclid", "logchol", "wasserstein" or a manifold; or a
            dict of those for "mean" and "map".
        tsupdate: in `transform`, take M from the matrices that it is given.

    Attributes:
        reference_: M.
        shrinkage_: 0, unless some training matrix was singular.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import TangentSpace
        >>> x = np.array([1.0, 4.0])[:, None, None] * np.eye(2)
        >>> space = TangentSpace().fit(x)
        >>> space.transform(x)[:, 0].round(4)
        array([-0.6931,  0.6931])
        >>> np.allclose(space.inverse_transform([[0, 0, 0]]), 2 * np.eye(2))
        True
    """

    def __init__(self, metric: Metric = "riemann", tsupdate: bool = False) -> None:
        self.metric, self.tsupdate = metric, tsupdate

    def _fit(self, X: ArrayLike, sample_weight: ArrayLike | None) -> Tensor:
        x = self._matrices(X, True)
        self.reference_ = mean_of(x, self.metric, weights_of(sample_weight, len(x))).numpy()
        return x

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        self._fit(X, sample_weight)
        return self

    def fit_transform(
        self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> np.ndarray:
        x = self._fit(X, sample_weight)
        return like(to_vectors(x, torch.from_numpy(self.reference_), self.metric), X)

    def transform(self, X: ArrayLike) -> np.ndarray:
        x = self._matrices(X)
        reference = mean_of(x, self.metric) if self.tsupdate else torch.from_numpy(self.reference_)
        return like(to_vectors(x, reference, self.metric), X)

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """The matrices (N, n, n) that have these vectors."""
        self._require_fitted()
        vectors = widened(as_tensor(X))
        require_finite(vectors, "inverse_transform", 1, "vector")
        return like(to_matrices(vectors, torch.from_numpy(self.reference_), self.metric), X)


class Recenter(TransformerMixin, OnMatrices):
    """M^-1/2 X M^-1/2, which carries the mean M of each subject's matrices (N, n, n) to I.

    `fit` and `transform` take `groups`, one subject's name for each matrix. A group that `fit` did
    not see is centred on the matrices that `transform` is given. Without groups, M is the mean of
    all training matrices, as in pyRiemann's `Whitening`.

    Zanini et al., "Transfer learning: a Riemannian geometry framework with applications to
    brain-computer interfaces", IEEE Transactions on Biomedical Engineering, 2018.

    Args:
        target_domain: the group that matrices without one belong to. With it, as in pyRiemann's
            `TLCenter`, the groups may come from labels of the form "group/class".
        metric: that of the mean, as in `TangentSpace`.

    Attributes:
        centers_: each training group's mean, by name; that of all under None, if it is needed.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import Recenter
        >>> x = np.array([1.0, 4.0, 100.0, 400.0])[:, None, None] * np.eye(2)
        >>> Recenter().fit_transform(x, groups=["a", "a", "b", "b"])[:, 0, 0].round(6)
        array([0.5, 2. , 0.5, 2. ])
    """

    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}

    def __init__(self, target_domain: Any = None, metric: Metric = "riemann") -> None:
        self.target_domain, self.metric = target_domain, metric

    def _names(self, count: int, groups: ArrayLike | None, y: Any = None) -> np.ndarray | None:
        if groups is None and self.target_domain is not None and y is not None:
            groups = np.strings.rpartition(np.asarray(y, str), "/")[0]
        if groups is not None and np.shape(groups) != (count,):
            raise ValueError(f"groups must hold one value for each of the {count} matrices")
        return None if groups is None else np.asarray(groups)

    def fit(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        x = self._matrices(X, True)
        names, weight = self._names(len(x), groups, y), weights_of(sample_weight, len(x))
        rows = {None: np.arange(len(x))} if names is None else {}
        if names is not None:
            rows |= zip(np.unique(names).tolist(), members_of(names), strict=True)
        self.centers_ = {
            name: mean_of(take(x, own), self.metric, take(weight, own)).numpy()
            for name, own in rows.items()
        }
        if self.target_domain is not None and self.target_domain not in rows:
            raise ValueError(f"target_domain {self.target_domain!r} is not among {[*rows]!r:.200}")
        return self

    def transform(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        x = self._matrices(X)
        if (names := self._names(len(x), groups)) is None:
            if self.target_domain not in self.centers_:
                raise ValueError("fit got groups, so transform needs them too, or a target_domain")
            centre = torch.from_numpy(self.centers_[self.target_domain])
            return like(_congruent(x, invsqrtm(centre)), X)
        result = torch.empty_like(x)
        for name, rows in zip(np.unique(names).tolist(), members_of(names), strict=True):
            own, known = take(x, rows), self.centers_.get(name)
            if known is None and len(rows) < 2:
                raise ValueError(f"the new group {name!r} has one matrix, which would become I")
            centre = mean_of(own, self.metric) if known is None else torch.from_numpy(known)
            result[rows] = _congruent(own, invsqrtm(centre))
        return like(result, X)

    def fit_transform(
        self,
        X: ArrayLike,
        y: Any = None,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> np.ndarray:
        self.fit(X, y, sample_weight, groups=groups)
        return self.transform(X, self._names(np.shape(X)[0], groups, y))
