"""Products of manifolds."""

import torch
from torch import Tensor

from torchriem.manifolds._base import Manifold
from torchriem.manifolds._composite import Composite


class Product(Composite):
    """Product((Sphere(), 3), (SPD(), (2, 2))): the factors' points, flattened and joined.

    `pack_point` and `unpack_tensor` convert between that vector and its parts.
    Tangents have the same layout, and the metric is the sum of the factors'.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import SPD, Product, Sphere
        >>> space = Product((Sphere(), 3), (SPD(), (2, 2)))
        >>> x = space.pack_point(torch.tensor([1.0, 0.0, 0.0]), torch.eye(2))
        >>> x
        tensor([1., 0., 0., 1., 0., 0., 1.])
        >>> [part.shape for part in space.unpack_tensor(x)]
        [torch.Size([3]), torch.Size([2, 2])]
    """

    ndim = 1

    def __init__(self, *factors: tuple[Manifold, int | tuple[int, ...]]) -> None:
        if not factors or not all(
            isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[0], Manifold)
            for pair in factors
        ):
            raise TypeError("Product takes one or more (torchriem manifold, shape) pairs")
        super().__init__([manifold for manifold, _ in factors], [1.0] * len(factors))
        self.shapes = tuple(torch.Size([s] if isinstance(s, int) else s) for _, s in factors)
        for manifold, shape in zip(self.factors, self.shapes, strict=True):
            if len(shape) != manifold.ndim or not manifold._check_shape(shape, "point")[0]:
                raise ValueError(f"{tuple(shape)} is not the shape of one point of {manifold}")
        self._sizes = [shape.numel() for shape in self.shapes]

    def extra_repr(self) -> str:
        pairs = zip(self.factors, self.shapes, strict=True)
        return ", ".join(f"({factor}, {tuple(shape)})" for factor, shape in pairs)

    def unpack_tensor(self, tensor: Tensor) -> tuple[Tensor, ...]:
        self._assert_check_shape(tensor.shape, "tensor")
        parts = zip(tensor.split(self._sizes, -1), self.shapes, strict=True)
        return tuple(part.reshape(tensor.shape[:-1] + shape) for part, shape in parts)

    def pack_point(self, *tensors: Tensor) -> Tensor:
        flat = []
        for part, shape in zip(tensors, self.shapes, strict=True):
            batch = part.shape[: part.ndim - len(shape)]
            if part.shape != batch + shape:
                raise ValueError(
                    f"expected a part of shape {tuple(shape)}, not {tuple(part.shape)}"
                )
            flat.append(part.reshape(*batch, shape.numel()))
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in flat))
        return torch.cat([part.expand(*batch, -1) for part in flat], -1)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        size = sum(self._sizes)
        ok = len(shape) >= 1 and shape[-1] == size
        return ok, None if ok else f"a {name} of {self} has the shape (..., {size}), not {shape}"
