"""What the spaces of orthonormal frames share."""

import torch
from torch import Tensor

from torchriem.linalg.internal import (
    complement,
    eye_like,
    matrix_exp,
    polar,
    remove_drift,
    sym,
)
from torchriem.manifolds._base import Manifold, ambient_basis
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._solver_geometry import Linear


def symmetric_basis(like: Tensor, sign: int) -> Tensor:
    """An orthonormal basis of the Hermitian (sign 1) or skew-Hermitian (sign -1) matrices."""
    n = like.shape[-1]
    units = ambient_basis(like.new_empty(n, n), 2).unflatten(0, (-1, n, n))
    parts = []
    for unit, keeps_diagonal in zip(units, (sign > 0, sign < 0), strict=False):
        rows, columns = torch.triu_indices(n, n, 0 if keeps_diagonal else 1, device=like.device)
        parts.append(unit[rows, columns])
    basis = torch.cat(parts)
    basis = basis + sign * basis.mH
    return basis / torch.linalg.matrix_norm(basis, keepdim=True)


def outward_basis(x: Tensor) -> Tensor:
    """An orthonormal basis of the matrices whose columns are orthogonal to the frame x."""
    n, p = x.shape[-2:]
    if n == p:
        return x.new_empty(*x.shape[:-2], 0, n, p)
    return complement(x).unsqueeze(-3) @ ambient_basis(x.new_empty(n - p, p), 2)


def flow(x: Tensor, u: Tensor, top_left: Tensor, bottom_right: Tensor) -> Tensor:
    """The first columns of [x u] exp([[top_left, -u^H u], [I, bottom_right]]).

    Geodesics in this form need no factorisation of u, so they are smooth at any rank of u.
    """
    p = x.shape[-1]
    blocks = torch.broadcast_tensors(top_left, -u.mH @ u, eye_like(top_left), bottom_right)
    motion = matrix_exp(torch.cat([torch.cat(blocks[:2], -1), torch.cat(blocks[2:], -1)], -2))
    return x @ motion[..., :p, :p] + u @ motion[..., p:, :p]


class Frames(Manifold):
    """Points are n x p matrices with orthonormal columns."""

    ndim = 2
    _a_point = "a matrix with orthonormal columns"

    def projx(self, x: Tensor) -> Tensor:
        return polar(x)

    def _origin(self, zeros: Tensor) -> Tensor:
        return zeros + eye_like(zeros.mT)[:, : zeros.shape[-1]]

    def _moved(self, x: Tensor, u: Tensor) -> Tensor:
        return remove_drift(self.expmap(x, self.proju(x, u)))

    def _retracted(self, x: Tensor, u: Tensor) -> Tensor:
        q, r = torch.linalg.qr(x + u)  # of full rank, so no sign is zero
        return q * r.diagonal(dim1=-2, dim2=-1).sgn().unsqueeze(-2)

    def _bending(self, x: Tensor, gradient: Tensor) -> Linear:
        if not self._has_ambient_metric:
            return super()._bending(x, gradient)
        multipliers = -sym(x.mH @ gradient)
        return lambda u: u @ multipliers

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        return self.projx(cloud.average(cloud.points))

    def _defect(self, x: Tensor) -> Tensor:
        return self._largest(x.mH @ x - eye_like(x))

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        ok = len(shape) >= 2 and shape[-2] >= shape[-1]
        reason = f"a {self.name} {name} has the shape (..., n, p) with n >= p, not {tuple(shape)}"
        return ok, None if ok else reason
