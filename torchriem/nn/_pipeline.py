"""Modules made of steps: in a row, or side by side."""

import copy
import inspect
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._errors import require_choice
from torchriem._runtime import without_autocast
from torchriem.linalg.internal import as_tensor
from torchriem.nn._batches import (
    Samples,
    as_samples,
    batch_at,
    entries_of,
    in_order,
    mapped,
    members_of,
    some_of,
    take,
)
from torchriem.nn._domain_batch_norm import DomainSPDBatchNorm
from torchriem.nn._scaling import Rescale
from torchriem.nn._shrinkage import Shrinkage
from torchriem.nn._step import Step, Sums, checked_weight

# A domain's statistics come from at most this many samples, or more if they are small.
SAMPLES_IN_A_DOMAIN, _ENTRIES_IN_A_DOMAIN = 1000, 1 << 24


def _opts_out(module: nn.Module) -> bool:
    """Setting `adapts = False` on any module keeps domains from it, and from all that it holds."""
    return vars(module).get("adapts") is False


def takes_domains(module: nn.Module) -> bool:
    if _opts_out(module):
        return False
    if isinstance(module, _Container):
        return any(map(takes_domains, module.children()))
    return "domains" in inspect.signature(module.forward).parameters


def _call(module: nn.Module, x: Tensor, domains: Any) -> Tensor:
    if domains is None or not takes_domains(module):
        return module(x)
    return module(x, domains=domains)


def is_fitted(module: nn.Module) -> bool:
    steps = (m for m in module.modules() if not isinstance(m, _Container))
    return all(getattr(step, "is_fitted", True) for step in steps)


def _needs_fit(module: nn.Module) -> bool:
    if isinstance(module, _Container):
        return any(map(_needs_fit, module.children()))
    return hasattr(module, "fit") and not isinstance(module, DomainSPDBatchNorm | Shrinkage)


def can_adapt(module: nn.Module) -> bool:
    adapts = getattr(module, "adapts", False) or isinstance(module, DomainSPDBatchNorm)
    return not _opts_out(module) and (adapts or any(map(can_adapt, module.children())))


def balancing_weights(probabilities: Tensor, proportions: Tensor) -> Tensor:
    """Sample weights that bring the classes that are present to these proportions."""
    observed = probabilities.mean(0) + 0.5 / len(probabilities)
    weights = probabilities @ (proportions / observed)
    return weights / weights.mean()


def domain_weights(y: Tensor | None, domains: np.ndarray) -> Tensor:
    """Weights that give each domain the class proportions of the whole data, if y holds classes."""
    weights = checked_weight(None, len(domains))
    if y is not None and not y.is_floating_point():
        table = nn.functional.one_hot(y.cpu().long()).double()
        for rows in members_of(domains):
            weights[rows] = balancing_weights(table[rows], table.mean(0))
    return weights


def resampled(weight: Tensor) -> np.ndarray:
    """As many rows as there are weights, each about as often as its weight says."""
    ends = weight.cumsum(0).numpy()
    return ends.searchsorted((np.arange(len(ends)) + 0.5) * ends[-1] / len(ends))


