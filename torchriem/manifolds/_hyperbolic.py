"""Hyperbolic space."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import has_values, peek
from torchriem.linalg.internal import asinhc, sinhc
from torchriem.manifolds import _hessian
from torchriem.manifolds._base import Gaussian, Manifold, ambient_basis
from torchriem.manifolds._cloud import Cloud

# Far from the origin, rounding moves a point by about epsilon times its time coordinate.
_LARGEST_QUIET_ERROR = 2e-3


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(-1, keepdim=True)


def _over(x: Tensor, divisor: float) -> Tensor:
    return x if divisor == 1 else x / divisor


def _minkowski(u: Tensor, v: Tensor) -> Tensor:
    products = u * v
    return products[..., 1:].sum(-1, keepdim=True) - products[..., :1]


def _warn_if_rounded_away(reach: Tensor) -> None:
    if not has_values(reach) or not reach.numel() or not reach.is_floating_point():
        return
    with peek(reach) as values:
        farthest = values.max().item()
    error = torch.finfo(torch.promote_types(reach.dtype, torch.float32)).eps * farthest
    if error > _LARGEST_QUIET_ERROR:
        remedy = "" if reach.dtype == torch.float64 else "use float64, or "
        warnings.warn(
            "Hyperbolic: this far from the origin, rounding alone moves points by over "
            f"{_LARGEST_QUIET_ERROR}; {remedy}move the data towards the origin",
            stacklevel=2,
        )


def _from_origin(x: Tensor, spatial: Tensor) -> Tensor:
    """Parallel transport to x of the tangent (0, spatial) at (1, 0, ..., 0), at k = 1."""
    time = (x[..., 1:] * spatial).sum(-1, keepdim=True)
    return torch.cat([time, spatial + time / (1 + x[..., :1]) * x[..., 1:]], -1)


def _half_chord_squared(x: Tensor, y: Tensor, radius: float) -> Tensor:
    """sinh(d / 2)^2, in radii. Minkowski's product would cancel far out, unless x and y face
    apart; so elsewhere it is (|b - a|^2 + |a ^ b|^2) / (2 + 2 x_0 y_0 + 2 a.b), in space parts."""
    a, b = _over(x[..., 1:], radius), _over(y[..., 1:], radius)
    squares, along = (_dot(a, a), _dot(b, b)), _dot(a, b)
    times = (1 + squares[0]).sqrt() * (1 + squares[1]).sqrt()
    nearer, least = torch.where(squares[0] <= squares[1], a, b), torch.minimum(*squares)
    chord = _over(y[..., 1:] - x[..., 1:], radius) if radius != 1 else b - a
    across = chord - nearer * (_dot(nearer, chord) / (1 + least))
    wedge = least * _dot(across, across) - _dot(nearer, across).square()
    apart = along < -1
    near = (_dot(chord, chord) + wedge) / (2 + 2 * times + 2 * torch.where(apart, 0, along))
    return torch.where(apart, (times - along - 1) / 2, near)


class Hyperbolic(Manifold):
    """The hyperboloid x_0^2 - |x_1..n|^2 = k, x_0 > 0, of curvature -1 / k, time first.

    The metric is Minkowski's, and tangents at x are ambient vectors orthogonal to x in it.

    The distance is sqrt(k) arcosh((x_0 y_0 - x_1 y_1 - ... - x_n y_n) / k).
    `k` means what it does in geoopt's Lorentz, but is a constant and cannot be learned.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Hyperbolic
        >>> origin = torch.tensor([1.0, 0.0, 0.0])
        >>> Hyperbolic().expmap(origin, torch.tensor([0.0, 1.0, 0.0]))  # cosh 1 and sinh 1
        tensor([1.5431, 1.1752, 0.0000])
    """

    ndim = 1
    _a_point = "on the upper hyperboloid, time first"
    k = 1.0  # for manifolds that were pickled without one

    def __init__(self, k: float = 1.0, **kwargs: Any) -> None:
        if kwargs.pop("learnable", False) or getattr(k, "requires_grad", False):
            kwargs["a learnable k"] = True
        super().__init__(**kwargs)
        self.k = float(k.detach() if isinstance(k, Tensor) else k)
        if not 0 < self.k < math.inf:
            raise ValueError(f"k must be positive and finite, not {k}: the curvature is -1 / k")

    @property
    def _radius(self) -> float:
        return self.k**0.5

    def extra_repr(self) -> str:
        return "" if self.k == 1 else f"k={self.k}"

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        # Split along and across x's direction, the metric has no terms that cancel.
        v = u if v is None else v
        space, time = x[..., 1:], x[..., :1]
        at_origin = [w[..., 1:] - w[..., :1] / (self._radius + time) * space for w in (u, v)]
        return (at_origin[0] * at_origin[1]).sum(-1, keepdim=keepdim)

    def projx(self, x: Tensor) -> Tensor:
        space = x[..., 1:]
        return torch.cat([(self.k + _dot(space, space)).sqrt() + 0 * x[..., :1], space], -1)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        # The projection magnifies rounding by |x|^2, so what is tangent to rounding stays as it is.
        product = _minkowski(x, u)
        rounding = 8 * torch.finfo(product.dtype).eps * _dot(x.abs(), u.abs())
        normal = product - torch.where(product.abs() <= rounding, product.detach(), 0)
        return u + _over(normal, self.k) * x

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, torch.cat([-u[..., :1], u[..., 1:]], -1))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        # Geodesics diverge, and take the rounding of their start with them.
        time, length = (_over(z.detach(), self._radius) for z in (x[..., 0], self.norm(x, u)))
        _warn_if_rounded_away((time - 1) * length.cosh())
        return self._moved(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        squared = _half_chord_squared(x, y, self._radius)
        space = (y - x - 2 * squared * x)[..., 1:] * (asinhc(squared) * (1 + squared).rsqrt())
        return torch.cat([(x[..., 1:] * space).sum(-1, keepdim=True) / x[..., :1], space], -1)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        squared = _half_chord_squared(x, y, self._radius)
        result = 4 * self.k * squared * asinhc(squared) ** 2
        return result if keepdim else result.squeeze(-1)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        squared = _half_chord_squared(x, y, self._radius)
        along = self.inner(x, self.logmap(x, y), v, keepdim=True)
        return v + along / (2 * self.k * asinhc(squared) * (1 + squared).sqrt()) * (x + y)

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        along_u, along_v = (_over(self.inner(x, z, w, keepdim=True), self.k) for z in (u, v))
        return along_u * v - along_v * u

    def tangent_basis(self, x: Tensor) -> Tensor:
        return _from_origin(_over(x, self._radius).unsqueeze(-2), ambient_basis(x[..., 1:], 1))

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        return _from_origin(_over(x, self._radius), draw(x[..., 1:]))

    def _origin(self, zeros: Tensor) -> Tensor:
        return self.projx(zeros)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.projx(self._radius * noise)

    def _unit(self, cloud: Cloud) -> Tensor | None:
        return None if self.k >= 1 else cloud.weights.new_full((len(cloud.points),), self._radius)

    def _nearby_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        space = u[..., 1:]
        return torch.cat([_dot(x[..., 1:], space) / x[..., :1], space], -1)

    def _moved(self, x: Tensor, u: Tensor) -> Tensor:
        squared = _over(self.inner(x, u, keepdim=True), self.k)
        return self.projx(x + (sinhc(squared) * u + squared / 2 * sinhc(squared / 4) ** 2 * x))

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        super()._require_points(x, caller, noun)
        _warn_if_rounded_away(_over(x[..., 0], self._radius))

    def _point_hessians(self, x: Tensor, logs: Tensor) -> _hessian.PointHessians:
        return _hessian.of_constant_curvature(self, x, logs, -1 / self.k)

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        """The projected average; far out, where its Minkowski norm cancels, a data point."""
        centre = cloud.average(cloud.points)
        squared, time = -_minkowski(centre, centre), centre[..., :1]
        is_resolved = squared > 100 * torch.finfo(time.dtype).eps * time.square()
        centre = centre * _over(squared, self.k).rsqrt()
        return self.projx(torch.where(is_resolved, centre, cloud.anchor()))
