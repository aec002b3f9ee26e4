"""The mean's cost on any manifold, as the descent loop sees it."""

import functools
from typing import Self

import torch
from torch import Tensor
from torch.func import vjp

from torchriem._distributed import total, totals
from torchriem.manifolds import Manifold
from torchriem.manifolds.internal import Cloud, PointHessians, trusting
from torchriem.optim.internal import LocalModel, solve_hessian


class MeanModel(LocalModel):
    """The cost sum_i w_i dist(x, p_i)^2 / 2, from the manifold's logarithm and curvature."""

    is_mean = True

    def __init__(self, manifold: Manifold, cloud: Cloud, frame: Tensor) -> None:
        self.manifold, self.cloud, self.frame = manifold, cloud, frame
        self.unit = manifold._unit(cloud)
        self.cost, self.descent = totals(cloud.group, *self._evaluate())

    def _evaluate(self) -> tuple[Tensor, Tensor]:
        x = self.frame.unsqueeze(1)
        self.logs = self.manifold.logmap(x, self.cloud.points)
        cost = self.cloud.local_sum(self.manifold.inner(x, self.logs)) / 2
        return cost, self.cloud.local_sum(self.logs)

    @staticmethod
    def frame_of(x: Tensor) -> Tensor:
        return x

    @staticmethod
    def point_of(frame: Tensor) -> Tensor:
        return frame.clone()

    def at(self, frame: Tensor, problems: Tensor | None = None) -> Self:
        cloud = self.cloud if problems is None else self.cloud.select(problems)
        return type(self)(self.manifold, cloud, frame)

    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        return self.manifold._moved(frame, step)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.manifold.inner(self.frame, u, v)

    def carry(self, u: Tensor) -> Tensor:
        return self.manifold._nearby_tangent(self.frame, u)

    @functools.cached_property
    def _hessians(self) -> PointHessians:
        return self.manifold._point_hessians(self.frame.unsqueeze(1), self.logs)

    @functools.cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        """The least and the largest eigenvalue of each point's Hessian."""
        return self._hessians.smallest, self._hessians.largest

    def hessian(self, u: Tensor) -> Tensor:
        return self.cloud.average(self._hessians.apply(u.unsqueeze(1)))

    def lipschitz(self) -> Tensor:
        """An upper bound on the Hessian."""
        return self.cloud.average(self._bounds[1])

    def is_surely_minimum(self) -> Tensor:
        """Whether the Hessian is clearly positive, with no point that may be on the cut locus."""
        smallest, margin = self._bounds[0], torch.finfo(self.cost.dtype).eps ** 0.4
        on_edge = ((smallest.abs() < margin) & (self.cloud.weights > 0)).sum(1)
        return (self.cloud.average(smallest) > margin) & (total(self.cloud.group, on_edge) == 0)

    def rounding_floor(self) -> Tensor:
        return torch.finfo(self.cost.dtype).eps * (2 * self.cost).sqrt()

    @trusting
    def pull_back(
        self, gradient: Tensor, tolerance: float, need_weights: bool
    ) -> tuple[Tensor, Tensor | None]:
        """From the gradient in the mean to those in the points and in the weights.

        `descent` vanishes at the mean whatever the points, so they are the gradients of
        <u, descent> for the u that the Hessian takes to the gradient.
        """
        manifold, x = self.manifold, self.frame.unsqueeze(1)
        target = manifold.egrad2rgrad(self.frame, total(self.cloud.group, gradient))
        # At unit size, no square in the solver underflows or overflows.
        size = manifold._per_point(manifold._largest(target))
        u = size * solve_hessian(self, target / torch.where(size > 0, size, 1), tolerance)[0]
        pairings, pull, *_ = vjp(
            lambda points: manifold.inner(x, u.unsqueeze(1), manifold.logmap(x, points)),
            self.cloud.points,
        )
        return pull(self.cloud.weights)[0], pairings
