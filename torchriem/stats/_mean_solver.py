"""Finds the means of a batch of clouds. Nothing here is differentiable."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchriem.linalg._fused_mean import FusedMeans, fused_means
from torchriem.manifolds import SPD, Euclidean, Manifold
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._hessian import combine, coordinates
from torchriem.manifolds._local_model import MeanModel
from torchriem.manifolds._verdict import trusting
from torchriem.optim._descent import FLOOR_REACH, Rule, default_tolerance, descend
from torchriem.optim._per_problem import choose, fetch, scaled
from torchriem.optim._solution import Report

_MAX_ESCAPES = 8
_KERNEL_STEPS = 40


@dataclass
class Settings:
    manifold: Manifold
    rule: Rule
    tol: float | None = None
    max_iter: int | None = None


@dataclass
class Solved:
    cloud: Cloud
    frame: Tensor
    report: Report
    model: MeanModel | None
    degenerate: np.ndarray  # the cost is flat at the mean, so a neighbour is as good
    fused: FusedMeans | None = None  # set where the kernel solved every problem

    def points(self, manifold: Manifold) -> Tensor:
        if self.fused is None:
            return manifold._mean_model(self.frame).point_of(self.frame)
        return self.fused.mean.clone()

    def local_model(self, manifold: Manifold) -> MeanModel:
        if self.model is None:
            self.model = manifold._mean_model(self.frame)(manifold, self.cloud, self.frame)
        return self.model


def _descend(cloud: Cloud, start: Tensor, settings: Settings) -> Solved:
    kind = settings.manifold._mean_model(start)
    frame, report, model = descend(
        kind(settings.manifold, cloud, kind.frame_of(start)),
        settings.rule, settings.tol, settings.max_iter,
    )  # fmt: skip
    return Solved(cloud, frame, report, model, np.zeros(len(frame), bool))


def _in_double_precision(cloud: Cloud, start: Tensor, settings: Settings) -> Solved:
    wide = torch.promote_types(start.dtype, torch.float64)
    tol = default_tolerance(start.dtype) if settings.tol is None else settings.tol
    return _descend(
        Cloud(cloud.points.to(wide), cloud.weights.double(), cloud.group),
        start.to(wide),
        Settings(settings.manifold, settings.rule, tol, settings.max_iter),
    )


def _lowest_curvature(model: MeanModel) -> tuple[np.ndarray, Tensor]:
    """The Hessian's smallest eigenvalue and its unit eigenvector."""
    manifold, x = model.manifold, model.frame
    basis = manifold.tangent_basis(x)
    columns = [coordinates(manifold, x, basis, model.hessian(u)) for u in basis.unbind(1)]
    values, vectors = torch.linalg.eigh(torch.stack(columns, -1))
    return fetch(values[:, 0]), combine(manifold, basis, vectors[..., 0])


def _way_down(model: MeanModel) -> tuple[np.ndarray, Tensor, np.ndarray]:
    """At stationary points: where a neighbour is better, that neighbour, and where it is flat."""
    lowest, direction = _lowest_curvature(model)
    eps, best, frame = torch.finfo(model.cost.dtype).eps, fetch(model.cost), model.frame
    radius, improved = np.sqrt(2 * best), np.zeros(len(best), bool)
    for length in (0.3, -0.3, 0.03, -0.03):
        probe = model.at(model.moved(model.frame, scaled(length * radius, direction)))
        better = fetch(probe.cost) < best * (1 - 100 * eps)
        frame, best = choose(better, probe.frame, frame), np.where(better, fetch(probe.cost), best)
        improved |= better
    return improved, frame, lowest < eps**0.4


def _resume(solved: Solved, problems: np.ndarray, start: Tensor, settings: Settings) -> None:
    """Descend again from `start`, for some problems, and add that to the record."""
    index, report = torch.from_numpy(problems).to(start.device), solved.report
    again = _descend(solved.cloud.select(index), start, settings)
    solved.frame = solved.frame.index_copy(0, index, again.frame)
    solved.model = solved.fused = None
    earlier, later = report.iterations[problems] + 1, again.report.history
    extra = max(0, (earlier + again.report.iterations).max() + 1 - len(report.history))
    report.history = np.pad(report.history, ((0, extra), (0, 0)), "edge")
    offset = np.arange(len(report.history))[:, None] - earlier
    continued = np.take_along_axis(later, offset.clip(0, len(later) - 1), 0)
    report.history[:, problems] = np.where(offset < 0, report.history[:, problems], continued)
    report.iterations[problems] = earlier + again.report.iterations
    report.converged[problems] = again.report.converged
    report.at_floor[problems] = again.report.at_floor


