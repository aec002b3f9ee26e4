"""Layers that apply a function to the eigenvalues. Each maps (..., n, n) to (..., n, n)."""

import warnings

from torch import Tensor, nn

from torchriem.linalg import expm, logm
from torchriem.linalg.internal import (
    Sigmoid,
    apply_function,
    clamp_eigenvalues,
    clears_floor,
    log_of_clamped,
    scale_if_all_below,
    square_matrices,
)


class _Floored(nn.Module):
    def __init__(self, eps: float | None, relative: bool) -> None:
        super().__init__()
        if eps is not None and not 0 < eps < float("inf"):
            raise ValueError(f"eps must be positive and finite, not {eps}")
        self.eps, self.relative, self._warned = eps, relative, False

    def extra_repr(self) -> str:
        return "" if self.eps is None else f"eps={self.eps}, relative={self.relative}"

    def _may_clamp(self, x: Tensor, eps: float) -> bool:
        if clears_floor(x, eps, self.relative):
            return False
        scale = None if self.relative or self._warned else scale_if_all_below(x, eps)
        if scale is not None:
            self._warned = True
            warnings.warn(
                f"{type(self).__name__} clamped every eigenvalue, so its output is a constant: the "
                f"input's scale is about {scale:.0e} and the floor is {eps:g}. Rescale the data, "
                "or pass relative=True",
                stacklevel=2,
            )
        return True


class ReEig(_Floored):
    """U max(L, floor) U^T. The floor is `eps` or, if `relative`, eps times the mean eigenvalue.

    It is never below 4 machine epsilons of the trace, which rounding would undo.
    A batch that is above its floor is returned as it is, with no decomposition.
    """

    eps: float

    def __init__(self, eps: float = 1e-4, relative: bool = False) -> None:
        super().__init__(eps, relative)

    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "ReEig")
        return clamp_eigenvalues(x, self.eps, self.relative) if self._may_clamp(x, self.eps) else x


class LogEig(_Floored):
    """U log(L) U^T. With `eps` it is ReEig(eps, relative) and then that, in one decomposition."""

    def __init__(self, eps: float | None = None, relative: bool = False) -> None:
        super().__init__(eps, relative)

    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "LogEig")
        if self.eps is not None and self._may_clamp(x, self.eps):
            return log_of_clamped(x, self.eps, self.relative)
        return logm(x)


class ExpEig(nn.Module):
    """U exp(L) U^T, which takes symmetric matrices back to positive definite ones."""

    def forward(self, x: Tensor) -> Tensor:
        return expm(x)


class SigmoidEig(nn.Module):
    """U sigmoid(alpha (L - beta)) U^T: a smooth alternative to ReEig."""

    def __init__(self, alpha: float = 1.0, beta: float = 1.0) -> None:
        super().__init__()
        if not alpha > 0:
            raise ValueError(f"alpha must be positive, not {alpha}")
        self.alpha, self.beta = float(alpha), float(beta)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, beta={self.beta}"

    def forward(self, x: Tensor) -> Tensor:
        return apply_function(x, Sigmoid(self.alpha, self.beta))
