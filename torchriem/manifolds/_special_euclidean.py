"""Rigid motions."""

import torch
from torch import Tensor

from torchriem.manifolds._composite import Composite
from torchriem.manifolds._euclidean import Euclidean
from torchriem.manifolds._special_orthogonal import SpecialOrthogonal


class SpecialEuclidean(Composite):
    """Homogeneous matrices [[R, t], [0, 1]] under the product metric of SO(n) and R^n.

    The squared distance is dist(R, R')^2 + translation_weight |t - t'|^2, so geodesics are
    not screw motions. Tangents are ambient matrices whose last row is zero.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import SpecialEuclidean
        >>> space = SpecialEuclidean(translation_weight=4.0)
        >>> moved = torch.tensor([[1.0, 0.0, 3.0], [0.0, 1.0, 4.0], [0.0, 0.0, 1.0]])
        >>> space.dist(torch.eye(3), moved).round(decimals=3)  # sqrt(4) times 5
        tensor(10.)
    """

    ndim = 2
    _a_point = "a rigid motion whose last row is (0, ..., 0, 1)"

    def __init__(self, translation_weight: float = 1.0) -> None:
        if not translation_weight > 0:
            raise ValueError(f"translation_weight must be positive, not {translation_weight}")
        super().__init__([SpecialOrthogonal(), Euclidean()], [1.0, translation_weight])
        self.translation_weight = translation_weight

    def extra_repr(self) -> str:
        return f"translation_weight={self.translation_weight}"

    def unpack_tensor(self, tensor: Tensor) -> tuple[Tensor, ...]:
        """The rotation and the translation."""
        return tensor[..., :-1, :-1], tensor[..., :-1, -1]

    def pack_point(self, *tensors: Tensor) -> Tensor:
        """The homogeneous matrix of a rotation and a translation."""
        matrix = self._pack_tangent(*tensors)
        corner = matrix.new_zeros(matrix.shape[-2:])
        corner[-1, -1] = 1
        return matrix + corner

    def _pack_tangent(self, *parts: Tensor) -> Tensor:
        rotation, translation = torch.broadcast_tensors(parts[0], parts[1].unsqueeze(-1))
        return torch.nn.functional.pad(
            torch.cat([rotation, translation[..., :1]], -1), (0, 0, 0, 1)
        )

    def _defect(self, x: Tensor) -> Tensor:
        last_row = self._largest(self.pack_point(*self.unpack_tensor(x)) - x)
        return torch.maximum(super()._defect(x), last_row)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        ok = len(shape) >= 2 and shape[-2] == shape[-1] > 1
        reason = f"a rigid motion has the shape (..., n + 1, n + 1), not {tuple(shape)}"
        return ok, None if ok else reason
