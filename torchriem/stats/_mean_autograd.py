"""The Karcher mean as an autograd Function, with an implicit backward pass."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._errors import BadSampleError, ConvergenceWarning, name_sample
from torchriem._runtime import (
    backward_is_differentiated,
    cache_signature,
    has_values,
    is_differentiated,
    is_transformed,
    never_compiled,
    on_values,
    refuse_recording,
    without_autocast,
)
from torchriem._torch_private import is_in_older_vmap
from torchriem.linalg.internal import fixed_point
from torchriem.manifolds import SPD, Manifold
from torchriem.manifolds.internal import Cloud, trusting
from torchriem.optim import Solution
from torchriem.optim.internal import Report, default_tolerance
from torchriem.stats._mean_derivatives import implicit_mean
from torchriem.stats._mean_solver import Settings, Solved, solve_anywhere
from torchriem.stats._spd_mean import solve_spd

# Makes the Solution from the means and their batch shape, which most callers never ask for.
Reporter = Callable[[Tensor, torch.Size], Solution]


@trusting
def solve(cloud: Cloud, start: Tensor | None, settings: Settings) -> Solved:
    solver = solve_spd if isinstance(settings.manifold, SPD) else solve_anywhere
    return solver(cloud, start, settings)


@cache_signature
class KarcherMean(torch.autograd.Function):
    """The mean solves sum_i w_i log_x(p_i) = 0, so its derivative is one Hessian solve."""

    @staticmethod
    def forward(
        points: Tensor, weights: Tensor, start: Tensor | None, group: Any, settings: Settings
    ) -> tuple[Tensor, Solved]:
        solved = solve(Cloud(points.detach(), weights.detach(), group), start, settings)
        return solved.mean.to(points.dtype, copy=True), solved

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Solved]) -> None:
        ctx.save_for_backward(*inputs[:2])
        ctx.group, ctx.settings, ctx.solved = *inputs[-2:], output[1]

    @staticmethod
    @never_compiled
    @without_autocast
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        points, weights = ctx.saved_tensors
        if is_in_older_vmap(gradients[0]):
            raise NotImplementedError(
                "the Karcher mean's backward iterates on values, which vectorize=True and "
                "is_grads_batched cannot batch; use torch.func.jacrev or torch.func.hessian"
            )
        if backward_is_differentiated():

            def mean_of(points: Tensor, weights: Tensor) -> Tensor:
                mean = ctx.solved.mean.to(points.dtype)
                return implicit_mean(ctx.settings.manifold, mean, Cloud(points, weights, ctx.group))

            return *torch.func.vjp(mean_of, points, weights)[1](gradients[0]), None, None, None
        tolerance = min(ctx.settings.tol or default_tolerance(points.dtype), 1e-5)
        tolerance = max(tolerance, 4 * torch.finfo(points.dtype).eps)
        in_points, in_weights = ctx.solved.pull_back(
            gradients[0], tolerance, ctx.needs_input_grad[1]
        )
        return (
            in_points.to(points),
            None if in_weights is None else in_weights.to(weights),
            None,
            None,
            None,
        )


def _by_flow(manifold: Manifold, mean: Tensor, cloud: Cloud) -> Tensor:
    """Without a Hessian formula, the backward pass unrolls the flow at the mean."""

    @trusting
    def flow(x: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        x = manifold._moved(x, torch.zeros_like(x))  # so that the step contracts off the manifold
        logs = manifold.logmap(x.unsqueeze(1), points)
        return manifold._moved(x, Cloud(points, weights).local_sum(logs))

    return fixed_point(flow, mean, cloud.points, cloud.weights)


def _constant_means(
    cloud: Cloud, start: Tensor | None, settings: Settings, batch: torch.Size, caller: str
) -> tuple[Tensor, Reporter]:
    """Under any transform: vmap's samples are just more problems."""

    def find(points: Tensor, weights: Tensor, *start: Tensor) -> tuple[Tensor, ...]:
        axes = weights.shape[:-1]
        points, weights, *starts = (x.flatten(0, len(axes) - 1) for x in (points, weights, *start))
        solved = solve(
            Cloud(points.contiguous(), weights, cloud.group), next(iter(starts), None), settings
        )
        _complain(solved, axes[:-1] + batch, caller)
        found = solved.report.as_solution(solved.mean.to(points.dtype).unflatten(0, axes), axes)
        return found.point.clone(), found.converged, found.iterations, found.history.movedim(0, -1)

    mean, converged, iterations, history = on_values(
        find, cloud.points, cloud.weights, *([] if start is None else [start])
    )

    def report(point: Tensor, batch: torch.Size) -> Solution:
        norms = history.T.reshape(-1, *batch)
        return Solution(point, converged.view(batch), iterations.view(batch), norms[-1], norms)

    return mean, report


@never_compiled
@without_autocast
def mean_of_cloud(
    cloud: Cloud, start: Tensor | None, settings: Settings, batch: torch.Size, caller: str
) -> tuple[Tensor, Reporter]:
    """The differentiable means (problems, *point shape) of checked points, with any warnings."""
    manifold, problems = settings.manifold, len(cloud.points)
    if manifold._has_exact_guess and settings.max_iter != 0:
        return manifold._mean_guess(cloud), Report.of_exact(problems).as_solution
    refuse_recording(caller)
    if not problems or not has_values(cloud.points):  # only shapes can be worked out
        return cloud.local_sum(cloud.points), Report.of_exact(problems).as_solution
    if not manifold.locally_symmetric and cloud.group is not None:
        raise ValueError(f"a mean over a process group needs a symmetric space, not {manifold}")

    if is_transformed() or not manifold.locally_symmetric:
        mean, reporter = _constant_means(cloud, start, settings, batch, caller)
        mean = (implicit_mean if manifold.locally_symmetric else _by_flow)(manifold, mean, cloud)
    else:
        tracked = is_differentiated(cloud.points) or is_differentiated(cloud.weights)
        compute: Any = KarcherMean.apply if tracked else KarcherMean.forward
        mean, solved = compute(cloud.points, cloud.weights, start, cloud.group, settings)
        _complain(solved, batch, caller)
        reporter = solved.report.as_solution
    return manifold._representative(mean, cloud), reporter


def _complain(solved: Solved, batch: torch.Size, caller: str) -> None:
    if solved.report.converged.all() and not solved.degenerate.any():
        return
    lost = ~np.isfinite(solved.report.history[-1])
    if lost.any():
        raise BadSampleError(
            f"{caller}: in {name_sample(torch.from_numpy(lost).view(batch), 'problem')} the points "
            "are too far from each other or from the start for this precision; shrink them"
        )
    solved.report.warn_unless_converged(caller, batch)
    if solved.degenerate.any():
        warnings.warn(
            f"{caller}: the mean of "
            f"{name_sample(torch.from_numpy(solved.degenerate).view(batch), 'problem')} is not "
            "unique: the cost is flat there. One minimiser is returned; its gradient is undefined",
            ConvergenceWarning,
            stacklevel=4,
        )
