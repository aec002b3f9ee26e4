"""The set of positive definite matrices, whatever its metric."""

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, name_sample
from torchriem._runtime import has_values, peek
from torchriem.linalg import expm
from torchriem.linalg.internal import (
    at_least_float32,
    eye_like,
    made_definite,
    require_finite,
    require_spd,
    singular_mask,
    standardised,
    sym,
)
from torchriem.manifolds._base import Manifold, broadcast


def require_inside_cone(factor: Tensor, space: str) -> None:
    """`factor` is what stays positive definite for as long as a geodesic exists."""
    if not has_values(factor):
        return
    with peek(factor) as values:
        if (outside := singular_mask(values)) is not None:
            require_finite(values, space)
            raise BadSampleError(
                f"{space}: {name_sample(outside, 'geodesic')} leaves the cone of positive definite "
                "matrices, as it can under this metric; take a shorter step"
            )


class PositiveDefinite(Manifold):
    """Real symmetric or complex Hermitian points; tangents are such matrices of any sign."""

    ndim = 2
    _a_point = "symmetric positive definite"

    def projx(self, x: Tensor) -> Tensor:
        """The symmetric part, with eigenvalues raised to just above rounding where need be."""
        return made_definite(sym(at_least_float32(x)))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return broadcast(sym(u), x)

    def _moved(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    def _origin(self, zeros: Tensor) -> Tensor:
        return zeros + eye_like(zeros)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return expm(noise / noise.shape[-1] ** 0.5)

    def _defect(self, x: Tensor) -> Tensor:
        correlations, singular = standardised(x), singular_mask(x.detach())
        asymmetry = self._largest(correlations - correlations.mH)
        return asymmetry if singular is None else torch.where(singular, 1, asymmetry)

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        ok, reason = self._check_shape(x.shape, noun)
        if not ok:
            raise ValueError(f"{caller}: {reason}")
        require_spd(at_least_float32(x), caller, "matrix" if noun == "point" else noun)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        ok = len(shape) >= 2 and shape[-2] == shape[-1]
        reason = f"an SPD {name} is a square matrix, (..., n, n), not {tuple(shape)}"
        return ok, None if ok else reason
