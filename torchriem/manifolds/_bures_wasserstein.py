"""Positive definite matrices with the Bures-Wasserstein metric."""

import warnings

import torch
from torch import Tensor

from torchriem._errors import ConvergenceWarning
from torchriem._runtime import anywhere, has_values
from torchriem.linalg import eigh, sqrtm
from torchriem.linalg.internal import (
    Power,
    eye_like,
    frobenius,
    solve_lyapunov,
    sym,
    trace,
    whitened_function,
    widened,
)
from torchriem.manifolds._base import Gaussian
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._frames import symmetric_basis
from torchriem.manifolds._positive_definite import PositiveDefinite, require_inside_cone

_FEWEST_TRANSPORT_STEPS, _MOST_TRANSPORT_STEPS = 4, 1024


def _coupled_roots(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """L with L L^H = X, and the root of Y that is nearest to it; in double precision."""
    lower = torch.linalg.cholesky(sym(widened(x)))
    half = whitened_function(widened(y), lower, Power(0.5))
    return lower, torch.linalg.solve_triangular(lower.mH, half, upper=True)


class BuresWasserstein(PositiveDefinite):
    """The optimal-transport metric between centred Gaussians (Bhatia, Jain and Lim 2019).

    The squared distance is tr X + tr Y - 2 tr (X^1/2 Y X^1/2)^1/2, so it has the data's unit.
    The cone is not complete under it: `expmap` raises where it would leave it. The space is not
    locally symmetric, so its mean uses the flow, and `transp` integrates the parallel transport.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import BuresWasserstein
        >>> x, y = torch.eye(2), torch.diag(torch.tensor([16.0, 25.0]))
        >>> BuresWasserstein().dist(x, y).round(decimals=3)  # from the deviations (1, 1) to (4, 5)
        tensor(5.)
    """

    locally_symmetric = False

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        result = frobenius(solve_lyapunov(x, sym(u)), u if v is None else v) / 2
        return self._broadcast_scalar(result, x, keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return 4 * sym(sym(u) @ x)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        stretch = eye_like(x) + solve_lyapunov(x, sym(u))
        require_inside_cone(stretch, self.name)
        return sym(stretch @ x @ stretch)

    def _displacement(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """L, and the change of it that leads to a root of Y; exactly zero between equal points."""
        lower, target = _coupled_roots(x, y)
        change, equal = target - lower, (x == y).flatten(-2).all(-1)[..., None, None]
        return lower, change - torch.where(equal.to(change.device), change.detach(), 0)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        lower, change = self._displacement(x, y)
        return (2 * sym(change @ lower.mH)).to(x)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        change = self._displacement(x, y)[1]
        return self._broadcast_scalar(frobenius(change, change).to(x.real), x, keepdim)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """By Runge-Kutta steps, doubled in number until the result stands."""
        lower, change = self._displacement(x, y)
        start, steps = solve_lyapunov(widened(x), sym(widened(v))), _FEWEST_TRANSPORT_STEPS
        goal, result = (
            max(1e-9, 10 * torch.finfo(x.dtype).eps),
            _transported(start, lower, change, steps),
        )
        while has_values(x) and result.numel():
            steps, before = 2 * steps, result
            result = _transported(start, lower, change, steps)
            # The error falls sixteenfold with each doubling.
            if not anywhere(self._largest(result - before) > 15 * goal * self._largest(result)):
                break
            if steps == _MOST_TRANSPORT_STEPS:
                message = "BuresWasserstein.transp is inexact between points this ill-conditioned"
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
                break
        return (2 * sym(result @ widened(y))).to(x)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """An optimizer's momentum keeps its coordinates, which is a vector transport, and cheap."""
        y = self.retr(x, u)
        return y, self.proju(y, v)

    def tangent_basis(self, x: Tensor) -> Tensor:
        return self._from_unit(x.unsqueeze(-3), symmetric_basis(x, 1))

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        return self._from_unit(x, sym(draw(x)))

    @staticmethod
    def _from_unit(x: Tensor, u: Tensor) -> Tensor:
        """An isometry from the symmetric matrices under the Frobenius norm."""
        values, vectors = eigh(x.detach())
        sizes = (2 * (values.unsqueeze(-1) + values.unsqueeze(-2))).sqrt()
        return sym(vectors @ (sizes * u) @ vectors.mH)

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        """Exact for points that commute."""
        half = cloud.average(sqrtm(cloud.points))
        return sym(half @ half)

    def _unit(self, cloud: Cloud) -> Tensor:
        return trace(cloud.average(cloud.points)).sqrt()


def _transported(s: Tensor, lower: Tensor, change: Tensor, steps: int) -> Tensor:
    """S, for the tangent S X + X S, along the geodesic F F^H with F = lower + t change."""

    def slope(s: Tensor, t: float) -> Tensor:
        root = lower + t * change
        return -solve_lyapunov(sym(root @ root.mH), 2 * sym(s @ change @ root.mH))

    h = 1 / steps
    for k in range(steps):
        first = slope(s, k * h)
        second = slope(s + h / 2 * first, (k + 0.5) * h)
        third = slope(s + h / 2 * second, (k + 0.5) * h)
        s = s + h / 6 * (first + 2 * second + 2 * third + slope(s + h * third, (k + 1) * h))
    return s
