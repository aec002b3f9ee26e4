"""Per-example Riemannian gradients, their clipping, and tangent noise."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torchriem.linalg._twins import sym
from torchriem.manifolds import Manifold, Stiefel
from torchriem.nn import KarcherPool, LogEuclideanPool
from torchriem.nn._normalisation import Normalisation
from torchriem.optim._model_point import ModelPoint, Tensors
from torchriem.privacy._entropy import Entropy

Loss = Callable[..., Tensor]


def count_examples(data: Sequence[Tensor], what: str = "data") -> int:
    if (
        isinstance(data, Tensor)
        or not data
        or not all(isinstance(part, Tensor) and part.ndim for part in data)
    ):
        raise TypeError(f"{what} must be a tuple of tensors, such as (x, y)")
    sizes = [len(part) for part in data]
    if len(set(sizes)) > 1 or not sizes[0]:
        raise ValueError(
            f"{what} must have the same positive number of rows in each tensor, not {sizes}"
        )
    return sizes[0]


def require_private_model(model: nn.Module) -> None:
    """One example's gradient must not depend on the others, nor leave a trace in a buffer."""
    for name, layer in model.named_modules():
        coupled = isinstance(layer, Normalisation | nn.modules.batchnorm._BatchNorm)
        pools_batch = isinstance(layer, KarcherPool | LogEuclideanPool) and layer.dim == 0
        if coupled or pools_batch or getattr(layer, "track_running_stats", False):
            raise ValueError(
                f"{name or 'the model'} ({type(layer).__name__}) couples the examples of a batch, "
                "which differential privacy cannot allow. Use batch_norm=False and rescale the "
                "input by a public constant; for plain layers, use GroupNorm or LayerNorm"
            )
    for name, manifold in ModelPoint(model).manifolds.items():
        if manifold is not None and not isinstance(manifold, Manifold):
            raise ValueError(
                f"{name} needs a torchriem manifold for its tangent noise, not {manifold}"
            )


def _squares(u: Tensor) -> Tensor:
    return torch.linalg.vector_norm(u.reshape(len(u), -1), dim=1).square()


class _BoundLoss(nn.Module):
    def __init__(self, model: nn.Module, loss: Loss) -> None:
        super().__init__()
        self.model, self.loss = model, loss

    def forward(self, *example: Tensor) -> Tensor:
        return self.loss(self.model, *(part.unsqueeze(0) for part in example))


class ExampleGradients(ModelPoint):
    def __init__(self, model: nn.Module, loss: Loss) -> None:
        require_private_model(model)
        super().__init__(model)
        bound, names = _BoundLoss(model, loss), [f"model.{name}" for name in self.parameters]

        def one_loss(parameters: list[Tensor], *example: Tensor) -> Tensor:
            return functional_call(bound, dict(zip(names, parameters, strict=True)), example)

        self._losses = vmap(one_loss, randomness="different")

    def euclidean(self, at: Tensors, batch: Sequence[Tensor]) -> Tensors:
        """Each example's gradient at the parameters `at`, along a new first axis.

        Every example gets its own view of the parameters, so one plain backward pass separates
        the gradients, which is much quicker than vmap over grad.
        """
        views = [p.detach().expand(len(batch[0]), *p.shape).requires_grad_() for p in at.values()]
        with torch.enable_grad():
            total = self._losses(views, *batch).sum()
        return dict(zip(at, torch.autograd.grad(total, views, materialize_grads=True), strict=True))

    def each(self, at: Tensors, batch: Sequence[Tensor]) -> Tensors:
        return self.riemannian(at, self.euclidean(at, batch))

    def _squared_norms(self, name: str, u: Tensor, are_tangents: bool) -> Tensor:
        manifold, x = self.manifolds[name], self.parameters[name]
        if manifold is None:
            return _squares(u)
        if not are_tangents and type(manifold) is Stiefel and not manifold.canonical:
            # Pythagoras spares the projection; the margin keeps rounding on the safe side.
            margin = 1 + 16 * torch.finfo(u.dtype).eps
            return margin * _squares(u) - _squares(sym(u.mH @ x))
        u = u if are_tangents else manifold.egrad2rgrad(x, u)
        return manifold.inner(x, u).reshape(len(u), -1).sum(1)

    @torch.no_grad()
    def clipped_sum(self, each: Tensors, bound: float, *, are_tangents: bool = True) -> Tensors:
        """The tangent sum, each example scaled to a norm of at most `bound` over all parameters.

        `each` holds tangents, or else Euclidean gradients.
        """
        squares = [self._squared_norms(name, u, are_tangents) for name, u in each.items()]
        norms = torch.stack(squares).sum(0).clamp_min(0).sqrt()
        usable = norms.isfinite()
        if not usable.all():  # a NaN in the sum would betray its example through any noise
            each, norms = {name: u[usable] for name, u in each.items()}, norms[usable]
        factors = bound / norms.clamp_min(bound)
        total = {name: torch.tensordot(factors.to(u.dtype), u, 1) for name, u in each.items()}
        return total if are_tangents else self.riemannian(self.parameters, total)

    @torch.no_grad()
    def noise(self, entropy: Entropy) -> Tensors:
        """A standard Gaussian tangent in the metric that `clipped_sum` uses."""
        return {
            name: entropy.gaussian(x)
            if manifold is None
            else manifold._standard_normal(x, entropy.gaussian)
            for (name, x), manifold in zip(
                self.parameters.items(), self.manifolds.values(), strict=True
            )
        }


def per_example_gradients(model: nn.Module, loss: Loss, *batch: Tensor) -> Tensors:
    """The Riemannian gradient of `loss(model, *example)` for each example, by parameter name."""
    count_examples(batch, "batch")
    gradients = ExampleGradients(model, loss)
    return gradients.each(gradients.parameters, batch)
