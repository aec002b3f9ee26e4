"""Checks on matrices. Their errors name the sample, the cause and the remedy."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem._errors import BadSampleError, first_index, name_sample
from torchriem._runtime import has_values, peek
from torchriem.linalg import _primitives
from torchriem.linalg._twins import sym, trace

# Asymmetry up to this share of the mean eigenvalue counts as rounding.
ASYMMETRY = 1e-3
# An eigenvalue below this many epsilons of the trace cannot be told from zero.
_SINGULAR_EPSILONS = 2
SHRINKAGE_ADVICE = (
    "shrink it towards the identity: covariance(signals, 'ledoit-wolf') or 'oas' estimate the "
    "shrinkage, and ReEig sets a floor"
)


def at_least_float32(x: Tensor) -> Tensor:
    """Integers and half precision become float32; eigenvalues need more digits than they have."""
    if x.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return x
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def working_tensor(x: ArrayLike | Tensor) -> Tensor:
    """A tensor stays on its device, whatever the default one is; an array becomes a tensor."""
    return at_least_float32(x if isinstance(x, Tensor) else torch.as_tensor(x))


def square_matrices(x: Tensor, caller: str, size: int | None = None) -> Tensor:
    """x in a working precision, after a check of its shape."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{caller} takes a torch.Tensor, not {type(x).__name__}")
    shape = x.shape
    if len(shape) < 2 or shape[-1] != shape[-2] or (size is not None and shape[-1] != size):
        n = "n" if size is None else size
        raise ValueError(f"{caller} takes square matrices (..., {n}, {n}), not {tuple(shape)}")
    return at_least_float32(x)


def require_finite(x: Tensor, caller: str, axes: int = 2, noun: str = "matrix") -> None:
    bad = ~x.isfinite().flatten(x.ndim - axes).all(-1) if axes else ~x.isfinite()
    if bad.any():
        raise BadSampleError(
            f"{caller}: {name_sample(bad, noun)} is not finite (it holds NaN or infinity); "
            "remove or repair it"
        )


def require_symmetric(x: Tensor, caller: str, noun: str = "matrix") -> None:
    scale = torch.maximum(trace(x) / x.shape[-1], x.abs().amax((-2, -1)) / x.shape[-1])
    skew = (x - x.mH).abs().amax((-2, -1))
    bad = skew > ASYMMETRY * scale
    if bad.any():
        kind = "Hermitian" if x.is_complex() else "symmetric"
        raise BadSampleError(
            f"{caller}: {name_sample(bad, noun)} is not {kind}: it differs from its transpose "
            f"by {skew[first_index(bad)].item():.2g}. Check the order of the axes"
        )


def not_definite(bad: Tensor, values: Tensor, caller: str, noun: str = "matrix") -> BadSampleError:
    """The error for the first bad matrix, whose eigenvalues are `values`."""
    sample, n = f"{caller}: {name_sample(bad, noun)}", len(values)
    eps, size = torch.finfo(values.dtype).eps, values.abs().sum().item()
    smallest = values.min().item()
    if size == 0:
        return BadSampleError(f"{sample} is zero (rank 0), not positive definite; remove it")
    if smallest < -(eps**0.5) * size:
        return BadSampleError(
            f"{sample} is not positive definite: it has the eigenvalue {smallest:.3g}. "
            f"If it is a noisy covariance, {SHRINKAGE_ADVICE}"
        )
    rank = min(n - 1, int((values > max(_SINGULAR_EPSILONS * eps * size, -2 * smallest)).sum()))
    return BadSampleError(
        f"{sample} is singular in {str(values.dtype).removeprefix('torch.')} (rank {rank} of {n}), "
        f"not positive definite; {SHRINKAGE_ADVICE}"
    )


def singular_mask(x: Tensor, asymmetry: float = 0.0) -> Tensor | None:
    """Matrices that are not positive definite beyond rounding, or None if there are none.

    A channel in small units is held to its own scale, not to that of the trace.
    """
    margin, n = _SINGULAR_EPSILONS * torch.finfo(x.dtype).eps, x.shape[-1]
    return _primitives.screen(x, 0.0, margin, margin * n, asymmetry / n)


def require_spd(x: Tensor, caller: str, noun: str = "matrix") -> None:
    if not has_values(x):
        return
    with peek(x) as x:
        bad = singular_mask(x, ASYMMETRY)
        if bad is None:
            return
        require_finite(x, caller, noun=noun)
        require_symmetric(x, caller, noun)
        raise not_definite(bad, torch.linalg.eigvalsh(sym(x[first_index(bad)])), caller, noun)
