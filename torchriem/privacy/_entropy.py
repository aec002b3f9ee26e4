"""The randomness that privacy rests on."""

import os
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


class Entropy:
    """Draws from the operating system: torch's generators have only 32 bits of seed to guess.

    A seed makes the draws repeatable, which voids the guarantee.
    """

    def __init__(self, seed: int | Sequence[int] | None) -> None:
        self._bytes = os.urandom if seed is None else np.random.default_rng(seed).bytes

    def _uniform(self, count: int) -> np.ndarray:
        return (
            (np.frombuffer(self._bytes(8 * count), np.uint64) >> np.uint64(12)) + 0.5
        ) * 2.0**-52

    def poisson_sample(self, size: int, rate: float) -> Tensor:
        """The indices of a sample that holds each of `size` records with probability `rate`."""
        return torch.from_numpy(np.flatnonzero(self._uniform(size) < rate))

    def gaussian(self, like: Tensor) -> Tensor:
        if like.is_complex():
            return torch.complex(self.gaussian(like.real), self.gaussian(like.real))
        normal = torch.special.ndtri(torch.from_numpy(self._uniform(like.numel())))
        return normal.to(like.dtype).to(like.device).view(like.shape)
