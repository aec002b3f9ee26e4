"""Makes a known mean differentiable twice, forwards and backwards, and under vmap.

The mean is a fixed point of Newton's step. From the mean itself, with the Hessian frozen there, one
step has its exact first derivatives and two have its second, so autograd needs to see no more.
"""

from typing import Any

import torch
from torch import Tensor

from torchriem._distributed import total
from torchriem._runtime import batch_first, refuse_nested_forward_mode, without_autocast
from torchriem.linalg.internal import newton_point, widened
from torchriem.manifolds import Manifold
from torchriem.manifolds.internal import Cloud, Composite, trusting
from torchriem.optim.internal import solve_hessian
from torchriem.stats._mean_model import MeanModel

_TOLERANCE = 1e-13


def implicit_mean(manifold: Manifold, mean: Tensor, cloud: Cloud) -> Tensor:
    """`mean`, with the derivatives in the cloud's points and weights that it has."""
    if manifold._has_exact_guess:
        return manifold._mean_guess(cloud)
    if isinstance(manifold, Composite):
        parts = zip(
            manifold.factors, manifold.unpack_tensor(mean), manifold._clouds(cloud), strict=True
        )
        return manifold.pack_point(*(implicit_mean(*part) for part in parts))
    frozen = mean.detach(), cloud.points.detach(), cloud.weights.detach()

    @trusting
    def step(x: Tensor, points: Tensor, weights: Tensor) -> Tensor:
        descent = Cloud(points, weights).local_sum(manifold.logmap(x.unsqueeze(1), points))
        return manifold._moved(
            x, InverseHessian.apply(descent, *frozen, MeanModel, manifold, cloud.group, False)
        )

    return newton_point(step, mean, cloud.points, cloud.weights, orders=2)


class InverseHessian(torch.autograd.Function):
    """A constant linear map: the sum over ranks, then the inverse Hessian. Or its transpose."""

    @staticmethod
    @trusting
    @without_autocast
    def forward(
        u: Tensor,
        mean: Tensor,
        points: Tensor,
        weights: Tensor,
        kind: type[MeanModel],
        manifold: Manifold,
        group: Any,
        is_transposed: bool,
    ) -> Tensor:
        # In double precision and at unit size, no square leaves the range in any units.
        x, target = widened(mean), total(group, widened(u))
        model = kind(manifold, Cloud(widened(points), widened(weights), group), x)
        target = (manifold.egrad2rgrad if is_transposed else manifold.proju)(x, target)
        size = manifold._per_point(manifold._largest(target))
        tolerance = max(_TOLERANCE, torch.finfo(u.dtype).eps)
        result = size * solve_hessian(model, target / torch.where(size > 0, size, 1), tolerance)[0]
        if is_transposed:  # back from a tangent vector to a gradient
            with torch.enable_grad():
                probe = torch.zeros_like(result, requires_grad=True)
                pairing = manifold.inner(x, result, manifold.proju(x, probe)).sum()
            (result,) = torch.autograd.grad(pairing, probe)
        return result.to(u)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, *frozen, ctx.kind, ctx.manifold, ctx.group, ctx.is_transposed = inputs
        ctx.save_for_backward(*frozen)
        ctx.save_for_forward(*frozen)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        constants = (*ctx.saved_tensors, ctx.kind, ctx.manifold, ctx.group, not ctx.is_transposed)
        return InverseHessian.apply(gradients[0], *constants), *[None] * 7

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        refuse_nested_forward_mode()
        constants = (*ctx.saved_tensors, ctx.kind, ctx.manifold, ctx.group, ctx.is_transposed)
        return InverseHessian.apply(tangents[0], *constants)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        problems = [x.flatten(0, 1) for x in batch_first(info.batch_size, in_dims, *inputs[:4])]
        return InverseHessian.apply(*problems, *inputs[4:]).unflatten(0, (info.batch_size, -1)), 0
