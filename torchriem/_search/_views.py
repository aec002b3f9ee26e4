"""A view turns a sample into features: by a front end, for signals, and then by a chart."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from torchriem import nn
from torchriem._errors import require_choice
from torchriem._search._examples import Examples
from torchriem._search._front_ends import Layout, fit_front_end, front_end
from torchriem.nn.internal import by_domain, can_adapt, mapped, some_of

_ENTRIES_IN_A_FIT, _FEWEST_IN_A_FIT = 1 << 25, 600
# The fraction of the mean variance that float32 cannot resolve in a front end's covariance.
_RIDGE = 1e-4
_WIDTH = 2048  # the features of a wide block, over all bands


@dataclass(frozen=True)
class Space:
    """The input and output format that all views of one data set have in common."""

    shape: tuple[int, ...]
    outputs: int
    dtype: torch.dtype  # a real one
    are_signals: bool
    sfreq: float | None = None
    seed: int = 0
    is_complex: bool = False


class _Parts:
    """The layers that charts are made of, for matrices of one shape."""

    def __init__(self, shape: tuple[int, ...], space: Space, is_trainable: bool) -> None:
        self.size, self.bands = shape[-1], shape[0] if len(shape) == 3 else None
        self.space, self.is_trainable = space, is_trainable
        self.dtype = space.dtype.to_complex() if space.is_complex else space.dtype
        self.mean: Any = {"adapts": False, "max_samples": 300, "tol": 1e-3, "dtype": space.dtype}

    def _power(self, power: float) -> Module:
        return nn.PowerChart(self.size, power, bands=self.bands, device="cpu", dtype=self.dtype)

    def tangent(self) -> list[Module]:
        if self.is_trainable:
            return [nn.Recenter(**self.mean), self._power(0)]
        return [nn.TangentSpace(eps=1e-6, **self.mean)]

    def unshrunk_tangent(self) -> list[Module]:
        """With no shrinkage, whitening needs the input's own precision."""
        mean, cast = self.mean | {"dtype": torch.float64}, nn.Cast(self.space.dtype)
        if self.is_trainable:
            return [nn.Recenter(**mean), cast, self._power(0)]
        return [nn.TangentSpace(eps=1e-6, **mean), cast]

    def root(self) -> list[Module]:
        return [self._power(0.5)] if self.is_trainable else [nn.PowEig(0.5), nn.Vectorize()]

    def correlations_and_variances(self) -> list[Module]:
        shape = [nn.NormalizeCovariance("diagonal"), nn.Shrinkage(1e-4), *self.root()]
        parts = (nn.Pipeline(*steps, nn.FeatureScale()) for steps in (shape, [nn.LogVariance()]))
        return [nn.Concatenate(parts, [1, 2.25])]

    def whitened(self, amount: float) -> list[Module]:
        """Shrunk towards the mean, and not towards the channels' own axes."""
        return [nn.Recenter("arithmetic", **self.mean), nn.Shrinkage(amount), *self.tangent()]

    def centred(self) -> list[Module]:
        return [nn.Shrinkage(1e-3), nn.Recenter(**self.mean)]

    def wide(self) -> Module:
        width = -(-_WIDTH // (self.bands or 1))
        seed = self.space.seed if self.is_trainable else 0  # so that "auto" fits alike each time
        return nn.WideBiMap(self.size, width=width, seed=seed, device="cpu", dtype=self.dtype)


# The steps from matrices to features. Stored configs name them.
CHARTS: dict[str, Callable[[_Parts], list[Module]]] = {
    "tangent": _Parts.tangent,
    "shrunk tangent": lambda parts: [nn.Shrinkage(1e-2), *parts.tangent()],
    "tangent of the shape": lambda parts: [
        nn.NormalizeCovariance(),
        nn.Shrinkage(1e-3),
        *parts.tangent(),
    ],
    "centred root": lambda parts: [*parts.centred(), *parts.root()],
    "root of the shape": lambda parts: [
        nn.NormalizeCovariance(),
        nn.Shrinkage(1e-4),
        *parts.root(),
    ],
    "root of the correlation": _Parts.correlations_and_variances,
    "wide block": lambda parts: [*parts.centred(), parts.wide()],
    "whitened tangent": lambda parts: parts.whitened(1e-3),
    "shrunk whitened tangent": lambda parts: parts.whitened(3e-2),
}
FOR_COVARIANCES = [name for name in CHARTS if "whitened" not in name]


class View:
    """`front` and `chart` are its steps, which are not yet fitted.

    In a trainable view, the logarithm or the root is a `PowerChart`.
    """

    def __init__(
        self, text: str | None, chart: str, space: Space, is_trainable: bool = False
    ) -> None:
        require_choice("a member's chart", chart, tuple(CHARTS))
        self.text, self.front, self.shape = text, nn.Pipeline(), space.shape
        if text is not None:
            layout = Layout(*space.shape, space.sfreq, space.outputs, space.seed)  # type: ignore[call-arg]
            self.front, self.shape = front_end(text, layout)
            self.front.to(space.dtype)
        parts = _Parts(self.shape, space, is_trainable)
        if text is not None:
            scaling = [nn.ChannelScale(floor=1e-10, adapts=False), nn.Shrinkage(_RIDGE)]
            steps = scaling + CHARTS[chart](parts) if len(self.shape) > 1 else []
        elif chart == "tangent":
            steps = parts.unshrunk_tangent()
        else:
            steps = [nn.Cast(space.dtype), *CHARTS[chart](parts)]
        self.chart = nn.Pipeline(*steps, nn.FeatureScale(adapts=text is not None))

    @torch.no_grad()
    def fit_transform(self, examples: Examples, seen: np.ndarray | None = None) -> Tensor:
        """The features of all the examples, from a fit that takes the labels of `seen` alone."""
        x, y, domains, rows = examples.x, examples.y, examples.domains, np.arange(len(examples))
        if self.text is not None:
            fit_front_end(self.front, self.text, x, y, rows if seen is None else seen)
        most = max(_FEWEST_IN_A_FIT, _ENTRIES_IN_A_FIT // math.prod(self.shape))
        if len(rows) <= most:
            matrices = mapped(self.front, x)
            return self.chart.fit_transform(matrices, y, weight=examples.weight, domains=domains)
        some = examples.part(some_of(rows, most))
        self.chart.fit(mapped(self.front, some.x), weight=some.weight)
        steps = nn.Pipeline(*self.front, *self.chart)
        adapts = domains is not None and can_adapt(steps)
        return by_domain(steps, x, y, domains) if adapts else mapped(steps, x)  # type: ignore[arg-type]
