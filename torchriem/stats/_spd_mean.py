"""The SPD mean: full Newton steps from `linalg/_spd_mean.py`, and safeguards where they fail."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchriem._distributed import total, total_over
from torchriem._errors import name_sample
from torchriem.linalg.internal import cholesky_frames, spd_mean, sym, widened
from torchriem.manifolds import SPD
from torchriem.manifolds.internal import Cloud, jacobi_weight
from torchriem.optim.internal import FLOOR_REACH, Report, default_tolerance, fetch
from torchriem.stats._mean_model import MeanModel
from torchriem.stats._mean_solver import Search, Settings, Solved

_MOST_FULL_STEPS = 40
_EPS = torch.finfo(torch.float32).eps
# The distance that rounding to float32 may cost a mean unremarked.
_QUIET_ERROR = 1e-3


def solve_spd(cloud: Cloud, start: Tensor | None, settings: Settings) -> Solved:
    manifold, search = settings.manifold, None
    assert isinstance(manifold, SPD)
    if manifold._is_standard and cloud.group is None and settings.rule in ("newton", "gradient"):
        means, report = _by_full_steps(cloud, start, settings)
        if report.converged.all():
            if _is_blurred(cloud, settings, means.frames, means.values):
                if settings.max_iter is not None:
                    return _in_float64(cloud, start, settings)
                solved = _in_float64(cloud, means.frames[:, 0], settings)
                report.extend(np.arange(len(cloud.points)), solved.report)
                return replace(solved, report=report)

            def pull_back(
                gradient: Tensor, tolerance: float, need_weights: bool
            ) -> tuple[Tensor, Tensor | None]:
                gradient = gradient.to(means.frames.dtype)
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
    if cloud.weights.dtype == torch.float32 and not start.is_mps:
        if _is_unresolved(search):
            return _in_float64(cloud, start, settings)
        if settings.checks_rounding and search.report.converged.all():
            model = search.model()
            assert isinstance(model, SPDMeanModel)
            if _is_blurred(cloud, settings, model.frames(), model.values):
                return _in_float64(cloud, start, settings)
    return search.result()


@np.errstate(all="ignore")
def _is_blurred(cloud: Cloud, settings: Settings, frames: Tensor, values: Tensor) -> bool:
    """Whether float32's rounding may hide a larger error than the gradient's norm shows."""
    if not settings.checks_rounding or values.dtype != torch.float32 or values.is_mps:
        return False
    parts, n = frames.numpy(force=True), values.shape[-1]
    # The trace of the inverse of the mean's correlation matrix: at least n, in any units.
    condition = (parts[:, 0].diagonal(0, 1, 2)[..., None] * parts[:, 1] * parts[:, 1].conj()).real
    of_mean = _EPS * condition.sum((1, 2))
    limit = max(_QUIET_ERROR, settings.tol or 0)
    if cloud.group is None:  # an upper bound, which spares most data the slower estimate
        spectra, ones = values.numpy(force=True), np.ones(n, np.float32)
        spreads = (spectra @ ones) * ((1 / spectra) @ ones) * cloud.weights.numpy(force=True)
        if float(of_mean.max()) * (1 + 2 / n * float(np.vdot(spreads, spreads)) ** 0.5) < limit:
            return False
    variance = spd_mean.rounding_variance(cloud.points, cloud.weights, frames[:, 1], values)
    return bool((of_mean + np.sqrt(fetch(total(cloud.group, variance))) > limit).any())


def _in_float64(cloud: Cloud, start: Tensor | None, settings: Settings) -> Solved:
    wide = Cloud(widened(cloud.points), widened(cloud.weights), cloud.group)
    tol = default_tolerance(torch.float32) if settings.tol is None else settings.tol
    solved = solve_spd(wide, None if start is None else widened(start), replace(settings, tol=tol))
    if settings.checks_rounding:
        mean, whitener = solved.mean, cholesky_frames(solved.mean)[1]
        lost = whitener.mH @ (mean.to(cloud.points.dtype) - mean) @ whitener
        if (coarse := torch.linalg.matrix_norm(lost) > max(_QUIET_ERROR, tol)).any():
            warnings.warn(
                f"karcher_mean: {name_sample(coarse.squeeze(0), 'mean')} is so ill-conditioned "
                f"that rounding it to float32 moves it by over {_QUIET_ERROR}; use float64, or "
                "shrink the points",
                stacklevel=2,
            )
    return solved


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
    if len(norms) == 1 and converged[0]:  # the usual call, in which NumPy's overhead counts
        history = norms[norms >= 0][:, None]
        steps, at_floor = np.array([len(history) - 1]), history[-1] > plan.tolerance
        return means, Report(converged, steps, at_floor, history, plan.tolerance)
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

    def frames(self) -> Tensor:
        root = _root_of(self.frame)
        return torch.stack([root @ root.mH, self.frame, root], 1)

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
        return spd_mean.mean_gradients(
            gradient, spd_mean.SPDMeans(self.frames(), self.values, self.rows), self.cloud.weights,
            tolerance, need_weights, total_over(self.cloud.group),
        )  # fmt: skip


def _root_of(whitener: Tensor) -> Tensor:
    """T^-H. Pivoting is blind to the channels' units only where they scale the columns."""
    return torch.linalg.inv_ex(whitener.mH)[0]
