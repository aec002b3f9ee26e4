"""Matrix functions as fixed sequences of products, for graphs that have no eigendecomposition.

They take symmetric or Hermitian matrices (N, n, n), read no value, and are differentiable. Each
returns its result, and whether each matrix was in the range where that result is exact.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._runtime import is_exporting_onnx
from torchriem.linalg._matrices import eye_like, variances

Table = Sequence[Sequence[float]]
# A larger stretch would send the top of the spectrum so near to zero that it lost its digits.
_MOST_STRETCH = 1.69
# For a spectrum above this, the logarithm's series is cheaper than one more square root.
_SERIES_FROM = 1e-4
_EXP_RADIUS, _SQUARINGS, _EXP_TERMS = 256, 12, 7
# An eigenvalue too near to a floor to be told from it may be off by this share of the floor.
_AT_THE_FLOOR = 1e-4


def least_ratio(dtype: torch.dtype) -> float:
    """The smallest eigenvalue that is resolved, as a share of the largest absolute row sum."""
    return max(torch.finfo(dtype).eps, 1e-12)


def _accuracy(dtype: torch.dtype) -> float:
    return max(torch.finfo(dtype).eps, 1e-10)


def norm(x: Tensor) -> Tensor:
    """The largest absolute row sum (N, 1, 1), which bounds the eigenvalues and cannot overflow."""
    return x.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True)


def repeat(
    step: Callable[..., tuple[Tensor, ...]], table: Table, state: tuple[Tensor, ...], *fixed: Tensor
) -> tuple[Tensor, ...]:
    """state = step(row, *state, *fixed) for each row. An ONNX graph holds the step once."""
    if not is_exporting_onnx():
        for row in table:
            state = step(row, *state, *fixed)
        return state

    def body(k: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        return k + 1, *step(tensors[-1].index_select(0, k)[0], *tensors[:-1])

    # The state must be dense, and share no memory with the other tensors.
    state = tuple(x.detach().clone(memory_format=torch.contiguous_format) for x in state)
    # torch.while_loop would start the compiler for each loop, which takes far longer.
    return torch.ops.higher_order.while_loop(
        lambda k, *_: k[0] < len(table),
        body,
        (torch.zeros(1, dtype=torch.long, device=state[0].device), *state),
        (*(x.detach() for x in fixed), state[0].new_tensor(table)),
    )[1:]


@functools.cache
def _newton_schulz(low: float, accuracy: float) -> Table:
    """The (a, b) of the steps x -> a x - b x^3 that take all of [low, 1] to 1.

    Each is Newton-Schulz's, stretched for the interval that is left (Chen and Chow 2014).
    """
    rows = []
    while 1 - low > accuracy:
        stretch = min(math.sqrt(3 / (1 + low + low**2)), _MOST_STRETCH)
        rows.append((a := 1.5 * stretch, b := 0.5 * stretch**3))
        low = a * low - b * low**3
    return rows


def _defect(x: Tensor) -> Tensor:
    """How far x is from I."""
    return (x.detach() - eye_like(x)).abs().sum((-2, -1))


def _tolerance(x: Tensor) -> float:
    return x.shape[-1] * torch.finfo(x.dtype).eps ** 0.45


def _root_step(row: Any, root: Tensor, inverse: Tensor, eye: Tensor) -> tuple[Tensor, Tensor]:
    factor = row[0] * eye - row[1] * inverse.bmm(root)
    return root.bmm(factor), factor.bmm(inverse)


def _roots(x: Tensor, low: float) -> tuple[Tensor, ...]:
    """X^1/2 and X^-1/2 for a spectrum in [low, 1], by the coupled iteration."""
    table, eye = _newton_schulz(math.sqrt(low), _accuracy(x.dtype)), eye_like(x)
    return repeat(_root_step, table, (x, torch.zeros_like(x) + eye), eye)


def square_roots(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """X^1/2 and X^-1/2, for eigenvalues above `least_ratio` of the norm."""
    size = norm(x)
    root, inverse = _roots(x / size, least_ratio(x.dtype))
    return root * size.sqrt(), inverse / size.sqrt(), _defect(inverse.bmm(root)) < _tolerance(x)


@functools.cache
def _asinh_series(reach: float, accuracy: float) -> Table:
    """Chebyshev coefficients of asinh(s) / s in s^2, for |s| <= reach, from the highest down."""
    degree = math.ceil(-math.log(accuracy) / (2 * math.asinh(1 / reach)))
    series = np.polynomial.Chebyshev.interpolate(
        lambda square: np.arcsinh(square**0.5) / square**0.5, degree, [0, reach**2]
    )
    return series.coef[::-1, None].tolist()


def _clenshaw_step(
    row: Any, last: Tensor, before: Tensor, twice: Tensor, eye: Tensor
) -> tuple[Tensor, Tensor]:
    return twice.bmm(last) + before + row[0] * eye, -last


def log(x: Tensor, low: float = 0.0) -> tuple[Tensor, Tensor]:
    """For eigenvalues above `low` of the norm, by default `least_ratio`.

    Square roots narrow the spectrum, and then log Y = asinh((Y - Y^-1) / 2) is a short series.
    """
    size, eye, low = norm(x), eye_like(x), max(low, least_ratio(x.dtype))
    root, inverse = _roots(x / size, low)
    is_exact, power = _defect(inverse.bmm(root)) < _tolerance(x), 2
    while low < _SERIES_FROM:
        low, power = math.sqrt(low), 2 * power
        root, inverse = _roots(root, low)
    centre = low**0.25
    sinh, reach = root * (0.5 / centre) - inverse * (0.5 * centre), (1 / centre - centre) / 2
    *table, (constant,) = _asinh_series(reach, _accuracy(x.dtype))
    twice = sinh.bmm(sinh) * (4 / reach**2) - 2 * eye
    last, before = repeat(_clenshaw_step, table, (torch.zeros_like(sinh),) * 2, twice, eye)
    series = twice.bmm(last) / 2 + before + constant * eye
    return power * sinh.bmm(series) + (size.log() + power * math.log(centre)) * eye, is_exact


def exp(x: Tensor) -> tuple[Tensor, Tensor]:
    """For eigenvalues near their mean: X less that mean must have a norm of at most 256."""
    mean, eye = variances(x.detach()).mean(-1)[:, None, None], eye_like(x)
    x = x - mean * eye
    # The steps hold exp(X) - I, in which a small X keeps its digits.
    result = small = x / 2**_SQUARINGS
    for k in range(_EXP_TERMS, 1, -1):
        result = small + small.bmm(result) / k
    (result,) = repeat(lambda row, e: (row[0] * e + e.bmm(e),), [[2.0]] * _SQUARINGS, (result,))
    return (result + eye) * mean.exp(), norm(x).flatten() <= _EXP_RADIUS


def _sign_step(row: Any, x: Tensor, eye: Tensor) -> tuple[Tensor]:
    return (x.bmm(row[0] * eye - row[1] * x.bmm(x)),)


def sign(x: Tensor, low: float) -> tuple[Tensor, Tensor]:
    """For eigenvalues whose size is in [low, 1]."""
    # What error is left oscillates so quickly that the gradient needs one more plain step.
    table = [*_newton_schulz(low, _accuracy(x.dtype)), (1.5, 0.5)]
    (x,) = repeat(_sign_step, table, (x,), eye_like(x))
    return x, _defect(x.bmm(x)) < _tolerance(x)


def clamp(x: Tensor, low: float = 0.0) -> tuple[Tensor, Tensor]:
    """max(X, I), as (X + I + |X - I|) / 2. `low` is a known bound on 1 over X's norm.

    An eigenvalue that is too near to 1 for its sign to be found is all but right either way.
    """
    eye, size = eye_like(x), norm(x) + 1
    resolution = max(least_ratio(x.dtype) / 10, _AT_THE_FLOOR * low / 10)
    signs, is_resolved = sign((x - eye) / size, resolution)
    is_harmless = (size.flatten() <= _AT_THE_FLOOR / resolution) & (_defect(signs) < math.inf)
    return (x + eye + signs.bmm(x - eye)) / 2, is_resolved | is_harmless


def _elimination_step(row: Any, x: Tensor) -> tuple[Tensor]:
    unit, n = torch.as_tensor(row, dtype=x.dtype, device=x.device), x.shape[-1]
    column = (x * unit).sum(-1, keepdim=True)
    top = column[:, :n].mT
    root = (top * unit).sum(-1, keepdim=True).sqrt()
    return (x - (column / root).bmm(top / root - unit),)


def eliminated(x: Tensor) -> Tensor:
    """Real (N, m, n) whose first n rows are L L^T, times L^-T; NaN if there is no such L.

    So those rows become the Cholesky factor, and rows of I below them its inverse transpose.
    """
    return repeat(_elimination_step, np.eye(x.shape[-1]).tolist(), (x,))[0]
