"""Whether matrices are above a floor, by Cholesky instead of a decomposition."""

import torch
from torch import Tensor

from torchriem.linalg import _kernel
from torchriem.linalg._matrices import sym, trace, variances


def screen(
    x: Tensor,
    floor: float = 0.0,
    of_trace: float = 0.0,
    of_diagonal: float = 0.0,
    asymmetry: float = 0.0,
) -> Tensor | None:
    """Which matrices are not positive definite with a floor off each diagonal entry; None if none.

    It is the largest of `floor`, and of those shares of the trace and of the entry itself.
    If not zero, `asymmetry` is the largest one accepted, as a share of sqrt(x_ii x_jj).
    """
    if not _kernel.suits_solvers(x):
        passed = plain_screen(x.detach(), floor, of_trace, of_diagonal, asymmetry)
        return None if passed.all() else ~passed
    passed = x.new_empty(x.shape[:-2], dtype=torch.bool)
    failed = _kernel.call(
        "screen", x, x=x, passed=passed,
        floor=floor, of_trace=of_trace, of_diagonal=of_diagonal, asymmetry=asymmetry,
    )  # fmt: skip
    return ~passed if failed else None


def plain_screen(
    x: Tensor, floor: float, of_trace: float, of_diagonal: float, asymmetry: float
) -> Tensor:
    own, shifted = variances(x), sym(x)
    total = own.sum(-1, keepdim=True)
    passed = None
    if asymmetry and x.numel():
        scales = own.abs().rsqrt().unsqueeze(-1)
        passed = (x - shifted).abs().mul_(scales).mul_(scales.mT).amax((-2, -1)) <= asymmetry / 2
    shift = (of_trace * total).clamp_min_(floor).maximum(of_diagonal * own)
    shifted.diagonal(dim1=-2, dim2=-1).sub_(shift)
    factor, failed = torch.linalg.cholesky_ex(shifted)
    is_definite = (failed == 0) & (total.squeeze(-1) + trace(factor) < torch.inf)
    return is_definite if passed is None else is_definite & passed
