"""Each operation of `_twins`, sent to the kernel where that is possible and faster.

Nothing here is differentiable.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchriem._runtime import is_abstract
from torchriem.linalg import _kernel, _twins
from torchriem.linalg._kernel import Operation
from torchriem.linalg._scalar_functions import ScalarFunction

# Beyond this size a tile outgrows the cache, and LAPACK's and BLAS's blocking wins.
_LARGEST_IN_LANES = 200


def suits_lanes(x: Tensor, *others: Tensor) -> bool:
    """A tile costs the same however few lanes are used, and the more so the larger n is."""
    n = x.shape[-1]
    fills_lanes = n <= 40 or (n <= _LARGEST_IN_LANES and x.numel() >= n**3 // 32)
    return fills_lanes and x.shape[-2] == n and _kernel.accepts(x, *others)


def _empty_eigenpairs(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.new_empty(x.shape[:-1]), x.new_empty(x.shape)


def _by_lapack(
    x: Tensor, solve: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """Torch visits a batch one matrix at a time, so each thread takes a part of it."""
    n = x.shape[-1]
    threads = torch.get_num_threads() if n > 128 else 1
    # LAPACK's own threads are worth more than a split that leaves one of ours idle.
    if threads == 1 or x.numel() < 2 * threads * n * n or not _kernel.accepts(x):
        return solve(x)
    parts = _kernel.map_in_team(solve, x.detach().reshape(-1, n, n).tensor_split(threads))
    values, rows = (torch.cat(part) for part in zip(*parts, strict=True))
    return values.view(x.shape[:-1]), rows.view(x.shape)


def eigenpairs(x: Tensor, *, as_torch: bool = False) -> tuple[Tensor, Tensor, bool]:
    """Eigenvalues, eigenvectors in rows, and False if a matrix may have failed.

    They are those of the symmetric part, in any order, or `as_torch.linalg.eigh` gives them.
    """
    if not suits_lanes(x):
        values, rows = _by_lapack(x, _twins.eigh if as_torch else _twins.decompose)
        return values, rows, is_abstract(values) or math.isfinite(values.sum())
    values, rows = _empty_eigenpairs(x)
    operation = Operation.EIGH if as_torch else Operation.DECOMPOSE
    return values, rows, not _kernel.run(operation, x, x=x, values=values, vectors=rows)


def fused_function(x: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor] | None:
    """f(X) and X's eigenpairs, if the kernel has f and every matrix is positive definite."""
    power = function.fused_power
    if power is None or not suits_lanes(x):
        return None
    (values, rows), out = _empty_eigenpairs(x), x.new_empty(x.shape)
    operation = Operation.ROOT if power else Operation.LOGARITHM
    failed = _kernel.run(
        operation, x, x=x, values=values, vectors=rows, out=out, options=(0, power)
    )
    return None if failed else (out, values, rows)


def compose(values: Tensor, rows: Tensor) -> Tensor:
    if not suits_lanes(rows, values):
        return _twins.compose(values, rows)
    out = rows.new_empty(rows.shape)
    _kernel.run(Operation.COMPOSE, rows, values=values, vectors=rows, out=out)
    return out


def derivative(direction: Tensor, values: Tensor, rows: Tensor, function: ScalarFunction) -> Tensor:
    """Df(X)[direction], from X's eigenpairs. The map is self-adjoint, so it is the backward too.

    `direction` has the batch shape of `rows`, or one matrix for all of its last batch axis.
    """
    one_each, power = direction.shape == rows.shape, function.fused_power
    grouped = not one_each and direction.shape == (*rows.shape[:-3], 1, *rows.shape[-2:])
    matches = (one_each or grouped) and values.shape == rows.shape[:-1]
    if not (matches and suits_lanes(rows, direction, values)):
        return _twins.loewner(direction, rows, function.loewner_matrix(values))
    fused = Operation.ROOT_LOEWNER if power else Operation.LOG_LOEWNER
    out = rows.new_empty(rows.shape)
    _kernel.run(
        Operation.LOEWNER if power is None else fused,
        rows,
        group=rows.shape[-3] if grouped else 1,
        x=None if grouped else direction,
        shared=_twins.sym(direction) if grouped else None,
        values=values,
        vectors=rows,
        extra=function.loewner_matrix(values) if power is None else None,
        out=out,
        options=(0, power or 0),
    )
    return out


