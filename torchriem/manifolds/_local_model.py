"""What a solver needs to know about a batch of costs near their current points."""

import abc
import functools
from typing import TYPE_CHECKING, Self

import torch
from torch import Tensor
from torch.func import vjp

from torchriem._distributed import total, totals
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._hessian import PointHessians
from torchriem.manifolds._verdict import trusting

if TYPE_CHECKING:
    from torchriem.manifolds._base import Manifold


class LocalModel(abc.ABC):
    """Cost, gradient and Hessian of P independent problems. Axis 0 is always the problem.

    A `frame` locates the points, and fixes how tangent vectors are written there.
    """

    frame: Tensor
    cost: Tensor
    descent: Tensor  # minus the gradient
    factor: Tensor | None = None  # by which each cost was multiplied, to keep it in range
    is_mean = False  # then the Hessian is near the identity, and the problems can be subset

    @abc.abstractmethod
    def at(self, frame: Tensor) -> Self: ...

    @abc.abstractmethod
    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        """The frame after a step along a geodesic."""

    @abc.abstractmethod
    def inner(self, u: Tensor, v: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def carry(self, u: Tensor) -> Tensor:
        """A tangent vector of a nearby frame, as one of this frame."""

    @abc.abstractmethod
    def hessian(self, u: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def rounding_floor(self) -> Tensor:
        """A gradient norm that rounding alone can cause; it may be too low, never too high."""


class MeanModel(LocalModel):
    """The cost sum_i w_i dist(x, p_i)^2 / 2, from the manifold's logarithm and curvature."""

    is_mean = True

    def __init__(self, manifold: "Manifold", cloud: Cloud, frame: Tensor) -> None:
        self.manifold, self.cloud, self.frame = manifold, cloud, frame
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

    def riemannian(self, gradient: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(self.frame, gradient)

    @trusting
    def pull_back(self, u: Tensor, need_weights: bool) -> tuple[Tensor, Tensor | None]:
        """The gradient of <u, descent> in the points and in the weights."""
        x, u = self.frame.unsqueeze(1), u.unsqueeze(1)
        pairings, pull, *_ = vjp(
            lambda points: self.manifold.inner(x, u, self.manifold.logmap(x, points)),
            self.cloud.points,
        )
        return pull(self.cloud.weights)[0], pairings
