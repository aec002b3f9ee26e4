"""The Karcher mean: arguments and their checks."""

from typing import Any

import torch
from torch import Tensor

from torchriem._distributed import checked_total
from torchriem._errors import name_sample, require_choice
from torchriem._runtime import has_values, never_compiled, peek
from torchriem.linalg.internal import as_tensor, widened
from torchriem.manifolds import SPD, Manifold
from torchriem.manifolds.internal import Cloud
from torchriem.optim import Solution
from torchriem.optim.internal import Rule, check_limits
from torchriem.stats._mean_autograd import Reporter, mean_of_cloud
from torchriem.stats._mean_solver import Settings

_SPD = SPD()
_FLOW_STEPS: dict[str, Rule] = {"armijo": "gradient", "unit": "unit", "lipschitz": "lipschitz"}


def manifold_or_default(manifold: Manifold | None) -> Manifold:
    if manifold is not None and not isinstance(manifold, Manifold):
        raise TypeError(f"manifold must be an instance of a torchriem manifold, not {manifold!r}")
    return _SPD if manifold is None else manifold


def choose_rule(manifold: Manifold, method: str, step: str = "armijo") -> Rule:
    require_choice("method", method, ("auto", "newton", "flow"))
    require_choice("step", step, tuple(_FLOW_STEPS))
    if method == "newton" and step != "armijo":
        raise ValueError(f"step={step!r} is a step size of method='flow', not of Newton's method")
    if method == "newton" or step == "lipschitz":
        manifold._require_symmetric_space(
            "Newton's method" if method == "newton" else "The 1/L step"
        )
    if method != "flow" and step == "armijo" and manifold.locally_symmetric:
        return "newton"
    return _FLOW_STEPS[step]


def sample_axis(points: Tensor, manifold: Manifold, dim: int) -> int:
    axis = dim + points.ndim if dim < 0 else dim
    if not 0 <= axis < points.ndim - manifold.ndim:
        raise ValueError(
            f"dim={dim} is not a batch axis of points of shape {tuple(points.shape)}, "
            f"whose last {manifold.ndim} axes hold one point of {manifold}"
        )
    return axis


def _checked_weights(weights: Any, points: Tensor, batch: torch.Size, axis: int) -> Tensor:
    weights = as_tensor(weights).to(points.real.dtype).to(points.device)
    if weights.shape == (batch[axis],):
        weights = weights.view([-1 if k == axis else 1 for k in range(len(batch))])
    if weights.ndim != len(batch) or any(
        1 not in (a, b) and a != b for a, b in zip(weights.shape, batch, strict=False)
    ):
        raise ValueError(
            f"weights must have the shape ({batch[axis]},), or broadcast against the batch axes "
            f"{tuple(batch)} with as many axes, not {tuple(weights.shape)}"
        )
    return weights


def checked_cloud(
    points: Any, manifold: Manifold, weights: Any, dim: int, caller: str, group: Any = None
) -> tuple[Cloud, torch.Size]:
    """Valid points and weights as a flat batch of problems, and the shape of that batch."""
    given = manifold._working_points(points)
    axis, axes = sample_axis(given, manifold, dim), given.ndim - manifold.ndim
    points, batch, shape = given, given.shape[:axes], given.shape[axes:]
    if weights is not None:
        weights = _checked_weights(weights, given, batch, axis)
        batch = torch.broadcast_shapes(batch, weights.shape)
        points, weights = given.expand(batch + shape), weights.expand(batch)
    problems = batch[:axis] + batch[axis + 1 :]
    layout = (problems.numel(), batch[axis])
    if axis != len(problems):
        points = points.movedim(axis, len(problems))
    points = points.reshape(*layout, *shape).contiguous()

    if weights is None and group is None and layout[1]:
        if has_values(given):
            with peek(given) as values:
                manifold._require_points(values, caller)
        shares = points.new_full(layout, 1 / layout[1], dtype=points.dtype.to_real())
    else:
        weights = points.real.new_ones(batch) if weights is None else weights
        shares = _shares(given, weights, axis, manifold, group, caller).reshape(layout)
    return Cloud(points, shares, group), problems


def in_float64(cloud: Cloud) -> Cloud:
    """With weights that sum to one in that precision too."""
    weights = widened(cloud.weights)
    return Cloud(widened(cloud.points), weights / weights.sum(1, keepdim=True))


@never_compiled
def _solve(
    points: Tensor, settings: Settings, weights: Any, dim: int, init: Tensor | None, group: Any
) -> tuple[Tensor, Reporter, torch.Size]:
    check_limits(settings.tol, settings.max_iter)
    manifold = settings.manifold
    cloud, problems = checked_cloud(points, manifold, weights, dim, "karcher_mean", group)
    shape = cloud.points.shape[2:]
    if init is not None:
        init = _checked_start(init, cloud.points, manifold, problems + shape)
        init = init.reshape(problems.numel(), *shape)
    mean, report = mean_of_cloud(cloud, init, settings, problems, "karcher_mean")
    return mean.reshape(problems + shape), report, problems


