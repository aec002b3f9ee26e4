"""Finds the means of a batch of clouds on any manifold. Nothing here is differentiable."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchriem.manifolds import Manifold, SpecialOrthogonal
from torchriem.manifolds.internal import Cloud, combine, coordinates
from torchriem.optim.internal import Report, Rule, choose, descend, fetch, scaled
from torchriem.stats._mean_model import MeanModel
from torchriem.stats._rotation_mean import RotationMeanModel

_MAX_ESCAPES = 8


@dataclass
class Settings:
    manifold: Manifold
    rule: Rule
    tol: float | None = None
    max_iter: int | None = None
    checks_rounding: bool = False  # off where the caller's next step rounds as coarsely


@dataclass
class Solved:
    mean: Tensor
    report: Report
    degenerate: np.ndarray  # the cost is flat at the mean, so a neighbour is as good
    pull_back: Callable[[Tensor, float, bool], tuple[Tensor, Tensor | None]]  # as MeanModel's


@dataclass
class Search:
    """Where the descent with a line search has got to, for each problem."""

    kind: type[MeanModel]
    cloud: Cloud
    settings: Settings
    frame: Tensor
    report: Report
    _model: MeanModel | None = None

    @classmethod
    def start(cls, kind: type[MeanModel], cloud: Cloud, at: Tensor, settings: Settings) -> Search:
        found = descend(
            kind(settings.manifold, cloud, kind.frame_of(at)),
            settings.rule, settings.tol, settings.max_iter,
        )  # fmt: skip
        return cls(kind, cloud, settings, *found)

    def model(self) -> MeanModel:
        if self._model is None:
            self._model = self.kind(self.settings.manifold, self.cloud, self.frame)
        return self._model

    def resume(self, problems: np.ndarray, at: Tensor) -> None:
        """Descend again for some problems, and add that to the record."""
        index = torch.from_numpy(problems).to(at.device)
        again = Search.start(self.kind, self.cloud.select(index), at, self.settings)
        self.frame, self._model = self.frame.index_copy(0, index, again.frame), None
        self.report.extend(problems, again.report)

    def result(self, degenerate: np.ndarray | None = None) -> Solved:
        def pull_back(
            gradient: Tensor, tolerance: float, need_weights: bool
        ) -> tuple[Tensor, Tensor | None]:
            return self.model().pull_back(gradient.to(self.frame.dtype), tolerance, need_weights)

        flat = np.zeros(len(self.frame), bool) if degenerate is None else degenerate
        return Solved(self.kind.point_of(self.frame), self.report, flat, pull_back)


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


def _leave_saddles(search: Search) -> np.ndarray:
    """Positive curvature allows stationary points that are no minima; descend from those.

    Returns where the cost is flat in the end.
    """
    model, converged = search.model(), search.report.converged
    doubtful = np.flatnonzero(converged & ~model.is_surely_minimum().cpu().numpy())
    degenerate = np.zeros(len(converged), bool)
    for escape in range(_MAX_ESCAPES + 1):
        if not len(doubtful):
            break
        index = torch.from_numpy(doubtful).to(search.frame.device)
        improved, frames, flat = _way_down(model.at(search.frame[index], index))
        degenerate[doubtful] = flat & ~improved
        doubtful = doubtful[improved]
        if escape == _MAX_ESCAPES or search.settings.max_iter == 0:
            break
        if len(doubtful):
            search.resume(doubtful, frames[torch.from_numpy(improved)])
            doubtful = doubtful[converged[doubtful]]
    converged[doubtful] = False
    return degenerate


def solve_anywhere(cloud: Cloud, start: Tensor | None, settings: Settings) -> Solved:
    manifold = settings.manifold
    start = manifold._mean_guess(cloud) if start is None else start
    is_so3 = isinstance(manifold, SpecialOrthogonal) and start.shape[-1] == 3
    search = Search.start(RotationMeanModel if is_so3 else MeanModel, cloud, start, settings)
    return search.result(_leave_saddles(search) if manifold.locally_symmetric else None)
