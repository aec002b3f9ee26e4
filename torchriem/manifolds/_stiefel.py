"""The Stiefel manifold."""

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, name_sample, require_choice
from torchriem.linalg import invsqrtm
from torchriem.linalg.internal import (
    eye_like,
    fixed_point,
    iterate,
    matrix_exp,
    orthonormalise,
    skew,
    sym,
)
from torchriem.manifolds._base import Gaussian, Manifold, broadcast
from torchriem.manifolds._frames import Frames, flow, outward_basis, symmetric_basis

# The logarithm carries its miss back along the geodesic through this many tangent spaces.
_SHOOTING_STAGES = 4


class Stiefel(Frames):
    """Real or complex n x p matrices with orthonormal columns.

    Tangents at X are ambient matrices U with X^H U skew. The metric is the embedded tr(U^H V),
    or the `canonical` tr(U^H (I - X X^H / 2) V). `retr` is the "qr" or the "polar" `retraction`.
    The space is not locally symmetric: `transp` is a vector transport, by projection,
    and `logmap` iterates, which needs the points within a distance of about 2.

    Edelman, Arias and Smith, "The geometry of algorithms with orthogonality constraints", 1998.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Stiefel
        >>> space, x = Stiefel(), torch.eye(4)[:, :2]
        >>> y = space.retr(x, space.proju(x, torch.ones(4, 2)))
        >>> torch.allclose(y.T @ y, torch.eye(2), atol=1e-5)
        True
    """

    locally_symmetric = False

    def __init__(self, canonical: bool = False, *, retraction: str = "qr") -> None:
        super().__init__()
        require_choice("retraction", retraction, ("qr", "polar"))
        self.canonical, self.retraction = canonical, retraction

    def extra_repr(self) -> str:
        return f"canonical={self.canonical}, retraction={self.retraction!r}"

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        v = u if v is None else v
        lowered = v - x @ (x.mH @ v) / 2 if self.canonical else v
        return Manifold.inner(self, x, u, lowered, keepdim=keepdim)

    @property
    def _has_ambient_metric(self) -> bool:
        return type(self).inner is Stiefel.inner and not self.canonical

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ sym(x.mH @ u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (u.mH @ x) if self.canonical else self.proju(x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        y = x + u
        return orthonormalise(y) if self.retraction == "qr" else y @ invsqrtm(y.mH @ y)

    def inverse_retr(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector that `retr` takes from x to y. It raises where there is none."""
        solve = _triangular_factor if self.retraction == "qr" else _symmetric_factor
        factor, exists = solve(x.mH @ y)
        if not exists.all():
            raise BadSampleError(
                f"Stiefel.inverse_retr: {name_sample(~exists, 'point')} is beyond the reach of "
                f"the {self.retraction} retraction"
            )
        return y @ factor - x

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        turn = skew(x.mH @ u)
        if self.canonical:
            return flow(x, u - x @ turn, turn, torch.zeros_like(turn))
        return flow(x, u, turn, turn) @ matrix_exp(-turn)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = torch.broadcast_tensors(x, y)
        with torch.no_grad():
            log = iterate(lambda u: self._shoot(u, x, y), self.proju(x, y - x))[0]
            miss = self._largest(self._shoot(log, x, y) - log)
            gap = self._largest(self.expmap(x, log) - y)
        lost = ~((miss <= torch.finfo(x.dtype).eps ** 0.6) & (gap < 0.01))
        if lost.any():
            raise BadSampleError(
                f"Stiefel.logmap did not converge for {name_sample(lost, 'pair')}: the points "
                "are too far apart, or in different components of the square frames"
            )
        return fixed_point(self._shoot, log, x, y)

    def _shoot(self, u: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """Correct u by how far its geodesic misses y."""
        u = self.proju(x, u)
        times = torch.arange(_SHOOTING_STAGES, 0, -1, dtype=x.real.dtype, device=x.device)
        path = self.expmap(x, times.view(-1, *[1] * u.ndim) / _SHOOTING_STAGES * u)
        miss = y - path[0]
        for point in (*path, x):
            miss = self.proju(point, miss)
        # A shortest geodesic is never this long; the cap keeps a lost pair from overflowing.
        limit = 4 * x.shape[-1] ** 0.5
        return (u + miss) / (self._per_point(self._largest(u.detach())) / limit).clamp_min(1)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return broadcast(self.proju(y, v), x)

    def tangent_basis(self, x: Tensor) -> Tensor:
        turns = x.unsqueeze(-3) @ symmetric_basis(x, -1)
        return torch.cat([turns * 2**0.5 if self.canonical else turns, outward_basis(x)], -3)

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        # Equal in law to noise at the first p columns of I, carried over by the rotation [X X'].
        noise = self.proju(x, draw(x))
        return noise + (2**0.5 - 1) * x @ (x.mH @ noise) if self.canonical else noise


def _triangular_factor(m: Tensor) -> tuple[Tensor, Tensor]:
    """The upper triangular R with a positive diagonal and M R + R^H M^H = 2 I, by columns."""
    p = m.shape[-1]
    columns: list[Tensor] = []
    known = m[..., :0]  # the columns of M R so far
    for i in range(p):
        target = torch.cat([-known[..., i, :].conj(), torch.ones_like(m[..., 0, :1])], -1)
        last = eye_like(m)[i, : i + 1].expand_as(target)
        both = torch.linalg.solve_ex(m[..., : i + 1, : i + 1], torch.stack([target, last], -1))[0]
        column, free = both.unbind(-1)
        if m.is_complex():  # the imaginary part of (M R)_ii is free, and makes R_ii real
            column = column - 1j * column[..., -1:].imag / free[..., -1:].real * free
        columns.append(torch.nn.functional.pad(column, (0, p - i - 1)))
        known = torch.cat([known, m @ columns[-1].unsqueeze(-1)], -1)
    factor = torch.stack(columns, -1)
    diagonal = factor.diagonal(dim1=-2, dim2=-1).real
    return factor, ((diagonal > 0) & (diagonal < torch.finfo(m.dtype).eps ** -0.5)).all(-1)


def _symmetric_factor(m: Tensor) -> tuple[Tensor, Tensor]:
    """The positive definite S with M S + S M^H = 2 I, by the matrix sign iteration."""
    identity, tolerance = eye_like(m), torch.finfo(m.dtype).eps ** 0.5
    factor = identity.expand_as(m)
    for _ in range(30):
        settled = (m - identity).abs().amax((-2, -1)) < tolerance
        # Two steps past the test, for the derivatives to converge as well.
        for _ in range(2):
            inverse = torch.linalg.inv_ex(m)[0]
            m, factor = (m + inverse) / 2, (factor + inverse @ factor @ inverse.mH) / 2
        if settled.all():
            break
    return factor, settled & (factor.abs().amax((-2, -1)) < 1 / tolerance)
