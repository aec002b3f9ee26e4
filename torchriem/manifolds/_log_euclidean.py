"""Positive definite matrices with the log-Euclidean metric."""

from torch import Tensor

from torchriem.linalg import expm, logm, powm
from torchriem.linalg.internal import Exp, Log, apply_derivative, require_spd
from torchriem.manifolds._flat import Flat
from torchriem.manifolds._positive_definite import PositiveDefinite


class LogEuclideanSPD(Flat, PositiveDefinite):
    """Positive definite matrices with the flat metric that makes `logm` an isometry.

    They form a commutative group under `multiply`, whose translations keep the metric
    (Arsigny, Fillard, Pennec and Ayache 2007).

    The distance is the Frobenius norm of log X - log Y, and the product is exp(log X + log Y).

    Example:
        >>> import torch
        >>> from torchriem.manifolds import LogEuclideanSPD
        >>> space, x = LogEuclideanSPD(), torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> space.dist(torch.eye(2), x)  # log 3
        tensor(1.0986)
        >>> space.multiply(x, x).round(decimals=3)
        tensor([[5., 4.],
                [4., 5.]])
    """

    def _chart(self, x: Tensor) -> Tensor:
        return logm(x)

    def _point(self, z: Tensor) -> Tensor:
        return expm(z)

    def _push(self, x: Tensor, u: Tensor) -> Tensor:
        return apply_derivative(x, u, Log())

    def _pull(self, x: Tensor, w: Tensor) -> Tensor:
        return apply_derivative(logm(x), w, Exp())

    def multiply(self, x: Tensor, y: Tensor) -> Tensor:
        """exp(log X + log Y), whose neutral element is I."""
        require_spd(x, "LogEuclideanSPD.multiply, argument x")
        require_spd(y, "LogEuclideanSPD.multiply, argument y")
        return expm(logm(x) + logm(y))

    def scalar_multiply(self, t: float | Tensor, x: Tensor) -> Tensor:
        """exp(t log X), which with `multiply` makes a vector space."""
        require_spd(x, "LogEuclideanSPD.scalar_multiply")
        return powm(x, t)

    def inverse(self, x: Tensor) -> Tensor:
        return self.scalar_multiply(-1.0, x)
