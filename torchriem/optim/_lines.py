"""Each method's choice of the line to search next."""

import numpy as np
import torch
from torch import Tensor

from torchriem.optim._conjugate_gradient import solve_hessian
from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import add_scaled, choose, fetch
from torchriem.optim._state import MAX_BACKTRACKS, State

# A direction, the cost's slope along it, and the multiple of it to try first.
Line = tuple[Tensor, np.ndarray, np.ndarray]


def newton_line(model: LocalModel, s: State, which: np.ndarray) -> Line:
    # A residual of the order of the squared norm keeps convergence quadratic.
    size = s.norm if model.is_mean else s.norm / s.first_norm
    forcing = np.maximum(0.005 * np.minimum(1, size), 0.2 * s.goal / s.norm)
    forcing = np.where(which, np.maximum(forcing, 10 * torch.finfo(s.frame.dtype).eps), 1)
    # Where the cost is linear no curvature gives a length, so the steps grow while they gain.
    # Other problems may just be badly scaled, and their tiny curvatures are exact.
    may_be_flat = not model.is_mean and s.is_degenerate.any()
    reach = np.where(s.is_degenerate, 2 * s.stride, np.nan) if may_be_flat else None
    direction, indefinite = solve_hessian(model, model.descent, forcing, reach)
    slope, step = -fetch(model.inner(model.descent, direction)), np.ones_like(s.step)
    # For other costs, what was solved before the curvature turned beats the bare gradient.
    fall_back = which & (~(slope < 0) | (indefinite & model.is_mean))
    if fall_back.any():
        direction = choose(fall_back, model.descent, direction)
        slope = np.where(fall_back, -(s.norm**2), slope)
        step = np.where(fall_back, 1 / s.curvature, step)
    s.on_newton_line = np.where(which, ~fall_back, s.on_newton_line)
    s.is_degenerate = s.is_degenerate | (which & indefinite)
    return direction, slope, step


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
    beta = -fetch(model.inner(model.descent, change)) / fetch(model.inner(before, change))
    slope = -(s.norm**2) - beta * fetch(model.inner(model.descent, before))
    useful = (s.iterations > 0) & (beta > 0) & np.isfinite(beta) & (slope < -0.01 * s.norm**2)
    direction = add_scaled(model.descent, np.where(useful, beta, 0), before)
    slope = np.where(useful, slope, -(s.norm**2))
    return direction, slope, -slope / (s.curvature * fetch(model.inner(direction, direction)))
