"""Lloyd's algorithm with Karcher means."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchriem._errors import ConvergenceWarning
from torchriem.linalg.internal import as_tensor
from torchriem.manifolds import Euclidean, Manifold
from torchriem.manifolds.internal import Cloud, trusting
from torchriem.stats._mean import choose_rule, manifold_or_default, require_weights
from torchriem.stats._mean_autograd import solve
from torchriem.stats._mean_solver import Settings
from torchriem.stats._random import as_generator


@dataclass(frozen=True)
class Clustering:
    """`centroids` (k, *point shape), `labels` (N,), and the sum of squared distances.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, stats
        >>> points = torch.tensor([[0.0], [2.0], [10.0], [12.0]])
        >>> found = stats.kmeans(points, 2, manifolds.Euclidean(), seed=0, restarts=1)
        >>> found.centroids[found.labels].flatten(), found.inertia, found.converged
        (tensor([ 1.,  1., 11., 11.]), tensor(4.), True)
    """

    centroids: Tensor
    labels: Tensor
    inertia: Tensor
    converged: bool


@dataclass
class _Problem:
    points: Tensor
    weights: Tensor
    manifold: Manifold

    def squared(self, centres: Tensor) -> Tensor:
        """(centres, N)."""
        return (
            self.manifold._squared_table(centres[None], self.points[None])[0]
            .clamp_min(0)
            .to(self.weights)
        )

    def plus_plus(self, k: int, generator: torch.Generator | None) -> Tensor:
        """Each centre is drawn by its weight times its squared distance from those before it."""
        device = "cpu" if generator is None else generator.device
        odds, nearest, chosen = self.weights, torch.full_like(self.weights, torch.inf), []
        for _ in range(k):
            chosen.append(
                int(
                    torch.multinomial(
                        (odds / odds.max()).float().to(device), 1, generator=generator
                    )
                )
            )
            nearest = nearest.minimum(self.squared(self.points[chosen[-1:]])[0])
            odds = self.weights * nearest if (self.weights * nearest).any() else self.weights
        return self.points[chosen]

    def assign(self, centroids: Tensor) -> tuple[Tensor, Tensor]:
        """Labels and the inertia. An empty cluster takes the worst-served spare point."""
        squared, labels = self.squared(centroids).min(0)
        costs, counted = self.weights * squared, self.weights > 0
        counts = labels[counted].bincount(minlength=len(centroids))
        for empty in (counts == 0).nonzero()[:, 0]:
            worst = torch.where(counted & (counts[labels] > 1), costs, -1).argmax()
            counts[labels[worst]] -= 1
            labels[worst], counts[empty], costs[worst] = empty, 1, 0
        return labels, costs.sum()

    def centroids(self, labels: Tensor) -> Tensor:
        cloud = Cloud.of_clusters(self.points, labels, self.weights)
        if self.manifold._has_exact_guess:
            return self.manifold._mean_guess(cloud)
        settings = Settings(self.manifold, choose_rule(self.manifold, "auto"))
        return solve(cloud, None, settings).mean.to(self.points.dtype)

    @trusting
    def lloyd(
        self, k: int, init: Tensor | None, generator: torch.Generator | None, max_iter: int
    ) -> Clustering:
        start = self.plus_plus(k, generator) if init is None else init
        labels, inertia = self.assign(start)[0], torch.inf
        for _ in range(max_iter):
            centroids, before = self.centroids(labels), (labels, inertia)
            labels, total = self.assign(centroids)
            inertia = total.item()
            # Equal points can swap clusters for ever without any gain.
            if torch.equal(labels, before[0]) or inertia >= before[1]:
                return Clustering(centroids, labels, total, True)
        return Clustering(centroids, labels, total, False)


@torch.no_grad()
def kmeans(
    points: Tensor,
    k: int,
    manifold: Manifold | None = None,
    *,
    weights: Tensor | None = None,
    seed: int | torch.Generator | None = None,
    restarts: int = 10,
    max_iter: int = 300,
    init: Tensor | None = None,
) -> Clustering:
    """Cluster points (N, *point shape): the best of `restarts` runs from k-means++ starts.

    A point counts as often as its entry in `weights` (N,) says. With `init`, the k first
    centroids, there is one run.

    It seeks the least sum_i w_i min_j dist(p_i, c_j)^2, so each centroid c_j is a Karcher mean.
    The starts are those of Arthur and Vassilvitskii 2007.

    Example:
        >>> import torch
        >>> from torchriem.stats import kmeans
        >>> points = torch.tensor([1.0, 4.0, 100.0, 400.0]).view(4, 1, 1) * torch.eye(2)
        >>> found = kmeans(points, 2, seed=0)
        >>> found.centroids[found.labels, 0, 0].round(decimals=1)  # each point's centroid
        tensor([  2.,   2., 200., 200.])
    """
    manifold = manifold_or_default(manifold)
    points = manifold._working_points(points)
    if points.ndim != manifold.ndim + 1:
        raise ValueError(
            f"kmeans takes one axis of points on {manifold}, not {tuple(points.shape)}"
        )
    weights = (
        points.real.new_ones(len(points)) if weights is None else as_tensor(weights).to(points.real)
    )
    if weights.shape != points.shape[:1]:
        raise ValueError(
            f"weights must have the shape ({len(points)},), not {tuple(weights.shape)}"
        )
    require_weights(weights, "kmeans")
    if not 1 <= k <= (count := int(weights.count_nonzero())):
        raise ValueError(f"k must be between 1 and the {count} points that count, not {k}")
    if min(restarts, max_iter) < 1:
        raise ValueError(f"restarts and max_iter must be positive, not {restarts} and {max_iter}")
    manifold._require_points(points, "kmeans")
    if init is not None:
        init, restarts = manifold._working_points(init).to(points), 1
        if init.shape != (k, *points.shape[1:]):
            raise ValueError(f"init must be {k} points, not of the shape {tuple(init.shape)}")
        manifold._require_points(init, "kmeans", "init")
    unit = 1.0
    if type(manifold) is Euclidean and points.any():  # squares must stay within range
        unit = 2.0 ** math.frexp(points.abs().max().item())[1] / 2
    problem, generator = _Problem(points / unit, weights, manifold), as_generator(seed)
    init = None if init is None else init / unit
    runs = (problem.lloyd(k, init, generator, max_iter) for _ in range(restarts))
    best = min(runs, key=lambda run: run.inertia.item())
    if not best.converged:
        message = f"kmeans: labels still changed after {max_iter} rounds; raise max_iter"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return replace(best, centroids=best.centroids * unit, inertia=best.inertia * unit * unit)
