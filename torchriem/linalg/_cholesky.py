"""Cholesky factors, also in ONNX graphs, which have no operator for them."""

import torch
from torch import Tensor

from torchriem._runtime import is_exporting_onnx
from torchriem.linalg._by_products import eliminated_frames
from torchriem.linalg._matrices import eye_like, sym


def cholesky(x: Tensor) -> Tensor:
    """L with L L^H = X, for the symmetric part of X."""
    return eliminated_frames(x)[0] if is_exporting_onnx() else torch.linalg.cholesky(sym(x))


def solve_lower(lower: Tensor, x: Tensor) -> Tensor:
    """L^-1 X, for a Cholesky factor L."""
    if is_exporting_onnx():
        return eliminated_frames(lower @ lower.mH)[1].mH @ x
    return torch.linalg.solve_triangular(lower, x, upper=False)


def cholesky_frames(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """L with L L^H = X, the whitener L^-H, and where there is no such L."""
    if is_exporting_onnx():
        return eliminated_frames(x)
    root, failed = torch.linalg.cholesky_ex(sym(x))
    return root, torch.linalg.solve_triangular(root, eye_like(x), upper=False).mH, failed != 0
