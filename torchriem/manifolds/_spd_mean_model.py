"""The mean's local model on SPD matrices: one decomposition gives cost, gradient and Hessian."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchriem._distributed import total
from torchriem.linalg import _primitives
from torchriem.linalg._scalar_functions import Log
from torchriem.linalg._twins import eye_like, sym
from torchriem.manifolds._hessian import jacobi_weight
from torchriem.manifolds._local_model import MeanModel

if TYPE_CHECKING:
    from torchriem.manifolds._spd import SPD


def _root_of(whitener: Tensor) -> Tensor:
    """T^-H. Pivoting is blind to the channels' units only where they scale the columns."""
    return torch.linalg.inv_ex(whitener.mH)[0]


class SPDMeanModel(MeanModel):
    """The frame is a whitener T with T^H X T = I, and tangents are written at I as T^H U T.

    A step moves T by a symmetric factor, which makes parallel transport the identity.
    """

    manifold: "SPD"

    def _evaluate(self) -> tuple[Tensor, Tensor]:
        cloud = self.cloud
        descent, self.values, self.rows = _primitives.whitened_log_sum(
            cloud.points, self.frame, cloud.weights
        )
        squared = self.manifold._squared_length(self.values.log())
        return torch.linalg.vecdot(cloud.weights, squared) / 2, descent

    @staticmethod
    def frame_of(x: Tensor) -> Tensor:
        lower = torch.linalg.cholesky_ex(x)[0]
        return torch.linalg.solve_triangular(lower, eye_like(x), upper=False).mH

    @staticmethod
    def point_of(frame: Tensor) -> Tensor:
        root = _root_of(frame)
        return sym(root @ root.mH)

    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        values, rows, _ = _primitives.eigenpairs(step)
        return torch.bmm(frame, _primitives.compose(values.mul_(-0.5).exp_(), rows))

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.manifold._inner_at_identity(u, v)

    def carry(self, u: Tensor) -> Tensor:
        return u

    @functools.cached_property
    def _local_hessian(self) -> Callable[[Tensor], Tensor]:
        return _primitives.hessian_operator(self.values, self.rows, self.cloud.weights)

    def hessian(self, u: Tensor) -> Tensor:
        return total(self.cloud.group, self._local_hessian(u))

    def lipschitz(self) -> Tensor:
        log_condition = self.values.amax(-1).log() - self.values.amin(-1).log()
        return self.cloud.average(jacobi_weight(log_condition.square() / -4))

    def rounding_floor(self) -> Tensor:
        """Rounding in T^H X T and its eigenvalues, magnified by the logarithm."""
        diagonals = self.cloud.points.diagonal(dim1=-2, dim2=-1).real
        cancelled = diagonals @ self.frame.abs().square().mean(-1, keepdim=True)
        errors = (cancelled.squeeze(-1) + self.values.amax(-1)) * self.values.reciprocal().sum(-1)
        variance = total(self.cloud.group, (self.cloud.weights * errors).square().sum(1))
        return torch.finfo(errors.dtype).eps * (self.manifold.alpha * variance).sqrt()

    def riemannian(self, gradient: Tensor) -> Tensor:
        # The mean is the same for every (alpha, beta), so the backward pass uses (1, 0).
        root = _root_of(self.frame)
        return sym(root.mH @ gradient @ root)

    def pull_back(self, u: Tensor, need_weights: bool) -> tuple[Tensor, Tensor | None]:
        u, in_weights = u.unsqueeze(1), None
        whitened = _primitives.derivative(u, self.values, self.rows, Log())
        in_points = _primitives.congruence(whitened, self.frame.mH)
        if need_weights:
            logs = _primitives.compose(self.values.log(), self.rows)
            in_weights = (u.conj() * logs).real.sum((-2, -1))
        return in_points.mul_(self.cloud.weights[..., None, None]), in_weights
