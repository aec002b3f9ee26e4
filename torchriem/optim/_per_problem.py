"""One number for each problem. They steer the solvers, so they live on the host, in NumPy,
where an operation on a short array costs a fifth of torch's."""

import numpy as np
import torch
from torch import Tensor


def fetch(scalars: Tensor) -> np.ndarray:
    return scalars.numpy(force=True).astype(np.float64)


def dot(u: Tensor, v: Tensor) -> Tensor:
    """The real sum of products of each problem's entries."""
    products = torch.linalg.vecdot(u.flatten(1), v.flatten(1))
    return products.real if products.is_complex() else products


def _beside(scalars: np.ndarray, u: Tensor, dtype: torch.dtype) -> Tensor:
    return torch.from_numpy(scalars).to(dtype).to(u.device).view(-1, *[1] * (u.ndim - 1))


def scaled(factors: np.ndarray, u: Tensor) -> Tensor:
    return u * (factors.item() if len(factors) == 1 else _beside(factors, u, u.dtype))


def add_scaled(u: Tensor, factors: np.ndarray, v: Tensor) -> Tensor:
    if len(factors) == 1:
        return torch.add(u, v, alpha=factors.item())
    return torch.addcmul(u, _beside(factors, v, v.dtype), v)


def choose(mask: np.ndarray, u: Tensor, v: Tensor) -> Tensor:
    if mask.all():
        return u
    return torch.where(_beside(mask, u, torch.bool), u, v)
