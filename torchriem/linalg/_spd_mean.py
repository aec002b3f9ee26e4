"""Newton's method for the mean of SPD matrices, and its backward pass.

After Ferreira, Xavier, Costeira and Barroso 2008. All work is at the identity: the iterate M is
held as a whitener T with T^H M T = I, and a tangent U is written T^H U T. Then, with
T^H X_i T = U_i diag(l_i) U_i^H, one decomposition of each point gives

    minus the gradient   G    = sum_i w_i U_i diag(log l_i) U_i^H
    the Hessian          H[V] = sum_i w_i U_i (K_i o U_i^H V U_i) U_i^H

where K_i[j, k] = t coth t at t = (log l_ij - log l_ik) / 2 is the weight that the curvature gives.
A step solves H[V] = G, and moves T to T exp(-V / 2).

Points are (P, N, n, n) and weights (P, N), for P problems. Each function runs in the kernel where
it can, and its plain twin follows. `total` sums a problem's parts over ranks.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchriem.linalg import _kernel
from torchriem.linalg._congruence import plain_congruence
from torchriem.linalg._eigenpairs import (
    compose,
    derivative,
    eigenpairs,
    empty_eigenpairs,
)
from torchriem.linalg._matrices import cholesky_frames, eye_like, frobenius, sym, trace, variances
from torchriem.linalg._scalar_functions import Log

Operator = Callable[[Tensor], Tensor]
_KERNEL_RULES = {"newton": 0, "gradient": 1, "unit": 2}


class SPDMeans(NamedTuple):
    frames: Tensor  # (P, 3, n, n): the mean M, its whitener T, and its root T^-H
    values: Tensor  # the whitened points' eigenpairs
    rows: Tensor


class Plan(NamedTuple):
    """How a mean is sought. A norm under `floor_reach` need only reach the rounding floor."""

    rule: Literal["newton", "gradient", "unit"]
    steps: int
    tolerance: float = 0.0
    floor_reach: float = 0.0


def spd_means(
    points: Tensor, weights: Tensor, start: Tensor | None, plan: Plan
) -> tuple[SPDMeans, Tensor]:
    """The means by full steps, and the gradient norms (P, steps + 1), which end in -1.

    A problem in which a step gains too little needs a line search; it is given up, with NaN as its
    first norm.
    """
    history = weights.new_full((len(points), plan.steps + 1), -1)
    if not _suits_kernel(points, weights, start):
        return _plain_means(points, weights, start, plan, history), history
    return _in_kernel(points, weights, start, plan, history)[0], history


def _plain_means(
    points: Tensor, weights: Tensor, start: Tensor | None, plan: Plan, history: Tensor
) -> SPDMeans:
    rule, _, tolerance, floor_reach = plan
    root, whitener, lost = cholesky_frames(_average(points, weights) if start is None else start)
    eps, best = torch.finfo(weights.dtype).eps, torch.full_like(history[:, 0], torch.inf)
    active, misses, rate = ~lost, torch.zeros_like(best), torch.ones_like(best)
    step = torch.zeros_like(root)
    for k in range(history.shape[1]):
        descent, values, rows = whitened_log_sum(points, whitener, weights)
        if k == 0 and start is None:
            # The mean's log-determinant is the points' mean one. Most of the arithmetic mean's
            # error lies there, and mending it is a rescaling that needs no new decomposition.
            excess = (trace(descent) / root.shape[-1])[:, None, None]
            descent, values = descent - excess * eye_like(root), values / excess.exp()
            root, whitener = root * (excess / 2).exp(), whitener / (excess / 2).exp()
        norm = frobenius(descent, descent).sqrt()
        history[:, k] = torch.where(active, norm, -1)
        floor = rounding_variance(points, weights, whitener, values).sqrt().clamp_max(floor_reach)
        active &= ~(norm <= floor.clamp_min(tolerance))
        misses, best = misses + ~(norm < 0.9 * best), best.fmin(norm)
        lost |= active & ((misses > (rule != "newton")) | (k + 1 == history.shape[1]))
        active &= ~lost
        if not active.any():
            break
        descent = torch.where(active[:, None, None], descent, 0)
        if rule == "newton":  # a residual of the order of the squared norm keeps it quadratic
            forcing = (
                (0.005 * norm.clamp_max(1)).maximum(0.2 * tolerance / norm).clamp_min(10 * eps)
            )
            step = solve(hessian(values, rows, weights), descent, forcing)
        else:  # Barzilai and Borwein's step
            bend = 1 - frobenius(step, descent) / frobenius(step, step)
            rate, step = torch.where(active & (k > 0), rate / bend.maximum(0.05 * rate), 1), descent
        root, whitener = moved(root, whitener, rate[:, None, None] * step)
    history[lost, 0] = torch.nan
    return SPDMeans(torch.stack([sym(root @ root.mH), whitener, root], 1), values, rows)


def whitened_log_sum(
    points: Tensor, whitener: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """G, and the eigenpairs."""
    whitener = whitener.resolve_conj()
    if _kernel.suits_solvers(points, whitener, weights):
        (values, rows), out = empty_eigenpairs(points), whitener.new_empty(whitener.shape)
        _kernel.call(
            "whitened_log_sum", points,
            points=points, whitener=whitener, weights=weights, values=values, rows=rows, out=out,
        )  # fmt: skip
        return out, values, rows
    # With each problem's points stacked, X T is one product, and so is (X T)^H T.
    half = (points.flatten(1, 2) @ whitener).view_as(points)
    values, rows, _ = eigenpairs((half.mH.flatten(1, 2) @ whitener).view_as(points))
    shares = weights.unsqueeze(-1)
    scaled = torch.where(shares == 0, 0, shares * values.log()).unsqueeze(-1) * rows
    return sym(rows.flatten(1, 2).mH @ scaled.flatten(1, 2)), values, rows


def hessian(values: Tensor, rows: Tensor, weights: Tensor) -> Operator:
    """H, on symmetric (P, n, n)."""

    def in_kernel(direction: Tensor) -> Tensor:
        out = direction.new_empty(direction.shape)
        _kernel.call(
            "hessian_sum", rows,
            direction=direction.resolve_conj(), values=values, rows=rows, weights=weights, out=out,
        )  # fmt: skip
        return out

    if _kernel.suits_solvers(rows, values, weights):
        return in_kernel
    # t coth t is the logarithm's divided difference times the two eigenvalues' mean.
    means = (values.unsqueeze(-1) + values.unsqueeze(-2)) / 2
    factors = weights[..., None, None] * Log().loewner_matrix(values) * means
    rows = rows.contiguous()
    stacked = rows.flatten(1, 2)

    def plain(direction: Tensor) -> Tensor:
        inner = factors * ((stacked @ direction).view_as(rows) @ rows.mH)
        return sym(stacked.mH @ (inner @ rows).flatten(1, 2))

    return plain


def solve(operator: Operator, target: Tensor, tolerance: Tensor | float) -> Tensor:
    """H[V] = target by conjugate gradient. H is at least the identity, so it cannot break down."""
    solution, residual, direction = torch.zeros_like(target), target, target
    squared = frobenius(target, target)
    goal = tolerance**2 * squared
    for _ in range(1000):
        active = squared > goal
        if not active.any():
            break
        image = operator(direction)
        length = torch.where(active, squared / frobenius(direction, image), 0)[:, None, None]
        solution = solution + length * direction
        residual = torch.where(active[:, None, None], residual - length * image, residual)
        squared, before = frobenius(residual, residual), squared
        direction = residual + torch.where(active, squared / before, 0)[:, None, None] * direction
    return solution


def moved(root: Tensor, whitener: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """By a symmetric factor, which makes parallel transport the identity."""
    values, rows, _ = eigenpairs(step)
    halves = (values / 2).exp()
    return root @ compose(halves, rows), whitener @ compose(halves.reciprocal(), rows)


def rounding_variance(points: Tensor, weights: Tensor, whitener: Tensor, values: Tensor) -> Tensor:
    """Of G's norm: rounding in T^H X T and its eigenvalues, magnified by the logarithm."""
    cancelled = variances(points) @ whitener.abs().square().mean(-1, keepdim=True)
    errors = (cancelled.squeeze(-1) + values.amax(-1)) * values.reciprocal().sum(-1)
    return (torch.finfo(errors.dtype).eps * weights * errors).square().sum(1)


