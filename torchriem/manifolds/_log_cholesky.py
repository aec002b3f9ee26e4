"""Positive definite matrices with the log-Cholesky metric."""

from torch import Tensor

from torchriem.linalg.internal import cholesky, solve_lower, sym, variances
from torchriem.manifolds._flat import Flat
from torchriem.manifolds._positive_definite import PositiveDefinite


def cholesky_change(lower: Tensor, u: Tensor) -> Tensor:
    """L^-1 dL, for the change u of L L^H."""
    half = solve_lower(lower, sym(u))
    whitened = solve_lower(lower, half.mH)
    return whitened.tril(-1) + variances(whitened).diag_embed() / 2


class LogCholesky(Flat, PositiveDefinite):
    """The flat metric of the Cholesky factor, with the logarithm of its diagonal (Lin 2019).

    It needs no eigendecomposition. It depends on the channels' order, and on their units.

    For X = L L^T, the chart is L's strict lower triangle plus log diag(L).

    Example:
        >>> import torch
        >>> from torchriem.manifolds import LogCholesky
        >>> x = torch.tensor([[1.0, 3.0], [3.0, 10.0]])  # L = [[1, 0], [3, 1]]
        >>> LogCholesky().dist(torch.eye(2), x).round(decimals=3)
        tensor(3.)
    """

    def _chart(self, x: Tensor) -> Tensor:
        lower = cholesky(x)
        return lower.tril(-1) + variances(lower).log().diag_embed()

    def _point(self, z: Tensor) -> Tensor:
        lower = z.tril(-1) + variances(z).exp().diag_embed()
        return sym(lower @ lower.mH)

    def _push(self, x: Tensor, u: Tensor) -> Tensor:
        lower = cholesky(x)
        change = cholesky_change(lower, u)
        return (lower @ change).tril(-1) + variances(change).diag_embed()

    def _pull(self, x: Tensor, w: Tensor) -> Tensor:
        lower = cholesky(x)
        return 2 * sym((w.tril(-1) + (variances(w) * variances(lower)).diag_embed()) @ lower.mH)

    def _onto_chart(self, z: Tensor) -> Tensor:
        return z.tril(-1) + variances(z).diag_embed()
