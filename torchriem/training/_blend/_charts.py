"""Ways to flatten matrices into vectors. Stored models name them, so the table only ever grows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchriem.linalg import invsqrtm, powm
from torchriem.linalg.internal import congruence, divide_channels, lifted, sym, variances
from torchriem.nn import LogEig, Vectorize
from torchriem.stats import karcher_mean

_POINTS_IN_A_MEAN = 300
# Features that vary by less than this are constant but for rounding, and are not magnified.
_LEAST_SPREAD = 1e-3


class Recipe(NamedTuple):
    shrinkage: float  # this share of the mean variance is added to each channel's
    power: float  # 0 stands for the logarithm
    is_centred: bool  # whitened by the Karcher mean
    divisor: str | None = None  # "trace", or "variances", whose logarithms then are features too
    shrinks_whitened: bool = False  # towards the mean, not towards the channels' own axes


CHARTS = {
    "tangent": Recipe(0, 0, True),
    "shrunk tangent": Recipe(1e-2, 0, True),
    "tangent of the shape": Recipe(1e-3, 0, True, "trace"),
    "centred root": Recipe(1e-3, 0.5, True),
    "root of the shape": Recipe(1e-4, 0.5, False, "trace"),
    "root of the correlation": Recipe(1e-4, 0.5, False, "variances"),
    "whitened tangent": Recipe(1e-3, 0, True, shrinks_whitened=True),
    "shrunk whitened tangent": Recipe(3e-2, 0, True, shrinks_whitened=True),
}
FOR_COVARIANCES = [name for name, recipe in CHARTS.items() if not recipe.shrinks_whitened]
_WEIGHT_OF_VARIANCES = 1.5


class Chart(nn.Module):
    """Whitened samples (N, *shape) to features with zero mean and a mean square norm of one."""

    colouring: Tensor
    whitener: Tensor
    centre: Tensor
    scale: Tensor

    def __init__(self, name: str, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        super().__init__()
        self.name, self.recipe = name, CHARTS[name]
        identity = torch.eye(shape[-1], dtype=dtype, device="cpu").expand(shape)
        self.extra = math.prod(shape[:-1]) * (self.recipe.divisor == "variances")
        self.width = Vectorize()(identity).numel() + self.extra
        self.register_buffer("colouring", identity.clone())
        self.register_buffer("whitener", identity.clone())
        self.register_buffer("centre", identity.real.new_zeros(self.width))
        self.register_buffer("scale", identity.real.new_ones(self.width))

    def extra_repr(self) -> str:
        return repr(self.name)

    def _matrices(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """In the channels' own axes, divided and shrunk; and the channels' variances."""
        x = sym(congruence(x, self.colouring))
        own = variances(x).clamp_min(torch.finfo(x.dtype).tiny)
        if self.recipe.divisor == "variances":
            x = divide_channels(x, own.sqrt())
        elif self.recipe.divisor == "trace":
            x = x / own.mean(-1)[..., None, None]
        return lifted(x, self.recipe.shrinkage), own

    def _features(self, x: Tensor) -> Tensor:
        # The plain tangent space is at the front end's own mean, where the samples arrive.
        if self.recipe.shrinkage:
            x, own = self._matrices(x)
            x = congruence(x, self.whitener) if self.recipe.is_centred else x
        x = powm(x, self.recipe.power) if self.recipe.power else LogEig(1e-6, relative=True)(x)
        features = Vectorize()(x).flatten(1)
        return torch.cat([features, own.log().flatten(1)], 1) if self.extra else features

    def forward(self, x: Tensor) -> Tensor:
        return (self._features(x) - self.centre) * self.scale

    def fit(self, x: Tensor, colouring: Tensor) -> Tensor:
        """Learn the mean and the spread of these samples, and give their features."""
        self.colouring.copy_(colouring)
        if self.recipe.is_centred and self.recipe.shrinkage:
            some = x[:: math.ceil(len(x) / _POINTS_IN_A_MEAN)]
            self.whitener.copy_(invsqrtm(karcher_mean(self._matrices(some)[0], tol=1e-3)))
        features = self._features(x)
        features -= self.centre.copy_(features.mean(0))
        squares, cut = features.square().mean(0), self.width - self.extra
        parts = ((slice(cut), 1), (slice(cut, None), _WEIGHT_OF_VARIANCES))
        for part, weight in parts:
            self.scale[part] = weight / squares[part].sum().sqrt().clamp_min(_LEAST_SPREAD)
        self.scale /= math.hypot(1, _WEIGHT_OF_VARIANCES * bool(self.extra))
        return features * self.scale
