"""Hessians of half the squared distance on locally symmetric spaces.

With g = log_x(p), the Hessian has the eigenvectors of u -> R(u, g)g, and `jacobi_weight`
of its eigenvalues (Ferreira, Xavier, Costeira and Barroso 2008, Corollary 4.0.2).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchriem.linalg import eigh


class Geometry(Protocol):
    """What these formulas need of a manifold."""

    ndim: int

    def inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor: ...
    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor: ...
    def tangent_basis(self, x: Tensor) -> Tensor: ...
    def _per_point(self, scalars: Tensor) -> Tensor: ...


class PointHessians(NamedTuple):
    """One Hessian for each point, with bounds on its eigenvalues."""

    apply: Callable[[Tensor], Tensor]
    smallest: Tensor
    largest: Tensor


def jacobi_weight(k: Tensor) -> Tensor:
    """sqrt(k) cot sqrt(k), continued through 1 at k = 0 to sqrt(-k) coth sqrt(-k)."""
    margin = torch.finfo(k.dtype).eps ** 0.5
    flat = k.abs() < margin
    t = torch.where(flat, 1, k).abs().sqrt()
    short = t.clamp_max(math.pi - margin)  # the weight has a pole at a conjugate point
    return torch.where(flat, 1 - k / 3, torch.where(k > 0, short / short.tan(), t / t.tanh()))


def coordinates(manifold: Geometry, x: Tensor, basis: Tensor, u: Tensor) -> Tensor:
    axis = -manifold.ndim - 1
    return manifold.inner(x.unsqueeze(axis), basis, u.unsqueeze(axis))


def combine(manifold: Geometry, basis: Tensor, components: Tensor) -> Tensor:
    return (manifold._per_point(components) * basis).sum(-manifold.ndim - 1)


def matrix_from_curvature(
    manifold: Geometry, x: Tensor, logs: Tensor, basis: Tensor
) -> tuple[Tensor, Tensor]:
    """The Hessian's matrix in an orthonormal basis, and its eigenvalues."""
    axis = -manifold.ndim - 1
    x, logs = x.unsqueeze(axis), logs.unsqueeze(axis)
    images = manifold.curvature(x, basis, logs, logs)
    curvatures, vectors = eigh(coordinates(manifold, x, basis.unsqueeze(axis - 1), images))
    weights = jacobi_weight(curvatures)
    return (vectors * weights.unsqueeze(-2)) @ vectors.mT, weights


def from_curvature(manifold: Geometry, x: Tensor, logs: Tensor) -> PointHessians:
    basis = manifold.tangent_basis(x)
    matrix, weights = matrix_from_curvature(manifold, x, logs, basis)

    def apply(u: Tensor) -> Tensor:
        image = matrix @ coordinates(manifold, x, basis, u).unsqueeze(-1)
        return combine(manifold, basis, image.squeeze(-1))

    return PointHessians(apply, weights.amin(-1), weights.amax(-1))


def of_constant_curvature(
    manifold: Geometry, x: Tensor, logs: Tensor, curvature: float
) -> PointHessians:
    """1 along the geodesic, and one other weight across it."""
    squared = manifold.inner(x, logs)
    across = jacobi_weight(curvature * squared)
    along = (1 - across) / squared.clamp_min(torch.finfo(squared.dtype).tiny)

    def apply(u: Tensor) -> Tensor:
        radial = manifold._per_point(along * manifold.inner(x, logs, u)) * logs
        return torch.addcmul(radial, manifold._per_point(across), u)

    return PointHessians(apply, across.clamp_max(1), across.clamp_min(1))


def of_flat_space(manifold: Geometry, logs: Tensor) -> PointHessians:
    ones = logs.real.new_ones(logs.shape[: logs.ndim - manifold.ndim])
    return PointHessians(lambda u: manifold._per_point(ones) * u, ones, ones)
