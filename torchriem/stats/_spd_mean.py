"""The SPD mean: full Newton steps from `linalg/_spd_mean.py`, and safeguards where they fail."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchriem._distributed import total, total_over
from torchriem.linalg.internal import cholesky_frames, spd_mean, sym, widened
from torchriem.manifolds import SPD
from torchriem.manifolds.internal import Cloud, jacobi_weight
from torchriem.optim.internal import FLOOR_REACH, Report, default_tolerance
from torchriem.stats._mean_model import MeanModel
from torchriem.stats._mean_solver import Search, Settings, Solved

_MOST_FULL_STEPS = 40


def solve_spd(cloud: Cloud, start: Tensor | None, settings: Settings) -> Solved:
    manifold, search = settings.manifold, None
    assert isinstance(manifold, SPD)
    if manifold._is_standard and cloud.group is None and settings.rule in ("newton", "gradient"):
        means, report = _by_full_steps(cloud, start, settings)
        if report.converged.all():

            def pull_back(
                gradient: Tensor, tolerance: float, need_weights: bool
            ) -> tuple[Tensor, Tensor | None]:
                return spd_mean.mean_gradients(
                    gradient, means, cloud.weights, tolerance, need_weights
                )

            return Solved(means.frames[:, 0], report, ~report.converged, pull_back)
        search = Search(SPDMeanModel, cloud, settings, means.frames[:, 1], report)

    start = manifold._mean_guess(cloud) if start is None else start
    if search is None:
        search = Search.start(SPDMeanModel, cloud, start, settings)
    else:
        rest = np.flatnonzero(~search.report.converged)
        search.resume(rest, start[torch.from_numpy(rest)])
    if cloud.weights.dtype == torch.float32 and not start.is_mps and _is_unresolved(search):
        wide = Cloud(widened(cloud.points), widened(cloud.weights), cloud.group)
        tol = default_tolerance(start.dtype) if settings.tol is None else settings.tol
        search = Search.start(SPDMeanModel, wide, widened(start), replace(settings, tol=tol))
    return search.result()


def full_steps(settings: Settings, dtype: torch.dtype) -> spd_mean.Plan:
    tol, steps = settings.tol, _MOST_FULL_STEPS
    goal = default_tolerance(dtype) if tol is None else tol
    return spd_mean.Plan(
        "newton" if settings.rule == "newton" else "gradient",
        steps if settings.max_iter is None else min(steps, settings.max_iter),
        goal,
        FLOOR_REACH * goal if tol is None else 0.0,
        refines_start=settings.max_iter is None,
    )


def _by_full_steps(
    cloud: Cloud, start: Tensor | None, settings: Settings
) -> tuple[spd_mean.SPDMeans, Report]:
    plan = full_steps(settings, cloud.weights.dtype)
    means, found = spd_mean.spd_means(cloud.points, cloud.weights, start, plan)
    norms = found.numpy(force=True)
    converged = ~np.isnan(norms[:, 0])
    iterations = np.where(converged, (norms >= 0).sum(1) - 1, -1)
    taken = np.minimum(np.arange(max(0, iterations.max()) + 1)[:, None], iterations)
    history = norms[np.arange(len(norms)), taken]
    return means, Report(
        converged, iterations, history[-1] > plan.tolerance, history, plan.tolerance
    )


def _is_unresolved(search: Search) -> bool:
    """Whitening can take a valid float32 matrix past what float32 resolves."""
    report, max_iter = search.report, search.settings.max_iter
    is_coarse = report.history[-1] > FLOOR_REACH * default_tolerance(torch.float32)
    failed = np.where(report.at_floor, is_coarse, ~report.converged)
    return bool((failed if max_iter is None else failed & (report.iterations < max_iter)).any())


class SPDMeanModel(MeanModel):
    """The same steps for a line search, or across ranks. The frame is the whitener."""

    manifold: SPD

    def _evaluate(self) -> tuple[Tensor, Tensor]:
        cloud = self.cloud
        descent, self.values, self.rows = spd_mean.whitened_log_sum(
            cloud.points, self.frame, cloud.weights
        )
        squared = self.manifold._squared_length(self.values.log())
        return torch.linalg.vecdot(cloud.weights, squared) / 2, descent

    @staticmethod
    def frame_of(x: Tensor) -> Tensor:
        return cholesky_frames(x)[1]

    @staticmethod
    def point_of(frame: Tensor) -> Tensor:
        root = _root_of(frame)
        return sym(root @ root.mH)

    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        return spd_mean.moved(frame, frame, step)[1]

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.manifold._inner_at_identity(u, v)

    def carry(self, u: Tensor) -> Tensor:
        return u

    @functools.cached_property
    def _local_hessian(self) -> Callable[[Tensor], Tensor]:
        return spd_mean.hessian(self.values, self.rows, self.cloud.weights)

    def hessian(self, u: Tensor) -> Tensor:
        return total(self.cloud.group, self._local_hessian(u))

    def lipschitz(self) -> Tensor:
        log_condition = self.values.amax(-1).log() - self.values.amin(-1).log()
        return self.cloud.average(jacobi_weight(log_condition.square() / -4))

    def rounding_floor(self) -> Tensor:
        cloud = self.cloud
        variance = spd_mean.rounding_variance(cloud.points, cloud.weights, self.frame, self.values)
        return (self.manifold.alpha * total(cloud.group, variance)).sqrt()

    def pull_back(
        self, gradient: Tensor, tolerance: float, need_weights: bool
    ) -> tuple[Tensor, Tensor | None]:
        # The mean is the same for every (alpha, beta), so the backward pass uses (1, 0).
        root = _root_of(self.frame)
        frames = torch.stack([root @ root.mH, self.frame, root], 1)
        return spd_mean.mean_gradients(
            gradient, spd_mean.SPDMeans(frames, self.values, self.rows), self.cloud.weights,
            tolerance, need_weights, total_over(self.cloud.group),
        )  # fmt: skip


def _root_of(whitener: Tensor) -> Tensor:
    """T^-H. Pivoting is blind to the channels' units only where they scale the columns."""
    return torch.linalg.inv_ex(whitener.mH)[0]
