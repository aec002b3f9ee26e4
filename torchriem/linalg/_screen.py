"""Whether matrices are above a floor, by Cholesky instead of a decomposition."""

import torch
from torch import Tensor

from torchriem.linalg import _kernel
from torchriem.linalg._matrices import sym, trace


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
    if not _kernel.suits_lanes(x, hermitian=True):
        passed = _plain_screen(x, floor, of_trace, of_diagonal, asymmetry)
        return None if passed.all() else ~passed
    passed = x.new_empty(x.shape[:-2], dtype=torch.bool)
    failed = _kernel.call(
        "screen", x, x=x, passed=passed,
        floor=floor, of_trace=of_trace, of_diagonal=of_diagonal, asymmetry=asymmetry,
    )  # fmt: skip
    return ~passed if failed else None


def _plain_screen(
    x: Tensor, floor: float, of_trace: float, of_diagonal: float, asymmetry: float
) -> Tensor:
    total = trace(x)
    shift = (of_trace * total).clamp_min(floor).unsqueeze(-1)
    shifted = sym(x)
    diagonal = shifted.diagonal(dim1=-2, dim2=-1)
    diagonal -= torch.maximum(shift, of_diagonal * diagonal.real) if of_diagonal else shift
    factor, failed = torch.linalg.cholesky_ex(shifted)
    passed = (failed == 0) & (total + trace(factor)).isfinite()
    if asymmetry and x.numel():
        sizes = x.diagonal(dim1=-2, dim2=-1).abs().sqrt().unsqueeze(-1)
        passed &= ((x - x.mH).abs() / sizes / sizes.mT).amax((-2, -1)) <= asymmetry
    return passed
