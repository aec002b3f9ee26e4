"""Layers that regularise or normalise each covariance on its own."""

from typing import Any, Self

import torch
from torch import Tensor

from torchriem._errors import require_choice
from torchriem._runtime import anywhere, has_values, is_transformed
from torchriem.linalg.internal import (
    clamp_eigenvalues,
    divide_channels,
    is_singular,
    mean_variance,
    square_matrices,
    sym,
    trace,
    variances,
)
from torchriem.nn._step import Layer

# The fraction of each channel's usual variance that is added to a singular matrix's diagonal.
DEFAULT_SHRINKAGE = 1e-3
# A channel this far below most others has all but vanished, even if it is not exactly zero.
_FLAT_RATIO = 1e-7
# A sample this many times quieter than usual would be swamped by the usual variances.
_QUIET = 30


class Shrinkage(Layer):
    """(1 - amount) X + amount T, for matrices (..., n, n).

    With `target="identity"`, T is the multiple of I that has X's trace. With "diagonal", which is
    for channels behind `ChannelScale`, T is X's diagonal, raised to the usual variance of one.

    With `if_singular`, a singular matrix is shrunk by at least that amount, and one that rounding
    has left indefinite is made definite. `single_precision` counts a matrix as singular if it
    would be so in float32.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.Shrinkage(0.25)(torch.tensor([[1.0, 1.0], [1.0, 1.0]]))
        tensor([[1.0000, 0.7500],
                [0.7500, 1.0000]])
    """

    def __init__(
        self,
        amount: float,
        *,
        target: str = "identity",
        if_singular: float = 0.0,
        single_precision: bool = False,
    ) -> None:
        super().__init__()
        require_choice("target", target, ("identity", "diagonal"))
        if not (0 <= amount <= 1 and 0 <= if_singular <= 1):
            raise ValueError(f"a shrinkage must be from 0 to 1, not {amount} and {if_singular}")
        self.amount, self.target = float(amount), target
        self.if_singular, self.single_precision = if_singular, single_precision

    def fit(self, x: Any, y: Any = None, *, weight: Any = None) -> Self:
        """There is nothing to fit."""
        return self

    def singular(self, x: Tensor) -> Tensor:
        """Which of the matrices count as singular."""
        x = x.detach()
        if self.single_precision:
            x = x.to(torch.complex64 if x.is_complex() else torch.float32)
        diagonal = variances(x)
        if self.target == "identity":  # all channels share their units, and their rounding
            margin = 2 * torch.finfo(x.dtype).eps
            shifts = (margin * trace(x)).unsqueeze(-1).minimum(margin * x.shape[-1] * diagonal)
            return is_singular(x - shifts.diag_embed(), margin=0)
        far_larger = (_FLAT_RATIO * diagonal > diagonal.amin(-1, keepdim=True)).sum(-1)
        return is_singular(x) | (far_larger > x.shape[-1] // 2)

    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "Shrinkage")
        diagonal, amounts = variances(x), x.real.new_full((*x.shape[:-2], 1), self.amount)
        if self.if_singular > self.amount:
            amounts = torch.where(self.singular(x).unsqueeze(-1), self.if_singular, amounts)
        if not (self.amount or anywhere(amounts > 0)):
            return sym(x)
        if self.target == "identity":
            target = mean_variance(x)[..., 0].expand_as(diagonal)
        else:
            target = diagonal.maximum((_QUIET * diagonal.mean(-1, keepdim=True)).clamp_max(1))
        x = (1 - amounts.unsqueeze(-1)) * sym(x) + (amounts * target).diag_embed()
        return self._made_definite(x, amounts[..., 0] > 0) if self.if_singular else x

    def _made_definite(self, x: Tensor, is_shrunk: Tensor) -> Tensor:
        """Repair matrices that are still indefinite, as after rounding to a few decimals."""
        bad = is_singular(x.detach()) & is_shrunk
        if not anywhere(bad):
            return x
        if has_values(x) and not is_transformed():
            return x.index_put((bad,), clamp_eigenvalues(x[bad], self.if_singular, relative=True))
        repaired = clamp_eigenvalues(x, self.if_singular, relative=True)
        return torch.where(bad[..., None, None], repaired, x)


class NormalizeCovariance(Layer):
    """Divides matrices (..., n, n) by their mean variance, or with "diagonal" gives correlations.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.NormalizeCovariance("diagonal")(torch.tensor([[4.0, 3.0], [3.0, 9.0]]))
        tensor([[1.0000, 0.5000],
                [0.5000, 1.0000]])
    """

    def __init__(self, by: str = "trace") -> None:
        super().__init__()
        require_choice("by", by, ("trace", "diagonal"))
        self.by = by

    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "NormalizeCovariance")
        diagonal = variances(x).clamp_min(torch.finfo(x.dtype).tiny)
        divisor = diagonal.mean(-1, True) if self.by == "trace" else diagonal
        return divide_channels(x, divisor.sqrt())


class LogVariance(Layer):
    """The logarithms (..., n) of the diagonal of matrices (..., n, n).

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.LogVariance()(torch.tensor([[1.0, 0.5], [0.5, 4.0]]))
        tensor([0.0000, 1.3863])
    """

    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "LogVariance")
        return variances(x).clamp_min(torch.finfo(x.dtype).tiny).log()
