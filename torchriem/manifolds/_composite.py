"""Spaces with a product metric, however their factors are laid out in one tensor."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchriem.manifolds._base import Gaussian, Manifold
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._hessian import PointHessians
from torchriem.manifolds._solver_geometry import Linear


class Composite(Manifold):
    """Every operation acts on each factor. The metric is sum_k weights[k] <u_k, v_k>."""

    def __init__(self, factors: Sequence[Manifold], weights: Sequence[float]) -> None:
        super().__init__()
        self.factors, self._weights = tuple(factors), tuple(weights)
        self.locally_symmetric = all(factor.locally_symmetric for factor in factors)

    @abc.abstractmethod
    def unpack_tensor(self, tensor: Tensor) -> tuple[Tensor, ...]:
        """The factors' parts of a point or a tangent vector."""

    @abc.abstractmethod
    def pack_point(self, *tensors: Tensor) -> Tensor:
        """The point with these parts."""

    def _origin(self, zeros: Tensor) -> Tensor:
        pairs = zip(self.factors, self.unpack_tensor(zeros), strict=True)
        return self.pack_point(
            *(m.origin(z.shape, dtype=z.dtype, device=z.device) for m, z in pairs)
        )

    def _pack_tangent(self, *parts: Tensor) -> Tensor:
        return self.pack_point(*parts)

    def _each(self, method: str, *tensors: Tensor, **options: Any) -> list[Any]:
        parts = zip(self.factors, *map(self.unpack_tensor, tensors), strict=True)
        return [getattr(factor, method)(*own, **options) for factor, *own in parts]

    def _weighed(self, parts: Sequence[Tensor], power: float = 1.0) -> list[Tensor]:
        return [weight**power * part for weight, part in zip(self._weights, parts, strict=True)]

    def _total(self, scalars: Sequence[Tensor], keepdim: bool) -> Tensor:
        result = functools.reduce(torch.add, self._weighed(scalars))
        return self._per_point(result) if keepdim else result

    def _clouds(self, cloud: Cloud) -> list[Cloud]:
        return [
            Cloud(part, cloud.weights, cloud.group) for part in self.unpack_tensor(cloud.points)
        ]

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return self._total(self._each("inner", x, u, u if v is None else v), keepdim)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._total(self._each("dist2", x, y), keepdim)

    def projx(self, x: Tensor) -> Tensor:
        return self.pack_point(*self._each("projx", x))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._pack_tangent(*self._each("proju", x, u))

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._pack_tangent(*self._weighed(self._each("egrad2rgrad", x, u), -1))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.pack_point(*self._each("expmap", x, u))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._pack_tangent(*self._each("logmap", x, y))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.pack_point(*self._each("retr", x, u))

    def inverse_retr(self, x: Tensor, y: Tensor) -> Tensor:
        return self._pack_tangent(*self._each("inverse_retr", x, y))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._pack_tangent(*self._each("transp", x, y, v))

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        return self._pack_tangent(*self._each("curvature", x, u, v, w))

    def tangent_basis(self, x: Tensor) -> Tensor:
        axis = -self.ndim - 1
        zeros = self.unpack_tensor(torch.zeros_like(x).unsqueeze(axis))
        bases = enumerate(self._weighed(self._each("tangent_basis", x), -0.5))
        return torch.cat(
            [self._pack_tangent(*zeros[:k], basis, *zeros[k + 1 :]) for k, basis in bases], axis
        )

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        noise = self._each("_standard_normal", x, draw=draw)
        return self._pack_tangent(*self._weighed(noise, -0.5))

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.pack_point(*self._each("_from_noise", noise))

    def _nearby_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self._pack_tangent(*self._each("_nearby_tangent", x, u))

    def _moved(self, x: Tensor, u: Tensor) -> Tensor:
        return self.pack_point(*self._each("_moved", x, u))

    def _retracted(self, x: Tensor, u: Tensor) -> Tensor:
        return self.pack_point(*self._each("_retracted", x, u))

    def _bending(self, x: Tensor, gradient: Tensor) -> Linear:
        return self._factorwise(self._each("_bending", x, gradient))

    def _block_squares(self, x: Tensor, u: Tensor) -> Tensor:
        squares = self._weighed(self._each("_block_squares", x, u))
        parts = zip(squares, self.unpack_tensor(u), strict=True)
        return self._pack_tangent(*(own.expand(part.shape) for own, part in parts))

    def _factorwise(self, maps: Sequence[Linear]) -> Linear:
        def apply(u: Tensor) -> Tensor:
            parts = zip(maps, self.unpack_tensor(u), strict=True)
            return self._pack_tangent(*(own(part) for own, part in parts))

        return apply

    def _point_hessians(self, x: Tensor, logs: Tensor) -> PointHessians:
        products, smallest, largest = zip(*self._each("_point_hessians", x, logs), strict=True)
        bounds = torch.stack(smallest).amin(0), torch.stack(largest).amax(0)
        return PointHessians(self._factorwise(products), *bounds)

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        parts = zip(self.factors, self._clouds(cloud), strict=True)
        return self.pack_point(*(factor._mean_guess(own) for factor, own in parts))

    def _representative(self, x: Tensor, cloud: Cloud) -> Tensor:
        parts = zip(self.factors, self.unpack_tensor(x), self._clouds(cloud), strict=True)
        return self.pack_point(*(factor._representative(own, of) for factor, own, of in parts))

    def _defect(self, x: Tensor) -> Tensor:
        return torch.stack(self._each("_defect", x)).amax(0)

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        if self._check_shape(x.shape, noun)[0]:
            self._each("_require_points", x, caller=caller, noun=noun)
        super()._require_points(x, caller, noun)
