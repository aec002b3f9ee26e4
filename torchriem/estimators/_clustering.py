"""Clusters and outliers."""

from typing import Any, Self

import numpy as np
import scipy
import torch
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin, TransformerMixin
from sklearn.utils import check_random_state
from torch import Tensor

from torchriem.estimators._base import Metric, OnMatrices, like, mean_of, space_of, weights_of
from torchriem.estimators._classifiers import distances
from torchriem.linalg.internal import as_tensor
from torchriem.nn.internal import take
from torchriem.stats import kmeans


class Kmeans(ClusterMixin, TransformerMixin, OnMatrices):
    """Lloyd's k-means on matrices (N, n, n), by `stats.kmeans`.

    `predict` gives the nearest centroid's index, and `transform` the distances (N, n_clusters).

    Args:
        n_clusters: how many.
        max_iter: the most rounds in a run.
        metric: a name or a manifold, as in `TangentSpace`.
        random_state: a seed for the starts.
        init: "random" matrices, the same as pyRiemann draws; "k-means++"; or the first centroids.
        n_init: how many starts. The run with the least `inertia_` is kept.
        n_jobs: has no effect.

    Attributes:
        labels_: each training matrix's cluster.
        inertia_: the sum of their distances from their centroids, not squared.
        cluster_centers_: the centroids, which `centroids()` gives too.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import Kmeans
        >>> x = np.array([1.0, 4.0, 100.0, 400.0])[:, None, None] * np.eye(2)
        >>> sorted(Kmeans(2, random_state=0).fit(x).centroids()[:, 0, 0].round(6).tolist())
        [2.0, 200.0]
    """

    def __init__(
        self,
        n_clusters: int = 2,
        max_iter: int = 100,
        metric: Metric = "riemann",
        random_state: Any = None,
        init: str | ArrayLike = "random",
        n_init: int = 10,
        n_jobs: int | None = 1,
    ) -> None:
        self.n_clusters, self.max_iter, self.metric = n_clusters, max_iter, metric
        self.random_state, self.init, self.n_init, self.n_jobs = random_state, init, n_init, n_jobs

    def _starts(self, x: Tensor) -> list[dict[str, Any]]:
        if not isinstance(self.init, str):
            return [{"init": as_tensor(self.init).to(x)}]
        if self.init not in ("random", "k-means++") or self.n_init < 1:
            raise ValueError("init must be 'random', 'k-means++' or matrices, and n_init positive")
        seeds = check_random_state(self.random_state).randint(2**31 - 1, size=self.n_init).tolist()
        if self.init == "k-means++":
            return [{"seed": seed} for seed in seeds]
        options = {"size": self.n_clusters, "replace": False, "p": np.ones(len(x)) / len(x)}
        return [{"init": x[np.random.RandomState(s).choice(len(x), **options)]} for s in seeds]  # type: ignore[call-overload]

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        x, space = self._matrices(X, True), space_of(self.metric, "mean")
        if space_of(self.metric, "distance") is not space:
            raise ValueError("Kmeans needs one metric for the mean and the distance")
        if not 0 < self.n_clusters <= len(x):
            raise ValueError(f"n_clusters must be from 1 to n_samples={len(x)}")
        self.inertia_ = np.inf
        for start in self._starts(x):
            run = kmeans(x, self.n_clusters, space, restarts=1, max_iter=self.max_iter, **start)
            inertia = space.dist(run.centroids[run.labels], x).sum().item()
            if inertia < self.inertia_ * (1 - 1e-10):  # rounding does not choose among equal runs
                self.inertia_, self.labels_ = inertia, run.labels.numpy()
                self.cluster_centers_ = run.centroids.numpy()
        return self

    def centroids(self) -> np.ndarray:
        self._require_fitted()
        return self.cluster_centers_

    def transform(self, X: ArrayLike) -> np.ndarray:
        return like(distances(self._matrices(X), self.cluster_centers_, self.metric), X)

    def predict(self, X: ArrayLike) -> np.ndarray:
        return distances(self._matrices(X), self.cluster_centers_, self.metric).argmin(1).numpy()

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """The share of matrices whose cluster's index is their y."""
        return float(np.mean(self.predict(X) == np.asarray(y)))


