"""Checks on matrices. Their errors name the sample, the cause and the remedy."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem._errors import BadSampleError, first_index, name_sample
from torchriem._runtime import has_values, is_exporting_onnx, is_transformed, peek
from torchriem.linalg._by_products import is_definite
from torchriem.linalg._matrices import sym
from torchriem.linalg._screen import plain_screen, screen
from torchriem.linalg._units import standardised

# Asymmetry up to this much of a correlation counts as rounding.
ASYMMETRY = 1e-3
SHRINKAGE_ADVICE = (
    "shrink it towards the identity: covariance(signals, 'ledoit-wolf') or 'oas' estimate the "
    "shrinkage, and ReEig sets a floor"
)


def at_least_float32(x: Tensor) -> Tensor:
    """Integers and half precision become float32; eigenvalues need more digits than they have."""
    if x.dtype in (torch.float32, torch.float64, torch.complex64, torch.complex128):
        return x
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def as_tensor(x: ArrayLike | Tensor) -> Tensor:
    """Any array of numbers, over the same memory where torch can use it, as of a mapped file."""
    if isinstance(x, Tensor):
        return x
    if isinstance(x, (list, tuple)) and x and all(isinstance(part, Tensor) for part in x):
        return torch.stack(x)
    if np.ma.is_masked(x):
        raise ValueError("the array has masked entries; fill or remove them")
    array = np.asarray(x)
    kind, size = array.dtype.kind, array.itemsize
    if kind == "O":
        array = np.array(array.tolist())
    elif (kind == "f" and size > 8) or (kind == "c" and size > 16):
        array = array.astype(float if kind == "f" else complex)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"expected an array of numbers, not of {array.dtype}")
    steady = all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if not (steady and array.dtype.isnative and array.flags.writeable and array.flags.aligned):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(array)


def working_tensor(x: ArrayLike | Tensor) -> Tensor:
    """A tensor stays on its device, whatever the default one is; an array becomes a tensor."""
    tensor = as_tensor(x)
    first = x
    while isinstance(first, (list, tuple)) and first:
        first = first[0]
    if type(first) in (float, complex):  # Python's numbers take torch's default precision
        default = torch.get_default_dtype()
        tensor = tensor.to(default.to_complex() if tensor.is_complex() else default)
    return at_least_float32(tensor)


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
    correlations = standardised(x)
    bad = (correlations - correlations.mH).abs().amax((-2, -1)) > ASYMMETRY
    if bad.any():
        kind, first = "Hermitian" if x.is_complex() else "symmetric", x[first_index(bad)]
        raise BadSampleError(
            f"{caller}: {name_sample(bad, noun)} is not {kind}: it differs from its transpose "
            f"by {(first - first.mH).abs().max().item():.2g}. Check the order of the axes"
        )


def singular_margin(x: Tensor) -> float:
    """An eigenvalue of the correlation matrix up to this one cannot be told from zero."""
    return min(2 * x.shape[-1], 16) * torch.finfo(x.dtype).eps


def _is_spoilt_by_half_precision(matrix: Tensor, smallest: float) -> bool:
    """Whether the entries are half-precision numbers, whose rounding explains this eigenvalue."""
    n = len(matrix)
    return smallest < -n * singular_margin(matrix) and any(
        smallest > -torch.finfo(half).eps * n**0.5 and bool((matrix.real.to(half) == matrix).all())
        for half in (torch.bfloat16, torch.float16)
    )


def not_definite(
    x: Tensor, bad: Tensor, caller: str, noun: str = "matrix", *, may_be_singular: bool = False
) -> BadSampleError:
    """The error for the first bad matrix of x."""
    sample, matrix = f"{caller}: {name_sample(bad, noun)}", sym(x[first_index(bad)])
    if not matrix.any():
        return BadSampleError(f"{sample} is zero (rank 0), not positive definite; remove it")
    values, n = torch.linalg.eigvalsh(standardised(matrix)), x.shape[-1]
    smallest = values[0].item()
    is_rounded = _is_spoilt_by_half_precision(x[first_index(bad)], smallest)
    if may_be_singular or is_rounded or not smallest >= -(torch.finfo(x.dtype).eps ** 0.5) * n:
        own = torch.linalg.eigvalsh(matrix)[0].item()
        whose = f"it has the eigenvalue {own:.3g}"
        if own >= 0:
            whose = f"its correlation matrix has the eigenvalue {smallest:.3g}"
        remedy = f"If it is a noisy covariance, {SHRINKAGE_ADVICE}"
        if is_rounded:
            remedy = (
                "Its entries are in half precision, whose rounding can cause that: compute it in "
                f"float32 and outside autocast, as covariance() does, or {SHRINKAGE_ADVICE}"
            )
        kind = "semidefinite" if may_be_singular else "definite"
        return BadSampleError(f"{sample} is not positive {kind}: {whose}. {remedy}")
    rank = min(n - 1, int((values > max(2 * n * torch.finfo(x.dtype).eps, -2 * smallest)).sum()))
    return BadSampleError(
        f"{sample} is singular in {str(values.dtype).removeprefix('torch.')} (rank {rank} of {n}), "
        f"not positive definite; {SHRINKAGE_ADVICE}"
    )


def singular_mask(x: Tensor, asymmetry: float = 0.0) -> Tensor | None:
    """Matrices that are not positive definite beyond rounding, or None if there are none.

    This is the library's one verdict. It is that of the correlation matrix, in any units.
    """
    return screen(x, 0.0, 0.0, singular_margin(x), asymmetry)


def is_singular(x: Tensor, margin: float | None = None) -> Tensor:
    """`singular_mask` as a tensor in any case, which can be exported and transformed."""
    margin = singular_margin(x) if margin is None else margin
    if is_exporting_onnx():
        # Rounding decides near the margin, and just above it leaves a logarithm too few digits.
        doubt = margin - singular_margin(x) / 4, 40 * torch.finfo(x.dtype).eps
        return ~is_definite(x, margin, doubt)
    if not has_values(x) or is_transformed():
        return ~plain_screen(x.detach(), 0.0, 0.0, margin, 0.0)
    mask = screen(x, 0.0, 0.0, margin)
    return x.new_zeros(x.shape[:-2], dtype=torch.bool) if mask is None else mask


def require_spd(x: Tensor, caller: str, noun: str = "matrix") -> None:
    if not has_values(x):
        return
    with peek(x) as x:
        bad = singular_mask(x, ASYMMETRY)
        if bad is None:
            return
        require_finite(x, caller, noun=noun)
        require_symmetric(x, caller, noun)
        raise not_definite(x, bad, caller, noun)
