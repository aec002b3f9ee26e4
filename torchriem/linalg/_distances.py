"""Tables of squared affine-invariant distances, from eigenvalues alone, and their gradient."""

import torch
from torch import Tensor

from torchriem.linalg import _kernel
from torchriem.linalg._cholesky import cholesky_frames
from torchriem.linalg._matrices import sym
from torchriem.linalg._spd_mean import whitened_log_sum

# Below this ratio of a pair's eigenvalues, the smallest has under half of its digits.
_LEAST_RATIO = 1e-8
_ENTRIES_AT_A_TIME = 1 << 21


def log_distances(x: Tensor, y: Tensor | None) -> Tensor:
    """(N, M) for valid float64 (N, n, n) and (M, n, n); NaN for pairs that need more care.

    With no y it is the table of x, of which only the part above the diagonal is filled.
    """
    roots, whiteners, _ = cholesky_frames(x)
    roots = roots if y is None else torch.linalg.cholesky_ex(sym(y))[0]
    out = x.real.new_zeros(len(x), len(roots))
    if _kernel.suits_lanes(roots, whiteners):
        every_pair = roots[:1, None].expand(len(x), *roots.shape)
        _kernel.call(
            "log_distances", every_pair, inverse_roots=whiteners.mT, roots=roots, out=out,
            is_symmetric=y is None, least_ratio=_LEAST_RATIO,
        )  # fmt: skip
    else:
        _plain_log_distances(whiteners.mH, roots, out, y is None)
    return out.triu_(1) if y is None else out


def _plain_log_distances(
    inverse_roots: Tensor, roots: Tensor, out: Tensor, is_symmetric: bool
) -> None:
    width = max(1, _ENTRIES_AT_A_TIME // roots[0].numel())
    height = max(1, min(width // len(roots), len(roots) // 8))
    for top in range(0, len(out), height):
        for left in range(top * is_symmetric, len(roots), width):
            factors = inverse_roots[top : top + height, None] @ roots[left : left + width]
            values = torch.linalg.eigvalsh(factors @ factors.mH)
            is_resolved = values[..., 0] > _LEAST_RATIO * values[..., -1]
            squares = torch.where(is_resolved, values.log().square().sum(-1), torch.nan)
            out[top : top + height, left : left + width] = squares


def log_distances_gradient(x: Tensor, y: Tensor, gradient: Tensor) -> Tensor:
    """In x, from that in the table (N, M): each row is the gradient of a weighted mean's cost."""
    whiteners, result = cholesky_frames(x)[1], torch.zeros_like(x)
    width = max(1, _ENTRIES_AT_A_TIME // y[0].numel())
    height = max(1, width // len(y))
    for top in range(0, len(x), height):
        own = whiteners[top : top + height]
        for left in range(0, len(y), width):
            points = y[left : left + width].expand(len(own), -1, -1, -1)
            weights = gradient[top : top + height, left : left + width]
            result[top : top + height] -= (
                2 * own @ whitened_log_sum(points, own, weights)[0] @ own.mH
            )
    return result
