"""The geometric median: Newton's method between the kinks, and an implicit derivative."""

import numpy as np
import torch
from torch import Tensor

from torchriem._runtime import (
    has_values,
    is_differentiated,
    never_compiled,
    on_values,
    refuse_recording,
)
from torchriem.linalg.internal import fixed_point, newton_point
from torchriem.manifolds import Manifold
from torchriem.manifolds.internal import Cloud, trusting
from torchriem.optim.internal import Report, check_limits, choose, descend, fetch
from torchriem.stats._mean import checked_cloud, choose_rule, in_float64, manifold_or_default
from torchriem.stats._mean_autograd import solve
from torchriem.stats._mean_derivatives import InverseHessian
from torchriem.stats._mean_solver import Settings
from torchriem.stats._median_model import MedianModel, SolvedMedianModel

_STEPS_TO_THE_MEAN, _STEPS_IN_A_ROUND, _MAX_ITER = 10, 4, 200


@trusting
def _search(
    manifold: Manifold, cloud: Cloud, tol: float | None, max_iter: int
) -> tuple[Tensor, Report]:
    """Descend from the mean. Descent only creeps up on a kink, so each round tries the nearest."""
    if manifold._has_exact_guess:
        x = manifold._mean_guess(cloud)
    else:
        settings = Settings(manifold, choose_rule(manifold, "auto"), None, _STEPS_TO_THE_MEAN)
        x = solve(cloud, None, settings).mean
    problems, tried = np.arange(len(x)), np.zeros(cloud.weights.shape, bool)
    model, taken = MedianModel(manifold, cloud, x), 0
    while True:
        steps = min(_STEPS_IN_A_ROUND, max_iter - taken)
        x, report, last = descend(model, "newton", tol, steps)
        model, taken = last or model.at(x), taken + steps
        nearest, is_on_point = model.nearest.numpy(force=True), fetch(model.held) > 0
        jumps = (is_on_point | (fetch(model.slope) > report.tol)) & ~tried[problems, nearest]
        if jumps.any():
            tried[problems, nearest] |= jumps
            kink = model.at(cloud.points[problems.tolist(), nearest.tolist()])
            jumps &= is_on_point | (fetch(kink.cost) <= fetch(model.cost) * (1 + 1e-12))
        if jumps.any():
            model = kink if jumps.all() else model.at(choose(jumps, kink.frame, x))
        elif report.converged.all() or not steps:
            report.iterations[:] = taken
            return x, report


@trusting
def _with_derivatives(manifold: Manifold, found: Tensor, cloud: Cloud) -> Tensor:
    """As for the mean, by Newton's step with the Hessian frozen at the solution."""
    frozen = found, manifold.projx(cloud.points.detach()), cloud.weights.detach()
    model = SolvedMedianModel(manifold, Cloud(*frozen[1:]), found)
    # On a data point the median moves with it. On a flat cost it keeps its place on the geodesic.
    is_on_point = (model.held > 0).unsqueeze(1)
    is_fixed = is_on_point | model.is_flat | model.coincides
    with_point = model.coincides * (model.total_pull / model.held).unsqueeze(1)
    fixed = torch.where(is_on_point, with_point, model.inverse_distances)

    @trusting
    def step(x: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        if not manifold.locally_symmetric:  # so that the step contracts off the manifold
            x = manifold._moved(x, torch.zeros_like(x))
        logs = manifold.logmap(x.unsqueeze(1), points)
        squared = torch.where(is_fixed, 1, manifold.inner(x.unsqueeze(1), logs))
        pulls = Cloud(points, weights * torch.where(is_fixed, fixed, squared.rsqrt()))
        constants = (*frozen, SolvedMedianModel, manifold, None, False)
        return manifold._moved(x, InverseHessian.apply(pulls.local_sum(logs), *constants))

    if manifold.locally_symmetric:
        return newton_point(step, found, cloud.points, cloud.weights, orders=2)
    return fixed_point(step, found, cloud.points, cloud.weights)


@never_compiled
def median(
    points: Tensor,
    manifold: Manifold | None = None,
    *,
    weights: Tensor | None = None,
    dim: int = 0,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Tensor:
    """The minimiser of sum_i w_i dist(x, p_i) along `dim`, differentiable in points and weights.

    Outliers with under half of the weight move it only a bounded distance. It may be one of the
    points, and then has that point's derivative. Points on one geodesic can have a segment of
    medians; one is returned, and of two equal weights the midpoint. It is found in float64.

    Fletcher, Venkatasubramanian and Joshi, "The geometric median on Riemannian manifolds with
    application to robust atlas estimation", 2009.

    Args:
        points: (*batch, *point shape). Each other batch axis indexes an independent median.
        manifold: `SPD()` by default.
        weights: not negative; one for each point along `dim`, or broadcast against `batch`.
        tol: the bound on the norm of the shortest subgradient, with weights that sum to 1.
            It has no unit. By default 1e-10, or the data's rounding floor if that is higher.
        max_iter: by default 200. Stopping short warns.

    Returns:
        The points' shape without `dim`, in their precision.

    Example:
        >>> import torch
        >>> from torchriem.stats import median
        >>> points = torch.tensor([1.0, 2.0, 1e6]).view(3, 1, 1) * torch.eye(2)
        >>> median(points).diagonal().round(decimals=3)
        tensor([2., 2.])
    """
    manifold, max_iter = manifold_or_default(manifold), _MAX_ITER if max_iter is None else max_iter
    check_limits(tol, max_iter)
    refuse_recording("median")
    given, batch = checked_cloud(points, manifold, weights, dim, "median")
    shape = batch + given.points.shape[2:]
    if not batch.numel() or not has_values(given.points):  # only shapes can be worked out
        return given.local_sum(given.points).reshape(shape)

    def find(points: Tensor, weights: Tensor) -> tuple[Tensor]:
        axes = weights.shape[:-1]  # vmap's samples are just more problems
        points, weights = (x.flatten(0, len(axes) - 1) for x in (points, weights))
        found, report = _search(manifold, Cloud(manifold.projx(points), weights), tol, max_iter)
        report.warn_unless_converged("median", axes[:-1] + batch)
        return (found.unflatten(0, axes).clone(),)

    cloud = in_float64(given)
    (found,) = on_values(find, cloud.points, cloud.weights)
    if is_differentiated(cloud.points) or is_differentiated(cloud.weights):
        found = _with_derivatives(manifold, found, cloud)
    return manifold._representative(found, cloud).to(given.points).reshape(shape)
