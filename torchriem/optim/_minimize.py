"""Minimising any differentiable cost over a manifold."""

import dataclasses

import geoopt
import torch
from torch import Tensor

from torchriem._errors import require_choice
from torchriem._runtime import in_any_grad_mode, never_compiled
from torchriem.manifolds import FixedRank, FixedRankPSD
from torchriem.manifolds.internal import from_geoopt
from torchriem.optim._cost_model import Cost, CostModel
from torchriem.optim._descent import Rule, descend
from torchriem.optim._factored import factored
from torchriem.optim._solution import Solution
from torchriem.optim._stopping import check_limits


def run_to_solution(
    model: CostModel, method: Rule, tol: float | None, max_iter: int | None, caller: str
) -> Solution:
    require_choice("method", method, ("newton", "trust-regions", "lbfgs", "cg", "gradient"))
    check_limits(tol, max_iter)
    if not (model.cost.isfinite().all() and model.descent.isfinite().all()):
        raise ValueError(f"{caller}: the cost or its gradient is not finite at the start")
    frame, report, _ = descend(model, method, tol, max_iter)
    report.warn_unless_converged(caller, model.batch)
    return report.as_solution(frame.reshape(model.shape).clone(), model.batch)


@never_compiled
@in_any_grad_mode
@torch.no_grad()
def minimize(
    cost: Cost,
    x0: Tensor,
    manifold: geoopt.Manifold,
    *,
    method: Rule = "newton",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Find a stationary point of `cost` by descent from x0. The result carries no gradient.

    `cost` maps a tensor like x0, (*batch, *point shape), to one value, or to one value for each
    point of a batch, which is then a batch of independent problems. `manifold` is one of
    torchriem or of geoopt. `method` is one of these, each with an Armijo line search:

    - "newton": Newton's step by conjugate gradient, or the gradient's where that fails.
    - "trust-regions": Steihaug and Toint's step, which also follows negative curvature.
    - "lbfgs": limited-memory BFGS, from the last 20 steps.
    - "cg" (Hestenes-Stiefel) and "gradient" (Barzilai-Borwein).

    Only the first two differentiate the cost twice. `max_iter` is 500 for them, and otherwise 5000.
    Where the cost's curvature differs widely between Euclidean coordinates, or between the
    factors of a product, every method rescales them.

    `tol` bounds the Riemannian gradient norm. By default it is that of `karcher_mean`, times
    the first gradient norm or the cost's curvature where these are below 1, and is measured
    after rescaling, so that the units of the cost and of the coordinates do not matter. It is
    relative to the start, so a solution far smaller than x0 gets fewer digits.
    A search that stalls at a kink warns, and has not `converged`.

    Returns a `Solution`, whose point is shaped like x0.

    Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds", 2008.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, optim
        >>> a, x0 = torch.tensor([[2.0, -1.0], [-1.0, 2.0]]), torch.tensor([0.6, 0.8])
        >>> solution = optim.minimize(lambda x: x @ a @ x, x0, manifolds.Sphere())
        >>> solution.point  # the eigenvector of the least eigenvalue
        tensor([0.7071, 0.7071])
    """
    manifold = from_geoopt(manifold)
    x0 = manifold._working_points(x0).clone()
    manifold._require_points(x0, "minimize", "x0")
    if isinstance(manifold, FixedRank | FixedRankPSD):
        model, point_of = factored(cost, manifold, x0.detach())
        solution = run_to_solution(model, method, tol, max_iter, "minimize")
        return dataclasses.replace(solution, point=point_of(solution.point))
    model = CostModel(cost, manifold, manifold.projx(x0.detach()), drops_finished=True)
    return run_to_solution(model, method, tol, max_iter, "minimize")
