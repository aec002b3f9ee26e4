"""The median's cost on any manifold, as the descent loop sees it."""

import functools

import torch
from torch import Tensor

from torchriem.manifolds import Manifold
from torchriem.manifolds.internal import Cloud
from torchriem.stats._mean_model import MeanModel

# Points nearer than this share of the median distance count as one.
_COINCIDENT = 1e-10
# Directions whose mean squared sine is below this count as parallel.
_PARALLEL = 1e-11


class MedianModel(MeanModel):
    """The cost sum_i w_i dist(x, p_i), in double precision.

    On a data point the cost has a kink, and `descent` is minus its shortest subgradient.
    """

    def __init__(self, manifold: Manifold, cloud: Cloud, frame: Tensor) -> None:
        super().__init__(manifold, cloud, frame)
        self.unit = None  # the gradient of a distance has none

    def _evaluate(self) -> tuple[Tensor, Tensor]:
        manifold, x, weights = self.manifold, self.frame.unsqueeze(1), self.cloud.weights
        self.logs = manifold.logmap(x, self.cloud.points)
        is_equal = manifold._largest(self.cloud.points - x) == 0
        distances = manifold.norm(x, self.logs).masked_fill(is_equal, 0)
        self.nearest = distances.masked_fill(weights == 0, torch.inf).argmin(1)
        ascending, order = distances.sort(1)
        middle = (weights.gather(1, order).cumsum(1) < 0.5).sum(1, keepdim=True)
        self.coincides = distances <= _COINCIDENT * ascending.gather(1, middle)
        self.held = (weights * self.coincides).sum(1)  # the weight that lies at x
        self.inverse_distances = torch.where(self.coincides, 0, 1 / distances)
        self.pulls = Cloud(self.cloud.points, weights * self.inverse_distances)
        total = self.pulls.weights.sum(1)
        self.total_pull = torch.where(total > 0, total, 1)
        force = self.pulls.local_sum(self.logs)
        strength = manifold.norm(self.frame, force)
        self.slope = (strength - self.held).clamp_min(0)
        share = torch.where(self.slope == 0, 0, self.slope / strength)
        return self.cloud.local_sum(distances), manifold._per_point(share) * force

    def _radial_weights(self) -> Tensor:
        return self.inverse_distances.square()

    def hessian(self, u: Tensor) -> Tensor:
        """That of dist is that of dist^2 / 2 less its radial part, over dist.

        Damping by the slope keeps a step within the points' harmonic mean distance, and vanishes
        at the median. From a kink the step is Vardi and Zhang's.
        """
        manifold, each, per_point = self.manifold, u.unsqueeze(1), self.manifold._per_point
        radial = manifold.inner(self.frame.unsqueeze(1), self.logs, each)
        radial = radial * self._radial_weights()
        # With no formula for the curvature, the flat one still gives linear convergence.
        whole = self._hessians.apply(each) if manifold.locally_symmetric else each
        smooth = self.pulls.local_sum(whole - per_point(radial) * self.logs)
        plain = per_point(self.total_pull) * u
        return torch.where(per_point(self.held > 0), plain, smooth + per_point(self.slope) * plain)

    def rounding_floor(self) -> Tensor:
        return torch.full_like(self.cost, torch.finfo(self.cost.dtype).eps)


class SolvedMedianModel(MedianModel):
    """At the median, for its derivative. A flat cost takes a weighted mean's definite Hessian."""

    @functools.cached_property
    def is_flat(self) -> Tensor:
        """(problems, 1): whether all points are on one geodesic through x."""
        units = self.manifold._per_point(self.inverse_distances) * self.logs
        along = units[torch.arange(len(units), device=units.device), self.nearest].unsqueeze(1)
        cosines = self.manifold.inner(self.frame.unsqueeze(1), units, along)
        return self.cloud.local_sum(1 - cosines.square()).unsqueeze(1) < _PARALLEL

    def _radial_weights(self) -> Tensor:
        return super()._radial_weights() * ~self.is_flat
