"""The earlier charts, from matrices to centred and scaled features (N, d)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from torchriem import nn
from torchriem._compat._tensors import Weights, holding


class _Recipe(NamedTuple):
    ridge: float
    takes_root: bool  # or else the logarithm
    divisor: str | None = None


_RECIPES = {
    "tangent": _Recipe(0, False),
    "shrunk tangent": _Recipe(1e-2, False),
    "tangent of the shape": _Recipe(1e-3, False, "trace"),
    "centred root": _Recipe(1e-3, True),
    "root of the shape": _Recipe(1e-4, True, "trace"),
    "root of the correlation": _Recipe(1e-4, True, "diagonal"),
    "whitened tangent": _Recipe(1e-3, False),
    "shrunk whitened tangent": _Recipe(3e-2, False),
}


def ridge_steps(share: float) -> list[Module]:
    """They add this share of the mean variance to each channel's."""
    return [nn.Shrinkage(share / (1 + share)), nn.Rescale(1 + share)]


def _congruence(matrix: Tensor) -> list[Module]:
    """A chart that had no use for one stored the identity."""
    if (matrix == torch.eye(matrix.shape[-1], device=matrix.device)).all():
        return []
    return [holding(nn.Recenter(adapts=False), whitener=matrix)]


def _standardised(centre: Tensor, factor: Tensor) -> list[Module]:
    return [torch.nn.Flatten(), holding(nn.FeatureScale(), mean=centre, scale=1 / factor)]


def chart_steps(name: str, weights: Weights) -> list[Module]:
    recipe, centre, factors = _RECIPES[name], weights["centre"], weights["scale"]
    power = nn.PowEig(0.5) if recipe.takes_root else nn.LogEig(1e-6, relative=True)
    if not recipe.ridge:  # it worked where the samples arrived
        return [power, nn.Vectorize(), *_standardised(centre, factors[0])]
    colouring = _congruence(weights["colouring"])
    steps: list[Module] = [nn.NormalizeCovariance(recipe.divisor)] if recipe.divisor else []
    steps += [*ridge_steps(recipe.ridge), *_congruence(weights["whitener"]), power, nn.Vectorize()]
    if recipe.divisor != "diagonal":
        return [*colouring, *steps, *_standardised(centre, factors[0])]
    # The log-variances follow, with a factor of their own. Concatenate divides both by sqrt(2).
    cut, factors = -math.prod(weights["whitener"].shape[:-1]), factors * math.sqrt(2)
    correlations = nn.Pipeline(*steps, *_standardised(centre[:cut], factors[0]))
    variances = nn.Pipeline(nn.LogVariance(), *_standardised(centre[cut:], factors[-1]))
    return [*colouring, nn.Concatenate([correlations, variances])]
