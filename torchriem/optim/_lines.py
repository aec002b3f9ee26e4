"""Each method's choice of the line to search next."""

import numpy as np
import torch
from torch import Tensor

from torchriem.optim._conjugate_gradient import solve_hessian, solve_in_region
from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import add_scaled, choose
from torchriem.optim._state import MAX_BACKTRACKS, State

# A direction, the cost's slope along it, and the multiple of it to try first.
Line = tuple[Tensor, np.ndarray, np.ndarray]


def or_gradient(
    model: LocalModel,
    s: State,
    which: np.ndarray,
    direction: Tensor,
    distrusted: np.ndarray | bool = False,
) -> Line:
    """The whole of a step where it descends, and elsewhere the gradient's."""
    slope, step = -model.product(model.descent, direction), np.ones(len(which))
    fall_back = which & (~(slope < 0) | np.isinf(slope) | distrusted)
    if fall_back.any():
        direction = choose(fall_back, model.descent, direction)
        slope = np.where(fall_back, -(s.norm**2), slope)
        step = np.where(fall_back, 1 / s.curvature, step)
    s.update(which, on_newton_line=~fall_back)
    return direction, slope, step


def newton_line(model: LocalModel, s: State, which: np.ndarray) -> Line:
    # A residual of the order of the squared norm keeps convergence quadratic.
    size = s.norm if model.is_mean else s.norm / s.first_norm
    forcing = np.maximum(0.005 * np.minimum(1, size), 0.2 * s.goal / s.norm)
    if not model.is_mean:  # where the cost has a symmetry, tight solves wander along it
        s.has_idled = s.has_idled | (s.idle != 0)
        forcing = np.where(s.has_idled, np.maximum(forcing, np.minimum(size**0.25, 0.1)), forcing)
    forcing = np.where(which, np.maximum(forcing, 10 * torch.finfo(s.frame.dtype).eps), 1)
    # Where the cost is linear no curvature gives a length, so the steps grow while they gain.
    # Other problems may just be badly scaled, and their tiny curvatures are exact.
    may_be_flat = not model.is_mean and s.is_degenerate.any()
    reach = np.where(s.is_degenerate, 2 * s.stride, np.nan) if may_be_flat else None
    direction, indefinite = solve_hessian(model, model.descent, forcing, reach)
    s.is_degenerate = s.is_degenerate | (which & indefinite)
    # For other costs, what was solved before the curvature turned beats the bare gradient.
    return or_gradient(model, s, which, direction, indefinite & model.is_mean)


def trust_region_line(model: LocalModel, s: State, which: np.ndarray) -> Line:
    """The best step within the radius. One that fails is shortened, which needs no new solve
    (Nocedal and Yuan, "Combining trust region and line search techniques", 1998)."""
    # Convergence of order 1.5. Where a symmetry of the cost makes the Hessian singular, the
    # tighter solves of order 2 chase its null space, at several times the work.
    forcing = np.maximum(np.sqrt(s.norm / s.first_norm), 0.5 * s.goal / s.norm)
    forcing = np.where(which, np.minimum(forcing, 0.1), 1)
    direction, gain = solve_in_region(model, s.norm**2, forcing, s.radius)
    s.promise = np.where(which, gain, s.promise)
    return or_gradient(model, s, which, direction)


def resize_region(s: State, accepted: np.ndarray, gain: np.ndarray) -> None:
    """From how a step of length `s.stride` kept the quadratic model's promise."""
    kept = gain / s.promise
    growth = np.where(np.abs(kept - 1) < 0.01, 8, 2)
    radius = np.where(kept > 0.75, np.maximum(s.radius, growth * s.stride), s.radius)
    radius = np.where(kept > 0.25, radius, s.stride / 4)
    s.radius = np.where(accepted, np.where(s.backtracks > 0, s.stride, radius), s.radius)


def leave_newton_line(s: State, rejected: np.ndarray) -> None:
    """Turn to the gradient where backtracking cannot bring Newton's step within reach.

    A singular Hessian rounds to a tiny curvature as often as to none, and the step is then
    longer than the gradient's by more than the precision spans.
    """
    is_vast = -s.slope * torch.finfo(s.frame.dtype).eps > s.norm**2 / s.curvature
    which = rejected & s.on_newton_line & (is_vast | (s.backtracks >= MAX_BACKTRACKS))
    if which.any():
        s.direction = choose(which, s.descent, s.direction)
        s.slope = np.where(which, -(s.norm**2), s.slope)
        s.step = np.where(which, 1 / s.curvature, s.step)
        s.backtracks = np.where(which, 0, s.backtracks)
        s.on_newton_line, s.is_degenerate = s.on_newton_line & ~which, s.is_degenerate | which


def conjugate_line(model: LocalModel, s: State, last_descent: Tensor) -> Line:
    """Hestenes and Stiefel's direction, restarted where it does not descend."""
    before, change = model.carry(s.direction), model.descent - model.carry(last_descent)
    beta = -model.product(model.descent, change) / model.product(before, change)
    slope = -(s.norm**2) - beta * model.product(model.descent, before)
    useful = (s.iterations > 0) & (beta > 0) & np.isfinite(beta) & (slope < -0.01 * s.norm**2)
    direction = add_scaled(model.descent, np.where(useful, beta, 0), before)
    slope = np.where(useful, slope, -(s.norm**2))
    return direction, slope, -slope / (s.curvature * model.product(direction, direction))
