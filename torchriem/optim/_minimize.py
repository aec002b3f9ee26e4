"""Minimising any differentiable cost over a manifold."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchriem._errors import require_choice
from torchriem._runtime import in_any_grad_mode, never_compiled
from torchriem.manifolds import Manifold
from torchriem.optim._descent import Rule, descend
from torchriem.optim._local_model import LocalModel
from torchriem.optim._solution import Solution
from torchriem.optim._stopping import check_limits

Cost = Callable[[Tensor], Tensor]


def _gradient(output: Tensor, x: Tensor, direction: Tensor, **options: bool) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(output, x, direction, materialize_grads=True, **options)[0]


class CostModel(LocalModel):
    """A cost differentiated by autograd. A frame is (problems, points of each, *point shape)."""

    def __init__(self, cost: Cost, manifold: Manifold, x0: Tensor) -> None:
        self.function, self.manifold, self.shape = cost, manifold, x0.shape
        with torch.enable_grad():
            value = cost(x0.detach().clone().requires_grad_())
        batch = x0.shape[: x0.ndim - manifold.ndim]
        if not isinstance(value, Tensor) or not value.requires_grad:
            raise ValueError("the cost must return a tensor that torch can differentiate in x")
        if value.shape != batch[: value.ndim] and value.numel() != 1:
            raise ValueError(
                f"the cost must return one value, or one for each point of the batch "
                f"{tuple(batch)}, not the shape {tuple(value.shape)}"
            )
        self.batch = value.shape
        self._evaluate(x0.detach().reshape(value.numel(), -1, *x0.shape[len(batch) :]))
        self.factor = self._factor_into_range()
        if self.factor is not None:
            self._evaluate(self.frame)

    def _factor_into_range(self) -> Tensor | None:
        """Powers of two for costs in units so small or large that squared slopes would not fit."""
        reach = math.log2(torch.finfo(self.cost.dtype).max) // 3
        exponents = torch.full_like(self.cost, torch.nan)
        for shift in (0, reach, -reach, 2 * reach, -2 * reach):
            descent = self.descent * 2**shift
            size = self.inner(descent, descent).log2() / 2
            exponents = torch.where(exponents.isfinite(), exponents, shift - size.round())
            if exponents.isfinite().all():
                break
        exponents = exponents.nan_to_num(0, 0, 0).clamp(-2.5 * reach, 2.5 * reach)
        needed = exponents.abs() > reach / 3
        return torch.where(needed, exponents, 0).exp2() if needed.any() else None

    def _scaled(self, values: Tensor) -> Tensor:
        """Of each problem, along axis 0."""
        if self.factor is None:
            return values
        return values * self.factor.view(-1, *[1] * (values.ndim - 1))

    def _costs(self, frame: Tensor) -> Tensor:
        costs = self.function(frame.reshape(self.shape))
        return self._scaled(costs.reshape(-1).to(frame.real.dtype))

    def _evaluate(self, frame: Tensor) -> None:
        with torch.enable_grad():
            x = frame.detach().requires_grad_()
            cost = self._costs(x)
            self.euclidean_gradient = _gradient(cost, x, torch.ones_like(cost))
        self.frame, self.cost = frame, cost.detach()
        self.descent = -self.manifold.egrad2rgrad(frame, self.euclidean_gradient)

    def at(self, frame: Tensor, problems: Tensor | None = None) -> Self:
        # A long step can round onto the manifold's edge, where the cost means nothing.
        self.manifold._require_points(frame, "minimize")
        other = copy.copy(self)
        vars(other).pop("_pulled_back_gradient", None)
        other._evaluate(frame)
        return other

    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        return self.manifold._moved(frame, step)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.manifold.inner(self.frame, u, v).sum(1)

    def carry(self, u: Tensor) -> Tensor:
        return self.manifold._nearby_tangent(self.frame, u)

    @functools.cached_property
    def _pulled_back_gradient(self) -> tuple[Tensor, Tensor]:
        """The Riemannian Hessian is the plain Hessian of cost(exp_x(u)) at u = 0."""
        with torch.enable_grad():
            u = torch.zeros_like(self.frame, requires_grad=True)
            cost = self._costs(self.manifold.expmap(self.frame, self.carry(u)))
            return _gradient(cost, u, torch.ones_like(cost), create_graph=True), u

    def hessian(self, u: Tensor) -> Tensor:
        image = _gradient(*self._pulled_back_gradient, u, retain_graph=True)
        return self.manifold.egrad2rgrad(self.frame, image)

    def rounding_floor(self) -> Tensor:
        return torch.zeros_like(self.cost)


def run_to_solution(
    model: CostModel, method: Rule, tol: float | None, max_iter: int | None, caller: str
) -> Solution:
    require_choice("method", method, ("newton", "cg", "gradient"))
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
    manifold: Manifold,
    *,
    method: Rule = "newton",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Find a stationary point of `cost` by descent from x0. The result carries no gradient.

    `cost` maps a tensor like x0 to one value, or to one value for each point of a batch,
    which is then a batch of independent problems. `method` is "newton" (second derivatives by
    autograd), "cg" (Hestenes-Stiefel) or "gradient"; each has an Armijo line search.
    Where Newton's step fails, as at a singular Hessian, the gradient's stands in.
    `tol` bounds the Riemannian gradient norm. By default it is that of `karcher_mean`, times
    the first gradient norm or the cost's curvature where these are below 1, so that the unit
    of the cost does not matter. A search that stalls at a kink warns, and has not `converged`.

    Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds", 2008.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, optim
        >>> a, x0 = torch.tensor([[2.0, -1.0], [-1.0, 2.0]]), torch.tensor([0.6, 0.8])
        >>> solution = optim.minimize(lambda x: x @ a @ x, x0, manifolds.Sphere())
        >>> solution.point  # the eigenvector of the least eigenvalue
        tensor([0.7071, 0.7071])
    """
    if not isinstance(manifold, Manifold):
        raise TypeError(f"minimize takes a torchriem manifold, not {type(manifold).__name__}")
    x0 = manifold._working_points(x0).clone()
    manifold._require_points(x0, "minimize", "x0")
    model = CostModel(cost, manifold, manifold.projx(x0.detach()))
    return run_to_solution(model, method, tol, max_iter, "minimize")
