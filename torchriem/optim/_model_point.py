"""A model's trainable parameters, seen as one point on a product of manifolds."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.manifolds.internal import trusting
from torchriem.optim._optimizers import curved_manifold

Tensors = dict[str, Tensor]
# (name, value, step) -> the z that minimises penalty(z) + |z - value|^2 / (2 step).
Proximal = Callable[[str, Tensor, float], Tensor]


class ModelPoint:
    """Tangent vectors are dicts like `parameters`, and may carry a leading batch axis."""

    def __init__(self, model: nn.Module) -> None:
        self.parameters: Tensors = {k: p for k, p in model.named_parameters() if p.requires_grad}
        if not self.parameters:
            raise ValueError("the model has no trainable parameters")
        self.manifolds: dict[str, Any] = {k: curved_manifold(p) for k, p in self.parameters.items()}
        for name, parameter in self.parameters.items():
            if self.manifolds[name] is not None and torch.finfo(parameter.dtype).bits < 32:
                raise ValueError(
                    f"{name} is {parameter.dtype}, which cannot stay on its manifold; "
                    "keep the model in float32, and use autocast for speed"
                )

    def values(self) -> Tensors:
        return {name: parameter.detach().clone() for name, parameter in self.parameters.items()}

    @torch.no_grad()
    def riemannian(self, at: Tensors, gradient: Tensors) -> Tensors:
        return {
            name: gradient[name]
            if manifold is None
            else manifold.egrad2rgrad(at[name], gradient[name])
            for name, manifold in self.manifolds.items()
        }

    @torch.no_grad()
    @trusting
    def carried_here(self, origin: Tensors, tangent: Tensors) -> Tensors:
        here = self.parameters
        return {
            name: tangent[name]
            if manifold is None
            else manifold.transp(origin[name], here[name], tangent[name])
            for name, manifold in self.manifolds.items()
        }

    @torch.no_grad()
    @without_autocast
    def project_strays(self) -> None:
        """Bring back what is off its manifold by more than rounding."""
        for name, manifold in self.manifolds.items():
            point = self.parameters[name]
            rounding = 8 * torch.finfo(point.dtype).eps
            if manifold is not None and not (manifold._defect(point) <= rounding).all():
                point.copy_(manifold.projx(point))

    @torch.no_grad()
    def descend(self, gradient: Tensors, lr: float) -> None:
        for name, manifold in self.manifolds.items():
            point = self.parameters[name]
            if manifold is None:
                point.add_(gradient[name], alpha=-lr)
            else:
                point.copy_(manifold.retr(point, gradient[name] * -lr))

    @torch.no_grad()
    def take_proximal_step(self, proximal: Proximal, step: float) -> None:
        for name, point in self.parameters.items():
            if self.manifolds[name] is None:
                new = proximal(name, point.detach().clone(), step)
                is_like = isinstance(new, Tensor) and new.shape == point.shape
                if not is_like or (point.isfinite() & ~new.isfinite()).any():
                    raise ValueError(f"proximal must return a finite tensor shaped like {name}")
                point.copy_(new)
