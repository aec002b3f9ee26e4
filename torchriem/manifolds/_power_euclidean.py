"""Positive definite matrices with the power-Euclidean metrics."""

import math
import warnings

import torch
from torch import Tensor

from torchriem._errors import BadSampleError
from torchriem._runtime import has_values, peek
from torchriem.linalg.internal import (
    Power,
    apply_derivative,
    apply_function,
    clamp_eigenvalues,
    made_definite,
    singular_mask,
)
from torchriem.manifolds._flat import Flat
from torchriem.manifolds._positive_definite import PositiveDefinite, require_inside_cone


class PowerEuclideanSPD(Flat, PositiveDefinite):
    """The flat metric of X^power / power (Dryden, Pennec and Peyrat 2010).

    The cone is not complete under it: `expmap`, and `geodesic` beyond its ends, raise where they
    would leave it.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import PowerEuclideanSPD
        >>> x, y = torch.eye(2), torch.diag(torch.tensor([9.0, 1.0]))
        >>> PowerEuclideanSPD(0.5).dist(x, y).round(decimals=3)  # (3 - 1) / 0.5
        tensor(4.)
    """

    def __init__(self, power: float) -> None:
        super().__init__()
        if not power or not math.isfinite(power):
            raise ValueError(
                f"power must be finite and not {power}; its limit 0 is LogEuclideanSPD"
            )
        self.power = float(power)

    def extra_repr(self) -> str:
        return f"power={self.power}"

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        """Squared distances and slopes are powers of the data's unit, and must fit too."""
        super()._require_points(x, caller, noun)
        exponents = x.abs().amax((-2, -1)).log().abs() * max(
            2 * abs(self.power), abs(self.power - 1)
        )
        if (exponents > 0.9 * math.log(torch.finfo(x.dtype).max)).any():
            raise BadSampleError(
                f"{caller}: in these units the power {self.power:g} leaves the range of {x.dtype}"
                "; rescale the matrices towards 1, or use float64"
            )

    def _chart(self, x: Tensor) -> Tensor:
        return apply_function(x, Power(self.power)) / self.power

    def _point(self, z: Tensor) -> Tensor:
        require_inside_cone(self.power * z, repr(self))
        return apply_function(self.power * z, Power(1 / self.power))

    def _point_inside(self, z: Tensor) -> Tensor:
        powers = self.power * z
        if has_values(z):
            with peek(powers) as values:
                is_inside = singular_mask(values) is None
            if is_inside:
                return self._point(z)
            warnings.warn(
                f"{self}: a result left the cone, and was clamped back into it", stacklevel=2
            )
        # Only negative eigenvalues move; this floor is above their rounding.
        return made_definite(
            self._point(clamp_eigenvalues(powers, 1e-5, relative=True) / self.power)
        )

    def _push(self, x: Tensor, u: Tensor) -> Tensor:
        return apply_derivative(x, u, Power(self.power)) / self.power

    def _pull(self, x: Tensor, w: Tensor) -> Tensor:
        return apply_derivative(self.power * self._chart(x), self.power * w, Power(1 / self.power))