class Potato(TransformerMixin, OnMatrices):
    """Finds artefacts among matrices (N, n, n) by their distance from the mean of the clean ones.

    `fit` removes outliers and takes the mean again until none is left. `transform` gives the
    z-score (N,) of the logarithm of the distance, and `predict_proba` its one-sided p-value.

    Barachant, Andreev and Congedo, "The Riemannian potato", TOBI Workshop, 2013.

    Args:
        metric: as in `MDM`.
        threshold: the z-score from which a matrix is an artefact.
        n_iter_max: the most rounds of removal.
        pos_label, neg_label: the labels of clean matrices and of artefacts, in `predict` and in
            any y given to `fit`.

    Attributes:
        covmean_: the clean matrices' mean.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import Covariances, Potato
        >>> x = Covariances().transform(np.random.default_rng(0).normal(size=(50, 3, 100)))
        >>> Potato().fit(x).predict([x[0], 100 * x[0]]).tolist()
        [1, 0]
    """

    def __init__(
        self,
        metric: Metric = "riemann",
        threshold: float = 3,
        n_iter_max: int = 100,
        pos_label: Any = 1,
        neg_label: Any = 0,
    ) -> None:
        self.metric, self.threshold, self.n_iter_max = metric, threshold, n_iter_max
        self.pos_label, self.neg_label = pos_label, neg_label

    def _clean_rows(self, y: ArrayLike | None, count: int) -> np.ndarray:
        if self.pos_label == self.neg_label:
            raise ValueError("pos_label and neg_label must differ")
        labels = np.full(count, self.pos_label) if y is None else np.asarray(y)
        if labels.shape != (count,) or len(np.unique(labels)) > 2 or self.pos_label not in labels:
            raise ValueError(
                f"y must mark each of the {count} matrices as an artefact or as clean, by "
                f"pos_label={self.pos_label!r}; or be None"
            )
        return np.flatnonzero(labels == self.pos_label)

    def _log_distances(self, x: Tensor) -> np.ndarray:
        lengths = distances(x, self.covmean_[None], self.metric)[:, 0]
        return lengths.clamp_min(torch.finfo(lengths.dtype).tiny).log().numpy()

    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        x = self._matrices(X, True)
        rows, weight = self._clean_rows(y, len(x)), weights_of(sample_weight, len(x))
        for _ in range(max(1, self.n_iter_max)):
            if len(rows) < 2:
                raise ValueError("fewer than two clean samples are left; raise the threshold")
            clean = take(x, rows)
            self.covmean_ = mean_of(clean, self.metric, take(weight, rows)).numpy()
            logs = self._log_distances(clean)
            self._mean, self._std = logs.mean(), max(logs.std(), 1e-12)
            if (is_kept := (logs - self._mean) / self._std < self.threshold).all():
                break
            rows = rows[is_kept]
        return self

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        sample_weight: ArrayLike | None = None,
        alpha: float = 0.1,
    ) -> Self:
        """Move the mean and the z-score's statistics by the share `alpha` towards new matrices."""
        if not hasattr(self, "covmean_"):
            return self.fit(X, y, sample_weight)
        if not 0 <= alpha <= 1:
            raise ValueError(f"alpha must be from 0 to 1, not {alpha}")
        x = self._matrices(X)
        rows, weight = self._clean_rows(y, len(x)), weights_of(sample_weight, len(x))
        new, old = mean_of(take(x, rows), self.metric, take(weight, rows)), self.covmean_
        space = space_of(self.metric, "mean")
        self.covmean_ = space.geodesic(torch.from_numpy(old), new, alpha).numpy()
        (log,) = self._log_distances(new[None])
        self._mean += alpha * (log - self._mean)
        self._std = np.sqrt((1 - alpha) * self._std**2 + alpha * (log - self._mean) ** 2)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        return (self._log_distances(self._matrices(X)) - self._mean) / self._std

    def predict(self, X: ArrayLike) -> np.ndarray:
        return np.where(self.transform(X) < self.threshold, self.pos_label, self.neg_label)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        return scipy.special.ndtr(-self.transform(X))

    def score(self, X: ArrayLike, y: ArrayLike) -> float:
        """The share of matrices that are marked as y marks them."""
        return float(np.mean(self.predict(X) == np.asarray(y)))
