"""Per-example Riemannian gradients, their clipping, and tangent noise."""

import warnings
import weakref
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from torchriem._runtime import in_any_grad_mode, outside_inference, seeded, without_autocast
from torchriem.linalg.internal import at_least_float32, sym
from torchriem.manifolds import Manifold, Stiefel
from torchriem.manifolds.internal import trusting
from torchriem.nn.internal import require_support
from torchriem.optim.internal import ModelPoint, Tensors
from torchriem.privacy._entropy import Entropy
from torchriem.privacy._rows import row_keys

Loss = Callable[..., Tensor]
# A step draws a random layer's values this many times, and each example gets one of the draws.
_DRAWS = 8
_REPEATS = 3
_REPEATABLE = weakref.WeakSet[nn.Module]()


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
    require_support(model, "privacy")
    for name, manifold in ModelPoint(model).manifolds.items():
        if manifold is not None and not isinstance(manifold, Manifold):
            raise ValueError(
                f"{name} needs a torchriem manifold for its tangent noise, not {manifold}"
            )


def _squares(u: Tensor) -> Tensor:
    return torch.linalg.vector_norm(u.reshape(len(u), u.shape[1:].numel()), dim=1).square()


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
        bound = _BoundLoss(model, loss)
        index_of = {id(p): index for index, p in enumerate(self.parameters.values())}

        def one_loss(parameters: list[Tensor], *example: Tensor) -> Tensor:
            # Each module is named once. Under two names, torch would not give its weights back.
            state: Tensors = {}
            copies: dict[int, Tensor] = {}
            for prefix, module in bound.named_modules():
                for name, p in module.named_parameters(prefix, False, remove_duplicate=False):
                    if id(p) in index_of:
                        state[name] = parameters[index_of[id(p)]]
                # On copies of the buffers, so that no pass changes what a later one computes.
                for name, buffer in module.named_buffers(prefix, False, remove_duplicate=False):
                    state[name] = copies.setdefault(id(buffer), buffer.clone())
            return functional_call(bound, state, example, tie_weights=False)

        self._model, self._one_loss = model, one_loss
        self._randomness = "error"  # until the model turns out to draw random numbers

    def _pass(self, at: Tensors, batch: Sequence[Tensor], randomness: str) -> Tensors:
        """Each example's gradient at the parameters `at`, along a new first axis.

        Every example gets its own view of the parameters, so one plain backward pass separates
        the gradients, which is much quicker than vmap over grad.
        """
        views = [p.detach().expand(len(batch[0]), *p.shape).requires_grad_() for p in at.values()]
        with torch.enable_grad():
            total = vmap(self._one_loss, randomness=randomness)(views, *batch).sum()
        gradients = torch.autograd.grad(total, views, materialize_grads=True)
        return dict(zip(at, map(at_least_float32, gradients), strict=True))

    def _keyed_passes(self, at: Tensors, batch: Sequence[Tensor], seed: int) -> Tensors:
        """With random values, such as dropout's, that follow from the seed and the example.

        Drawn by position, they would change for all later examples when one is removed.
        """
        keys = row_keys(batch, seed)
        shares_draws = self._randomness == "same"
        keys = keys % np.uint64(_DRAWS) if shares_draws else keys
        parts: list[np.ndarray]
        if shares_draws:
            parts = [np.flatnonzero(keys == key) for key in np.unique(keys)]
        else:
            parts = list(np.arange(len(keys))[:, None])
        device, results = batch[0].device, []
        for rows in parts:
            key = int(keys[rows[0]])
            with seeded(seed ^ key, device):
                results.append(self._pass(at, [part[rows] for part in batch], self._randomness))
        order: np.ndarray = np.concatenate(parts).argsort()
        return {name: torch.cat([result[name] for result in results])[order] for name in at}

    def _separate(self, at: Tensors, batch: Sequence[Tensor], seed: int) -> Tensors:
        while True:
            try:
                if self._randomness == "error":
                    return self._pass(at, batch, "error")
                return self._keyed_passes(at, batch, seed)
            except RuntimeError as error:
                if "randomness" not in str(error) or self._randomness == "different":
                    raise
                self._randomness = "same" if self._randomness == "error" else "different"

    def euclidean(self, at: Tensors, batch: Sequence[Tensor], seed: int = 0) -> Tensors:
        """Gradients that each depend on one example. One that the model refuses gives NaN."""
        try:
            return self._separate(at, batch, seed)
        except torch.linalg.LinAlgError:
            if len(batch[0]) > 1:
                halves = zip(*(part.tensor_split(2) for part in batch), strict=True)
                first, second = (self.euclidean(at, half, seed) for half in halves)
                return {name: torch.cat([first[name], second[name]]) for name in at}
            if not all(part.isfinite().all() for part in batch):
                raise  # no data set holds this, whatever the model
            return {
                name: torch.full_like(at_least_float32(p), torch.nan)[None]
                for name, p in at.items()
            }

    def require_repeatable(self, batch: Sequence[Tensor]) -> None:
        """Another generator's values would go by call, so one example could change the others'."""
        if self._model in _REPEATABLE:
            return
        passes = (self.euclidean(self.parameters, batch).values() for _ in range(_REPEATS))
        first, *later = (
            torch.cat([u.flatten() for u in own]).nan_to_num(0, 0, 0) for own in passes
        )
        if any((other - first).abs().max() > 1e-3 * first.abs().max() for other in later):
            raise ValueError(
                "the model gives other gradients when it is called again with the same seed. For "
                "privacy it must draw from torch's global generator alone: not from NumPy, "
                "Python's random, or a Generator of its own"
            )
        _REPEATABLE.add(self._model)

    def each(self, at: Tensors, batch: Sequence[Tensor], seed: int = 0) -> Tensors:
        return self.riemannian(at, self.euclidean(at, batch, seed))

    def _measured(self, name: str, u: Tensor, are_tangents: bool) -> tuple[Tensor, Tensor]:
        """What is to be summed, and a bound on each example's squared norm as a tangent."""
        manifold, x = self.manifolds[name], self.parameters[name]
        if manifold is None:
            return u, _squares(u)
        if type(manifold) is Stiefel and not manifold.canonical:
            # Pythagoras spares the projection; the margin keeps rounding on the safe side.
            margin = 1 + 16 * torch.finfo(u.dtype).eps
            return u, margin * _squares(u) - _squares(sym(u.mH @ x))
        # Rounding leaves part of a huge normal gradient, which the metric may not see.
        u = manifold.proju(x, u if are_tangents else manifold.egrad2rgrad(x, u))
        return u, manifold.inner(x, u).reshape(len(u), -1).sum(1)

    @torch.no_grad()
    @without_autocast
    @trusting
    def clipped_sum(self, each: Tensors, bound: float, *, are_tangents: bool = True) -> Tensors:
        """The tangent sum, each example scaled to a norm of at most `bound` over all parameters.

        `each` holds tangents, or else Euclidean gradients.
        """
        parts, squares = zip(
            *(self._measured(*item, are_tangents) for item in each.items()), strict=True
        )
        each = dict(zip(each, parts, strict=True))
        norms = torch.stack(squares).sum(0).clamp_min(0).sqrt()
        usable = norms.isfinite()
        if not usable.all():  # a NaN in the sum would betray its example through any noise
            warnings.warn(
                "some examples give no finite gradient, and are left out; check the data",
                stacklevel=2,
            )
            each, norms = {name: u[usable] for name, u in each.items()}, norms[usable]
        factors = bound / norms.clamp_min(bound)
        total = {name: torch.tensordot(factors.to(u.dtype), u, 1) for name, u in each.items()}
        return {
            name: total[name] if own is None else own.proju(self.parameters[name], total[name])
            for name, own in self.manifolds.items()
        }

    @torch.no_grad()
    @without_autocast
    def noise(self, entropy: Entropy) -> Tensors:
        """A standard Gaussian tangent in the metric that `clipped_sum` uses."""
        return {
            name: entropy.gaussian(at_least_float32(x))
            if manifold is None
            else manifold._standard_normal(x, entropy.gaussian)
            for (name, x), manifold in zip(
                self.parameters.items(), self.manifolds.values(), strict=True
            )
        }


@in_any_grad_mode
def per_example_gradients(model: nn.Module, loss: Loss, *batch: Tensor) -> Tensors:
    """The Riemannian gradient of `loss(model, *example)` for each example, by parameter name.

    Example:
        >>> import torch
        >>> from torchriem import nn, privacy
        >>> def loss(model, x): return model(x).square().mean()
        >>> x = torch.rand(8, 3).diag_embed()
        >>> privacy.per_example_gradients(nn.BiMap(3, 2), loss, x)["weight"].shape
        torch.Size([8, 3, 2])
    """
    count_examples(batch, "batch")
    gradients = ExampleGradients(model, loss)
    at = gradients.parameters
    return gradients.riemannian(at, gradients._pass(at, outside_inference(batch), "different"))
