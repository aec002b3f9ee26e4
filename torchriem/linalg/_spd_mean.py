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

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchriem._runtime import anywhere, has_values
from torchriem.linalg import _kernel
from torchriem.linalg._cholesky import cholesky_frames
from torchriem.linalg._eigenpairs import (
    any_eigenpairs,
    compose,
    empty_eigenpairs,
    nearby_eigenpairs,
)
from torchriem.linalg._matrices import eye_like, frobenius, sym, trace, variances
from torchriem.linalg._mean_start import LEAST_REFINED, after_stein_step, weighted_sum

Operator = Callable[[Tensor], Tensor]
_KERNEL_RULES = {"newton": 0, "gradient": 1, "unit": 2}
# After a step shorter than this, the last eigenvectors are corrected and not found anew.
_NEAR = {torch.float32: 0.05, torch.float64: 0.004}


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
    refines_start: bool = False  # or else the default start is the arithmetic mean

    def for_kernel(self) -> dict[str, float]:
        return self._asdict() | {"rule": _KERNEL_RULES[self.rule]}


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
    """Each step reads its norms once, and decides on the host."""
    refines = plan.refines_start and points.shape[-1] >= LEAST_REFINED
    guess = after_stein_step if refines else weighted_sum
    root, whitener, lost = cholesky_frames(guess(points, weights) if start is None else start)
    eps, tolerance, count = torch.finfo(weights.dtype).eps, plan.tolerance, len(points)
    norms, best = np.full((count, plan.steps + 1), -1.0), np.full(count, np.inf)
    misses = np.zeros(count, int)
    active, near = np.ones(count, bool), None
    step, rate = torch.zeros_like(root), weights.new_ones(count, 1, 1)
    for k in range(plan.steps + 1):
        descent, values, rows = whitened_log_sum(points, whitener, weights, near)
        if k == 0 and start is None:
            # The mean's log-determinant is the points' mean one. Most of the arithmetic mean's
            # error lies there, and mending it is a rescaling that needs no new decomposition.
            excess = (trace(descent) / root.shape[-1]).view(-1, 1, 1)
            factor, descent = (excess / 2).exp(), descent - excess * eye_like(root)
            root, whitener, values = root * factor, whitener / factor, values / factor.square()
        norm = _fetch(torch.linalg.matrix_norm(descent).masked_fill_(lost, torch.nan))
        norms[active, k] = norm[active]
        active &= ~(norm <= tolerance)
        if (active & (norm < plan.floor_reach)).any():
            floor = _fetch(rounding_variance(points, weights, whitener, values)) ** 0.5
            active &= ~(norm <= floor.clip(max=plan.floor_reach))
        misses, best = misses + ~(norm < 0.9 * best), np.fmin(best, norm)
        given_up = active & (
            (misses > (plan.rule != "newton")) | (k == plan.steps) | np.isnan(norm)
        )
        norms[given_up, 0], active = np.nan, active & ~given_up
        if not active.any():
            break
        if not active.all():
            descent = torch.where(
                torch.from_numpy(active).to(root.device).view(-1, 1, 1), descent, 0
            )
        reach = norm[active].max()  # H is at least the identity, so no step is longer
        if plan.rule == "newton":  # a residual of the order of the squared norm keeps it quadratic
            forcing = np.maximum(0.005 * norm[active].clip(max=1), 0.2 * tolerance / norm[active])
            operator = hessian(values, rows, weights)
            step = solve(operator, descent, max(forcing.min(), 10 * eps), is_step=True)
        else:  # Barzilai and Borwein's step
            bend = (1 - frobenius(step, descent) / frobenius(step, step)).view(-1, 1, 1)
            rate = (rate / bend.maximum(0.05 * rate)).nan_to_num(1)
            step, reach = descent, 20 * reach
        grow, shrink = _exponentials(rate / 2 * step, reach / 2)
        root, whitener = root @ grow, whitener @ shrink
        near = rows if reach < _NEAR[weights.dtype] else None
    history.copy_(torch.from_numpy(norms))
    return SPDMeans(torch.stack([sym(root @ root.mH), whitener, root], 1), values, rows)


