"""Solves Hessian systems from products alone."""

import numpy as np
import torch
from torch import Tensor

from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import add_scaled, choose, fetch

_MAX_PRODUCTS = 1000


@np.errstate(all="ignore")
def solve_hessian(
    model: LocalModel,
    target: Tensor,
    tolerance: np.ndarray | float,
    reach: np.ndarray | None = None,
) -> tuple[Tensor, np.ndarray]:
    """The u with |Hessian u - target| <= tolerance |target|, and where the Hessian is indefinite.

    A problem stops at the first direction whose curvature is not positive. If that curvature is
    zero to rounding, one with a `reach` other than NaN first goes that far along it.
    """
    squared = fetch(model.inner(target, target))
    goal = tolerance**2 * squared
    active, indefinite = squared > goal, np.zeros(len(squared), bool)
    solution = torch.zeros_like(target)
    residual = direction = target
    rounding, steepest = 4 * torch.finfo(target.dtype).eps, np.zeros(len(squared))
    for _ in range(min(_MAX_PRODUCTS, 2 * target[0].numel() + 10)):
        if not active.any():
            break
        image = model.hessian(direction)
        curvature = fetch(model.inner(direction, image))
        positive = curvature > 0
        if reach is not None:
            size = fetch(model.inner(direction, direction))
            steepest, limit = np.fmax(steepest, curvature / size), reach / np.sqrt(size)
            is_flat = np.abs(curvature) < rounding * steepest * size
            if (is_flat := active & is_flat & (curvature * limit < squared)).any():
                solution = add_scaled(solution, np.where(is_flat, limit, 0), direction)
                positive &= ~is_flat
        indefinite |= active & ~positive
        active &= positive
        step = np.where(active, squared / curvature, 0)
        solution = add_scaled(solution, step, direction)
        residual = add_scaled(residual, -step, image)
        # Rounding leaves the tangent space, where the Hessian would no longer be definite.
        residual = model.carry(choose(active, residual, target))
        squared, before = fetch(model.inner(residual, residual)), squared
        active &= squared > goal
        direction = add_scaled(residual, np.where(active, squared / before, 0), direction)
    return solution, indefinite
