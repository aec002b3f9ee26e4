"""The table of squared affine-invariant distances, with a backward pass that keeps no pair."""

from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import backward_is_differentiated
from torchriem.linalg.internal import log_distances, log_distances_gradient
from torchriem.manifolds._pairs import Squared, filled_in

# A pair this near is mostly rounding, unless the two are compared directly.
_NEAR = 1e-12


def spd_table(x: Tensor, y: Tensor | None, squared: Squared) -> Tensor:
    """(B, N, M) for float64 (B, N, n, n) and (B, M, n, n). `squared` takes the hard pairs."""
    others = [None] * len(x) if y is None else y.detach()
    quick = torch.stack([log_distances(*pair) for pair in zip(x.detach(), others, strict=True)])
    hard = ~(quick > _NEAR).all(0)
    table = _Known.apply(
        quick.masked_fill_(hard, 0), ~hard, x, x if y is None else y, squared, y is None
    )
    return filled_in(squared, x, y, table, hard)


class _Known(torch.autograd.Function):
    """A table that was found from eigenvalues alone, where `known`."""

    @staticmethod
    def forward(
        ctx: Any,
        table: Tensor,
        known: Tensor,
        x: Tensor,
        y: Tensor,
        squared: Squared,
        is_symmetric: bool,
    ) -> Tensor:
        ctx.save_for_backward(known, x, y)
        ctx.squared, ctx.is_symmetric = squared, is_symmetric
        return table.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (known, x, y), gradient = ctx.saved_tensors, gradients[0]
        if backward_is_differentiated():
            sets = [
                z.view_as(z) if z.requires_grad else z.detach().requires_grad_() for z in (x, y)
            ]
            table = filled_in(ctx.squared, sets[0], sets[1], torch.zeros_like(gradient), known)
            in_x, in_y = (
                torch.autograd.grad(table, sets, gradient, create_graph=True)
                if known.any()
                else (None, None)
            )
            return None, None, in_x, in_y, None, None

        def pulled_back(own: Tensor, other: Tensor, weights: Tensor) -> Tensor:
            return torch.stack(
                [log_distances_gradient(*each) for each in zip(own, other, weights, strict=True)]
            )

        gradient = gradient * known
        if ctx.is_symmetric:
            return None, None, pulled_back(x, x, gradient + gradient.mT), None, None, None
        in_x = pulled_back(x, y, gradient) if ctx.needs_input_grad[2] else None
        return (
            None,
            None,
            in_x,
            pulled_back(y, x, gradient.mT) if ctx.needs_input_grad[3] else None,
            None,
            None,
        )