def mean_gradients(
    gradient: Tensor,
    means: SPDMeans,
    weights: Tensor,
    tolerance: float,
    need_weights: bool,
    total: Operator | None = None,
) -> tuple[Tensor, Tensor | None]:
    """The gradients in the points and the weights, from that in the means.

    G vanishes at the mean whatever the points, so with H[V] = T^-1 gradient T^-H, they are the
    gradients of <V, G>.
    """
    frames, values, rows = means
    is_plain = need_weights or total is not None
    if not is_plain and _kernel.suits_lanes(_one_problem(rows), gradient, frames, values, weights):
        out = rows.new_empty(rows.shape)
        _kernel.call(
            "spd_mean_gradient", rows, gradient=gradient, frames=frames, values=values, rows=rows,
            weights=weights, tolerance=tolerance, out=out,
        )  # fmt: skip
        return out, None
    total, own, (_, whitener, root) = (
        total or _alone,
        hessian(values, rows, weights),
        frames.unbind(1),
    )
    target = sym(root.mH @ total(gradient) @ root)
    size = target.abs().amax((-2, -1), keepdim=True)  # at unit size, no square leaves the range
    unit = target / torch.where(size > 0, size, 1)
    solution = (size * solve(lambda v: total(own(v)), unit, tolerance)).unsqueeze(1)
    in_whitened = derivative(solution, values, rows, Log())
    in_points = plain_congruence(in_whitened, whitener.mH.unsqueeze(1)).mul_(
        weights[..., None, None]
    )
    return in_points, frobenius(solution, compose(values.log(), rows)) if need_weights else None


