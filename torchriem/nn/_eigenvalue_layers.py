"""Layers that apply a function to the eigenvalues. Each maps (..., n, n) to (..., n, n)."""

import math
import warnings

import torch
from torch import Tensor, nn

from torchriem._errors import name_sample
from torchriem._runtime import has_values, peek
from torchriem.linalg import expm, powm
from torchriem.linalg.internal import (
    Chain,
    Sigmoid,
    apply_function,
    floored,
    scale_if_all_below,
    square_matrices,
)
from torchriem.nn._chained import Chainable


class _Floored(Chainable):
    _takes_log: bool

    def __init__(self, eps: float | None, relative: bool) -> None:
        super().__init__()
        if eps is not None and not 0 < eps < float("inf"):
            raise ValueError(f"eps must be positive and finite, not {eps}")
        self.eps, self.relative, self._warned = eps, relative, False

    def extra_repr(self) -> str:
        return "" if self.eps is None else f"eps={self.eps}, relative={self.relative}"

    def _join(self, chain: Chain) -> bool:
        return chain.floor(self.eps, self.relative, self._takes_log)

    def _general(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "LogEig" if self._takes_log else "ReEig")
        return floored(x, self.eps, self.relative, self._takes_log, self._warn_of_lost_input)

    def _warn_of_lost_input(self, x: Tensor) -> None:
        if self._warned or self.eps is None or not has_values(x):
            return
        if self.relative:
            with peek(x) as values:
                zero = ~values.any(-1).any(-1)
                sample = name_sample(zero) if zero.any() else None
            message = sample and (
                f": {sample} is zero, so a relative floor has no scale. It becomes the smallest "
                "positive matrix, which drags any mean far down; remove it"
            )
        elif (scale := scale_if_all_below(x, self.eps)) is not None:
            message = (
                f" clamped every eigenvalue, so its output is a constant: the input's scale is "
                f"about {scale:.0e} and the floor is {self.eps:g}. Rescale the data, or pass "
                "relative=True"
            )
        else:
            message = None
        if message:
            self._warned = True
            warnings.warn(type(self).__name__ + message, stacklevel=2)


class ReEig(_Floored):
    """U max(L, floor) U^T. The floor is `eps` or, if `relative`, eps times the mean eigenvalue.

    It is never below 4 machine epsilons of the trace, which rounding would undo.
    A batch that is above its floor is returned as it is, with no decomposition.

    Huang and Van Gool, "A Riemannian network for SPD matrix learning", AAAI 2017.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.ReEig(eps=0.5)(torch.diag(torch.tensor([0.1, 2.0]))).diagonal()
        tensor([0.5000, 2.0000])
    """

    eps: float
    _takes_log = False

    def __init__(self, eps: float = 1e-4, relative: bool = False) -> None:
        super().__init__(eps, relative)


class LogEig(_Floored):
    """U log(L) U^T. With `eps` it is ReEig(eps, relative) and then that, in one decomposition.

    Huang and Van Gool, "A Riemannian network for SPD matrix learning", AAAI 2017.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.LogEig()(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))  # log(3) / 2
        tensor([[0.5493, 0.5493],
                [0.5493, 0.5493]])
    """

    _takes_log = True

    def __init__(self, eps: float | None = None, relative: bool = False) -> None:
        super().__init__(eps, relative)


class ExpEig(nn.Module):
    """U exp(L) U^T, which takes symmetric matrices back to positive definite ones.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.ExpEig()(torch.tensor([[0.0, 1.0], [1.0, 0.0]]))  # cosh 1 and sinh 1
        tensor([[1.5431, 1.1752],
                [1.1752, 1.5431]])
    """

    def forward(self, x: Tensor) -> Tensor:
        return expm(x)


class PowEig(nn.Module):
    """U L^power U^T, as `linalg.powm`. If `learnable`, `power` is a parameter.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.PowEig(0.5)(torch.tensor([[5.0, 4.0], [4.0, 5.0]])).round(decimals=3)
        tensor([[2., 1.],
                [1., 2.]])
    """

    power: float | Tensor

    def __init__(
        self,
        power: float,
        learnable: bool = False,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not math.isfinite(power):
            raise ValueError(f"power must be finite, not {power}")
        self._start, real = float(power), None if dtype is None else dtype.to_real()
        self.power = (
            nn.Parameter(torch.empty((), device=device, dtype=real)) if learnable else self._start
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if isinstance(self.power, Tensor):
            nn.init.constant_(self.power, self._start)

    def extra_repr(self) -> str:
        learnable = ", learnable=True" if isinstance(self.power, Tensor) else ""
        return f"power={self._start}{learnable}"

    def forward(self, x: Tensor) -> Tensor:
        return powm(x, self.power)


class SigmoidEig(nn.Module):
    """U sigmoid(alpha (L - beta)) U^T: a smooth alternative to ReEig.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.SigmoidEig(alpha=1.0, beta=1.0)(torch.diag(torch.tensor([1.0, 3.0]))).diagonal()
        tensor([0.5000, 0.8808])
    """

    def __init__(self, alpha: float = 1.0, beta: float = 1.0) -> None:
        super().__init__()
        if not alpha > 0:
            raise ValueError(f"alpha must be positive, not {alpha}")
        self.alpha, self.beta = float(alpha), float(beta)

    def extra_repr(self) -> str:
        return f"alpha={self.alpha}, beta={self.beta}"

    def forward(self, x: Tensor) -> Tensor:
        return apply_function(x, Sigmoid(self.alpha, self.beta))
