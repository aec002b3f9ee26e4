"""Matrices of one rank."""

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, name_sample
from torchriem._runtime import is_differentiated
from torchriem.linalg.internal import orthonormalise, require_finite
from torchriem.manifolds._base import ambient_basis
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._collocation import Arc
from torchriem.manifolds._frames import outward_basis
from torchriem.manifolds._low_rank import LowRank, above_rounding, leading_frame
from torchriem.manifolds._solver_geometry import Linear

_MAX_ARCS = 300


def _inverse(a: Tensor) -> Tensor:
    """Infinite where there is none, so that one lost geodesic does not hide which it is."""
    return torch.linalg.inv_ex(a)[0]


def _outside(columns: Tensor, u: Tensor) -> Tensor:
    """The part of u that is orthogonal to these columns."""
    return u - columns @ (_inverse(columns.mH @ columns) @ (columns.mH @ u))


def _normal_part(left: Tensor, right: Tensor, u: Tensor) -> Tensor:
    u = u - left @ (left.mH @ u)
    return u - (u @ right) @ right.mH


class FixedRank(LowRank):
    """Real or complex m x n matrices of a given `rank`, with the embedded metric tr(U^H V).

    Points and tangents have the shape (..., m, n). With P and Q the projections off the columns
    and the rows of X, a tangent has P U Q = 0. `projx` is the truncated SVD, with singular values
    raised to just above rounding where need be, and `retr` is `projx(x + u)`.

    The space is not locally symmetric, and its geodesics X'' = 2 P X' X^+ X' Q have no closed form.
    `expmap` integrates them, and raises where one runs into a lower rank. `logmap` and `dist`
    iterate, and raise unless the points are within about their least singular value of each other.
    `transp` is a projection. `minimize` needs none of these.

    Vandereycken, "Low-rank matrix completion by Riemannian optimization", 2013.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, optim
        >>> known = torch.tensor([[1.0, 2.0], [3.0, 0.0]])  # the last entry is missing
        >>> def cost(x):
        ...     return (x - known)[known > 0].square().sum()
        >>> found = optim.minimize(cost, torch.ones(2, 2), manifolds.FixedRank(1), method="lbfgs")
        >>> found.point.round(decimals=2)
        tensor([[1., 2.],
                [3., 6.]])
    """

    @property
    def _a_point(self) -> str:  # type: ignore[override]
        return f"a matrix of rank {self.rank}"

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Frames U and V and the C of the nearest point U C V^H. C is diagonal."""
        self._assert_check_shape(x.shape, "point")
        if x.shape[-2] < x.shape[-1]:
            right, core, left = self._parts(x.mH)
            return left, core.mH, right
        left, values, rows = torch.linalg.svd(x.detach(), full_matrices=False)
        left, right = left[..., : self.rank], rows.mH[..., : self.rank]
        core = above_rounding(values, self.rank).diag_embed().to(x.dtype)
        if not is_differentiated(x):
            return left, core, right
        unit = core[..., :1, :1].real  # squares in the data's unit might leave float32's range
        gram, squares = (x / unit).mH @ (x / unit), (values / unit[..., 0]).square()
        right = leading_frame(gram, squares, rows.mH, self.rank)
        image = x @ right
        image = left @ core + (image - image.detach())
        left = orthonormalise(image)
        return left, left.mH @ image, right

    def projx(self, x: Tensor) -> Tensor:
        left, core, right = self._parts(x)
        return left @ core @ right.mH

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        left, _, right = self._parts(x)
        inside = left @ (left.mH @ u)
        return inside + ((u - inside) @ right) @ right.mH

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def inverse_retr(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector that `retr` takes from x to y. It raises where there is none."""
        (left, _, right), (far_left, core, far_right) = self._parts(x), self._parts(y)
        # x + u - y is normal at y, and these are the oblique projections that make u tangent.
        columns = far_left - left @ _inverse(far_left.mH @ left)
        rows = far_right - right @ _inverse(far_right.mH @ right)
        normal = columns @ core @ rows.mH
        size = torch.linalg.matrix_norm(normal.detach().nan_to_num(0, 0, 0), 2)
        exists = normal.isfinite().flatten(-2).all(-1) & (size < core[..., -1, -1].abs())
        if not exists.all():
            raise BadSampleError(
                f"FixedRank.inverse_retr: {name_sample(~exists, 'point')} is beyond the reach of "
                "the retraction"
            )
        return y - x - normal

    def _arc(self, x: Tensor, aim: Tensor, is_chord: bool = False) -> Arc:
        # Any frames near those of the path give its pseudo-inverse, with no SVD on the way.
        left, core, right = self._parts(x.detach())
        left, weights = left.mH, _inverse(core)

        def acceleration(x: Tensor, v: Tensor) -> Tensor:
            columns, rows = x @ right @ weights, weights @ left @ x
            across = _outside(columns, v @ right @ weights) @ _inverse(left @ columns)
            return 2 * across @ _outside(rows.mH, (left @ v).mH).mH

        return Arc(acceleration, x, aim, is_chord)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        require_finite(u, "FixedRank.expmap", 2, "tangent")
        x, u = torch.broadcast_tensors(self.projx(x), self.proju(x, u))
        remaining = x.real.new_ones(x.shape[:-2])
        caution = torch.ones_like(remaining)
        for _ in range(_MAX_ARCS):
            if not remaining.any():
                return x
            left, core, right = self._parts(x.detach())
            inverse, v = _inverse(core), u.detach()
            rates = map(torch.linalg.matrix_norm, (inverse @ left.mH @ v, v @ right @ inverse))
            span = torch.minimum(remaining, 0.5 / torch.maximum(*rates)) * caution
            if (is_stuck := ~(span >= 1e-5 * remaining)).any():
                break
            arc = self._arc(x, self._per_point(span) * u)
            caution = torch.where(arc.is_found, caution, caution / 4)
            if arc.is_found.all():
                points, velocities = arc.path()
                x, remaining = points[-1], remaining - span
                u = velocities[-1] / self._per_point(torch.where(span > 0, span, 1))
                caution = (2 * caution).clamp_max(1)
        else:
            is_stuck = remaining > 0
        raise BadSampleError(
            f"FixedRank.expmap: {name_sample(is_stuck, 'geodesic')} comes too near a matrix of "
            "lower rank; take a shorter step, or use retr"
        )

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        (left, core, right), end = self._parts(x), self.projx(y)
        start = left @ core @ right.mH
        chord, equal = end - start, (x == y).flatten(-2).all(-1)[..., None, None]
        arc = self._arc(start, chord - torch.where(equal, chord.detach(), 0), is_chord=True)
        points, velocities = arc.path()
        normal = _normal_part(left, right, velocities[0])
        with torch.no_grad():
            is_tangent = self._largest(normal) <= torch.finfo(x.dtype).eps ** 0.6 * self._largest(x)
            is_found = arc.is_found & is_tangent & _keeps_rank(left.mH @ points @ right)
        if not is_found.all():
            raise BadSampleError(
                f"FixedRank.logmap did not converge for {name_sample(~is_found, 'pair')}: the "
                "points are too far apart, beside their least singular values"
            )
        return velocities[0] - normal

    def tangent_basis(self, x: Tensor) -> Tensor:
        left, _, right = self._parts(x.detach())
        inside = left.unsqueeze(-3) @ ambient_basis(right.mH, 2)
        return torch.cat([inside, outward_basis(left) @ right.mH.unsqueeze(-3)], -3)

    def _bending(self, x: Tensor, gradient: Tensor) -> Linear:
        left, core, right = self._parts(x)
        normal, inverse = _normal_part(left, right, gradient), left @ _inverse(core) @ right.mH
        return lambda u: normal @ u.mH @ inverse + inverse @ u.mH @ normal

    def _unit(self, cloud: Cloud) -> Tensor:
        return cloud.average(self._largest(cloud.points))

    def _spectrum(self, x: Tensor) -> Tensor:
        return torch.linalg.svdvals(x)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        ok = len(shape) >= 2 and min(shape[-2:]) >= self.rank
        reason = f"a {name} of {self} has the shape (..., m, n), both >= rank, not {tuple(shape)}"
        return ok, None if ok else reason


def _keeps_rank(cores: Tensor) -> Tensor:
    """A straight line, as from X to -X, solves the equation even across a lower rank.

    There an eigenvalue of the ratio between the cores at successive nodes changes its sign.
    """
    ratios = (_inverse(cores[:-1]) @ cores[1:]).nan_to_num(0, 0, 0)
    return (torch.linalg.cholesky_ex(ratios + ratios.mH).info == 0).all(0)
