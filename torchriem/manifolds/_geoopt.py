"""geoopt's manifolds, as spaces that `minimize` can search."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from torch import Tensor

from torchriem._errors import BadSampleError
from torchriem.linalg.internal import require_finite
from torchriem.manifolds._base import POINT_TOLERANCE, Manifold
from torchriem.manifolds._composite import Composite
from torchriem.manifolds._euclidean import Euclidean
from torchriem.manifolds._hyperbolic import Hyperbolic
from torchriem.manifolds._product import Product
from torchriem.manifolds._solver_geometry import Linear
from torchriem.manifolds._spd import SPD
from torchriem.manifolds._sphere import Sphere
from torchriem.manifolds._stiefel import Stiefel


def from_geoopt(manifold: Any) -> Manifold:
    """The same points under the same metric.

    Where this package has the space, its maps stand in: geoopt's clamp short steps, or have no
    derivative at zero. A subclass may differ from its base, so it is taken as it is.
    """
    kind = type(manifold)
    if isinstance(manifold, Manifold):
        return manifold
    if kind is geoopt.Scaled:  # its inner product and gradient are those of its base
        return from_geoopt(manifold.base)
    if kind in (geoopt.ProductManifold, geoopt.StereographicProductManifold):
        return _Joined([from_geoopt(factor) for factor in manifold.manifolds], manifold.shapes)
    if kind is geoopt.Euclidean:
        return Euclidean(manifold.ndim)
    if kind in (geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact):
        return Stiefel(canonical=kind is geoopt.CanonicalStiefel)
    if kind in (geoopt.Sphere, geoopt.SphereExact) and manifold.projector is None:
        return Sphere()
    if kind is geoopt.Lorentz and manifold.k.numel() == 1:
        return Hyperbolic(manifold.k.item())
    if kind is geoopt.SymmetricPositiveDefinite:  # its metric is affine-invariant in any case
        return SPD()
    if not isinstance(manifold, geoopt.Manifold):
        given = f"the class {manifold.__name__}" if isinstance(manifold, type) else kind.__name__
        raise TypeError(f"minimize takes a manifold of torchriem or of geoopt, not {given}")
    return _Borrowed(manifold)


class _Joined(Product):
    """geoopt's product, in which one factor's shape may hold several of its points."""

    def __init__(self, factors: Sequence[Manifold], shapes: Sequence[Sequence[int]]) -> None:
        Composite.__init__(self, factors, [1.0] * len(factors))
        self.shapes = tuple(map(torch.Size, shapes))
        self._sizes = [shape.numel() for shape in self.shapes]

    def _total(self, scalars: Sequence[Tensor], keepdim: bool) -> Tensor:
        parts = zip(scalars, self.factors, self.shapes, strict=True)
        sums = [own[..., None].flatten(m.ndim - len(shape) - 1).sum(-1) for own, m, shape in parts]
        return super()._total(sums, keepdim)

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        self._each("_require_points", x, caller=caller, noun=noun)

    def _defect(self, x: Tensor) -> Tensor:
        defects = [own.reshape(*x.shape[:-1], -1) for own in self._each("_defect", x)]
        return torch.cat(defects, -1).amax(-1)


class _Borrowed(Manifold):
    """Any other manifold, by its own metric and retraction.

    A retraction in place of the exponential gives the same Hessian at a stationary point.
    """

    locally_symmetric = False

    def __init__(self, source: geoopt.Manifold) -> None:
        super().__init__()
        self.source, self.ndim = source, source.ndim

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        # Without keepdim, the Poincare ball's mixes up the points of a batch.
        products = self.source.inner(x, u, u if v is None else v, keepdim=True)
        products = products.real.to(x.real.dtype).reshape(x.shape[: x.ndim - self.ndim])
        return self._per_point(products) if keepdim else products

    def projx(self, x: Tensor) -> Tensor:
        return self.source.projx(x).to(x.dtype)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.source.proju(x, u).to(x.dtype)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.source.egrad2rgrad(x, u.clone()).to(x.dtype)  # some write to their argument

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.source.retr(x, u).to(x.dtype)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self.source.logmap(x, y)

    def _nearby_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """`proju` is not always a projection, and `transp` is not always there."""
        try:
            return self.source.transp(x, x, u).to(x.dtype)
        except NotImplementedError:
            return self.proju(x, u)

    def _retracted(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    def _bending(self, x: Tensor, gradient: Tensor) -> Linear:
        try:
            bending = super()._bending(x, gradient)
        except RuntimeError:  # a retraction that autograd cannot follow counts as straight
            return torch.zeros_like
        return lambda u: bending(u).nan_to_num(0, 0, 0)  # as does a norm's kink at zero

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        self.source.assert_check_point(x)
        require_finite(x, caller, self.ndim, noun)
        limits = {"atol": POINT_TOLERANCE, "rtol": POINT_TOLERANCE}
        ok, reason = self.source.check_point_on_manifold(x, explain=True, **limits)
        if not ok:
            raise BadSampleError(f"{caller}: {noun} is not on the {self.source}: {reason}")
