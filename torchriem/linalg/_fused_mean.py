"""The kernel's whole-solve operations for SPD means. Their twin is the solver in `optim`."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchriem.linalg import _kernel
from torchriem.linalg._kernel import Operation
from torchriem.linalg._primitives import suits_lanes

_OPERATIONS = {
    "newton": Operation.NEWTON_MEAN,
    "gradient": Operation.FLOW_MEAN,
    "unit": Operation.UNIT_STEPS,
}


class FusedMeans(NamedTuple):
    mean: Tensor
    frames: Tensor  # (P, 2, n, n): T with T^T mean T = I, and T^-T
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
    if not suits_lanes(points[0], weights, *([] if start is None else [start])):
        return None
    problems, size, n, _ = points.shape
    if start is not None and start.shape != (problems, n, n):
        return None
    values, rows = points.new_empty((problems, size, n)), points.new_empty(points.shape)
    out, history = points.new_empty((problems, 3, n, n)), points.new_full((problems, steps + 1), -1)
    given_up = _kernel.run(
        _OPERATIONS[rule], points, group=size,
        x=points, shared=start, weights=weights, values=values, vectors=rows,
        extra=history, out=out, options=(steps, tolerance, floor_reach),
    )  # fmt: skip
    return FusedMeans(out[:, 0], out[:, 1:], values, rows, history.numpy(), given_up)


def fused_gradient(
    gradient: Tensor,
    frames: Tensor,
    values: Tensor,
    rows: Tensor,
    weights: Tensor,
    tolerance: float,
) -> Tensor | None:
    """The gradient in the points from that in the means (P, n, n), or None as above."""
    if not suits_lanes(rows[0], gradient, frames, values, weights):
        return None
    out = rows.new_empty(rows.shape)
    _kernel.run(
        Operation.MEAN_GRADIENT, rows, group=rows.shape[1], options=(0, tolerance),
        shared=gradient, weights=weights, values=values, vectors=rows, extra=frames, out=out,
    )  # fmt: skip
    return out
