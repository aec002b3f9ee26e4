"""The mean's local model on SO(3), where a logarithm is three numbers instead of a matrix."""

import functools

import torch
from torch import Tensor

from torchriem._distributed import total
from torchriem.linalg.internal import hat, rotation_vector, vee
from torchriem.manifolds.internal import jacobi_weight
from torchriem.stats._mean_model import MeanModel


class RotationMeanModel(MeanModel):
    """The tangent hat(v) X has the squared length 2 |v|^2, and the curvature is 1/8."""

    def _evaluate(self) -> tuple[Tensor, Tensor]:
        points = self.cloud.points
        self.axes = rotation_vector(torch.bmm(points.flatten(1, 2), self.frame.mT).view_as(points))
        self.squared_angles = self.axes.square().sum(-1)
        descent = hat(self.cloud.local_sum(self.axes)) @ self.frame
        return self.cloud.local_sum(self.squared_angles), descent

    @functools.cached_property
    def _bounds(self) -> tuple[Tensor, Tensor]:
        across = jacobi_weight(self.squared_angles / 4)
        return across, torch.ones_like(across)

    @functools.cached_property
    def _matrix(self) -> Tensor:
        across = self._bounds[0]
        along = (1 - across) / self.squared_angles.clamp_min(torch.finfo(across.dtype).tiny)
        matrix = self.axes.mT @ ((self.cloud.weights * along).unsqueeze(-1) * self.axes)
        matrix.diagonal(dim1=-2, dim2=-1).add_(self.cloud.local_sum(across).unsqueeze(-1))
        return total(self.cloud.group, matrix)

    def hessian(self, u: Tensor) -> Tensor:
        image = self._matrix @ vee(u @ self.frame.mT).unsqueeze(-1)
        return hat(image.squeeze(-1)) @ self.frame
