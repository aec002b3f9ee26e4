"""What `minimize` needs of a space, by autograd, for those that have no closed form."""

from collections.abc import Callable

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]


def pull_back(output: Tensor, x: Tensor, direction: Tensor | None, **options: bool) -> Tensor:
    """The gradient of <direction, output> in x, which is zero where x plays no part."""
    if not output.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(output, x, direction, materialize_grads=True, **options)[0]


def bending_of(step: Linear, gradient: Tensor) -> Linear:
    """Products with the Hessian of u -> <gradient, step(u)> at zero."""
    with torch.enable_grad():
        origin = torch.zeros_like(gradient, requires_grad=True)
        slope = pull_back(step(origin), origin, gradient, create_graph=True)
    return lambda u: pull_back(slope, origin, u, retain_graph=True)
