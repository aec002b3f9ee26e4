"""The Grassmann manifold."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._distributed import total
from torchriem.linalg import eigh
from torchriem.linalg.internal import eye_like, polar, skew, sym
from torchriem.manifolds._base import broadcast
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._frames import Frames, flow, outward_basis
from torchriem.manifolds._hessian import PointHessians, jacobi_weight


@functools.cache
def _chebyshev_coefficients() -> list[float]:
    """t / sin(t) in cos(t) on [0, 1]; each degree gains a factor of 5.8."""

    def ratio(z: Any) -> Any:
        return 1 / np.sinc(np.arccos((z + 1) / 2) / np.pi)

    return np.polynomial.chebyshev.chebinterpolate(ratio, 60)[:21].tolist()


def _angles_over_sines(cosines: Tensor) -> Tensor:
    """That function of a symmetric matrix. As a polynomial it has every derivative at ties."""
    identity = eye_like(cosines)
    z, (constant, *coefficients) = 2 * cosines - identity, _chebyshev_coefficients()
    current = previous = torch.zeros_like(z)
    for coefficient in reversed(coefficients):
        current, previous = coefficient * identity + 2 * z @ current - previous, current
    return constant * identity + z @ current - previous


class Grassmann(Frames):
    """Subspaces of dimension p in R^n, each written as any n x p orthonormal frame X.

    Tangents are n x p matrices U with X^T U = 0, and the metric is tr(U^T V),
    so the distance is the norm of the principal angles.

    Edelman, Arias and Smith, "The geometry of algorithms with orthogonality constraints", 1998.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Grassmann
        >>> plane = torch.eye(3)[:, :2]
        >>> tilted = torch.tensor([[1.0, 0.0], [0.0, 0.6], [0.0, 0.8]])
        >>> Grassmann().dist(plane, tilted)  # arccos 0.6
        tensor(0.9273)
        >>> Grassmann().dist(plane, plane.flip(-1)).round(decimals=3)  # another frame of one plane
        tensor(0.)
    """

    _a_point = "a real matrix with orthonormal columns"

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mT @ u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        zero = torch.zeros_like(eye_like(x))
        return flow(x, u, zero, zero)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        y = y @ polar(y.mT @ x)
        return self.proju(x, y - x) @ _angles_over_sines(sym(x.mT @ y))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        turn = polar(y.mT @ x)
        aligned = y @ turn
        tilt = torch.linalg.inv(eye_like(x) + x.mT @ aligned) @ (aligned.mT @ v)
        return (v - (x + aligned) @ tilt) @ turn.mT

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return broadcast(u @ (v.mT @ w) - v @ (u.mT @ w) + w @ (v.mT @ u - u.mT @ v), x)

    def tangent_basis(self, x: Tensor) -> Tensor:
        return outward_basis(x)

    def _point_hessians(self, x: Tensor, logs: Tensor) -> PointHessians:
        """The curvatures are the squared principal angles, and their sums and differences."""
        left, angles, right = torch.linalg.svd(logs, full_matrices=False)
        a, b = angles.unsqueeze(-1), angles.unsqueeze(-2)
        same, alone = jacobi_weight((a - b) ** 2), jacobi_weight(b**2)
        opposed = jacobi_weight((a + b) ** 2 * (1 - eye_like(angles)))

        def apply(u: Tensor) -> Tensor:
            u = u @ right.mT
            inside = left.mT @ u
            weighed = same * sym(inside) + opposed * skew(inside) - alone * inside
            return (left @ weighed + alone * u) @ right

        smallest = torch.minimum(opposed, alone).amin((-2, -1))
        return PointHessians(apply, smallest, torch.ones_like(smallest))

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        """The leading eigenspace of the mean projector."""
        columns = (cloud.weights.sqrt()[..., None, None] * cloud.points).transpose(1, 2).flatten(2)
        n, p = cloud.points.shape[-2:]
        if cloud.group is None and columns.shape[-1] < n:
            return torch.linalg.svd(columns, full_matrices=False)[0][..., :p]
        return eigh(total(cloud.group, columns @ columns.mT)).eigenvectors[..., -p:]

    def _representative(self, x: Tensor, cloud: Cloud) -> Tensor:
        return x @ polar(x.mT @ cloud.anchor())

    def _defect(self, x: Tensor) -> Tensor:
        return super()._defect(x) + x.is_complex()
