"""Functions of a squared length whose derivatives exist at zero, where sqrt's does not."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Below this, ten terms of each series are exact to rounding in float64.
_SERIES_BELOW = 0.01
_SINC = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]
_ATAN = [(-1) ** k / (2 * k + 1) for k in range(10)]
_ASINH = [(-1) ** k * math.comb(2 * k, k) / 4**k / (2 * k + 1) for k in range(10)]


def _series(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _over_root(
    function: Callable[[Tensor], Tensor], squared: Tensor, coefficients: Sequence[float]
) -> Tensor:
    small = squared < _SERIES_BELOW
    root = torch.where(small, 1, squared).sqrt()
    series = _series(torch.where(small, squared, 0), coefficients)
    return torch.where(small, series, function(root) / root)


def sinc(squared: Tensor) -> Tensor:
    """sin(t) / t."""
    return _over_root(torch.sin, squared, _SINC)


def sinhc(squared: Tensor) -> Tensor:
    """sinh(t) / t."""
    return _over_root(torch.sinh, squared, [abs(c) for c in _SINC])


def asinhc(squared: Tensor) -> Tensor:
    """asinh(t) / t."""
    return _over_root(torch.asinh, squared, _ASINH)


def angle_over_sine(sine_squared: Tensor, cosine: Tensor) -> Tensor:
    """t / sin(t), for t short of pi."""
    small = (sine_squared < _SERIES_BELOW * cosine.square()) & (cosine > 0)
    sine, near_cosine = torch.where(small, 1, sine_squared).sqrt(), torch.where(small, cosine, 1)
    series = _series(torch.where(small, sine_squared, 0) / near_cosine.square(), _ATAN)
    return torch.where(small, series / near_cosine, torch.atan2(sine, cosine) / sine)


def root(squared: Tensor) -> Tensor:
    """A square root whose gradient at zero is zero, as a norm's is."""
    vanishes = squared <= 0
    return torch.where(vanishes, 0, torch.where(vanishes, 1, squared).sqrt())
