"""Tangents as plain vectors, on which linear statistics respects the metric."""

import torch
from torch import Tensor

from torchriem.linalg import invsqrtm
from torchriem.linalg.internal import (
    deviations,
    divide_channels,
    solve_lyapunov,
    standardised,
    sym,
)
from torchriem.manifolds import SPD, BuresWasserstein, Manifold
from torchriem.manifolds.internal import Cloud, Composite, Flat, coordinates, trusting
from torchriem.stats._mean import choose_rule
from torchriem.stats._mean_autograd import mean_of_cloud
from torchriem.stats._mean_solver import Settings


@trusting
def logs_at_mean(
    manifold: Manifold, cloud: Cloud, batch: torch.Size, caller: str
) -> tuple[Tensor, Tensor]:
    """The means (problems, 1, *point shape), and the points' logarithms there."""
    settings = Settings(manifold, choose_rule(manifold, "auto"))
    mean = mean_of_cloud(cloud, None, settings, batch, caller)[0].unsqueeze(1)
    return mean, manifold.logmap(mean, cloud.points)


def whitened(x: Tensor, u: Tensor) -> Tensor:
    """X^-1/2 U X^-1/2 in the units that give X a unit diagonal, so that it depends on none."""
    whitener = invsqrtm(standardised(x))
    return sym(whitener @ divide_channels(u, deviations(x)) @ whitener)


@trusting
def as_vectors(manifold: Manifold, x: Tensor, u: Tensor) -> Tensor:
    """Real vectors (*batch, length) whose dot products are the inner products at x.

    Matrix spaces have closed forms, since a basis of theirs has n^4 entries.
    """
    if isinstance(manifold, Composite):
        parts = zip(manifold.factors, *map(manifold.unpack_tensor, (x, u)), strict=True)
        return torch.cat(manifold._weighed([as_vectors(*part) for part in parts], 0.5), -1)
    if isinstance(manifold, SPD):
        u = manifold._metric_power(whitened(x, u), 0.5)
    elif isinstance(manifold, Flat):
        u = manifold._push(x, u)
    elif isinstance(manifold, BuresWasserstein):
        u = solve_lyapunov(x, u) @ torch.linalg.cholesky(x)
    elif type(manifold).inner is not Manifold.inner:
        return coordinates(manifold, x, manifold.tangent_basis(x), u)
    return real_parts(u).flatten(-manifold.ndim - 1)


def real_parts(x: Tensor) -> Tensor:
    """With a new last axis, which holds the real part, and the imaginary one if there is any."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x.unsqueeze(-1)
