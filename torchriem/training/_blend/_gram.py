"""Kernels on a chart's features. Stored models name them, so the table only ever grows."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Kernel(NamedTuple):
    # Of half the squared distance, which is 1 for a usual pair. None is the inner product.
    profile: Callable[[Tensor], Tensor] | None
    penalties: tuple[float, ...]
    is_smooth: bool


KERNELS = {
    "linear": Kernel(None, (0.003, 0.3, 3, 30), True),
    "gaussian": Kernel(lambda d: (-d).exp(), (0.03, 0.3, 3), True),
    "narrow gaussian": Kernel(lambda d: (-4 * d).exp(), (0.03, 0.3), False),
    # The offset keeps the slope finite at a landmark.
    "laplacian": Kernel(lambda d: (-(d + 1e-4).sqrt()).exp(), (0.03, 0.3), False),
}


class Pairs:
    """What the kernels share, for features (N, d) and landmarks (M, d)."""

    def __init__(self, features: Tensor, landmarks: Tensor) -> None:
        self.products = features @ landmarks.T
        own, other = (torch.linalg.vecdot(z, z) / 2 for z in (features, landmarks))
        self.half_squares = (own.unsqueeze(1) + other - self.products).clamp_min(0)

    def gram(self, kernel: str) -> Tensor:
        """With a constant added, which gives each head its bias."""
        profile = KERNELS[kernel].profile
        return 1 + (self.products if profile is None else profile(self.half_squares))
