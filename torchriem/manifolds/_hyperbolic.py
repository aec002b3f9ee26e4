"""Hyperbolic space."""

import torch
from torch import Tensor

from torchriem.linalg._smooth import asinhc, sinhc
from torchriem.manifolds import _hessian
from torchriem.manifolds._base import Gaussian, Manifold, ambient_basis, broadcast
from torchriem.manifolds._cloud import Cloud


def _minkowski(u: Tensor, v: Tensor) -> Tensor:
    products = u * v
    return products[..., 1:].sum(-1, keepdim=True) - products[..., :1]


def _from_origin(x: Tensor, spatial: Tensor) -> Tensor:
    """Parallel transport to x of the tangent (0, spatial) at (1, 0, ..., 0)."""
    time = (x[..., 1:] * spatial).sum(-1, keepdim=True)
    return torch.cat([time, spatial + time / (1 + x[..., :1]) * x[..., 1:]], -1)


def _half_chord_squared(x: Tensor, y: Tensor) -> Tensor:
    """sinh(d / 2)^2, from the difference for near points and from the product for far ones."""
    from_product = (-_minkowski(x, y) - 1) / 2
    return torch.where(from_product > 1, from_product, _minkowski(y - x, y - x) / 4)


class Hyperbolic(Manifold):
    """The hyperboloid x_0^2 - |x_1..n|^2 = 1, x_0 > 0, of curvature -1, time first.

    The metric is Minkowski's, and tangents at x are ambient vectors orthogonal to x in it.
    """

    ndim = 1
    _a_point = "on the upper hyperboloid, time first"

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        # Split along and across x's direction, the metric has no terms that cancel.
        v = u if v is None else v
        space, time = x[..., 1:], x[..., :1]
        at_origin = [w[..., 1:] - w[..., :1] / (1 + time) * space for w in (u, v)]
        return (at_origin[0] * at_origin[1]).sum(-1, keepdim=keepdim)

    def projx(self, x: Tensor) -> Tensor:
        space = x[..., 1:]
        return torch.cat([(1 + space.square().sum(-1, keepdim=True)).sqrt(), space], -1)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u + _minkowski(x, u) * x

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, torch.cat([-u[..., :1], u[..., 1:]], -1))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        squared = self.inner(x, u, keepdim=True)
        return x + (sinhc(squared) * u + squared / 2 * sinhc(squared / 4) ** 2 * x)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        squared = _half_chord_squared(x, y)
        space = (y - x - 2 * squared * x)[..., 1:] * (asinhc(squared) * (1 + squared).rsqrt())
        return torch.cat([(x[..., 1:] * space).sum(-1, keepdim=True) / x[..., :1], space], -1)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        squared = _half_chord_squared(x, y)
        result = 4 * squared * asinhc(squared) ** 2
        return result if keepdim else result.squeeze(-1)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return v + _minkowski(y - x, v) / (2 + 2 * _half_chord_squared(x, y)) * (x + y)

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return broadcast(_minkowski(u, w) * v - _minkowski(v, w) * u, x)

    def tangent_basis(self, x: Tensor) -> Tensor:
        return _from_origin(x.unsqueeze(-2), ambient_basis(x[..., 1:], 1))

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        return _from_origin(x, draw(x[..., 1:]))

    def _moved(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(self.expmap(x, u))

    def _point_hessians(self, x: Tensor, logs: Tensor) -> _hessian.PointHessians:
        return _hessian.of_constant_curvature(self, x, logs, -1.0)

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        centre = cloud.average(cloud.points)
        return self.projx(centre * (-_minkowski(centre, centre)).clamp_min(1).rsqrt())
