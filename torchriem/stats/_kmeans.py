"""Lloyd's algorithm with Karcher means."""

import math
import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchriem._errors import ConvergenceWarning
from torchriem.manifolds import Euclidean, Manifold
from torchriem.manifolds.internal import Cloud, trusting
from torchriem.stats._mean import choose_rule, manifold_or_default
from torchriem.stats._mean_autograd import solve
from torchriem.stats._mean_solver import Settings
from torchriem.stats._random import as_generator


@dataclass(frozen=True)
class Clustering:
    """`centroids` (k, *point shape), `labels` (N,), and the sum of squared distances."""

    centroids: Tensor
    labels: Tensor
    inertia: Tensor
    converged: bool


@trusting
def _plus_plus(
    points: Tensor, k: int, manifold: Manifold, generator: torch.Generator | None
) -> Tensor:
    """Each centre is drawn in proportion to its squared distance from those before it."""
    device = "cpu" if generator is None else generator.device
    odds, nearest, chosen = torch.ones(len(points), device=device), None, []
    for _ in range(k):
        chosen.append(int(torch.multinomial(odds, 1, generator=generator)))
        squared = manifold.dist2(points[chosen[-1]], points).clamp_min(0)
        nearest = squared if nearest is None else torch.minimum(nearest, squared)
        odds = nearest.to(device) if nearest.any() else torch.ones_like(odds)
    return points[chosen]


def _assign(points: Tensor, centroids: Tensor, manifold: Manifold) -> tuple[Tensor, Tensor]:
    """Nearest centroids; an empty cluster takes the worst-served point that another can spare."""
    squared, labels = torch.stack([manifold.dist2(centre, points) for centre in centroids]).min(0)
    counts = labels.bincount(minlength=len(centroids))
    for empty in (counts == 0).nonzero()[:, 0]:
        worst = torch.where(counts[labels] > 1, squared, -1).argmax()
        counts[labels[worst]] -= 1
        labels[worst], counts[empty], squared[worst] = empty, 1, 0
    return labels, squared


def _centroids(points: Tensor, labels: Tensor, settings: Settings) -> Tensor:
    solved = solve(Cloud.of_clusters(points, labels), None, settings)
    return solved.mean.to(points.dtype)


@trusting
def _lloyd(points: Tensor, centroids: Tensor, settings: Settings, max_iter: int) -> Clustering:
    labels, squared = _assign(points, centroids, settings.manifold)
    inertia = None
    for _ in range(max_iter):
        centroids = _centroids(points, labels, settings)
        before, (labels, squared) = labels, _assign(points, centroids, settings.manifold)
        # Equal points can swap clusters for ever without any gain.
        if torch.equal(labels, before) or (inertia is not None and squared.sum() >= inertia):
            return Clustering(centroids, labels, squared.sum(), True)
        inertia = squared.sum()
    return Clustering(centroids, labels, squared.sum(), False)


@torch.no_grad()
def kmeans(
    points: Tensor,
    k: int,
    manifold: Manifold | None = None,
    *,
    seed: int | torch.Generator | None = None,
    restarts: int = 10,
    max_iter: int = 300,
) -> Clustering:
    """Cluster points (N, *point shape): the best of `restarts` runs from k-means++ starts."""
    manifold = manifold_or_default(manifold)
    points = manifold._working_points(points)
    if points.ndim != manifold.ndim + 1:
        raise ValueError(
            f"kmeans takes one axis of points on {manifold}, not {tuple(points.shape)}"
        )
    if not 1 <= k <= len(points):
        raise ValueError(f"k must be between 1 and the {len(points)} points, not {k}")
    if min(restarts, max_iter) < 1:
        raise ValueError(f"restarts and max_iter must be positive, not {restarts} and {max_iter}")
    manifold._require_points(points, "kmeans")
    generator, settings = as_generator(seed), Settings(manifold, choose_rule(manifold, "auto"))
    unit = 1.0
    if type(manifold) is Euclidean and points.any():  # squares must stay within range
        unit = 2.0 ** math.frexp(points.abs().max().item())[1] / 2
        points = points / unit
    runs = (
        _lloyd(points, _plus_plus(points, k, manifold, generator), settings, max_iter)
        for _ in range(restarts)
    )
    best = min(runs, key=lambda run: run.inertia.item())
    if not best.converged:
        message = f"kmeans: labels still changed after {max_iter} rounds; raise max_iter"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return replace(best, centroids=best.centroids * unit, inertia=best.inertia * unit * unit)
