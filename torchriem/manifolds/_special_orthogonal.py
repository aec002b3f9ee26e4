"""The rotation group."""

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, name_sample
from torchriem.linalg import eigh
from torchriem.linalg.internal import (
    at_least_float32,
    bracket,
    polar,
    remove_drift,
    rotation_exp,
    rotation_log,
    skew,
)
from torchriem.manifolds import _hessian
from torchriem.manifolds._frames import Frames, symmetric_basis
from torchriem.manifolds._hessian import PointHessians, jacobi_weight


def _determinant(x: Tensor) -> Tensor:
    if x.shape[-1] != 3:
        return torch.linalg.det(x)
    # The expansion is far quicker than one LU factorisation for each matrix.
    (a, b, c), (d, e, f), (g, h, i) = (row.unbind(-1) for row in x.unbind(-2))
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


class SpecialOrthogonal(Frames):
    """Rotations of R^n. Tangents at X are ambient matrices X W with W skew.

    The metric is tr(U^T V), so a rotation by an angle is sqrt(2) times that angle from I.

    The distance is the Frobenius norm of log(X^T Y).

    Example:
        >>> import torch
        >>> from torchriem.manifolds import SpecialOrthogonal
        >>> quarter_turn = torch.tensor([[0.0, -1.0], [1.0, 0.0]])
        >>> SpecialOrthogonal().geodesic(torch.eye(2), quarter_turn, 0.5)
        tensor([[ 0.7071, -0.7071],
                [ 0.7071,  0.7071]])
    """

    _a_point = "a rotation matrix"

    def projx(self, x: Tensor) -> Tensor:
        return polar(x, rotation=True)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ skew(x.mT @ u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return x @ rotation_exp(skew(x.mT @ u))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ rotation_log(x.mT @ y)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        half = rotation_exp(rotation_log(x.mT @ y) / 2)
        return x @ half @ (x.mT @ v) @ half

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return x @ bracket(bracket(x.mT @ u, x.mT @ v), x.mT @ w) / -4

    def tangent_basis(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-3) @ symmetric_basis(x, -1)

    def _retracted(self, x: Tensor, u: Tensor) -> Tensor:
        if x.shape[-1] > 3:
            return super()._retracted(x, u)
        # Cayley's transform of a turn in one plane needs no factorisation.
        turn = skew(x.mT @ u)
        ratio = 8 / (8 + turn.square().sum((-2, -1), keepdim=True))
        return remove_drift(x + (x + x @ turn / 2) @ (ratio * turn))

    def _point_hessians(self, x: Tensor, logs: Tensor) -> PointHessians:
        if x.shape[-1] <= 3:
            return _hessian.of_constant_curvature(self, x, logs, 1 / 8)
        angles, vectors = eigh(1j * skew(x.mT @ logs))
        weights = jacobi_weight((angles.unsqueeze(-1) - angles.unsqueeze(-2)) ** 2 / 4)

        def apply(u: Tensor) -> Tensor:
            inner = vectors.mH @ (x.mT @ u).to(vectors.dtype) @ vectors
            return x @ skew((vectors @ (weights * inner) @ vectors.mH).real)

        # An angle and its own negative span no skew direction, so the next pair is the widest.
        smallest = weights[..., -1, 1]
        return PointHessians(apply, smallest, torch.ones_like(smallest))

    def _defect(self, x: Tensor) -> Tensor:
        return super()._defect(x) + 2 * (_determinant(x.real) < 0) + x.is_complex()

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        if self._check_shape(x.shape, noun)[0]:
            reflected = (_determinant(at_least_float32(x).real) + 1).abs() < 0.01
            if reflected.any():
                raise BadSampleError(
                    f"{caller}: {name_sample(reflected, noun)} is a reflection (determinant -1), "
                    "not a rotation; negate one of its columns"
                )
        super()._require_points(x, caller, noun)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        ok = len(shape) >= 2 and shape[-2] == shape[-1]
        return ok, None if ok else f"a rotation has the shape (..., n, n), not {tuple(shape)}"
