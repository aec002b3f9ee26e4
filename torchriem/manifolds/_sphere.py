"""The unit sphere."""

import math

import torch
from torch import Tensor

from torchriem._runtime import anywhere
from torchriem.linalg.internal import angle_over_sine, complement, sinc
from torchriem.manifolds import _hessian
from torchriem.manifolds._base import Manifold, broadcast
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._solver_geometry import Linear


def dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1, keepdim=True)


def normalised(x: Tensor, axis: int) -> Tensor:
    """For vectors no shorter than 1. One whose length overflows gives NaN, and not zero."""
    return x / torch.linalg.vector_norm(x, dim=axis, keepdim=True).nan_to_num(math.nan, math.nan)


class Sphere(Manifold):
    """Real unit vectors with the ambient metric. Tangents at x are vectors orthogonal to x.

    The distance is arccos(x^T y), and exp_x(u) = cos(|u|) x + sin(|u|) u / |u|.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Sphere
        >>> x, y = torch.tensor([1.0, 0.0, 0.0]), torch.tensor([0.0, 1.0, 0.0])
        >>> Sphere().dist(x, y)
        tensor(1.5708)
        >>> Sphere().geodesic(x, y, 0.5)
        tensor([0.7071, 0.7071, 0.0000])
    """

    ndim = 1
    _a_point = "a real unit vector"

    def projx(self, x: Tensor) -> Tensor:
        largest = x.detach().abs().amax(-1, keepdim=True)
        x = torch.where(largest == 0, 1, x) / torch.where(largest == 0, 1, largest)
        return x / x.norm(dim=-1, keepdim=True)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - dot(x, u) * x

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        squared = dot(u, u)
        return x + (sinc(squared) * u - squared / 2 * sinc(squared / 4) ** 2 * x)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        cosine = dot(x, y)
        # Subtracting the nearer pole first keeps tiny angles, and near-antipodes, accurate.
        chord = torch.where(cosine < 0, y + x, y - x)
        across = self.proju(x, self.proju(x, chord))
        squared = dot(across, across)
        opposite = (cosine < 0) & (squared <= torch.finfo(x.dtype).eps ** 2)
        log = across * angle_over_sine(torch.where(opposite, 1, squared), cosine)
        if not anywhere(opposite):
            return log
        axis = torch.zeros_like(x).scatter(-1, x.abs().argmin(-1, keepdim=True), 1)
        return torch.where(opposite, math.pi * self.projx(self.proju(x, axis)), log)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        log = self.logmap(x, y)
        squared = dot(log, log)
        return v - dot(log, v) * (sinc(squared) * x + sinc(squared / 4) ** 2 / 2 * log)

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return broadcast(dot(v, w) * u - dot(u, w) * v, x)

    def tangent_basis(self, x: Tensor) -> Tensor:
        return complement(x.unsqueeze(-1)).mT

    def _point_hessians(self, x: Tensor, logs: Tensor) -> _hessian.PointHessians:
        return _hessian.of_constant_curvature(self, x, logs, 1.0)

    def _retracted(self, x: Tensor, u: Tensor) -> Tensor:
        return normalised(x + u, -1)

    def _bending(self, x: Tensor, gradient: Tensor) -> Linear:
        return (-dot(x, gradient)).mul

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        return self.projx(cloud.average(cloud.points))

    def _defect(self, x: Tensor) -> Tensor:
        return (x.norm(dim=-1) - 1).abs() + x.is_complex()
