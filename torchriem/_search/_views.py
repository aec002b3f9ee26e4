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


def _tangent(mean: Any) -> Module:
    return nn.TangentSpace(eps=1e-6, **mean)


def _root() -> list[Module]:
    return [nn.PowEig(0.5), nn.Vectorize()]


def _correlations_and_variances() -> Module:
    shape = [nn.NormalizeCovariance("diagonal"), nn.Shrinkage(1e-4), *_root()]
    parts = (nn.Pipeline(*steps, nn.FeatureScale()) for steps in (shape, [nn.LogVariance()]))
    return nn.Concatenate(parts, [1, 2.25])


def _whitened(amount: float, mean: Any) -> list[Module]:
    """Shrunk towards the mean, and not towards the channels' own axes."""
    return [nn.Recenter("arithmetic", **mean), nn.Shrinkage(amount), _tangent(mean)]


# The steps from matrices to features, given the options of a mean. Stored configs name them.
CHARTS: dict[str, Callable[[Any], list[Module]]] = {
    "tangent": lambda mean: [_tangent(mean)],
    "shrunk tangent": lambda mean: [nn.Shrinkage(1e-2), _tangent(mean)],
    "tangent of the shape": lambda mean: [
        nn.NormalizeCovariance(),
        nn.Shrinkage(1e-3),
        _tangent(mean),
    ],
    "centred root": lambda mean: [nn.Shrinkage(1e-3), nn.Recenter(**mean), *_root()],
    "root of the shape": lambda _: [nn.NormalizeCovariance(), nn.Shrinkage(1e-4), *_root()],
    "root of the correlation": lambda _: [_correlations_and_variances()],
    "whitened tangent": lambda mean: _whitened(1e-3, mean),
    "shrunk whitened tangent": lambda mean: _whitened(3e-2, mean),
}
FOR_COVARIANCES = [name for name in CHARTS if "whitened" not in name]


@dataclass(frozen=True)
class Space:
    """The input and output format that all views of one data set have in common."""

    shape: tuple[int, ...]
    outputs: int
    dtype: torch.dtype  # a real one
    are_signals: bool
    sfreq: float | None = None
    seed: int = 0


class View:
    """`front` and `chart` are its steps, which are not yet fitted."""

    def __init__(self, text: str | None, chart: str, space: Space) -> None:
        require_choice("a member's chart", chart, tuple(CHARTS))
        mean = {"adapts": False, "max_samples": 300, "tol": 1e-3, "dtype": space.dtype}
        self.text, self.front, self.shape = text, nn.Pipeline(), space.shape
        if text is not None:
            layout = Layout(*space.shape, space.sfreq, space.outputs, space.seed)  # type: ignore[call-arg]
            self.front, self.shape = front_end(text, layout)
            self.front.to(space.dtype)
            scaling = [nn.ChannelScale(floor=1e-10, adapts=False), nn.Shrinkage(_RIDGE)]
            steps = scaling + CHARTS[chart](mean) if len(self.shape) > 1 else []
        elif chart == "tangent":  # with no shrinkage, whitening needs the input's own precision
            steps = [*CHARTS[chart](mean | {"dtype": torch.float64}), nn.Cast(space.dtype)]
        else:
            steps = [nn.Cast(space.dtype), *CHARTS[chart](mean)]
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
