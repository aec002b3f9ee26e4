"""A classifier's head that follows the metric."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.linalg import powm
from torchriem.linalg.internal import (
    cholesky_frames,
    eye_like,
    frobenius,
    inverse_root,
    square_matrices,
    sym,
    whitened_log,
)
from torchriem.manifolds import SPD, BuresWasserstein, Manifold
from torchriem.manifolds.internal import Flat, trusting
from torchriem.nn._module import (
    ManifoldModule,
    require_deformation,
    require_points,
    require_positive,
    working_dtype,
)


class RiemannianLogits(ManifoldModule):
    """Logits (..., classes) of (..., n, n), in place of LogEig, Vectorize and a linear layer.

    Class k has a point P, in `points`, and a tangent A at I, in `normals`. Its logit is
    <log_P X, A carried to P> (Chen, Song, Wu, Wang and Sebe 2024). The `manifold` is `SPD()`,
    `BuresWasserstein()`, or one with a flat metric, under which the head is linear in the chart
    and costs no decomposition for each class. With a `power` it works on X^power.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, nn
        >>> head = nn.RiemannianLogits(4, num_classes=3, manifold=manifolds.LogCholesky())
        >>> head(manifolds.SPD().random(8, 4, 4)).shape
        torch.Size([8, 3])
    """

    manifold: Any

    def __init__(
        self,
        num_features: int,
        num_classes: int,
        manifold: Manifold | None = None,
        *,
        power: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(num_features=num_features, num_classes=num_classes)
        manifold = SPD() if manifold is None else manifold
        if not isinstance(manifold, SPD | Flat | BuresWasserstein):
            raise ValueError(
                f"RiemannianLogits takes a metric on SPD or correlation matrices, not {manifold!r}"
            )
        require_deformation(manifold, power)
        vars(self).update(manifold=manifold, _manifolds={"points": manifold})
        self.num_features, self.num_classes, self.power = num_features, num_classes, power
        shape = (num_classes, num_features, num_features)
        self.points = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.normals = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        self.points.copy_(eye_like(self.points))
        bound = math.sqrt(6) / self.num_features
        self.normals.copy_(sym(self.normals.uniform_(-bound, bound)))

    def extra_repr(self) -> str:
        return f"{self.num_features}, {self.num_classes}, {self.manifold!r}, power={self.power}"

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "RiemannianLogits", self.num_features)
        require_points(self.manifold, x, "RiemannianLogits")
        x = x.to(working_dtype(x, self.points))
        points, normals = self.points.to(x.dtype), sym(self.normals.to(x.dtype))
        if self.power != 1:
            x, points = powm(x, self.power), powm(points, self.power)
        return _logits(self.manifold, x, points, normals) / self.power


@trusting
def _logits(manifold: Any, x: Tensor, points: Tensor, normals: Tensor) -> Tensor:
    if isinstance(manifold, Flat):
        slopes = manifold._push(eye_like(x), normals)
        offsets = frobenius(manifold._chart(points), slopes)
        return (manifold._chart(x).flatten(-2) @ slopes.flatten(-2).mH).real - offsets
    if isinstance(manifold, SPD):
        return manifold._inner_at_identity(
            whitened_log(x.unsqueeze(-3), inverse_root(points)), normals
        )
    root = cholesky_frames(points)[0]
    return manifold.inner(
        points, root @ normals @ root.mH, manifold.logmap(points, x.unsqueeze(-3))
    )
