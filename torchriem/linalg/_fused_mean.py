"""The kernel's whole-solve operations for SPD means. Their twin is the solver in `optim`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchriem.linalg import _kernel
from torchriem.linalg._kernel import Operation
from torchriem.linalg._primitives import kernel_decomposes

_OPERATIONS = {
    "newton": Operation.NEWTON_MEAN,
    "gradient": Operation.FLOW_MEAN,
    "unit": Operation.UNIT_STEPS,
}


class FusedMeans(NamedTuple):
    mean: Tensor
    whitener: Tensor
    root: Tensor
    values: Tensor  # the whitened points' eigenpairs
    rows: Tensor
    history: np.ndarray  # (P, steps + 1): gradient norms, then -1; NaN first if given up
    given_up: int


def fused_means(
    points: Tensor,
    weights: Tensor,
    start: Tensor | None,
    rule: str,
    steps: int,
    tolerance: float = 0.0,
    floor_reach: float = 0.0,
) -> FusedMeans | None:
    """Means of (P, N, n, n), or None if the kernel does not take them.

    The rule "unit" takes exactly `steps` steps; the others stop at the tolerance.
    """
    if not kernel_decomposes(points[0], weights, *([] if start is None else [start])):
        return None
    problems, size, n, _ = points.shape
    values, rows = points.new_empty((problems, size, n)), points.new_empty(points.shape)
    out, history = points.new_empty((problems, 3, n, n)), points.new_full((problems, steps + 1), -1)
    given_up = _kernel.run(
        _OPERATIONS[rule], points, group=size,
        x=points, shared=start, weights=weights, values=values, vectors=rows, extra=history, out=out,
        options=(steps, 0, 0, 0, 0, tolerance, floor_reach),
    )  # fmt: skip
    mean, whitener, root = out.unbind(1)
    return FusedMeans(mean, whitener, root, values, rows, history.numpy(), given_up)


def fused_hessian_solve(
    target: Tensor, values: Tensor, rows: Tensor, weights: Tensor, tolerance: float
) -> Tensor | None:
    if not kernel_decomposes(rows[0], target, values, weights):
        return None
    out = torch.empty_like(target, memory_format=torch.contiguous_format)
    _kernel.run(
        Operation.SOLVE_HESSIAN, rows, group=rows.shape[1],
        shared=target, weights=weights, values=values, vectors=rows, out=out,
        options=(0, 0, 0, 0, 0, tolerance),
    )  # fmt: skip
    return out
