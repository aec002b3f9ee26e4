"""Flat metrics on matrices: those under which a chart is an isometry."""

import abc

import torch
from torch import Tensor
from torch.func import vjp

from torchriem.linalg.internal import sym
from torchriem.manifolds import _hessian
from torchriem.manifolds._base import Gaussian, Manifold, ambient_basis, broadcast
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._pairs import of_vectors


class Flat(Manifold):
    """A subclass gives a chart onto a linear space of matrices, and the chart's differential.

    Tangents are ambient symmetric matrices, as on `SPD`, not their images in the chart.
    """

    ndim = 2
    _has_exact_guess = True

    @abc.abstractmethod
    def _chart(self, x: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def _point(self, z: Tensor) -> Tensor:
        """The chart's inverse."""

    @abc.abstractmethod
    def _push(self, x: Tensor, u: Tensor) -> Tensor:
        """The chart's differential at x."""

    @abc.abstractmethod
    def _pull(self, x: Tensor, w: Tensor) -> Tensor:
        """Its inverse."""

    def _onto_chart(self, z: Tensor) -> Tensor:
        """The orthogonal projection onto the linear space."""
        return sym(z)

    def _point_inside(self, z: Tensor) -> Tensor:
        """`_point`, of the nearest valid value where the chart does not fill its space."""
        return self._point(z)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        other = None if v is None else self._push(x, v)
        return Manifold.inner(self, x, self._push(x, u), other, keepdim=keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, self.proju(x, u))
        (in_chart,) = vjp(lambda w: self._pull(x, self._onto_chart(w)), u)[1](u)
        return self._pull(x, in_chart)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._point(self._chart(x) + self._push(x, u))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._pull(x, self._chart(y) - self._chart(x))

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return Manifold.inner(self, x, self._chart(y) - self._chart(x), keepdim=keepdim)

    def geodesic(self, x: Tensor, y: Tensor, t: float | Tensor) -> Tensor:
        start = self._chart(x)
        return self._point(start + self._factor(t, x) * (self._chart(y) - start))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._pull(y, self._push(x, v))

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return torch.zeros_like(broadcast(u, x, v, w))

    def tangent_basis(self, x: Tensor) -> Tensor:
        units = ambient_basis(x, 2)
        rows, columns = torch.tril_indices(*x.shape[-2:], device=x.device)
        lower = self._onto_chart(
            units.unflatten(0, (-1, *x.shape[-2:]))[:, rows, columns].flatten(0, 1)
        )
        sizes = torch.linalg.matrix_norm(lower, keepdim=True)
        return self._pull(x.unsqueeze(-3), (lower / sizes)[sizes.flatten() > 0])

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        return self._pull(x, self._onto_chart(draw(x)))

    def _point_hessians(self, x: Tensor, logs: Tensor) -> _hessian.PointHessians:
        return _hessian.of_flat_space(self, logs)

    def _squared_table(self, x: Tensor, y: Tensor | None) -> Tensor:
        return of_vectors(
            self._chart(x).flatten(2), None if y is None else self._chart(y).flatten(2)
        )

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        return self._point(cloud.normalised_average(self._chart(cloud.points)))
