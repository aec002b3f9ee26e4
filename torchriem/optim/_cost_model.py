"""Any cost written in torch, as the descent loop sees it."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from torchriem.manifolds import Manifold
from torchriem.manifolds.internal import Linear, pull_back
from torchriem.optim._local_model import LocalModel

Cost = Callable[[Tensor], Tensor]


class CostModel(LocalModel):
    """A cost differentiated by autograd. A frame is (problems, points of each, *point shape)."""

    def __init__(
        self, cost: Cost, manifold: Manifold, x0: Tensor, *, drops_finished: bool = False
    ) -> None:
        self.drops_finished = drops_finished
        self.problems: Tensor | None = None  # those of the cost's batch that are left
        self.function, self.manifold, self.shape = cost, manifold, x0.shape
        self.has_ambient_metric = manifold._has_ambient_metric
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
        self.start = x0.detach().reshape(value.numel(), -1, *x0.shape[len(batch) :])
        # What the backward pass starts from. With None, autograd skips its checks of that.
        self.seed = None if value.numel() == 1 else torch.ones_like(value.real)
        self._evaluate(self.start)
        self.factor = self._factor_into_range()
        if self.factor is not None:
            self.seed = self.factor.view(self.batch)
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

    def _with_dropped(self, values: Tensor, filling: Tensor) -> Tensor:
        """The cost always takes the whole batch, in the shape of x0."""
        if self.problems is not None:
            values = filling.index_copy(0, self.problems, values)
        return values.reshape(self.shape)

    def _without_dropped(self, values: Tensor) -> Tensor:
        return values if self.problems is None else values[self.problems]

    def _differentiated(self, **options: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The point, its cost and the scaled gradient, in the shapes that the cost works with."""
        x = self._with_dropped(self.frame, self.start).detach().requires_grad_()
        with torch.enable_grad():
            cost = self.function(x).real
            return x, cost, pull_back(cost, x, self.seed, **options)

    def _evaluate(self, frame: Tensor) -> None:
        self.frame = frame
        _, cost, gradient = self._differentiated()
        cost = self._scaled(cost.detach().reshape(-1).to(frame.dtype.to_real()))
        self.cost = self._without_dropped(cost)
        self.euclidean_gradient = self._without_dropped(gradient.reshape(self.start.shape))
        self.descent = -self.raised(self.euclidean_gradient)
        self._product: Linear | None = None

    def at(self, frame: Tensor, problems: Tensor | None = None) -> Self:
        other = object.__new__(type(self))  # copy.copy takes as long as a small cost
        vars(other).update(vars(self))
        if problems is not None:
            other.problems = problems if self.problems is None else self.problems[problems]
        other._evaluate(frame)
        return other

    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        return self.manifold._retracted(frame, step)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.manifold.inner(self.frame, u, v).sum(1)

    def lowered(self, u: Tensor) -> Tensor:
        if self.has_ambient_metric:
            return u
        with torch.enable_grad():
            v = torch.zeros_like(u, requires_grad=True)
            return pull_back(self.inner(u, self.carry(v)), v, torch.ones_like(self.cost))

    def raised(self, covector: Tensor) -> Tensor:
        return self.manifold.egrad2rgrad(self.frame, covector)

    def block_squares(self, u: Tensor) -> Tensor:
        return self.manifold._block_squares(self.frame, u)

    def carry(self, u: Tensor) -> Tensor:
        return self.manifold._nearby_tangent(self.frame, u)

    def hessian(self, u: Tensor) -> Tensor:
        if self._product is None:
            self._product = self._ambient_hessian()
        return self.raised(self._product(u))

    def _ambient_hessian(self) -> Linear:
        """The gradient's graph is built once, and each product is one backward pass over it."""
        x, _, gradient = self._differentiated(create_graph=True)
        bending = self.manifold._bending(self.frame, self.euclidean_gradient)
        at_rest = torch.zeros_like(self.start)

        def product(u: Tensor) -> Tensor:
            image = pull_back(gradient, x, self._with_dropped(u, at_rest), retain_graph=True)
            return self._without_dropped(image.reshape(at_rest.shape)) + bending(u)

        return product

    def rounding_floor(self) -> Tensor:
        return torch.zeros_like(self.cost)
