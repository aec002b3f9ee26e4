"""The Karcher mean as an autograd Function, with an implicit backward pass."""

import warnings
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
    never_compiled,
    refuse_recording,
    without_autocast,
)
from torchriem.linalg.internal import fixed_point
from torchriem.manifolds import SPD
from torchriem.manifolds.internal import Cloud, trusting
from torchriem.optim.internal import Report, default_tolerance
from torchriem.stats._mean_solver import Settings, Solved, solve_anywhere
from torchriem.stats._spd_mean import solve_spd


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
        ctx.settings, ctx.solved = inputs[-1], output[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        compute: Any = (
            _MeanGradient.apply if backward_is_differentiated() else _MeanGradient.forward
        )
        inputs = (gradients[0], *ctx.saved_tensors, ctx.solved, ctx.settings)
        return *compute(*inputs, ctx.needs_input_grad[1]), None, None, None


class _MeanGradient(torch.autograd.Function):
    @staticmethod
    @never_compiled
    @without_autocast
    def forward(
        gradient: Tensor,
        points: Tensor,
        weights: Tensor,
        solved: Solved,
        settings: Settings,
        need_weights: bool,
    ) -> tuple[Tensor, Tensor | None]:
        tolerance = min(settings.tol or default_tolerance(points.dtype), 1e-5)
        tolerance = max(tolerance, 4 * torch.finfo(points.dtype).eps)
        in_points, in_weights = solved.pull_back(gradient, tolerance, need_weights)
        return in_points.to(points.dtype), None if in_weights is None else in_weights.to(weights)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> None:
        raise NotImplementedError(
            "the converged Karcher mean has no second derivative here; "
            "SPDBatchNorm(steps=k) unrolls a flow that has one"
        )


def _unrolled(cloud: Cloud, start: Tensor | None, settings: Settings) -> tuple[Tensor, Solved]:
    """Without a Hessian formula, the backward pass unrolls the flow at the mean."""
    manifold = settings.manifold
    if cloud.group is not None:
        raise ValueError(f"a mean over a process group needs a symmetric space, not {manifold}")
    inputs = (cloud.points.detach(), cloud.weights.detach(), start, None, settings)
    mean, solved = KarcherMean.apply(*inputs)

    def flow(x: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        x = manifold._moved(x, torch.zeros_like(x))  # so that the step contracts off the manifold
        logs = manifold.logmap(x.unsqueeze(1), points)
        return manifold._moved(x, Cloud(points, weights).local_sum(logs))

    return fixed_point(flow, mean, cloud.points, cloud.weights), solved


@never_compiled
@without_autocast
def mean_of_cloud(
    cloud: Cloud, start: Tensor | None, settings: Settings, batch: torch.Size, caller: str
) -> tuple[Tensor, Report]:
    """The differentiable means (problems, *point shape) of checked points, with any warnings."""
    refuse_recording(caller)
    manifold, problems = settings.manifold, len(cloud.points)
    if not problems or not has_values(cloud.points):  # only shapes can be worked out
        done = np.ones(problems, bool)
        report = Report(done, np.zeros(problems, int), ~done, np.zeros((1, problems)), 0.0)
        return cloud.local_sum(cloud.points), report
    if manifold.locally_symmetric:
        tracked = is_differentiated(cloud.points) or is_differentiated(cloud.weights)
        compute: Any = KarcherMean.apply if tracked else KarcherMean.forward
        mean, solved = compute(cloud.points, cloud.weights, start, cloud.group, settings)
    else:
        mean, solved = _unrolled(cloud, start, settings)

    if not solved.report.converged.all() or solved.degenerate.any():
        _complain(solved, batch, caller)
    return manifold._representative(mean, cloud), solved.report


def _complain(solved: Solved, batch: torch.Size, caller: str) -> None:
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
