"""Operations on eigenpairs, each in the kernel and in plain torch. None is differentiable.

Eigenvectors are in the rows of `rows`, so a matrix is rows^H diag(values) rows.
"""

import math

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from torchriem._runtime import is_abstract, without_autocast
from torchriem.linalg import _kernel
from torchriem.linalg._matrices import sym
from torchriem.linalg._scalar_functions import ScalarFunction


def empty_eigenpairs(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape[:-1], dtype=x.dtype.to_real()), x.new_empty(x.shape)


def eigenpairs(x: Tensor, *, as_torch: bool = False) -> tuple[Tensor, Tensor, bool]:
    """Eigenvalues, eigenvectors in rows, and False if a matrix may have failed.

    They are those of the symmetric part, in any order, or `as_torch.linalg.eigh` gives them.
    """
    x = x.resolve_conj()
    if not _kernel.suits_solvers(x):
        values, rows = plain_eigenpairs(x if as_torch else sym(x))
        return values, rows, is_abstract(values) or math.isfinite(values.sum())
    values, rows = empty_eigenpairs(x)
    failed = _kernel.call("eigenpairs", x, x=x, values=values, rows=rows, as_torch=as_torch)
    return values, rows, not failed


def plain_eigenpairs(x: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues from the lower triangle; NaN for a matrix that is not finite."""
    try:
        values, vectors = torch.linalg.eigh(x)
    except LinAlgError:
        finite = x.tril().isfinite().flatten(-2).all(-1, keepdim=True)
        values, vectors = torch.linalg.eigh(torch.where(finite[..., None], x, 0))
        values = torch.where(finite, values, torch.nan)
    return values, vectors.mH


def compose(values: Tensor, rows: Tensor) -> Tensor:
    if not _kernel.suits_lanes(rows, values):
        return plain_compose(values, rows)
    out = rows.new_empty(rows.shape)
    _kernel.call("compose", rows, values=values, rows=rows, out=out)
    return out


@without_autocast
def plain_compose(values: Tensor, rows: Tensor) -> Tensor:
    return sym(rows.mH @ (values.unsqueeze(-1) * rows))


def root_or_log(x: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor] | None:
    """f(X) and X's eigenpairs in one pass, if the kernel has f and every X is positive definite.

    Its twin is `eigenpairs` and then `compose`.
    """
    power = function.fused_power
    if power is None or not _kernel.suits_lanes(x):
        return None
    (values, rows), out = empty_eigenpairs(x), x.new_empty(x.shape)
    failed = _kernel.call("root_or_log", x, x=x, values=values, rows=rows, out=out, power=power)
    return None if failed else (out, values, rows)


def derivative(direction: Tensor, values: Tensor, rows: Tensor, function: ScalarFunction) -> Tensor:
    """Df(X)[direction], from X's eigenpairs. The map is self-adjoint, so it is the backward too.

    `direction` has the batch shape of `rows`, or one matrix for all of its last batch axis.
    """
    one_each, power = direction.shape == rows.shape, function.fused_power
    grouped = not one_each and direction.shape == (*rows.shape[:-3], 1, *rows.shape[-2:])
    matches = (one_each or grouped) and values.shape == rows.shape[:-1]
    if not (matches and _kernel.suits_lanes(rows, direction, values)):
        return loewner(direction, rows, function.loewner_matrix(values))
    out = rows.new_empty(rows.shape)
    _kernel.call(
        "derivative",
        rows,
        direction=sym(direction) if grouped else direction,
        values=values,
        rows=rows,
        factors=function.loewner_matrix(values) if power is None else None,
        power=power,
        out=out,
    )
    return out


@without_autocast
def loewner(direction: Tensor, rows: Tensor, factors: Tensor) -> Tensor:
    """U (factors o U^H direction U) U^H."""
    return sym(rows.mH @ (factors * (rows @ direction @ rows.mH)) @ rows)
