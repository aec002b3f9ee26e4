"""Finds the compiled kernel and calls it."""

import functools
import importlib
import os
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import torch
from torch import Tensor

from torchriem._runtime import never_compiled
from torchriem._torch_private import is_plain_cpu

Result = TypeVar("Result")

# Beyond this size a tile outgrows the cache, and LAPACK's and BLAS's blocking wins.
_LARGEST_IN_LANES = 200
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
        "CPU. Install a C++17 compiler (GCC or Clang) and reinstall torchriem with pip's "
        "--force-reinstall --no-deps --no-cache-dir, or set TORCHRIEM_BACKEND=torch to go without",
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


def accepts(x: Tensor, *others: Tensor) -> bool:
    """Whether the kernel may read these tensors' memory."""
    dtype = x.dtype
    if dtype is not torch.float32 and dtype is not torch.float64:
        return False
    for other in others:
        if other.dtype is not dtype or not is_plain_cpu(other):
            return False
    return is_plain_cpu(x) and x.numel() > 0 and _selection()[1] is not None


def suits_lanes(x: Tensor, *others: Tensor) -> bool:
    """A tile costs the same however few lanes are used, and the more so the larger n is."""
    n = x.shape[-1]
    fills_lanes = n <= 40 or (n <= _LARGEST_IN_LANES and x.numel() >= n**3 // 32)
    return fills_lanes and x.shape[-2] == n and accepts(x, *others)


def _threads_for(batch: Tensor) -> int:
    """Four matrices fit even a narrow tile, so splitting fewer gains nothing."""
    if batch.ndim < 3:
        return 1
    n, m = batch.shape[-2:]
    count = batch.numel() // (n * m)
    pieces = min((count + 3) // 4, count * n * n * (n + 40) // _WORK_PER_THREAD)
    return max(1, min(torch.get_num_threads(), pieces))


@never_compiled
def call(operation: str, batch: Tensor, /, **arguments: Tensor | float | None) -> int:
    """Run an operation of csrc/operations, and return how many matrices failed.

    `batch` sets the precision and the number of threads. The operation checks each array's shape.
    """
    function = getattr(_selection()[1], operation)
    return function(batch.dtype is torch.float64, _threads_for(batch), **arguments)


def map_in_team(function: Callable[[Tensor], Result], pieces: Sequence[Tensor]) -> list[Result]:
    """`function` of each piece, on torch's own threads."""
    results: dict[int, Result] = {}

    def task(index: int) -> None:
        results[index] = function(pieces[index])

    module = _selection()[1]
    assert module is not None
    module.call_in_team(task, len(pieces))
    # The team drops exceptions, so a piece that failed runs again here, where it can raise.
    return [results[k] if k in results else function(piece) for k, piece in enumerate(pieces)]
