"""Classifiers by distance."""

from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, TransformerMixin
from torch import Tensor

from torchriem.estimators._base import (
    Metric,
    OnMatrices,
    classes_of,
    like,
    mean_of,
    space_of,
    weights_of,
)
from torchriem.estimators._tangent_space import to_matrices, to_vectors
from torchriem.linalg.internal import add_ridge
from torchriem.nn.internal import members_of, take
from torchriem.stats import covariance


def distances(x: Tensor, centres: np.ndarray, metric: Metric) -> Tensor:
    others = torch.from_numpy(centres)
    dtype = torch.promote_types(x.dtype, others.dtype)
    return space_of(metric, "distance").cdist(x.to(dtype), others.to(dtype))


class MDM(ClassifierMixin, TransformerMixin, OnMatrices):
    """Minimum distance to the mean: a matrix (n, n) gets the class whose mean is nearest.

    `transform` gives the distances d (N, classes), and `predict_proba` the softmax of -d^2.

    Barachant, Bonnet, Congedo and Jutten, "Multiclass brain-computer interface classification by
    Riemannian geometry", IEEE Transactions on Biomedical Engineering, 2012.

    Args:
        metric: as in `TangentSpace`; a dict has entries for "mean" and "distance".
        n_jobs: has no effect, since torch's threads share the work.

    Attributes:
        classes_: the labels.
        covmeans_: their means (classes, n, n).

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import MDM
        >>> x = np.array([1.0, 4.0, 100.0])[:, None, None] * np.eye(2)
        >>> MDM().fit(x, ["low", "low", "high"]).predict([20 * np.eye(2)]).tolist()
        ['high']
    """

    def __init__(self, metric: Metric = "riemann", n_jobs: int | None = 1) -> None:
        self.metric, self.n_jobs = metric, n_jobs

    def _fit(self, x: Tensor, codes: np.ndarray, weight: Tensor | None) -> None:
        means = [mean_of(take(x, own), self.metric, take(weight, own)) for own in members_of(codes)]
        self.covmeans_ = torch.stack(means).numpy()

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        x = self._matrices(X, True)
        self.classes_, codes = classes_of(y, len(x))
        weight = weights_of(sample_weight, len(x))
        if weight is not None and not (totals := np.bincount(codes, weight)).all():
            raise ValueError(f"the class {self.classes_[totals.argmin()]} has no weight")
        self._fit(x, codes, weight)
        return self

    def _distances(self, X: ArrayLike) -> Tensor:
        return distances(self._matrices(X), self.covmeans_, self.metric)

    def transform(self, X: ArrayLike) -> np.ndarray:
        return like(self._distances(X), X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        nearest = self._distances(X).argmin(1).numpy()
        return self.classes_[nearest]

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        return (-self._distances(X).square()).softmax(1).numpy()

    def fit_predict(self, X: ArrayLike, y: ArrayLike, **options: Any) -> np.ndarray:
        return self.fit(X, y, **options).predict(X)


class FgMDM(MDM):
    """`MDM` behind a geodesic filter, which keeps what tells the classes apart.

    The filter projects tangent vectors on the directions of a linear discriminant analysis with
    Ledoit and Wolf's shrinkage, and maps them back to matrices.

    Barachant, Bonnet, Congedo and Jutten, "Riemannian geometry applied to BCI classification",
    LVA/ICA, 2010.

    Args:
        metric, tsupdate: as in `TangentSpace`; a dict has "mean", "distance" and "map".
        n_jobs: has no effect.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import Covariances, FgMDM
        >>> x, y = np.random.default_rng(0).normal(size=(40, 3, 100)), np.arange(40) % 2
        >>> x[y == 1, 0] *= 2
        >>> x = Covariances().transform(x)
        >>> FgMDM().fit(x[:20], y[:20]).score(x[20:], y[20:])
        1.0
    """

    def __init__(
        self, metric: Metric = "riemann", tsupdate: bool = False, n_jobs: int | None = 1
    ) -> None:
        self.metric, self.tsupdate, self.n_jobs = metric, tsupdate, n_jobs

    def _fit(self, x: Tensor, codes: np.ndarray, weight: Tensor | None) -> None:
        self.reference_ = (reference := mean_of(x, self.metric, weight)).numpy()
        vectors = to_vectors(x, reference, self.metric)
        classes = [take(vectors, own) for own in members_of(codes)]
        if len(classes) < 2 or len(classes) == len(x):
            raise ValueError("FgMDM needs more than one class, and more matrices than classes")
        scatter = sum(
            len(z) * covariance(z.T, "ledoit-wolf", shrinkage_target="diagonal")
            for z in classes
            if len(z) > 1
        )
        gaps = torch.stack([z.mean(0) - classes[0].mean(0) for z in classes[1:]], 1)
        directions = torch.linalg.solve(add_ridge(scatter, 1e-13), gaps)  # type: ignore[arg-type]
        self.directions_ = torch.linalg.qr(directions)[0].numpy()
        super()._fit(self._filtered(vectors), codes, weight)

    def _filtered(self, vectors: Tensor) -> Tensor:
        directions, reference = map(torch.from_numpy, (self.directions_, self.reference_))
        return to_matrices(vectors @ directions @ directions.T, reference, self.metric)

    def _distances(self, X: ArrayLike) -> Tensor:
        x = self._matrices(X)
        reference = mean_of(x, self.metric) if self.tsupdate else torch.from_numpy(self.reference_)
        filtered = self._filtered(to_vectors(x, reference, self.metric))
        return distances(filtered, self.covmeans_, self.metric)


class KNearestNeighbor(MDM):
    """A matrix gets the commonest class among the nearest training matrices.

    `predict_proba` weighs those neighbours by exp(-d^2), so its likeliest class may be another.
    `transform` gives the distances d to all training matrices.

    Args:
        n_neighbors: how many vote.
        metric, n_jobs: as in `MDM`.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import KNearestNeighbor
        >>> x = np.array([1.0, 10.0, 100.0])[:, None, None] * np.eye(2)
        >>> KNearestNeighbor(1).fit(x, [0, 1, 0]).predict(1.5 * x).tolist()
        [0, 1, 0]
    """

    def __init__(
        self, n_neighbors: int = 5, metric: Metric = "riemann", n_jobs: int | None = 1
    ) -> None:
        self.n_neighbors, self.metric, self.n_jobs = n_neighbors, metric, n_jobs

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:  # type: ignore[override]
        if not (isinstance(self.n_neighbors, int | np.integer) and self.n_neighbors > 0):
            raise ValueError(f"n_neighbors must be a positive count, not {self.n_neighbors!r}")
        space_of(self.metric, "distance")
        self.covmeans_ = self._matrices(X, True).numpy().copy()
        self.classes_, self._codes = classes_of(y, len(self.covmeans_))
        return self

    def _votes(self, X: ArrayLike, by_distance: bool) -> Tensor:
        table = self._distances(X)
        nearest, rows = table.topk(min(self.n_neighbors, table.shape[1]), largest=False)
        votes = (-nearest.square()).softmax(1) if by_distance else torch.ones_like(nearest)
        totals = table.new_zeros(len(table), len(self.classes_))
        return totals.scatter_add_(1, torch.from_numpy(self._codes)[rows], votes)

    def predict(self, X: ArrayLike) -> np.ndarray:
        commonest = self._votes(X, False).argmax(1).numpy()
        return self.classes_[commonest]

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        return self._votes(X, True).numpy()
