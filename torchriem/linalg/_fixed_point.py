"""Solutions of z = step(z, *inputs), differentiable to any order through the step alone."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.func import vjp

from torchriem._runtime import backward_is_differentiated, is_differentiated, refuse_derivative

Step = Callable[..., Tensor]
_MAX_STEPS = 1000
_PATIENCE = 12


def iterate(step: Callable[[Tensor], Tensor], z: Tensor) -> tuple[Tensor, bool]:
    """Repeat a contraction until rounding stops it. Also returns whether it got that far."""
    if not z.numel():
        return z, True
    eps, smallest, idle = torch.finfo(z.dtype).eps, math.inf, 0
    for _ in range(_MAX_STEPS):
        z, before = step(z), z
        change, size = (z - before).abs().max().item(), z.abs().max().item()
        smallest, idle = (change, 0) if change < smallest else (smallest, idle + 1)
        near = change <= eps**0.6 * size
        if change <= 4 * eps * size or idle >= (2 if near else _PATIENCE):
            break
    return z, near


def _settle(step: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    solution, settled = iterate(step, start)
    if not settled and start.isfinite().all():
        raise RuntimeError("the derivative did not converge: the points are too far apart")
    return solution


class _FixedPoint(torch.autograd.Function):
    """The backward pass unrolls the step at the solution, so no iterate is stored."""

    @staticmethod
    def forward(step: Step, solution: Tensor, *inputs: Tensor) -> Tensor:
        return solution.clone()

    @staticmethod
    def jvp(*_: Any) -> Any:
        raise NotImplementedError(
            "jvp and vmap need a locally symmetric space: Stiefel's and Bures-Wasserstein means, "
            "and Tyler's and Student's estimators, are differentiated backwards only"
        )

    vmap = jvp

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.step = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        step, (gradient,), (solution, *inputs) = ctx.step, gradients, ctx.saved_tensors

        def pull_back(z: Tensor, *inputs: Tensor) -> Callable[[Tensor], tuple[Tensor]]:
            return vjp(lambda z: step(z, *inputs), z)[1]

        with torch.no_grad():
            pull = pull_back(solution, *inputs)
            adjoint = _settle(lambda u: gradient + pull(u)[0], gradient)
        if backward_is_differentiated():
            # The adjoint is a fixed point too, which gives the next order.
            adjoint = _FixedPoint.apply(
                lambda u, g, *rest: g + pull_back(*rest)(u)[0], adjoint, gradient, solution, *inputs
            )
        return None, None, *vjp(lambda *inputs: step(solution, *inputs), *inputs)[1](adjoint)


def fixed_point(step: Step, solution: Tensor, *inputs: Tensor) -> Tensor:
    """Make a known solution differentiable in `inputs`. The step must contract there."""
    if not any(is_differentiated(x) for x in inputs):
        return solution
    return _FixedPoint.apply(step, solution.detach(), *inputs)


def newton_point(step: Step, solution: Tensor, *inputs: Tensor, orders: int = 3) -> Tensor:
    """The same for a Newton step whose Jacobian is frozen at the solution, and under any transform.

    Each such step makes one more order of derivatives exact.
    """
    if not any(is_differentiated(x) for x in inputs):
        return solution
    z = solution = solution.detach()
    for _ in range(orders):
        z = step(z, *inputs)
    message = f"derivatives past order {orders} are not available here"
    return refuse_derivative(solution + (z - z.detach()), inputs, message, after=orders)
