"""Positive definite matrices with the affine-invariant metrics."""

import torch
from torch import Tensor

from torchriem._runtime import anywhere, without_autocast
from torchriem.linalg import eigh, expm, logm, powm, sqrtm
from torchriem.linalg._checks import require_spd
from torchriem.linalg._twins import eye_like, loewner, sym, trace
from torchriem.manifolds._base import Gaussian
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._frames import symmetric_basis
from torchriem.manifolds._hessian import PointHessians, jacobi_weight
from torchriem.manifolds._positive_definite import PositiveDefinite
from torchriem.manifolds._spd_mean_model import SPDMeanModel
from torchriem.manifolds._special_orthogonal import bracket


class _Whitening:
    """The isometry between the tangent spaces at X = L L^H and at I."""

    def __init__(self, x: Tensor) -> None:
        self.root, failed = torch.linalg.cholesky_ex(sym(x))
        if anywhere(failed):
            require_spd(x, "SPD")
        self.inverse = torch.linalg.solve_triangular(self.root, eye_like(x), upper=False)

    @without_autocast
    def to_identity(self, u: Tensor) -> Tensor:
        return self.inverse @ u @ self.inverse.mH

    @without_autocast
    def from_identity(self, u: Tensor) -> Tensor:
        return sym(self.root @ u @ self.root.mH)


class SPD(PositiveDefinite):
    """Real symmetric or complex Hermitian positive definite matrices.

    The metric is alpha tr(X^-1 U X^-1 V) + beta tr(X^-1 U) tr(X^-1 V): affine-invariant by
    default, and Fisher-Rao for an elliptical law with `stats.fisher_coefficients`.
    It needs alpha > 0 and beta > -alpha / n. Geodesics and means are the same for all of them.
    """

    def __init__(self, alpha: float = 1.0, beta: float = 0.0) -> None:
        super().__init__()
        if not (alpha > 0 and alpha + beta > 0):
            raise ValueError(f"SPD needs alpha > 0 and beta > -alpha / n, not {alpha}, {beta}")
        self.alpha, self.beta = alpha, beta

    def extra_repr(self) -> str:
        return "" if (self.alpha, self.beta) == (1, 0) else f"alpha={self.alpha}, beta={self.beta}"

    def _trace_weight(self, n: int) -> float:
        """The metric's weight on multiples of X."""
        if self.alpha + n * self.beta <= 0:
            raise ValueError(
                f"{self} is no metric on {n} x {n} matrices: it needs beta > -alpha / n"
            )
        return self.alpha + n * self.beta

    def _metric_power(self, u: Tensor, power: float) -> Tensor:
        """A power of the metric at I, as an operator."""
        if (self.alpha, self.beta) == (1, 0):
            return u
        n = u.shape[-1]
        excess = (self._trace_weight(n) ** power - self.alpha**power) / n
        return self.alpha**power * u + excess * trace(u)[..., None, None] * eye_like(u)

    def _inner_at_identity(self, u: Tensor, v: Tensor) -> Tensor:
        return torch.linalg.vecdot(u.flatten(-2), self._metric_power(v, 1).flatten(-2)).real

    def _squared_length(self, eigenvalues: Tensor) -> Tensor:
        """Of the tangent at I that has these eigenvalues."""
        squared = torch.linalg.vecdot(eigenvalues, eigenvalues)
        if (self.alpha, self.beta) == (1, 0):
            return squared
        return self.alpha * squared + self.beta * eigenvalues.sum(-1).square()

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        whitening = _Whitening(x)
        u = whitening.to_identity(u)
        result = self._inner_at_identity(u, u if v is None else whitening.to_identity(v))
        return self._per_point(result) if keepdim else result

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        gradient = sym(x @ u @ x)
        if (self.alpha, self.beta) == (1, 0):
            return gradient
        along = self.beta / self._trace_weight(x.shape[-1]) * trace(x @ u)[..., None, None]
        return (gradient - along * x) / self.alpha

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        whitening = _Whitening(x)
        return whitening.from_identity(expm(whitening.to_identity(u)))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        whitening = _Whitening(x)
        return whitening.from_identity(self._whitened_log(whitening, x, y))

    @staticmethod
    def _whitened_log(whitening: _Whitening, x: Tensor, y: Tensor) -> Tensor:
        log = logm(whitening.to_identity(y))
        # Equal points are exactly zero apart, whatever the whitening rounded.
        equal = (x == y).flatten(-2).all(-1)[..., None, None]
        return log - torch.where(equal, log.detach(), 0) if anywhere(equal) else log

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        log = self._whitened_log(_Whitening(x), x, y)
        result = self._inner_at_identity(log, log)
        return self._per_point(result) if keepdim else result

    def geodesic(self, x: Tensor, y: Tensor, t: float | Tensor) -> Tensor:
        whitening = _Whitening(x)
        return whitening.from_identity(powm(whitening.to_identity(y), t))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        whitening = _Whitening(x)
        half = sqrtm(whitening.to_identity(y))
        return whitening.from_identity(half @ whitening.to_identity(v) @ half)

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        whitening = _Whitening(x)
        root = whitening.root @ expm(whitening.to_identity(u) / 2)
        carry = root @ whitening.inverse
        return sym(root @ root.mH), sym(carry @ v @ carry.mH)

    retr_transp = expmap_transp

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        whitening = _Whitening(x)
        u, v, w = map(whitening.to_identity, (u, v, w))
        return whitening.from_identity(bracket(bracket(u, v), w) / -4)

    def tangent_basis(self, x: Tensor) -> Tensor:
        at_identity = self._metric_power(symmetric_basis(x, 1), -0.5)
        return _Whitening(x.unsqueeze(-3)).from_identity(at_identity)

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        at_identity = self._metric_power(sym(draw(x)), -0.5)
        return _Whitening(x).from_identity(at_identity)

    def _point_hessians(self, x: Tensor, logs: Tensor) -> PointHessians:
        whitening = _Whitening(x)
        exponents, vectors = eigh(whitening.to_identity(logs))
        weights = jacobi_weight((exponents.unsqueeze(-1) - exponents.unsqueeze(-2)) ** 2 / -4)

        def apply(u: Tensor) -> Tensor:
            return whitening.from_identity(loewner(whitening.to_identity(u), vectors.mH, weights))

        return PointHessians(apply, weights[..., 0, 0], weights[..., 0, -1])

    def _mean_model(self, x: Tensor) -> type[SPDMeanModel]:
        return SPDMeanModel

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        """The arithmetic mean, scaled to the determinant that the Karcher mean must have."""

        def log_size(x: Tensor) -> Tensor:
            root = torch.linalg.cholesky_ex(sym(x))[0]
            return 2 * root.diagonal(dim1=-2, dim2=-1).real.log().mean(-1)

        mean = sym(cloud.average(cloud.points))
        return mean * self._per_point(
            (cloud.average(log_size(cloud.points)) - log_size(mean)).exp()
        )