def _fetch(x: Tensor) -> np.ndarray:
    return np.array(x.tolist())


def _exponentials(x: Tensor, size: float) -> tuple[Tensor, ...]:
    """exp(x) and exp(-x). Where its norm is known to be under a small `size`, a series serves."""
    if size > 0.5:
        values, rows = any_eigenpairs(x)
        return compose(values.exp(), rows), compose((-values).exp(), rows)
    terms, eps = 1, torch.finfo(x.dtype).eps
    while size ** (terms + 1) / math.factorial(terms + 1) > eps / 4:
        terms += 1
    both, identity = torch.cat([x, -x]), eye_like(x)
    total = torch.add(identity, both, alpha=1 / terms)
    for k in range(terms - 1, 0, -1):
        total = torch.baddbmm(identity, both, total, alpha=1 / k)
    return total.chunk(2)


def whitened_log_sum(
    points: Tensor, whitener: Tensor, weights: Tensor, near: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """G, and the eigenpairs. `near` are eigenvectors that a very short step has outdated."""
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
    whitened = (half.mH.flatten(1, 2) @ whitener).view_as(points)
    values, rows = any_eigenpairs(whitened) if near is None else nearby_eigenpairs(whitened, near)
    shares, rows = weights.unsqueeze(-1), rows.contiguous()
    scaled = torch.where(shares == 0, 0, shares * values.log()).unsqueeze(-1) * rows
    return sym(rows.flatten(1, 2).mH @ scaled.flatten(1, 2)), values, rows


def hessian(
    values: Tensor, rows: Tensor, weights: Tensor, factors: Tensor | None = None
) -> Operator:
    """H, on symmetric (P, n, n). `factors` are the w_i K_i, if the caller has them."""

    def in_kernel(direction: Tensor) -> Tensor:
        out = direction.new_empty(direction.shape)
        _kernel.call(
            "hessian_sum", rows,
            direction=direction.resolve_conj(), values=values, rows=rows, weights=weights, out=out,
        )  # fmt: skip
        return out

    if _kernel.suits_solvers(rows, values, weights):
        return in_kernel
    factors = _curvature_weights(values, weights) if factors is None else factors
    return _plain_hessian(factors, rows.contiguous())


def _curvature_weights(values: Tensor, weights: Tensor) -> Tensor:
    """w_i K_i."""
    halves = values.log() / 2
    t = (halves.unsqueeze(-1) - halves.unsqueeze(-2)).abs_().clamp_min_(1e-15)
    return t.div_(t.tanh()).mul_(weights[..., None, None])


def _in_eigenbases(direction: Tensor, rows: Tensor) -> Tensor:
    return (rows.flatten(1, 2) @ direction).view_as(rows) @ rows.mH


def _plain_hessian(factors: Tensor, rows: Tensor) -> Operator:
    def apply(direction: Tensor) -> Tensor:
        inner = _in_eigenbases(direction, rows).mul_(factors)
        return sym(rows.flatten(1, 2).mH @ (inner @ rows).flatten(1, 2))

    return apply


def solve(operator: Operator, target: Tensor, tolerance: float, *, is_step: bool = False) -> Tensor:
    """H[V] = target by conjugate gradient. H is at least the identity, so it cannot break down.

    A Newton step is checked by the next one. So where one more iteration promises to be enough, it
    takes that with the last length, and spares the product.
    """

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return (u.conj() * v).real.sum((-2, -1), keepdim=True).clamp_min_(tiny)

    tiny = torch.finfo(target.dtype).tiny
    goal = (tolerance**2 * dot(target, target)).clamp_min_(tiny)
    # H[I] = I, and finding that out would take an iteration.
    solution = (trace(target) / target.shape[-1]).view(-1, 1, 1) * eye_like(target)
    residual = direction = target - solution
    squared = dot(residual, residual)
    for _ in range(1000):
        image = operator(direction)
        length = squared / dot(direction, image)
        solution = solution.addcmul(length, direction)
        residual = residual.addcmul(length, image, value=-1)
        squared, before = dot(residual, residual), squared
        ratio = squared / before
        direction = residual.addcmul(ratio, direction)
        if not ((squared * ratio.clamp_max(1) if is_step else squared) > goal).any():
            return solution.addcmul(length, direction) if is_step else solution
    return solution


def moved(root: Tensor, whitener: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """By a symmetric factor, which makes parallel transport the identity."""
    grow, shrink = _exponentials(step / 2, math.inf)
    return root @ grow, whitener @ shrink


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
    total, (_, whitener, root), rows = total or _alone, frames.unbind(1), rows.contiguous()
    factors = _curvature_weights(values, weights)
    own = hessian(values, rows, weights, factors)
    target = sym(root.mH @ total(gradient) @ root)
    size = target.abs().amax((-2, -1), keepdim=True)  # at unit size, no square leaves the range
    unit = target / torch.where(size > 0, size, 1)
    solution = size * solve(lambda v: total(own(v)), unit, tolerance)
    # The logarithm's divided difference is K over the two eigenvalues' mean.
    means_of_pairs = values.unsqueeze(-1) / 2 + values.unsqueeze(-2) / 2
    inner = _in_eigenbases(solution, rows).mul_(factors).div_(means_of_pairs)
    carried = (rows.flatten(1, 2) @ whitener.mH).view_as(rows)
    in_weights = frobenius(solution[:, None], compose(values.log(), rows)) if need_weights else None
    return carried.mH @ (inner @ carried), in_weights


def unit_steps(
    points: Tensor, weights: Tensor, start: Tensor | None, steps: int, total: Operator | None = None
) -> Tensor | None:
    """The classical flow, V = G, for this many steps.

    None if a problem fails, as one does in which rounding takes half of a step's digits.
    """
    if total is None and _suits_kernel(points, weights, start):
        history = weights.new_empty((len(points), steps + 1))
        means, failed = _in_kernel(points, weights, start, Plan("unit", steps), history)
        return None if failed else means.frames[:, 0]
    total = total or _alone
    start = total(weighted_sum(points, weights)) if start is None else start
    root, whitener, lost = cholesky_frames(start)
    for _ in range(steps):
        descent, values, _ = whitened_log_sum(points, whitener, weights)
        noise = rounding_variance(points, weights, whitener, values)
        is_spoilt = lost | (noise > torch.finfo(noise.dtype).eps)
        descent = descent.masked_fill(is_spoilt.view(-1, 1, 1), torch.nan)  # on every rank, by sum
        root, whitener = moved(root, whitener, total(descent))
    return None if has_values(root) and anywhere(root.isnan()) else sym(root @ root.mH)


def geodesic_or_none(start: Tensor, end: Tensor, fraction: float) -> Tensor | None:
    """The point that far between two matrices, if the kernel finds it. Its twin is a unit step."""
    if end.ndim != 2 or end.is_complex() or not _kernel.suits_solvers(end, start):
        return None
    out = end.new_empty(end.shape)
    failed = _kernel.call("geodesic", end, start=start, end=end, fraction=fraction, out=out)
    return None if failed else out


def _alone(part: Tensor) -> Tensor:
    return part


def _one_problem(batch: Tensor) -> Tensor:
    return batch if len(batch) == 1 else batch[0]


def _suits_kernel(points: Tensor, weights: Tensor, start: Tensor | None) -> bool:
    return _kernel.suits_solvers(_one_problem(points), weights, *([] if start is None else [start]))


def _in_kernel(
    points: Tensor, weights: Tensor, start: Tensor | None, plan: Plan, history: Tensor
) -> tuple[SPDMeans, int]:
    means = SPDMeans(
        points.new_empty((len(points), 3, *points.shape[2:])), *empty_eigenpairs(points)
    )
    failed = _kernel.call(
        "spd_means", points, points=points, weights=weights, start=start, history=history,
        frames=means.frames, values=means.values, rows=means.rows, **plan.for_kernel(),
    )  # fmt: skip
    return means, failed
