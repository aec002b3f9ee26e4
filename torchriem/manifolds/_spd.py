"""Positive definite matrices with the affine-invariant metrics."""

import math

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, name_sample, require_choice
from torchriem._runtime import anywhere, has_values, is_transformed, peek, without_autocast
from torchriem.linalg import eigh, expm, sqrtm
from torchriem.linalg.internal import (
    Log,
    Power,
    ScalarFunction,
    bracket,
    cholesky_frames,
    eye_like,
    frobenius,
    is_well_resolved,
    loewner,
    log_size,
    require_spd,
    singular_mask,
    sym,
    trace,
    variances,
    whitened_function,
    widened,
)
from torchriem.manifolds._base import Gaussian
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._frames import symmetric_basis
from torchriem.manifolds._hessian import PointHessians, jacobi_weight
from torchriem.manifolds._positive_definite import PositiveDefinite
from torchriem.manifolds._spd_table import spd_table


class _Whitening:
    """The isometry between the tangent spaces at X = L L^H and at I.

    Where X is ill-conditioned it works in double precision, and `from_identity` returns to X's.
    """

    def __init__(self, x: Tensor) -> None:
        self.like = x
        wide = x if torch.finfo(x.dtype).bits == 64 or is_well_resolved(x) else widened(x)
        self.root, whitener, failed = cholesky_frames(wide)
        if anywhere(failed):
            require_spd(x, "SPD")
        self.inverse = whitener.mH

    def _working(self, u: Tensor) -> Tensor:
        return u if self.root.dtype == self.like.dtype else widened(u)

    def narrowed(self, u: Tensor) -> Tensor:
        dtype = self.like.dtype if u.is_complex() else self.like.dtype.to_real()
        return u.to(dtype).to(self.like.device)

    @without_autocast
    def to_identity(self, u: Tensor) -> Tensor:
        return self.inverse @ self._working(u) @ self.inverse.mH

    def function_of(self, y: Tensor, function: ScalarFunction) -> Tensor:
        """Of the point y, carried to I."""
        if y.dtype != self.like.dtype:
            raise ValueError(f"SPD got points of two precisions, {self.like.dtype} and {y.dtype}")
        return whitened_function(self._working(y), self.inverse.mH, function)

    @without_autocast
    def from_identity(self, u: Tensor | None, after: Tensor | None = None) -> Tensor:
        """L u L^H, or with a factor in between, (L after) u (L after)^H. None stands for I."""
        factor = self.root
        if after is not None:
            factor = factor.to(after) @ after
        elif u is not None:
            factor = factor.to(u)
        return self.narrowed(sym((factor if u is None else factor @ u.to(factor)) @ factor.mH))