def unit_steps(
    points: Tensor, weights: Tensor, start: Tensor | None, steps: int, total: Operator | None = None
) -> Tensor:
    """The classical flow, V = G, for this many steps. A problem that fails gives NaN."""
    total = total or _alone
    root, whitener, _ = cholesky_frames(
        total(_average(points, weights)) if start is None else start
    )
    for _ in range(steps):
        root, whitener = moved(
            root, whitener, total(whitened_log_sum(points, whitener, weights)[0])
        )
    return sym(root @ root.mH)


def _alone(part: Tensor) -> Tensor:
    return part


def _average(points: Tensor, weights: Tensor) -> Tensor:
    return torch.einsum("pk,pkij->pij", weights.to(points.dtype), points)


def _one_problem(batch: Tensor) -> Tensor:
    return batch if len(batch) == 1 else batch[0]


def _suits_kernel(points: Tensor, weights: Tensor, start: Tensor | None) -> bool:
    return _kernel.suits_solvers(_one_problem(points), weights, *([] if start is None else [start]))


def in_kernel_or_none(
    points: Tensor, weights: Tensor, plan: Plan, start: Tensor | None = None
) -> SPDMeans | None:
    """The means, if the kernel finds every one."""
    if not _suits_kernel(points, weights, start):
        return None
    history = weights.new_empty((len(points), plan.steps + 1))
    means, failed = _in_kernel(points, weights, start, plan, history)
    return None if failed else means


def _in_kernel(
    points: Tensor, weights: Tensor, start: Tensor | None, plan: Plan, history: Tensor
) -> tuple[SPDMeans, int]:
    means = SPDMeans(
        points.new_empty((len(points), 3, *points.shape[2:])), *empty_eigenpairs(points)
    )
    failed = _kernel.call(
        "spd_means", points, points=points, weights=weights, start=start, history=history,
        frames=means.frames, values=means.values, rows=means.rows, rule=_KERNEL_RULES[plan.rule],
        tolerance=plan.tolerance, floor_reach=plan.floor_reach,
    )  # fmt: skip
    return means, failed
