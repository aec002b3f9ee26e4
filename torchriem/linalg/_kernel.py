"""Finds the compiled kernel and calls it. `_twins` defines what each operation computes."""

import enum
import functools
import importlib
import os
import warnings
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import torch
from torch import Tensor

from torchriem._runtime import is_plain_cpu, never_compiled

Result = TypeVar("Result")


class Operation(enum.IntEnum):
    """As in csrc/job.h, with the arrays that each one reads -> writes."""

    EIGH = 0  # x -> values, vectors
    DECOMPOSE = 1  # x -> values, vectors
    LOGARITHM = 2  # x, [shared, weights] -> values, vectors, out
    COMPOSE = 3  # values, vectors -> out
    LOEWNER = 4  # x, values, vectors, extra -> out
    LOG_LOEWNER = 5  # x or shared, values, vectors -> out
    HESSIAN = 6  # shared, weights, values, vectors -> out
    SCREEN = 7  # x -> out
    ROOT = 8  # x -> values, vectors, out
    ROOT_LOEWNER = 9  # x, values, vectors -> out
    CONGRUENCE = 10  # x, shared, [weights] -> out, [extra]
    CONGRUENCE_GRADIENT = 11  # x, extra -> out
    NEWTON_MEAN = 12  # x, weights, [shared] -> values, vectors, extra, out
    FLOW_MEAN = 13  # the same
    UNIT_STEPS = 14  # the same
    MEAN_GRADIENT = 15  # shared, weights, values, vectors, extra -> out
    ADAM_PLAIN = 16  # x (the gradient) -> out, values and extra (the moments), all in place
    ADAM_STIEFEL = 17  # the same
    ADAM_SPD = 18  # the same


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
    """The kernel in use: "avx512", "avx2", "baseline" or "torch". TORCHRIEM_BACKEND forces one."""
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


def threads_for(count: int, n: int) -> int:
    """Four matrices fit even a narrow tile, so splitting fewer gains nothing."""
    pieces = min((count + 3) // 4, count * n * n * (n + 40) // _WORK_PER_THREAD)
    return max(1, min(torch.get_num_threads(), pieces))


# A graph break between taking an array's address and using it could free the array.
@never_compiled
def run(
    operation: Operation,
    like: Tensor,
    *,
    group: int = 1,
    threads: int | None = None,
    x: Tensor | None = None,
    shared: Tensor | None = None,
    weights: Tensor | None = None,
    values: Tensor | None = None,
    vectors: Tensor | None = None,
    extra: Tensor | None = None,
    out: Tensor | None = None,
    options: tuple[float, ...] = (),
) -> int:
    """Run over the batch of `like`, (..., n, any), and return how many matrices failed.

    Callers guarantee the shapes, and pass outputs that are contiguous. `vectors` is in rows.
    """
    n = like.shape[-2]
    count = like.numel() // (n * like.shape[-1])
    # The list keeps contiguous copies alive during the call.
    arrays = [
        None if array is None else array.contiguous()
        for array in (x, shared, weights, values, vectors, extra, out)
    ]
    module = _selection()[1]
    assert module is not None
    return module.run(
        operation,
        like.dtype is torch.float64,
        threads or threads_for(count, n),
        n,
        count,
        group,
        *[0 if array is None else array.data_ptr() for array in arrays],
        *options,
    )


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


def update_in_place(
    operation: Operation,
    gradient: Tensor,
    targets: tuple[Tensor, Tensor, Tensor],
    numbers: tuple[float, ...],
) -> bool:
    """An Adam update of a parameter and its two moments. False if the kernel did not make it."""
    point, first, second = targets
    if not accepts(gradient, *targets):
        return False
    for array in (gradient, *targets):
        if array.shape != point.shape or not array.is_contiguous():
            return False
    n, m = (1, 1) if operation is Operation.ADAM_PLAIN else point.shape
    module = _selection()[1]
    assert module is not None
    refused = module.run(
        operation, point.dtype is torch.float64, 1, n, point.numel(), 1, gradient.data_ptr(),
        0, 0, first.data_ptr(), 0, second.data_ptr(), point.data_ptr(), m, *numbers,
    )  # fmt: skip
    torch.autograd.graph.increment_version(targets)
    return not refused
