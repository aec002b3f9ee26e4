"""Centred Gaussian and Student t laws, real or circular complex: sampling and information."""

import numpy as np
import torch
from torch import Tensor

from torchriem.linalg.internal import require_spd, square_matrices, working_tensor
from torchriem.stats._random import as_generator


def _check_df(df: float | None) -> None:
    if df is not None and not 0 < df < torch.inf:
        raise ValueError(f"df must be positive and finite, or None for the Gaussian, not {df}")


def sample_elliptical(
    scatter: Tensor,
    size: int,
    *,
    df: float | None = None,
    seed: int | torch.Generator | None = None,
) -> Tensor:
    """Signals (..., n, size) with the `scatter` (..., n, n); complex if it is.

    They are Gaussian or, given `df`, Student's t: a Gaussian over sqrt(chi-squared(df) / df).

    Example:
        >>> import torch
        >>> from torchriem.stats import sample_elliptical
        >>> scatter = torch.tensor([[4.0, 1.0], [1.0, 2.0]])
        >>> torch.cov(sample_elliptical(scatter, 10_000, seed=0)).round()
        tensor([[4., 1.],
                [1., 2.]])
    """
    _check_df(df)
    scatter = square_matrices(working_tensor(scatter), "sample_elliptical")
    require_spd(scatter, "sample_elliptical")
    generator = as_generator(seed)
    device = scatter.device if generator is None else generator.device
    noise = torch.randn(
        *scatter.shape[:-1], size, dtype=scatter.dtype, device=device, generator=generator
    )
    signals = torch.linalg.cholesky(scatter) @ noise.to(scatter.device)
    if df is None:
        return signals
    # Torch's gamma sampler takes no generator.
    entropy = torch.randint(2**62, (), device=device, generator=generator).item()
    squares = np.random.default_rng(int(entropy)).chisquare(df, (*scatter.shape[:-2], 1, size))
    return signals * torch.from_numpy(np.sqrt(df / squares)).to(signals.real.dtype).to(
        signals.device
    )


def fisher_coefficients(
    n: int, *, df: float | None = None, is_complex: bool = False
) -> tuple[float, float]:
    """The pair for which `SPD(alpha, beta)` is one sample's Fisher metric in dimension n.

    With k = (d + df) / (d + df + 2), or 1 for a Gaussian, it is (k / 2, (k - 1) / 4) for real
    samples, where d = n, and (k, k - 1) for complex ones, where d = 2 n.

    Example:
        >>> from torchriem.stats import fisher_coefficients
        >>> fisher_coefficients(3)
        (0.5, 0.0)
        >>> fisher_coefficients(3, df=3)
        (0.375, -0.0625)
    """
    _check_df(df)
    real_dimension = 2 * n if is_complex else n
    kept = 1.0 if df is None else (real_dimension + df) / (real_dimension + df + 2)
    return (kept, kept - 1) if is_complex else (kept / 2, (kept - 1) / 4)


def cramer_rao_bound(
    n: int, size: int, *, df: float | None = None, is_complex: bool = False, shape: bool = False
) -> float:
    """A bound on E dist(estimate, scatter)^2 on `SPD()` for unbiased estimates from `size` samples.

    With `shape`, both are scaled to determinant 1 first, which suits Tyler's estimator.
    Curvature terms, of relative order n / size, are left out.

    For a real Gaussian it is n (n + 1) / size (Smith, "Covariance, subspace, and intrinsic
    Cramer-Rao bounds", 2005).

    Example:
        >>> from torchriem.stats import cramer_rao_bound
        >>> cramer_rao_bound(3, size=100)
        0.12
        >>> round(cramer_rao_bound(3, size=100, df=3), 2)  # heavy tails tell less
        0.19
    """
    if n < 1 or size < 1:
        raise ValueError(f"n and size must be positive, not {n} and {size}")
    alpha, beta = fisher_coefficients(n, df=df, is_complex=is_complex)
    dimension = n * n if is_complex else n * (n + 1) // 2
    return ((dimension - 1) / alpha + (0 if shape else 1 / (alpha + n * beta))) / size
