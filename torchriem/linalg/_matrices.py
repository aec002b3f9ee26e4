"""Elementary parts of batches of square matrices."""

import torch
from torch import Tensor


def sym(x: Tensor) -> Tensor:
    """The symmetric, or Hermitian, part."""
    return (x + x.mH) * 0.5


def skew(x: Tensor) -> Tensor:
    return (x - x.mH) * 0.5


def bracket(a: Tensor, b: Tensor) -> Tensor:
    return a @ b - b @ a


def variances(x: Tensor) -> Tensor:
    """The real diagonal."""
    return x.diagonal(dim1=-2, dim2=-1).real


def trace(x: Tensor) -> Tensor:
    return variances(x).sum(-1)


def mean_variance(x: Tensor) -> Tensor:
    """As (..., 1, 1), and never zero."""
    mean = variances(x).mean(-1)[..., None, None]
    return torch.where(mean <= 0, 1e-20, mean)


def add_ridge(x: Tensor, amount: float) -> Tensor:
    """With this share of the mean variance added to each channel's."""
    return x + amount * mean_variance(x) * eye_like(x)


def frobenius(u: Tensor, v: Tensor) -> Tensor:
    return torch.linalg.vecdot(u.flatten(-2), v.flatten(-2)).real


def eye_like(x: Tensor) -> Tensor:
    return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
