"""One number for each problem. They steer the solvers, so they live on the host, in NumPy,
where an operation on a short array costs a fifth of torch's."""

from typing import Any

import numpy as np
import torch
from torch import Tensor


def fetch(scalars: Tensor) -> np.ndarray:
    return scalars.numpy(force=True).astype(np.float64)


def as_rows(u: Tensor) -> Any:
    """(problems, real coordinates). On the CPU it is a NumPy view, for the same reason."""
    if u.is_complex():
        u = torch.view_as_real(u.resolve_conj())
    return (u.numpy(force=True) if u.is_cpu else u).reshape(u.shape[0], -1)


def _as_tensor(array: Any) -> Tensor:
    return array if isinstance(array, Tensor) else torch.from_numpy(array)


def from_rows(rows: Any, like: Tensor) -> Tensor:
    if like.is_complex():
        return torch.view_as_complex(_as_tensor(rows.reshape(*like.shape, 2)))
    return _as_tensor(rows.reshape(like.shape))


def row_products(a: Any, b: Any) -> np.ndarray:
    """Sums of products over the last axis of `as_rows`."""
    if isinstance(a, Tensor):
        return fetch(torch.linalg.vecdot(a, b))
    return np.vecdot(a, b).astype(np.float64, copy=False)


def choose_rows(mask: np.ndarray, a: Any, b: Any) -> Any:
    return choose(mask, a, b) if isinstance(a, Tensor) else np.where(mask[:, None], a, b)


def dot(u: Tensor, v: Tensor) -> np.ndarray:
    rows = as_rows(u)
    return row_products(rows, rows if v is u else as_rows(v))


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
