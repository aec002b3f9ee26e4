"""From symmetric matrices to feature vectors."""

import functools

import torch
from torch import Tensor, nn

from torchriem._runtime import beneath_vmap, has_values, is_transformed
from torchriem.linalg.internal import square_matrices


def _triangle(
    n: int, offset: int, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    rows, columns = torch.triu_indices(n, n, offset, device=device).unbind()
    return rows * n + columns, (1 + (rows != columns).to(dtype)).sqrt()


_cached_triangle = functools.lru_cache(64)(torch.inference_mode(False)(_triangle))


def _upper(x: Tensor, offset: int) -> Tensor:
    if (
        is_transformed()
        and (each := beneath_vmap(lambda stack: _upper(stack, offset), x)) is not None
    ):
        return each
    triangle = _cached_triangle if has_values(x) and not is_transformed() else _triangle
    indices, factors = triangle(x.shape[-1], offset, x.dtype, x.device)
    return x.flatten(-2).gather(-1, indices.expand(*x.shape[:-2], -1)) * factors


class Vectorize(nn.Module):
    """The upper triangle by rows, off-diagonals times sqrt(2), which keeps the Frobenius norm.

    (..., n, n) becomes (..., n (n + 1) / 2). For Hermitian input the imaginary parts follow,
    which makes n^2 real features.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.Vectorize()(torch.tensor([[2.0, 1.0], [1.0, 3.0]]))
        tensor([2.0000, 1.4142, 3.0000])
    """

    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "Vectorize")
        if x.is_complex() and x.shape[-1] > 1:  # torch.onnx fails on an empty triangle
            return torch.cat([_upper(x.real, 0), _upper(x.imag, 1)], -1)
        return _upper(x.real if x.is_complex() else x, 0)