def _leave_saddles(solved: Solved, settings: Settings) -> None:
    """Positive curvature allows stationary points that are no minima; descend from those."""
    model = solved.local_model(settings.manifold)
    doubtful = np.flatnonzero(solved.report.converged & ~model.is_surely_minimum().cpu().numpy())
    for escape in range(_MAX_ESCAPES + 1):
        if not len(doubtful):
            return
        index = torch.from_numpy(doubtful).to(solved.frame.device)
        improved, frames, flat = _way_down(model.at(solved.frame[index], index))
        solved.degenerate[doubtful] = flat & ~improved
        doubtful = doubtful[improved]
        if escape == _MAX_ESCAPES or settings.max_iter == 0:
            break
        if len(doubtful):
            _resume(solved, doubtful, frames[torch.from_numpy(improved)], settings)
            doubtful = doubtful[solved.report.converged[doubtful]]
    solved.report.converged[doubtful] = False


def _in_kernel(cloud: Cloud, start: Tensor | None, settings: Settings) -> Solved | None:
    """The kernel solves SPD problems that need no safeguard; the rest start again here."""
    manifold, tol = settings.manifold, settings.tol
    if not (type(manifold) is SPD and (manifold.alpha, manifold.beta) == (1, 0)):
        return None
    if cloud.group is not None or settings.rule not in ("newton", "gradient"):
        return None
    goal = default_tolerance(cloud.weights.dtype) if tol is None else tol
    steps = _KERNEL_STEPS if settings.max_iter is None else min(_KERNEL_STEPS, settings.max_iter)
    reach = FLOOR_REACH * goal if tol is None else 0.0
    fused = fused_means(cloud.points, cloud.weights, start, settings.rule, steps, goal, reach)
    if fused is None or fused.given_up == len(fused.mean):
        return None
    norms = fused.history
    iterations = (norms >= 0).sum(1) - 1
    taken = np.minimum(np.arange(iterations.max() + 1)[:, None], iterations)
    history, converged = norms[np.arange(len(norms)), taken], np.ones(len(norms), bool)
    report = Report(converged, iterations, history[-1] > goal, history, goal)
    solved = Solved(cloud, fused.frames[:, 0], report, None, ~converged, fused)
    if fused.given_up:
        rest = np.flatnonzero(np.isnan(norms[:, 0]))
        index, report.iterations[rest] = torch.from_numpy(rest), -1
        start = manifold._mean_guess(cloud.select(index)) if start is None else start[index]
        _resume(solved, rest, start, settings)
    return solved


@trusting
def solve(cloud: Cloud, start: Tensor | None, settings: Settings) -> Solved:
    manifold, solved = settings.manifold, _in_kernel(cloud, start, settings)
    if solved is not None and solved.fused is not None:
        return solved
    # Flat space has no unit for a tolerance to refer to, but its guess is exact.
    is_exact = type(manifold) is Euclidean and settings.max_iter != 0
    start = manifold._mean_guess(cloud) if start is None or is_exact else start
    solved = solved or _descend(cloud, start, settings)
    if not isinstance(manifold, SPD):
        if manifold.locally_symmetric:
            _leave_saddles(solved, settings)
        return solved
    # Whitening can take a valid float32 matrix past what float32 resolves.
    report = solved.report
    is_coarse = report.history[-1] > FLOOR_REACH * default_tolerance(torch.float32)
    failed = np.where(report.at_floor, is_coarse, ~report.converged)
    if settings.max_iter is not None:
        failed &= report.iterations < settings.max_iter
    if failed.any() and cloud.weights.dtype == torch.float32 and start.device.type != "mps":
        return _in_double_precision(cloud, start, settings)
    return solved
