"""Operations on eigenpairs, each in the kernel and in plain torch. None is differentiable.

Eigenvectors are in the rows of `rows`, so a matrix is rows^H diag(values) rows.
"""

import math

import torch
from torch import Tensor
from torch.linalg import LinAlgError

from torchriem._runtime import is_abstract, without_autocast
from torchriem.linalg import _kernel
from torchriem.linalg._matrices import eye_like, sym, variances
from torchriem.linalg._scalar_functions import ScalarFunction

# Another round costs as much as decomposing this share of the batch.
_MOST_ROUNDS, _FEW = 4, 0.1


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
    return _in_kernel(x, as_torch)


def _in_kernel(x: Tensor, as_torch: bool) -> tuple[Tensor, Tensor, bool]:
    values, rows = empty_eigenpairs(x)
    failed = _kernel.call("eigenpairs", x, x=x, values=values, rows=rows, as_torch=as_torch)
    return values, rows, not failed


def any_eigenpairs(x: Tensor) -> tuple[Tensor, Tensor]:
    """The same without reading whether a matrix failed, which its eigenvalues show."""
    x = x.resolve_conj()
    return _in_kernel(x, False)[:2] if _kernel.suits_solvers(x) else plain_eigenpairs(sym(x))


def nearby_eigenpairs(x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """From nearly right eigenvectors, by rounds of products, which cost a hundredth of torch's
    decomposition. A round turns every pair of vectors as Jacobi's method would, and about squares
    the error. The few matrices that are not exact to rounding by then are decomposed.
    """
    eps, identity, drift = torch.finfo(x.dtype).eps, eye_like(x), 0.0
    for left in range(_MOST_ROUNDS, 0, -1):
        inner = sym(rows @ x @ rows.mH)
        values = variances(inner).clone()
        inner.diagonal(dim1=-2, dim2=-1).zero_()
        gaps = (values.unsqueeze(-1) - values.unsqueeze(-2)).add_(identity.real)
        turn = inner / gaps.abs().add_(inner.abs()).copysign_(gaps)
        angle, excess = torch.linalg.matrix_norm(turn), torch.linalg.matrix_norm(inner)
        is_exact = (angle**4 + drift < eps) & (angle * excess < 4 * eps * values.amax(-1))
        turned = turn @ rows
        rows = turned.add(turn @ turned, alpha=0.5).add_(rows)
        rest = (~is_exact).nonzero(as_tuple=True)
        if left == 1 or len(rest[0]) <= _FEW * is_exact.numel():
            break
        defect = (rows @ rows.mH).sub_(identity)
        rows, drift = rows.sub_(defect @ rows, alpha=0.5), torch.linalg.matrix_norm(defect) ** 2
    if len(rest[0]):
        values[rest], rows[rest] = plain_eigenpairs(x[rest])
    return values, rows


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
    if power == 0.5 and not values.numpy(force=True).all():  # the kernel would divide by zero
        power = None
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
