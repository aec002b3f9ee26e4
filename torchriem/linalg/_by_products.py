"""What stands in for the decompositions under `matrix_products`, and in ONNX graphs.

A graph cannot raise. A matrix that is out of range gives NaN, and is reported to `matrix_products`.
"""

import math

import torch
from torch import Tensor

from torchriem._runtime import is_exporting_onnx, outlined, report_exact, without_autocast
from torchriem.linalg import _products as products
from torchriem.linalg._matrices import eye_like, sym, variances
from torchriem.linalg._scalar_functions import (
    BY_NAME,
    Clamp,
    Exp,
    Log,
    LogClamp,
    Power,
    ScalarFunction,
    Sigmoid,
)


def _working(x: Tensor) -> Tensor:
    """(N, n, n). For ONNX it is in double precision, and each complex entry is a 2 x 2 block."""
    x = x.reshape(-1, *x.shape[-2:])
    if not is_exporting_onnx():
        return x
    if x.is_complex():
        rows = torch.stack([x.real, -x.imag], -1), torch.stack([x.imag, x.real], -1)
        x = torch.stack(rows, 2).flatten(3).flatten(1, 2)
    return x.double()


def _shaped_like(x: Tensor, result: Tensor) -> Tensor:
    """The inverse of `_working`."""
    if x.is_complex() and not result.is_complex():
        result = torch.complex(result[:, ::2, ::2], result[:, 1::2, ::2])
    return result.to(x.dtype).reshape(x.shape)


def _eliminated(x: Tensor) -> tuple[Tensor, Tensor]:
    result, last = products.eliminated(x), x.shape[-1] - 1
    return result, result[:, last, last] > 0


def _screened(x: Tensor, margin: float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of the correlation matrix less the margin, and whether there is one."""
    scales = variances(x.detach()).rsqrt().unsqueeze(-1)
    shifted = sym(x.detach()) * scales * scales.mT - margin * eye_like(x)
    if is_exporting_onnx():
        return _eliminated(shifted)
    factor, failed = torch.linalg.cholesky_ex(shifted)
    return factor, failed == 0


def is_definite(x: Tensor, margin: float, doubt: tuple[float, float] | None = None) -> Tensor:
    """Whether the correlation matrix's eigenvalues are above the margin.

    A matrix whose smallest one lies in the interval `doubt` is reported as not exact.
    """
    wide = _working(x)

    def is_above(margin: float) -> Tensor:
        return outlined(_screened, wide, margin=margin)[1].reshape(x.shape[:-2])

    if doubt:
        report_exact(is_above(doubt[1]) | ~is_above(doubt[0]))
    return is_above(margin)


def eliminated_frames(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`cholesky_frames` for ONNX."""
    wide = sym(_working(x))
    n, sizes = wide.shape[-1], variances(wide).sqrt().unsqueeze(-1)
    stacked = torch.cat([wide / sizes / sizes.mT, eye_like(wide).expand_as(wide)], 1)
    both, is_found = outlined(_eliminated, stacked)
    report_exact(is_found := is_found.reshape(x.shape[:-2]))
    root, whitener = both[:, :n].tril() * sizes, both[:, n:].triu() / sizes
    return _shaped_like(x, root), _shaped_like(x, whitener), ~is_found


def _power(x: Tensor, exponent: float) -> tuple[Tensor, Tensor]:
    if abs(exponent) == 0.5:
        root, inverse, is_exact = products.square_roots(x)
        return root if exponent > 0 else inverse, is_exact
    log, has_log = products.log(x)
    result, is_exact = products.exp(exponent * log)
    return result, has_log & is_exact


def _semidefinite_power(x: Tensor, exponent: float, eps: float) -> tuple[Tensor, Tensor]:
    """The null space of a singular matrix, whose entries have the precision `eps`, stays null."""
    size, least, eye = products.norm(x), products.least_ratio(x.dtype), eye_like(x)
    x = x / torch.where(size > 0, size, 1)
    is_regular = _screened(x, min(2 * x.shape[-1], 16) * eps)[1][:, None, None]
    rounding = torch.where(is_regular, 0, x.real.new_tensor(4 * max(eps, least)))
    signs, is_split = products.sign(x - rounding * eye, least)
    null = (eye - signs) / 2
    result, is_exact = _power(x + null, exponent)
    is_semidefinite = products.norm(x.bmm(null)).flatten() <= eps**0.5
    return (result - null) * size**exponent, is_exact & is_split & is_semidefinite


def _sigmoid(x: Tensor, function: Sigmoid) -> tuple[Tensor, Tensor]:
    """To half of the digits: the argument is cut off where the inverse would lose more."""
    eye, limit = eye_like(x), -math.log(torch.finfo(x.dtype).eps) / 2
    x = function.alpha * (x - function.beta * eye)
    x, is_raised = products.clamp(x + (limit + 1) * eye)
    x, is_lowered = products.clamp((2 * limit + 2) * eye - x)
    _, inverse, is_exact = products.square_roots(eye + products.exp(x - (limit + 1) * eye)[0])
    return inverse.bmm(inverse), is_raised & is_lowered & is_exact


def _evaluate(x: Tensor, function: ScalarFunction, eps: float, low: float) -> tuple[Tensor, Tensor]:
    match function:
        case _ if x.shape[-1] == 1:
            result = function(x.real)
            return result.to(x.dtype), (result + 0 * x.real).abs().flatten() < math.inf
        case Log():
            return products.log(x)
        case Exp():
            return products.exp(x)
        case Power(exponent=exponent):
            return _semidefinite_power(x, exponent, eps) if exponent > 0 else _power(x, exponent)
        case Sigmoid():
            return _sigmoid(x, function)
        case Clamp():
            return products.clamp(x, low)
        case LogClamp():
            clamped, is_clamped = products.clamp(x, low)
            result, is_exact = products.log(clamped, low)
            return result, is_clamped & is_exact
    raise NotImplementedError(f"{function.name} has no form as matrix products")


def _or_nan(result: Tensor, is_exact: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(is_exact[:, None, None], sym(result), torch.nan), is_exact


def _function(
    x: Tensor, name: str, parameters: tuple[float, ...], eps: float
) -> tuple[Tensor, Tensor]:
    return _or_nan(*_evaluate(sym(x), BY_NAME[name](*parameters), eps, 0.0))


def _floored(x: Tensor, floor: Tensor, low: float, takes_log: bool) -> tuple[Tensor, Tensor]:
    result, is_exact = _evaluate(sym(x) / floor, LogClamp() if takes_log else Clamp(), 0.0, low)
    return _or_nan(result + floor.log() * eye_like(x) if takes_log else result * floor, is_exact)


def _reported(x: Tensor, result: Tensor, is_exact: Tensor) -> Tensor:
    report_exact(is_exact.reshape(x.shape[:-2]))
    return _shaped_like(x, result)


@without_autocast
def function_by_products(x: Tensor, function: ScalarFunction) -> Tensor:
    options = {"name": function.name, "parameters": function.parameters}
    return _reported(x, *outlined(_function, _working(x), **options, eps=torch.finfo(x.dtype).eps))


@without_autocast
def floored_by_products(x: Tensor, floor: Tensor, of_trace: float, takes_log: bool) -> Tensor:
    """Each `floor` (..., 1, 1) is at least `of_trace` of the trace, which saves steps."""
    wide = _working(x)
    floor, low = floor.reshape(-1, 1, 1).to(wide.real.dtype), of_trace / wide.shape[-1] ** 0.5
    return _reported(x, *outlined(_floored, wide, floor, low=min(low, 0.1), takes_log=takes_log))
