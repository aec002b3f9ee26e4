"""The SPD means that batch norm asks for: exact, cut short, and running."""

import functools
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from torchriem._distributed import total_over
from torchriem._errors import name_sample
from torchriem._runtime import has_values
from torchriem.linalg import expm
from torchriem.linalg.internal import inverse_root, singular_mask, spd_mean, whitened_log, widened
from torchriem.manifolds import SPD
from torchriem.manifolds.internal import Cloud, trusting
from torchriem.stats._mean_autograd import mean_of_cloud, solve
from torchriem.stats._mean_solver import Settings
from torchriem.stats._spd_mean import full_steps

_SPACE = SPD()


def barycentres(
    cloud: Cloud,
    caller: str,
    method: str = "newton",
    steps: int | None = None,
    detach: bool = False,
) -> Tensor:
    """The means of checked points. With `steps`, the method stops after that many."""
    cloud = replace(cloud, points=cloud.points.detach()) if detach else cloud
    if steps is not None and method == "flow":
        return _detached_flow(cloud, steps) if detach else _unrolled_flow(cloud, steps)
    settings = Settings(_SPACE, "newton", max_iter=steps)
    if steps is not None and has_values(cloud.points):
        return solve(cloud, None, settings).mean.to(cloud.points.dtype)
    return mean_of_cloud(cloud, None, settings, cloud.weights.shape[:1], caller)[0]


@functools.cache
def barycentre_plan(steps: int | None, dtype: torch.dtype) -> spd_mean.Plan:
    """The same for a chain, which takes converged means, and the flow's detached steps."""
    if steps is not None:
        return spd_mean.Plan("unit", steps)
    return full_steps(Settings(_SPACE, "newton"), dtype)


def towards(start: Tensor, end: Tensor, fraction: float | Tensor) -> Tensor:
    """A running mean's move along the geodesic: one unit step of the flow, at that weight."""
    if not isinstance(fraction, Tensor):
        found = spd_mean.geodesic_or_none(start, end, fraction)
        if found is not None:
            return found
    n = end.shape[-1]
    points = end.reshape(-1, 1, n, n)
    if isinstance(fraction, Tensor):
        weights = (end.real.new_ones(end.shape[:-2]) * fraction).view(-1, 1)
    else:
        weights = end.new_full((len(points), 1), fraction, dtype=end.dtype.to_real())
    found = spd_mean.unit_steps(points, weights, start.reshape(-1, n, n), 1)
    if found is not None:
        return found.view(end.shape)
    origin, goal = widened(start), widened(end)
    if (lost := singular_mask(origin)) is not None:
        warnings.warn(
            f"batch norm: {name_sample(lost, 'running mean')} is not positive definite, and starts "
            "again from this batch. If the data are float64, the layer may need that dtype too",
            stacklevel=2,
        )
        origin = torch.where(lost[..., None, None], goal, origin)
    return trusting(_SPACE.geodesic)(origin, goal, fraction).to(end)


def _detached_flow(cloud: Cloud, steps: int) -> Tensor:
    mean = spd_mean.unit_steps(cloud.points, cloud.weights, None, steps, total_over(cloud.group))
    if mean is not None:
        return mean
    # Whitening can take a valid matrix past what its precision resolves.
    if cloud.weights.dtype != torch.float32:
        return _unrolled_flow(cloud, steps)
    wide = Cloud(widened(cloud.points), widened(cloud.weights), cloud.group)
    return _detached_flow(wide, steps).to(cloud.points)


def _unrolled_flow(cloud: Cloud, steps: int) -> Tensor:
    mean = cloud.average(cloud.points)
    for _ in range(steps):
        whitener = inverse_root(mean)
        root = mean @ whitener
        logs = whitened_log(cloud.points, whitener.unsqueeze(1))
        mean = root @ expm(cloud.average(logs)) @ root.mH
    return mean
