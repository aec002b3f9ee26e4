"""Weighted averages of the clients' points."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, ConvergenceWarning
from torchriem.manifolds import Manifold
from torchriem.stats import karcher_mean


def weighted_sum(weights: Tensor, values: Tensor) -> Tensor:
    return torch.tensordot(weights.to(values.dtype).to(values.device), values, 1)


def _tangents(manifold: Any, current: Tensor, points: Tensor) -> tuple[Tensor, bool]:
    """The steps that lead to the points, and False if one of them is only a projection."""
    if not isinstance(manifold, Manifold):  # geoopt's own spaces have no inverse retraction
        return manifold.proju(current, points - current), True
    try:
        return manifold.inverse_retr(current, points), True
    except BadSampleError:
        if len(points) == 1:
            return manifold.proju(current, points - current), False
    return torch.cat([_tangents(manifold, current, half)[0] for half in points.chunk(2)]), False


def _tangent_mean(
    manifold: Any, current: Tensor, points: Tensor, weights: Tensor
) -> tuple[Tensor, bool]:
    tangents, exact = _tangents(manifold, current, points)
    return manifold.retr(current, weighted_sum(weights, tangents)), exact


def _karcher_mean(
    manifold: Any, current: Tensor, points: Tensor, weights: Tensor
) -> tuple[Tensor, bool]:
    try:
        with warnings.catch_warnings(action="error", category=ConvergenceWarning):
            return karcher_mean(points, manifold, weights=weights, init=current), True
    except BadSampleError, ConvergenceWarning:
        return _tangent_mean(manifold, current, points, weights)[0], False


def _projected_mean(
    manifold: Any, current: Tensor, points: Tensor, weights: Tensor
) -> tuple[Tensor, bool]:
    """Where the average has no one nearest point, a slight pull picks that nearest to `current`."""
    mean = weighted_sum(weights, points)
    plain, pulled = manifold.projx(mean), manifold.projx(mean.lerp(current, 1e-3))
    exact = bool(
        (plain - pulled).norm() <= 0.1 * (pulled.norm() + current.norm()) / pulled.numel() ** 0.5
    )
    return plain if exact else pulled, exact


_METHODS = {"tangent": _tangent_mean, "karcher": _karcher_mean, "projected": _projected_mean}


def average(
    manifold: Any, current: Tensor, points: Tensor, weights: Tensor, method: str
) -> tuple[Tensor, bool]:
    """The mean of `points` along axis 0, and False if they were too far apart for the method."""
    if not (current.is_floating_point() or current.is_complex()):
        return points.amax(0), True  # counters
    if manifold is None:
        return current + weighted_sum(weights, points - current), True
    mean, exact = _METHODS[method](manifold, current, points, weights)
    return (mean, exact) if mean.isfinite().all() else (current, False)
