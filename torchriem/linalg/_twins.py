"""The kernel's operations in plain torch, for any device and for complex matrices.

Eigenvectors are in the rows of `rows`, so a matrix is rows^H diag(values) rows.
"""

import torch
from torch import Tensor

from torchriem._errors import LinAlgError
from torchriem._runtime import without_autocast
from torchriem.linalg._scalar_functions import Log


def sym(x: Tensor) -> Tensor:
    """The symmetric, or Hermitian, part."""
    return (x + x.mH) * 0.5


def trace(x: Tensor) -> Tensor:
    return x.diagonal(dim1=-2, dim2=-1).real.sum(-1)


def eye_like(x: Tensor) -> Tensor:
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)


def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues from the lower triangle; NaN for a matrix that is not finite."""
    try:
        values, vectors = torch.linalg.eigh(x)
    except LinAlgError:
        finite = x.tril().isfinite().flatten(-2).all(-1, keepdim=True)
        values, vectors = torch.linalg.eigh(torch.where(finite[..., None], x, 0))
        values = torch.where(finite, values, torch.nan)
    return values, vectors.mH


def decompose(x: Tensor) -> tuple[Tensor, Tensor]:
    return eigh(sym(x))


@without_autocast
def compose(values: Tensor, rows: Tensor) -> Tensor:
    return sym(rows.mH @ (values.unsqueeze(-1) * rows))


@without_autocast
def loewner(direction: Tensor, rows: Tensor, factors: Tensor) -> Tensor:
    """U (factors o U^H direction U) U^H."""
    return sym(rows.mH @ (factors * (rows @ direction @ rows.mH)) @ rows)


@without_autocast
def whitened_log_sum(
    points: Tensor, whitener: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The sum of w log(T^H X T) over axis 1, and each T^H X T's eigenpairs."""
    values, rows = decompose(congruence(points, whitener.unsqueeze(1)))
    scaled = (weights.unsqueeze(-1) * values.log()).unsqueeze(-1) * rows
    return sym(rows.flatten(1, 2).mH @ scaled.flatten(1, 2)), values, rows


def hessian_factors(values: Tensor) -> Tensor:
    """t coth t, where t is half the difference of two log-eigenvalues."""
    return Log().loewner_matrix(values) * (values.unsqueeze(-1) + values.unsqueeze(-2)) / 2


@without_autocast
def hessian_sum(direction: Tensor, rows: Tensor, weighted_factors: Tensor) -> Tensor:
    """The sum over axis 1 of U (weighted_factors o U^H direction U) U^H."""
    stacked = rows.flatten(1, 2)
    inner = weighted_factors * ((stacked @ direction).view_as(rows) @ rows.mH)
    return sym(stacked.mH @ (inner @ rows).flatten(1, 2))


def screen(
    x: Tensor, floor: float, of_trace: float, of_diagonal: float, asymmetry: float
) -> Tensor:
    """Which matrices stay positive definite with a floor taken off each diagonal entry.

    It is the largest of `floor`, and of those shares of the trace and of the entry itself.
    If not zero, `asymmetry` is the largest one accepted, as a share of sqrt(x_ii x_jj).
    """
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


@without_autocast
def congruence(x: Tensor, w: Tensor) -> Tensor:
    """W^H X W."""
    if w.ndim > 2:
        return w.mH @ (x @ w)
    # With one W both products fold into single large ones.
    return ((x @ w).mT @ w.conj()).mT.contiguous()
