"""Finds the compiled kernel and calls it."""

import functools
import importlib
import os
import warnings
from types import ModuleType

import torch
from torch import Tensor

from torchriem._runtime import never_compiled
from torchriem._torch_private import are_plain_cpu

# Beyond this size a tile outgrows the cache, and LAPACK's and BLAS's blocking wins.
_LARGEST_IN_LANES, _LARGEST_HERMITIAN = 200, 128
# The same for the solver that takes a matrix at a time: if most threads would idle, and if not.
_LARGEST_OF_FEW, _LARGEST_SOLVED = 256, 1024
_ENTRIES = {torch.float32: 0, torch.float64: 1, torch.complex64: 2, torch.complex128: 3}
# Each thread needs some tens of microseconds of work, counted as n^2 (n + 40) for a matrix.
_WORK_PER_THREAD = 400_000


def _import(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(f"torchriem.linalg._kernel_{name}")
    except ImportError:
        return None


def available_backends() -> list[str]:
    """The back ends that were built and that this processor runs, fastest first."""
    baseline = _import("baseline")
    supported = baseline.instruction_sets() if baseline else ()
    return [*(name for name in supported if _import(name)), "torch"]


# Loaded at once, so that each kernel sees any later fork; see csrc/threads.h.
available_backends()


@functools.cache
def _selection() -> tuple[str, ModuleType | None]:
    available = available_backends()
    forced = os.environ.get("TORCHRIEM_BACKEND", "").strip().lower()
    if forced and forced not in available:
        raise ValueError(
            f"TORCHRIEM_BACKEND={forced} is not available here; choose from {', '.join(available)}"
        )
    if not forced and available == ["torch"]:
        _report_missing_kernel()
    name = forced or available[0]
    return name, _import(name)


@functools.cache
def _report_missing_kernel() -> None:
    warnings.warn(
        "torchriem was installed without its compiled kernel, and is several times slower on the "
        "CPU. Reinstall it with pip's --force-reinstall --no-deps --no-cache-dir --verbose to see "
        "why the build failed, or set TORCHRIEM_BACKEND=torch to go without",
        stacklevel=2,
    )


def backend() -> str:
    """The kernel in use: "avx512", "avx2", "baseline" or "torch". TORCHRIEM_BACKEND forces one.

    Example:
        >>> from torchriem.linalg import backend
        >>> backend() in ("avx512", "avx2", "baseline", "torch")
        True
    """
    return _selection()[0]


def accepts(x: Tensor, *others: Tensor, hermitian: bool = False) -> bool:
    """Whether the kernel may read these tensors' memory. Only some operations are `hermitian`."""
    dtype = x.dtype
    if dtype not in _ENTRIES or (dtype.is_complex and not hermitian):
        return False
    for other in others:
        if other.dtype is not dtype and not (hermitian and other.dtype is dtype.to_real()):
            return False
    return are_plain_cpu(x, *others) and x.numel() > 0 and _selection()[1] is not None


def fills_lanes(x: Tensor) -> bool:
    """A tile costs the same however few lanes are used, and the more so the larger n is."""
    n = x.shape[-1]
    if n <= 40:
        return True
    largest = _LARGEST_HERMITIAN if x.is_complex() else _LARGEST_IN_LANES
    return n <= largest and x.numel() >= n**3 // 32


def suits_lanes(x: Tensor, *others: Tensor, hermitian: bool = False) -> bool:
    is_square = x.shape[-2] == x.shape[-1]
    return is_square and fills_lanes(x) and accepts(x, *others, hermitian=hermitian)


def suits_solvers(x: Tensor, *others: Tensor) -> bool:
    """For the operations that have a form for complex matrices, and one for large real ones."""
    if x.is_complex():
        return suits_lanes(x, *others, hermitian=True)
    n = x.shape[-1]
    if n > _LARGEST_OF_FEW and 2 * x.numel() < torch.get_num_threads() * n * n:
        return False
    return x.shape[-2] == n <= _LARGEST_SOLVED and accepts(x, *others)


@functools.lru_cache(256)
def _pieces(shape: torch.Size) -> int:
    """Four small matrices fit even a narrow tile, so splitting fewer gains nothing."""
    if len(shape) < 3:
        return 1
    n, count = shape[-2], shape[:-2].numel()
    work = count * n * n * (n + 40)
    return max(1, min(count if n > 40 else (count + 3) // 4, work // _WORK_PER_THREAD))


def call_eagerly(operation: str, batch: Tensor, /, **arguments: Tensor | float | None) -> int:
    """Run an operation of csrc/operations, and return how many matrices failed.

    `batch` sets the type and the number of threads. The operation checks each array's shape.
    """
    threads = min(torch.get_num_threads(), _pieces(batch.shape))
    return getattr(_selection()[1], operation)(_ENTRIES[batch.dtype], threads, **arguments)


# For callers that torch's compiler may reach.
call = never_compiled(call_eagerly)
