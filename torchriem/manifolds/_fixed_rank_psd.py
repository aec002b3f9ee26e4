"""Positive semi-definite matrices of one rank."""

import torch
from torch import Tensor

from torchriem._runtime import is_differentiated
from torchriem.linalg import eigh, expm
from torchriem.linalg.internal import frobenius, polar, solve_lyapunov, sym, trace
from torchriem.manifolds._base import Gaussian
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._frames import outward_basis, symmetric_basis
from torchriem.manifolds._low_rank import LowRank, above_rounding, leading_frame


class FixedRankPSD(LowRank):
    """Symmetric or Hermitian positive semi-definite n x n matrices X = Y Y^H of a given `rank`.

    Points and tangents have the shape (..., n, n). A tangent is U = H Y^H + Y H^H, and its length
    is that of the shortest such H. This is the Bures-Wasserstein metric: the distance is
    min |Y - Z Q| over unitary Q, between Y Y^H and Z Z^H, and exp_X(U) = (Y + H)(Y + H)^H.
    A geodesic can pass through a lower rank, and `expmap` follows it there and beyond.
    The space is not locally symmetric: its mean uses the flow, and `transp` is a projection.
    `projx` keeps the `rank` largest eigenvalues, raised to just above rounding where need be.

    Massart and Absil, "Quotient geometry with simple geodesics for the manifold of fixed-rank
    positive-semidefinite matrices", 2020.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import FixedRankPSD
        >>> y, z = torch.tensor([1.0, 0.0]), torch.tensor([4.0, 4.0])
        >>> FixedRankPSD(1).dist(y.outer(y), z.outer(z)).round(decimals=3)  # |y - z|
        tensor(5.)
    """

    @property
    def _a_point(self) -> str:  # type: ignore[override]
        return f"symmetric positive semi-definite of rank {self.rank}"

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A frame W and the positive definite C of the nearest point W C W^H. C is diagonal."""
        self._assert_check_shape(x.shape, "point")
        x = sym(x)
        values, vectors = (part.flip(-1) for part in eigh(x.detach()))
        core = above_rounding(values, self.rank).diag_embed().to(x.dtype)
        if not is_differentiated(x):
            return vectors[..., : self.rank], core
        frame = leading_frame(x, values, vectors, self.rank)
        inside = sym(frame.mH @ x @ frame)
        return frame, core + (inside - inside.detach())

    def _factor_of(self, x: Tensor) -> Tensor:
        frame, core = self._parts(x)
        return frame @ torch.linalg.cholesky(core)

    @staticmethod
    def _stretch(frame: Tensor, core: Tensor, u: Tensor) -> Tensor:
        """S W, for the Hermitian S with S X + X S = U; so that H = S Y."""
        image = sym(u) @ frame
        inside = sym(frame.mH @ image)
        outside = (image - frame @ inside) @ torch.linalg.inv(core)
        return frame @ solve_lyapunov(core, inside) + outside

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        frame, core = self._parts(x)
        first = self._stretch(frame, core, u)
        second = first if v is None else self._stretch(frame, core, v)
        return self._broadcast_scalar(frobenius(first @ core, second), x, keepdim)

    def projx(self, x: Tensor) -> Tensor:
        frame, core = self._parts(x)
        return sym(frame @ core @ frame.mH)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        frame = self._parts(x)[0]
        image = sym(u) @ frame
        return sym((2 * image - frame @ (frame.mH @ image)) @ frame.mH)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return 4 * sym(sym(u) @ x)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        frame, core = self._parts(x)
        moved = frame + self._stretch(frame, core, u)
        return sym(moved @ core @ moved.mH)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    def _displacement(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """A factor of x, and its change to the nearest of y; exactly zero between equal points."""
        start, end = self._factor_of(x), self._factor_of(y)
        change = end @ polar(end.mH @ start) - start
        equal = (x == y).flatten(-2).all(-1)[..., None, None]
        return start, change - torch.where(equal, change.detach(), 0)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        start, change = self._displacement(x, y)
        return 2 * sym(change @ start.mH)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        change = self._displacement(x, y)[1]
        return self._broadcast_scalar(frobenius(change, change), x, keepdim)

    def tangent_basis(self, x: Tensor) -> Tensor:
        frame, core = self._parts(x.detach())
        values = core.diagonal(dim1=-2, dim2=-1)[..., None, None, :]
        inside = (2 * (values + values.mT)).sqrt() * symmetric_basis(core, 1)
        outside = 2 * outward_basis(frame) * values.sqrt()
        frame = frame.unsqueeze(-3)
        return sym(torch.cat([frame @ inside, outside], -3) @ frame.mH)

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        factor = self._factor_of(x)
        return 2 * sym(draw(factor) @ factor.mH)

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.projx(expm(sym(noise) / noise.shape[-1] ** 0.5))

    def _unit(self, cloud: Cloud) -> Tensor:
        return trace(cloud.average(cloud.points)).sqrt()

    def _spectrum(self, x: Tensor) -> Tensor:
        return eigh(sym(x)).eigenvalues.flip(-1)

    def _defect(self, x: Tensor) -> Tensor:
        asymmetry = (self._largest(x - x.mH) / self._largest(x)).nan_to_num(1)
        return torch.maximum(super()._defect(x), asymmetry)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        ok = len(shape) >= 2 and shape[-2] == shape[-1] >= self.rank
        reason = f"a {name} of {self} has the shape (..., n, n) with n >= rank, not {tuple(shape)}"
        return ok, None if ok else reason