def require_weights(weights: Tensor, caller: str) -> None:
    if (bad := ~(weights >= 0) | weights.isinf()).any():
        raise ValueError(f"{caller}: {name_sample(bad, 'weight')} is negative or not finite")


def _shares(
    points: Tensor, weights: Tensor, axis: int, manifold: Manifold, group: Any, caller: str
) -> Tensor:
    """Weights that sum to one over all ranks, along the last axis, once the input has passed."""

    def check() -> None:
        with peek(points) as values:
            manifold._require_points(values, caller)
        with peek(weights) as values:
            require_weights(values, caller)

    # The sum is held constant: scaling all weights does not move the mean.
    mass = weights.detach().sum(axis)
    if has_values(points):
        mass = checked_total(check, mass, group, caller)
        with peek(mass) as values:
            if not values.all():
                problem = name_sample(values == 0, "problem")
                raise ValueError(f"{caller}: {problem} has no points, or weights that sum to zero")
    return weights.movedim(axis, -1) / mass.unsqueeze(-1)


def _checked_start(init: Tensor, points: Tensor, manifold: Manifold, shape: torch.Size) -> Tensor:
    init = manifold._working_points(init).detach().to(points.dtype).to(points.device)
    ends = shape[len(shape) - init.ndim :]
    axes = init.ndim - manifold.ndim
    if not 0 <= axes <= len(shape) - manifold.ndim or any(
        a != b and (a != 1 or k >= axes)
        for k, (a, b) in enumerate(zip(init.shape, ends, strict=True))
    ):
        raise ValueError(
            f"init must broadcast to the shape {tuple(shape)}, not {tuple(init.shape)}"
        )
    with peek(init) as values:
        manifold._require_points(values, "karcher_mean", "init")
    return manifold.projx(init).expand(shape)


def karcher_mean(
    points: Tensor,
    manifold: Manifold | None = None,
    *,
    weights: Tensor | None = None,
    dim: int = 0,
    method: str = "auto",
    init: Tensor | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    step: str = "armijo",
    process_group: Any = None,
) -> Tensor:
    """The minimiser of sum_i w_i dist(x, p_i)^2 along `dim`, differentiable in points and weights.

    On every symmetric space it also has exact second derivatives, `jvp` and `vmap`.

    Karcher, "Riemannian center of mass and mollifier smoothing", 1977. Newton's method is that of
    Ferreira, Xavier, Costeira and Barroso 2008.

    Args:
        points: (*batch, *point shape). Each other batch axis indexes an independent mean.
        manifold: `SPD()` by default.
        weights: not negative; one for each point along `dim`, or broadcast against `batch`.
        method: "newton", "flow", or "auto", which is Newton on every symmetric space.
        init: where to start; by default near the extrinsic mean.
        tol: the bound on the Riemannian gradient norm, with weights that sum to 1. By default
            1e-10 in float64 and 1e-5 in float32, or the data's rounding floor if that is higher.
            An SPD mean that float32 may leave over 1e-3 off is finished in float64.
        max_iter: by default 100 for Newton and 1000 for flow. Stopping short warns.
        step: the flow's step size: "armijo" (Barzilai-Borwein, safeguarded), "unit", or
            "lipschitz" (1/L, with L the curvature's bound on the Hessian).
        process_group: takes the mean of the points of all its ranks; each must make the call.

    Example:
        >>> import torch
        >>> from torchriem.stats import karcher_mean
        >>> points = torch.diag_embed(torch.tensor([[1.0, 1.0], [16.0, 81.0]]))
        >>> karcher_mean(points).diagonal().round(decimals=2)  # geometric means
        tensor([4., 9.])
        >>> karcher_mean(points, weights=torch.tensor([3.0, 1.0])).diagonal().round(decimals=2)
        tensor([2., 3.])
    """
    manifold = manifold_or_default(manifold)
    settings = Settings(manifold, choose_rule(manifold, method, step), tol, max_iter, True)
    return _solve(points, settings, weights, dim, init, process_group)[0]


def solve_karcher_mean(
    points: Tensor,
    manifold: Manifold | None = None,
    *,
    weights: Tensor | None = None,
    dim: int = 0,
    method: str = "auto",
    init: Tensor | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    step: str = "armijo",
    process_group: Any = None,
) -> Solution:
    """`karcher_mean`, with a report on each problem's convergence.

    Example:
        >>> import torch
        >>> from torchriem.stats import solve_karcher_mean
        >>> points = torch.tensor([[[9.0, 0.0], [0.0, 1.0]], [[1.0, 0.0], [0.0, 4.0]]])
        >>> solution = solve_karcher_mean(points)
        >>> solution.point.diagonal().round(decimals=3), solution.converged
        (tensor([3., 2.]), tensor(True))
    """
    manifold = manifold_or_default(manifold)
    settings = Settings(manifold, choose_rule(manifold, method, step), tol, max_iter, True)
    mean, report, problems = _solve(points, settings, weights, dim, init, process_group)
    return report(mean, problems)
