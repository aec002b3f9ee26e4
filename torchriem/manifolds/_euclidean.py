"""Flat space."""

import torch
from torch import Tensor

from torchriem.manifolds import _hessian
from torchriem.manifolds._base import Manifold, ambient_basis, broadcast
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._pairs import of_vectors
from torchriem.manifolds._solver_geometry import Linear


class Euclidean(Manifold):
    """Arrays of `ndim` axes with the sum of products as metric. Tangents are such arrays too.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Euclidean
        >>> Euclidean().dist(torch.zeros(2), torch.tensor([3.0, 4.0]))
        tensor(5.)
    """

    reversible = _has_exact_guess = True

    def __init__(self, ndim: int = 1) -> None:
        super().__init__()
        if ndim < 0:
            raise ValueError(f"ndim must not be negative, not {ndim}")
        self.ndim = ndim

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}"

    def projx(self, x: Tensor) -> Tensor:
        return x

    def _origin(self, zeros: Tensor) -> Tensor:
        return zeros

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return broadcast(u, x)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        """At unit size, since squares in very small or large units leave float32's range."""
        size = self._largest(u.detach())
        size = self._per_point(torch.where(size > 0, size, 1))
        length = size * super().norm(x, u / size, keepdim=True)
        return length if keepdim else self._sum(length)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.norm(x, y - x, keepdim=keepdim)

    def _squared_table(self, x: Tensor, y: Tensor | None) -> Tensor:
        return of_vectors(
            x.unsqueeze(-1).flatten(2), None if y is None else y.unsqueeze(-1).flatten(2)
        )

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return broadcast(v, x, y)

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        return broadcast((u.conj() * (u if v is None else v)).real, x)

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return torch.zeros_like(broadcast(u, x, v, w))

    def tangent_basis(self, x: Tensor) -> Tensor:
        return broadcast(ambient_basis(x, self.ndim), x.unsqueeze(-self.ndim - 1))

    def _point_hessians(self, x: Tensor, logs: Tensor) -> _hessian.PointHessians:
        return _hessian.of_flat_space(self, logs)

    def _retracted(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def _bending(self, x: Tensor, gradient: Tensor) -> Linear:
        return torch.zeros_like

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        return cloud.normalised_average(cloud.points)
