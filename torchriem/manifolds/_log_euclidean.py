"""Positive definite matrices with the log-Euclidean metric."""

import torch
from torch import Tensor

from torchriem.linalg import expm, logm
from torchriem.linalg.internal import Exp, Log, apply_derivative
from torchriem.manifolds import _hessian
from torchriem.manifolds._base import Gaussian, Manifold, broadcast
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._frames import symmetric_basis
from torchriem.manifolds._positive_definite import PositiveDefinite


def _to_chart(x: Tensor, u: Tensor) -> Tensor:
    return apply_derivative(x, u, Log())


def _from_chart(x: Tensor, u: Tensor) -> Tensor:
    return apply_derivative(logm(x), u, Exp())


class LogEuclideanSPD(PositiveDefinite):
    """Positive definite matrices with the flat metric that makes `logm` an isometry.

    Tangents are ambient symmetric matrices, as on `SPD`, not their images under the logarithm.
    """

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        other = None if v is None else _to_chart(x, v)
        return Manifold.inner(self, x, _to_chart(x, u), other, keepdim=keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return _from_chart(x, _from_chart(x, u))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return expm(logm(x) + _to_chart(x, u))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return _from_chart(x, logm(y) - logm(x))

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return Manifold.inner(self, x, logm(y) - logm(x), keepdim=keepdim)

    def geodesic(self, x: Tensor, y: Tensor, t: float | Tensor) -> Tensor:
        start = logm(x)
        return expm(start + self._factor(t, x) * (logm(y) - start))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return _from_chart(y, _to_chart(x, v))

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return torch.zeros_like(broadcast(u, x, v, w))

    def tangent_basis(self, x: Tensor) -> Tensor:
        return _from_chart(x.unsqueeze(-3), symmetric_basis(x, 1))

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        return _from_chart(x, draw(x))

    def _point_hessians(self, x: Tensor, logs: Tensor) -> _hessian.PointHessians:
        return _hessian.of_flat_space(self, logs)

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        return expm(cloud.average(logm(cloud.points)))
