"""Matrices with unit columns."""

import torch
from torch import Tensor

from torchriem.linalg.internal import eye_like
from torchriem.manifolds._base import Manifold
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._hessian import PointHessians
from torchriem.manifolds._solver_geometry import Linear
from torchriem.manifolds._sphere import Sphere, normalised

_COLUMN = Sphere()


class Oblique(Manifold):
    """Real n x p matrices whose columns are unit vectors: a product of p spheres.

    Tangents are ambient matrices, column by column, and the metric is tr(U^T V).

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Oblique
        >>> x = Oblique().projx(torch.tensor([[3.0, 0.0], [4.0, 2.0]]))
        >>> x
        tensor([[0.6000, 0.0000],
                [0.8000, 1.0000]])
        >>> Oblique().dist(torch.eye(2), x)  # only the first column turns, by arccos 0.6
        tensor(0.9273)
    """

    ndim = 2
    _a_point = "a real matrix with unit columns"

    def projx(self, x: Tensor) -> Tensor:
        return _COLUMN.projx(x.mT).mT

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.addcmul(u, (x * u).sum(-2, keepdim=True), x, value=-1)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return _COLUMN.expmap(x.mT, u.mT).mT

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return _COLUMN.logmap(x.mT, y.mT).mT

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return _COLUMN.transp(x.mT, y.mT, v.mT).mT

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return _COLUMN.curvature(x.mT, u.mT, v.mT, w.mT).mT

    def tangent_basis(self, x: Tensor) -> Tensor:
        own = _COLUMN.tangent_basis(x.mT).unsqueeze(-1)
        return (own * eye_like(x)[:, None, None]).flatten(-4, -3)

    def _point_hessians(self, x: Tensor, logs: Tensor) -> PointHessians:
        apply, smallest, largest = _COLUMN._point_hessians(x.mT, logs.mT)
        return PointHessians(lambda u: apply(u.mT).mT, smallest.amin(-1), largest.amax(-1))

    def _retracted(self, x: Tensor, u: Tensor) -> Tensor:
        return normalised(x + u, -2)

    def _bending(self, x: Tensor, gradient: Tensor) -> Linear:
        return (-(x * gradient).sum(-2, keepdim=True)).mul

    def _block_squares(self, x: Tensor, u: Tensor) -> Tensor:
        return u.square().sum(-2, keepdim=True)

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        return self.projx(cloud.average(cloud.points))

    def _defect(self, x: Tensor) -> Tensor:
        return _COLUMN._defect(x.mT).amax(-1)