def _run_summed(
    operation: Operation, shared: Tensor, weights: Tensor, values: Tensor, rows: Tensor,
    x: Tensor | None = None,
) -> Tensor:  # fmt: skip
    """Each thread sums into its own copy, which keeps the result reproducible."""
    problems, size, n = values.shape
    threads = _kernel.threads_for(problems * size, n)
    out = rows.new_zeros((threads, problems, n, n))
    _kernel.run(
        operation, rows, group=size, threads=threads,
        x=x, shared=shared, weights=weights, values=values, vectors=rows, out=out,
    )  # fmt: skip
    return out.sum(0)


def whitened_log_sum(
    points: Tensor, whitener: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For points (P, N, n, n), whiteners (P, n, n) and weights (P, N)."""
    if not suits_lanes(points, whitener, weights):
        return _twins.whitened_log_sum(points, whitener, weights)
    values, rows = _empty_eigenpairs(points)
    return _run_summed(Operation.LOGARITHM, whitener, weights, values, rows, points), values, rows


def hessian_operator(values: Tensor, rows: Tensor, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """The weighted cost's Hessian at I, on symmetric (P, n, n), from the points' eigenpairs."""
    if suits_lanes(rows, values, weights):
        return lambda direction: _run_summed(Operation.HESSIAN, direction, weights, values, rows)
    factors = weights[..., None, None] * _twins.hessian_factors(values)
    contiguous = rows.contiguous()
    return lambda direction: _twins.hessian_sum(direction, contiguous, factors)


def screen(
    x: Tensor,
    floor: float,
    of_trace: float,
    of_diagonal: float = 0.0,
    asymmetry: float = 0.0,
) -> Tensor | None:
    """The mask of matrices that fail `_twins.screen`, or None where all pass."""
    limits = (floor, of_trace, of_diagonal, asymmetry)
    if not suits_lanes(x):
        passed = _twins.screen(x, *limits)
        return None if passed.all() else ~passed
    passed = x.new_empty(x.shape[:-2], dtype=torch.bool)
    failed = _kernel.run(Operation.SCREEN, x, x=x, out=passed, options=(0, *limits))
    return ~passed if failed else None


def congruence(x: Tensor, w: Tensor, product: Tensor | None = None) -> Tensor:
    """W^H X W for one W, or for W (P, n, m) and X (P, N, n, n). X W goes to `product` if given."""
    if not _kernel.accepts(x, w):
        return _twins.congruence(x, w if w.ndim == 2 else w.unsqueeze(1))
    n, m = w.shape[-2:]
    out = x.new_empty((*x.shape[:-2], m, m))
    group = x.numel() // (n * n) if w.ndim == 2 else x.shape[1]
    _kernel.run(
        Operation.CONGRUENCE, x, group=group, x=x, shared=w, extra=product, out=out, options=(m,)
    )
    return out


def congruence_gradient(product: Tensor, gradient: Tensor) -> Tensor:
    """The batch sum of (X W)(G + G^T): the gradient in W, for symmetric X."""
    n, m = product.shape[-2:]
    if not _kernel.accepts(product, gradient):
        return (product @ (gradient + gradient.mT)).sum_to_size(n, m)
    threads = _kernel.threads_for(product.numel() // (n * m), n)
    out = product.new_empty((threads, n, m))
    _kernel.run(
        Operation.CONGRUENCE_GRADIENT, product, threads=threads,
        x=gradient, extra=product, out=out, options=(m,),
    )  # fmt: skip
    return out.sum(0)