@torch.no_grad()
def adapted(module: nn.Module, x: Samples, weight: Any = None) -> nn.Module:
    """The module for one new domain, from its unlabelled samples. The module is not changed."""
    if len(x) < 2 or not can_adapt(module):
        return module
    if len(x) > (most := max(SAMPLES_IN_A_DOMAIN, _ENTRIES_IN_A_DOMAIN // entries_of(x))):
        x, weight = (take(values, some_of(len(x), most)) for values in (x, weight))
    if hasattr(module, "adapt"):
        return module.adapt(x, weight)  # type: ignore[operator]
    module = copy.deepcopy(module).eval()
    hooks = [
        layer.register_forward_pre_hook(lambda m, a, k: m.fit(*a, **k), with_kwargs=True)
        for layer in module.modules()
        if isinstance(layer, DomainSPDBatchNorm)
    ]
    module(batch_at(x, resampled(checked_weight(weight, len(x)))))
    for hook in hooks:
        hook.remove()
    return module


def head_input(module: nn.Module, x: Tensor, head: str | None = None) -> Tensor:
    """The features (N, d) that the last layer with parameters takes, or the layer named `head`."""
    if head is None and isinstance(module, _Container | Step) and hasattr(module, "features"):
        return module.features(x)  # type: ignore[operator]
    if head is None:
        layers = [m for m in module.modules() if next(m.parameters(False), None) is not None]
    else:
        layers = [module.get_submodule(head)] if head else []
    seen: list[Tensor] = []
    hooks = [m.register_forward_pre_hook(lambda _, a: seen.extend(a[:1])) for m in layers]
    try:
        outputs = module(x)
    finally:
        for hook in hooks:
            hook.remove()
    whole = [z for z in seen if isinstance(z, Tensor) and z.shape[:1] == x.shape[:1]]
    features = whole[-1] if whole else outputs
    return (torch.view_as_real(features) if features.is_complex() else features).flatten(1)


def by_domain(step: nn.Module, x: Samples, y: Tensor | None, domains: np.ndarray) -> Samples:
    """The outputs for training samples, with the step adapted to each one's domain."""
    members, weights = members_of(domains), domain_weights(y, domains)
    parts = ((take(x, rows), weights[rows]) for rows in members)
    return in_order([mapped(adapted(step, part, weight), part) for part, weight in parts], members)


class _Container(nn.Module):
    @property
    def is_fitted(self) -> bool:
        return is_fitted(self)

    def _fit(self, x: Samples, y: Any, weight: Any, domains: Any, transform: bool) -> Samples:
        raise NotImplementedError

    @without_autocast
    @torch.no_grad()
    def _checked_fit(self, x: Samples, y: Any, weight: Any, domains: Any, transform: bool) -> Any:
        x, y = as_samples(x), None if y is None else as_tensor(y)
        if domains is not None:
            domains = np.asarray(domains.cpu() if isinstance(domains, Tensor) else domains)
            if domains.shape != (len(x),):
                raise ValueError(f"domains must hold one value for each of the {len(x)} samples")
        modes = {module: module.training for module in self.modules()}
        try:  # in eval mode, so that no batch norm or dropout takes part
            return self.eval()._fit(x, y, weight, domains, transform)
        finally:
            for module, mode in modes.items():
                module.training = mode

    def fit(self, x: Samples, y: Any = None, *, weight: Any = None, domains: Any = None) -> Self:
        """Fit every step that has a `fit`, on what the steps before it give, and return self.

        Other layers keep their weights. x may be a list of trials of unequal length. With
        `domains`, one label for each sample, the steps that adapt do so to each domain before the
        next step is fitted.
        """
        self._checked_fit(x, y, weight, domains, False)
        return self

    def fit_transform(
        self, x: Samples, y: Any = None, *, weight: Any = None, domains: Any = None
    ) -> Tensor:
        """`fit`, and the outputs for x."""
        return self._checked_fit(x, y, weight, domains, True)

    def _with_children(self, children: Iterable[nn.Module]) -> Self:
        result = copy.copy(self)
        result._modules = dict(zip(self._modules, children, strict=True))
        return result


def _fit_step(
    step: nn.Module, x: Samples, y: Any, weight: Any, domains: Any, transform: bool
) -> Samples:
    if isinstance(step, _Container):
        return step._fit(x, y, weight, domains, transform)
    if _needs_fit(step):
        step.fit(x, y, **({} if weight is None else {"weight": weight}))  # type: ignore[operator]
    if transform and domains is not None and can_adapt(step):
        return by_domain(step, x, y, domains)
    return mapped(step, x) if transform else None


class Pipeline(_Container, nn.Sequential):
    """A `Sequential` whose `fit` fits each step in turn, on what the steps before it give.

    `forward` hands `domains` to the steps that take them. `adapt(x)` gives a copy for a new
    domain, and `features(x)` what the head takes. `sums` and `finish` fit the first step that
    is not yet fitted, from sums over batches.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> y = torch.arange(40) % 2
        >>> x = torch.randn(40, 3, 50) * (1 + y.view(-1, 1, 1))
        >>> model = nn.Pipeline(nn.Covariance(), nn.TangentSpace(), nn.KernelRidgeHead()).fit(x, y)
        >>> model(x).argmax(1).equal(y), model[:-1](x).shape
        (True, torch.Size([40, 6]))
    """

    def _part(self, start: int, end: int | None = None) -> Pipeline:
        return Pipeline(*list(self)[start:end])

    def _fit(self, x: Samples, y: Any, weight: Any, domains: Any, transform: bool) -> Samples:
        stops = [k for k, s in enumerate(self) if _needs_fit(s) or can_adapt(s)]
        done, last = 0, self[-1] if len(self) else None
        if isinstance(last, Rescale) and y is not None and y.is_floating_point():
            y = (y - last.offset.to(y)) / last.factor.to(y)  # so that the outputs are the targets
        for k in stops:  # the steps between them run together, a batch at a time
            x = mapped(self._part(done, k), x) if k > done else x
            x, done = _fit_step(self[k], x, y, weight, domains, transform or k < stops[-1]), k + 1
        return mapped(self._part(done), x) if transform and done < len(self) else x

    @torch.no_grad()
    def adapt(self, x: Samples, weight: Any = None) -> Self:
        """A copy for one new domain, which shares the steps that do not adapt."""
        steps, done = list(self), 0
        for k in (k for k, step in enumerate(self) if can_adapt(step)):
            x = mapped(Pipeline(*steps[done:k]), x) if k > done else x
            steps[k], done = adapted(steps[k], x, weight), k
        return self._with_children(steps)

    def features(self, x: Tensor) -> Tensor:
        """What the last step that has parameters takes, as (N, d)."""
        for k in reversed(range(len(self))):
            if next(self[k].parameters(), None) is not None:
                return head_input(self[k], self._part(0, k)(x))
        return self(x).flatten(1)

    def _next(self) -> int:
        return next(k for k, step in enumerate(self) if not is_fitted(step))

    @torch.no_grad()
    def sums(self, x: Samples, y: Any, weight: Tensor) -> Sums:
        k = self._next()
        return self[k].sums(mapped(self._part(0, k), x), y, weight)  # type: ignore[operator]

    def finish(self, total: Sums) -> None:
        self[self._next()].finish(total)  # type: ignore[operator]

    def forward(self, x: Tensor, domains: Tensor | int | None = None) -> Tensor:
        for step in self:
            x = _call(step, x, domains)
        return x


class Ensemble(_Container):
    """The weighted mean of its members' outputs. `fit` fits each member on the same data.

    The `weights` are divided by their sum. With `average="probabilities"`, the members give
    logits, and the result is the logarithm of their mean probabilities.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.Ensemble([nn.Rescale(1.0), nn.Rescale(5.0)], weights=[3, 1])(torch.ones(1, 1))
        tensor([[2.]])
    """

    shares: Tensor

    def __init__(
        self,
        members: Iterable[nn.Module],
        weights: Sequence[float] | Tensor | None = None,
        *,
        average: str = "outputs",
    ) -> None:
        super().__init__()
        require_choice("average", average, ("outputs", "probabilities"))
        for k, member in enumerate(members):
            self.add_module(str(k), member)
        if not self._modules:
            raise ValueError(f"{type(self).__name__} needs at least one member")
        values = np.ones(len(self._modules)) if weights is None else np.array(list(weights), float)
        is_valid = values.shape == (len(self._modules),) and values.min() >= 0
        if not (is_valid and 0 < values.sum() < np.inf):
            raise ValueError("weights must hold one number for each member, and none negative")
        self.average = average
        self.register_buffer("shares", torch.from_numpy(values / values.sum()))

    @property
    def weights(self) -> list[float]:
        return self.shares.tolist()

    @property
    def members(self) -> list[nn.Module]:
        return list(self._modules.values())  # type: ignore[arg-type]

    def extra_repr(self) -> str:
        weights = f"weights=[{', '.join(f'{weight:.3g}' for weight in self.weights)}]"
        return weights if self.average == "outputs" else f"{weights}, average={self.average!r}"

    def _joined(self, outputs: list[Tensor]) -> Tensor:
        stack = torch.stack(outputs, -1)
        weights = self.shares.to(stack)
        if self.average == "outputs":
            return (stack * weights).sum(-1)
        return (stack.log_softmax(-2) + weights.log()).logsumexp(-1)

    def _side_by_side(self, outputs: list[Tensor]) -> Tensor:
        parts = zip(self.shares.to(outputs[0]).sqrt(), outputs, strict=True)
        return torch.cat([size * z.flatten(1) for size, z in parts], 1)

    def _fit(self, x: Samples, y: Any, weight: Any, domains: Any, transform: bool) -> Samples:
        outputs = [_fit_step(member, x, y, weight, domains, transform) for member in self.members]
        return self._joined(outputs) if transform else None

    def adapt(self, x: Samples, weight: Any = None) -> Self:
        """A copy for one new domain, which shares the steps that do not adapt."""
        return self._with_children(adapted(member, x, weight) for member in self.members)

    def features(self, x: Tensor) -> Tensor:
        """The members' features side by side, each times the root of its weight."""
        starts = (m[0] if isinstance(m, Pipeline) else m for m in self.members)
        if all(isinstance(start, Step) and hasattr(start, "bias") for start in starts):
            return x.flatten(1)  # they are all heads on the same features
        return self._side_by_side([head_input(member, x) for member in self.members])

    def sums(self, x: Samples, y: Any, weight: Tensor) -> Sums:
        waiting = ((k, member) for k, member in enumerate(self.members) if not is_fitted(member))
        parts = ((k, member.sums(x, y, weight)) for k, member in waiting)  # type: ignore[operator]
        return {f"{k}.{name}": value for k, sums in parts for name, value in sums.items()}

    def finish(self, total: Sums) -> None:
        for k, member in enumerate(self.members):
            names = [name for name in total if name.startswith(f"{k}.")]
            if names:
                member.finish({n.partition(".")[2]: total[n] for n in names})  # type: ignore[operator]

    def forward(self, x: Tensor, domains: Tensor | int | None = None) -> Tensor:
        return self._joined([_call(member, x, domains) for member in self.members])


class Concatenate(Ensemble):
    """Its members' outputs side by side (N, d), each times the root of its share of `weights`.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.Concatenate([nn.Vectorize(), nn.LogVariance()])(torch.eye(3)[None]).shape
        torch.Size([1, 9])
    """

    def _joined(self, outputs: list[Tensor]) -> Tensor:
        return self._side_by_side(outputs)
