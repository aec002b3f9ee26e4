"""Solves Hessian systems from products alone."""

import numpy as np
import torch
from torch import Tensor

from torchriem.manifolds.internal import Linear
from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import add_scaled, choose

_MAX_PRODUCTS = 1000


def _most_products(target: Tensor) -> int:
    return min(_MAX_PRODUCTS, 2 * target[0].numel() + 10)


@np.errstate(all="ignore")
def solve_hessian(
    model: LocalModel,
    target: Tensor,
    tolerance: np.ndarray | float,
    reach: np.ndarray | None = None,
    *,
    hessian: Linear | None = None,
    most: int = _MAX_PRODUCTS,
) -> tuple[Tensor, np.ndarray]:
    """The u with |Hessian u - target| <= tolerance |target|, and where the Hessian is indefinite.

    A problem stops at the first direction whose curvature is not positive. If that curvature is
    zero to rounding, one with a `reach` other than NaN first goes that far along it.
    It takes at `most` so many products, with `hessian` or else with the model's own.
    """
    squared = model.product(target, target)
    goal = tolerance**2 * squared
    active, indefinite = squared > goal, np.zeros(len(squared), bool)
    solution = torch.zeros_like(target)
    residual = direction = target
    rounding, steepest = 4 * torch.finfo(target.dtype).eps, np.zeros(len(squared))
    for _ in range(min(most, _most_products(target))):
        if not active.any():
            break
        image = (hessian or model.hessian)(direction)
        curvature = model.product(direction, image)
        positive = curvature > 0
        if reach is not None:
            size = model.product(direction, direction)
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
        squared, before = model.product(residual, residual), squared
        active &= squared > goal
        direction = add_scaled(residual, np.where(active, squared / before, 0), direction)
    return solution, indefinite


@np.errstate(all="ignore")
def solve_in_region(
    model: LocalModel, squared: np.ndarray, tolerance: np.ndarray, radius: np.ndarray
) -> tuple[Tensor, np.ndarray]:
    """Steihaug and Toint's step for the quadratic model within `radius`, and the gain it predicts.

    `squared` is the gradient's squared norm. A problem stops at Newton's step, to within
    `tolerance`, or on the boundary, which is also where negative curvature leads.
    """
    goal = tolerance**2 * squared
    active, gain = squared > goal, np.zeros(len(squared))
    residual = direction = model.descent
    solution = torch.zeros_like(residual)
    # radius^2 - <u, u>, <u, d> and <d, d> for the solution u and the direction d, by recurrence.
    room, overlap, size = radius**2, np.zeros(len(squared)), squared
    for _ in range(_most_products(residual)):
        image = model.hessian(direction)
        curvature = model.product(direction, image)
        to_edge = room / (overlap + np.sqrt(overlap**2 + size * room))
        is_inside = curvature * to_edge > squared
        step = np.where(active, np.where(is_inside, squared / curvature, to_edge), 0)
        solution = add_scaled(solution, step, direction)
        gain += np.where(active, step * (squared - step * curvature / 2), 0)
        active &= is_inside
        if not active.any():
            break
        residual = add_scaled(residual, -step, image)
        squared, before = model.product(residual, residual), squared
        active &= squared > goal
        if not active.any():
            break
        beta = np.where(active, squared / before, 0)
        direction = model.carry(add_scaled(residual, beta, direction))
        room = room - step * (2 * overlap + step * size)
        overlap, size = beta * (overlap + step * size), squared + beta**2 * size
    return solution, gain