class SPD(PositiveDefinite):
    """Real symmetric or complex Hermitian positive definite matrices.

    The metric is alpha tr(X^-1 U X^-1 V) + beta tr(X^-1 U) tr(X^-1 V): affine-invariant by
    default, and Fisher-Rao for an elliptical law with `stats.fisher_coefficients`.
    It needs alpha > 0 and beta > -alpha / n. Geodesics and means are the same for all of them.

    `retr` is the exponential, or with the "second-order" `retraction` X + V + V X^-1 V / 2, which
    needs no eigendecomposition. That never leaves the cone, and shrinks no direction below a half.

    The default distance is the Frobenius norm of log(X^-1/2 Y X^-1/2) (Pennec, Fillard and Ayache,
    "A Riemannian framework for tensor computing", 2006).

    Example:
        >>> import torch
        >>> from torchriem.manifolds import SPD
        >>> x, y = torch.eye(2), torch.diag(torch.tensor([4.0, 1.0]))
        >>> SPD().dist(x, y)  # log 4
        tensor(1.3863)
        >>> SPD().geodesic(x, y, 0.5).diagonal().round(decimals=3)
        tensor([2., 1.])
    """

    retraction = "exp"  # for manifolds that were pickled without one

    def __init__(self, alpha: float = 1.0, beta: float = 0.0, *, retraction: str = "exp") -> None:
        super().__init__()
        require_choice("retraction", retraction, ("exp", "second-order"))
        if not (alpha > 0 and alpha + beta > 0):
            raise ValueError(f"SPD needs alpha > 0 and beta > -alpha / n, not {alpha}, {beta}")
        self.alpha, self.beta, self.retraction = alpha, beta, retraction

    @property
    def _is_standard(self) -> bool:
        return (self.alpha, self.beta) == (1, 0)

    def extra_repr(self) -> str:
        metric = [] if self._is_standard else [f"alpha={self.alpha}, beta={self.beta}"]
        return ", ".join(metric + [f"retraction={self.retraction!r}"] * (self.retraction != "exp"))

    def _trace_weight(self, n: int) -> float:
        """The metric's weight on multiples of X."""
        if self.alpha + n * self.beta <= 0:
            raise ValueError(
                f"{self} is no metric on {n} x {n} matrices: it needs beta > -alpha / n"
            )
        return self.alpha + n * self.beta

    def _metric_power(self, u: Tensor, power: float) -> Tensor:
        """A power of the metric at I, as an operator."""
        if self._is_standard:
            return u
        n = u.shape[-1]
        excess = (self._trace_weight(n) ** power - self.alpha**power) / n
        return self.alpha**power * u + excess * trace(u)[..., None, None] * eye_like(u)

    def _inner_at_identity(self, u: Tensor, v: Tensor) -> Tensor:
        return frobenius(u, self._metric_power(v, 1))

    def _squared_length(self, eigenvalues: Tensor) -> Tensor:
        """Of the tangent at I that has these eigenvalues."""
        squared = torch.linalg.vecdot(eigenvalues, eigenvalues)
        if self._is_standard:
            return squared
        return self.alpha * squared + self.beta * eigenvalues.sum(-1).square()

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        whitening = _Whitening(x)
        u = whitening.to_identity(u)
        v = u if v is None else whitening.to_identity(v)
        result = whitening.narrowed(self._inner_at_identity(u, v))
        return self._per_point(result) if keepdim else result

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        gradient = sym(x @ u @ x)
        if self._is_standard:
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
        log = whitening.function_of(y, Log())
        # Equal points are exactly zero apart, whatever the whitening rounded.
        equal = (x == y).flatten(-2).all(-1)[..., None, None].to(log.device)
        return log - torch.where(equal, log.detach(), 0) if anywhere(equal) else log

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        whitening = _Whitening(x)
        log = self._whitened_log(whitening, x, y)
        result = whitening.narrowed(self._inner_at_identity(log, log))
        return self._per_point(result) if keepdim else result

    def geodesic(self, x: Tensor, y: Tensor, t: float | Tensor) -> Tensor:
        whitening = _Whitening(x)
        # Half of the power has half of the condition number's digits.
        if isinstance(t, Tensor):
            log = whitening.function_of(y, Log())
            half = expm(self._per_point(t.to(log.real)) / 2 * log)
        elif math.isfinite(t):
            half = whitening.function_of(y, Power(t / 2))
        else:
            raise ValueError(f"geodesic needs a finite t, not {t}")
        return whitening.from_identity(None, after=half)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        whitening = _Whitening(x)
        half = whitening.function_of(y, Power(0.5))
        return whitening.from_identity(whitening.to_identity(v), after=half)

    def expmap_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        whitening = _Whitening(x)
        half = expm(whitening.to_identity(u) / 2)
        carried = whitening.from_identity(whitening.to_identity(v), after=half)
        return whitening.from_identity(None, after=half), carried

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        if self.retraction == "exp":
            return self.expmap(x, u)
        whitening = _Whitening(x)
        step = sym(whitening.to_identity(u))
        return whitening.from_identity(eye_like(step) + step + step @ step / 2)

    def inverse_retr(self, x: Tensor, y: Tensor) -> Tensor:
        if self.retraction == "exp":
            return self.logmap(x, y)
        whitening = _Whitening(x)
        square = 2 * whitening.to_identity(y) - eye_like(whitening.root)
        if has_values(x):
            with peek(square) as values:
                if (beyond := singular_mask(values)) is not None:
                    raise BadSampleError(
                        f"SPD.inverse_retr: {name_sample(beyond, 'point')} is beyond the reach of "
                        "the second-order retraction"
                    )
        return whitening.from_identity(sqrtm(square) - eye_like(square))

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return (
            self.expmap_transp(x, u, v)
            if self.retraction == "exp"
            else super().retr_transp(x, u, v)
        )

    def _squared_table(self, x: Tensor, y: Tensor | None) -> Tensor:
        other = x if y is None else y
        if is_transformed() or not (has_values(x) and x.numel() and other.numel()):
            return super()._squared_table(x, y)
        x, other = widened(x), widened(other)
        table = spd_table(x, None if y is None else other, SPD().dist2)
        if not self._is_standard:
            self._trace_weight(x.shape[-1])
            sizes = [2 * variances(torch.linalg.cholesky(sym(z))).log().sum(-1) for z in (x, other)]
            table = (
                self.alpha * table
                + self.beta * (sizes[0].unsqueeze(2) - sizes[1].unsqueeze(1)).square()
            )
        return table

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

        bounds = whitening.narrowed(weights[..., 0, :])
        return PointHessians(apply, bounds[..., 0], bounds[..., -1])

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        """The arithmetic mean, scaled to the determinant that the Karcher mean must have."""

        def size_of(x: Tensor) -> Tensor:
            return log_size(torch.linalg.cholesky_ex(sym(x))[0])

        mean = sym(cloud.average(cloud.points))
        return mean * self._per_point((cloud.average(size_of(cloud.points)) - size_of(mean)).exp())
