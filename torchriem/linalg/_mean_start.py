"""Where the search for an SPD mean starts: near it, and with no decomposition.

Rescaling a point only rescales the mean, so each is taken at determinant 1, as is their average M.
One step of the flow follows, with 2 (A - I) (A + I)^-1, the gradient of Stein's divergence, for
log A. That needs only the inverse of each X + M. It costs a quarter of a Newton step, and leaves
about a tenth of the arithmetic mean's error, which often spares one.

Points are (P, N, n, n) and weights (P, N), for P problems.
"""

import torch
from torch import Tensor

from torchriem.linalg._matrices import eye_like, frobenius, variances

# Smaller matrices decompose so quickly that the step does not pay.
LEAST_REFINED = 6


def weighted_sum(points: Tensor, weights: Tensor) -> Tensor:
    total = weights.to(points.dtype).unsqueeze(1) @ points.flatten(2)
    return total.view(len(points), *points.shape[2:])


def log_size(factor: Tensor) -> Tensor:
    """The logarithm of a determinant's n-th root, from Cholesky's factor."""
    return 2 * variances(factor).log().mean(-1)


def after_stein_step(points: Tensor, weights: Tensor) -> Tensor:
    """The start, or the arithmetic mean where rounding or the range of the numbers defeats it."""
    identity = eye_like(points)
    logs = log_size(torch.linalg.cholesky_ex(points)[0])
    factors = logs.neg().exp_()
    total = weighted_sum(points, weights * factors)
    root = torch.linalg.cholesky_ex(total)[0]
    size = log_size(root).exp_().view(-1, 1, 1)
    shifted = torch.addcmul((total / size).unsqueeze(1), points, factors[..., None, None])
    lower, failed = torch.linalg.cholesky_ex(shifted)
    halves = torch.linalg.solve_triangular(lower, root.unsqueeze(1), upper=False)
    weighted = halves * weights[..., None, None]
    half_step = torch.addcdiv(
        identity, halves.flatten(1, 2).mH @ weighted.flatten(1, 2), size, value=-2
    )
    factor = root @ torch.baddbmm(identity + half_step, half_step, half_step, alpha=0.5)
    level = torch.linalg.vecdot(weights, logs).exp_().view(-1, 1, 1)
    is_sound = (frobenius(half_step, half_step) < points.shape[-1]) & ~failed.any(1)
    start = (factor @ factor.mH) * (level / size)
    return torch.where(is_sound.view(-1, 1, 1), start, weighted_sum(points, weights))
