"""The base class: everything that follows from a space's basic geometry."""

import abc
import functools
import warnings
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from torchriem._errors import BadSampleError, first_index, name_sample
from torchriem._runtime import has_values
from torchriem.linalg import eigh
from torchriem.linalg.internal import at_least_float32, require_finite, root, working_tensor
from torchriem.manifolds import _hessian
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._hessian import PointHessians
from torchriem.manifolds._pairs import filled_in
from torchriem.manifolds._solver_geometry import Linear, bending_of
from torchriem.manifolds._verdict import check_points_in

# How far a point may be from its manifold: enough for float32 data and four-digit text files.
POINT_TOLERANCE = 1e-3
# A source of noise shaped like its argument, with unit variance in each real coordinate.
Gaussian = Callable[[Tensor], Tensor]


def point_tolerance(dtype: torch.dtype) -> float:
    """Half precision cannot come as close as the others."""
    is_exact = not (dtype.is_floating_point or dtype.is_complex)
    return POINT_TOLERANCE if is_exact else max(POINT_TOLERANCE, 4 * torch.finfo(dtype).eps)


def gaussian_like(x: Tensor, generator: torch.Generator | None) -> Tensor:
    device = x.device if generator is None else generator.device
    noise = torch.randn(x.shape, dtype=x.dtype, device=device, generator=generator).to(x.device)
    return noise * 2**0.5 if x.is_complex() else noise


def ambient_basis(x: Tensor, ndim: int) -> Tensor:
    """The unit arrays in the shape of one point, and their imaginary twins if x is complex."""
    shape = x.shape[x.ndim - ndim :]
    units = torch.eye(shape.numel(), dtype=x.dtype, device=x.device).view(-1, *shape)
    return torch.cat([units, 1j * units]) if x.is_complex() else units


@check_points_in
class Manifold(geoopt.Manifold):
    """A Riemannian manifold whose points fill the last `ndim` axes of a tensor.

    A locally symmetric space needs `ndim`, `projx`, `proju`, `expmap`, `logmap` and `curvature`,
    and `inner` unless it inherits the ambient one. All must broadcast over batch axes.
    It then has distances, geodesics, Hessians, and the Newton mean with its backward.

    A point that is not on the manifold raises, except in `projx` and in an optimizer's steps.
    Methods also take NumPy arrays and lists, and return tensors.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Manifold
        >>> class Plane(Manifold):
        ...     ndim = 1
        ...     def projx(self, x): return x
        ...     def proju(self, x, u): return u
        ...     def expmap(self, x, u): return x + u
        ...     def logmap(self, x, y): return y - x
        ...     def curvature(self, x, u, v, w): return 0 * (u + v + w)
        >>> Plane().dist(torch.zeros(2), torch.tensor([3.0, 4.0]))
        tensor(5.)
    """

    ndim: int
    reversible = False
    locally_symmetric = True
    _has_exact_guess = False  # `_mean_guess` is the mean itself, and differentiable
    _a_point = "on the manifold"

    def __init__(self, **kwargs: Any) -> None:
        super().__init__()
        if kwargs:
            message = f"{self.name} does not support {', '.join(kwargs)}, and ignores it"
            warnings.warn(message, stacklevel=2)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        check_points_in(cls)

    @property
    def name(self) -> str:
        return type(self).__name__

    def __repr__(self) -> str:
        return f"{self.name}({self.extra_repr()})"

    @abc.abstractmethod
    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The shortest tangent vector at x whose geodesic ends at y."""

    def curvature(self, x: Tensor, u: Tensor, v: Tensor, w: Tensor) -> Tensor:
        """R(u, v)w, signed so that <R(u, v)v, u> is positive on the sphere."""
        raise NotImplementedError(f"{self.name} does not define its curvature")

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        products = (u.conj() * (u if v is None else v)).real
        return self._broadcast_scalar(self._sum(products), x, keepdim)

    def norm(self, x: Tensor, u: Tensor, *, keepdim: bool = False) -> Tensor:
        return root(self.inner(x, u, keepdim=keepdim))

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.inner(x, self.logmap(x, y), keepdim=keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return root(self.dist2(x, y, keepdim=keepdim))

    def cdist(self, x: Tensor, y: Tensor | None = None) -> Tensor:
        """Distances (..., N, M) between the points (..., N, *point) and (..., M, *point).

        With no y, those among x. Memory grows with N x M, not with that times a point's size.
        """
        sets = [self._working_points(z) for z in (x, y) if z is not None]
        axis = -self.ndim - 1
        if any(z.ndim < -axis or z.shape[axis:][1:] != sets[0].shape[axis:][1:] for z in sets):
            shapes = " and ".join(str(tuple(z.shape)) for z in sets)
            raise ValueError(
                f"{self.name}.cdist takes sets (..., N, *point) of like points, not {shapes}"
            )
        batch = torch.broadcast_shapes(*(z.shape[:axis] for z in sets))
        dtype = functools.reduce(torch.promote_types, (z.dtype for z in sets))
        x, *rest = (
            z.to(dtype).expand(batch + z.shape[axis:]).reshape(batch.numel(), *z.shape[axis:])
            for z in sets
        )
        table = root(self._squared_table(x, rest[0] if rest else None))
        return table.to(x.real.dtype).to(x.device).view(batch + table.shape[1:])

    def _squared_table(self, x: Tensor, y: Tensor | None) -> Tensor:
        """(B, N, M) for (B, N, *point) and (B, M, *point), in any precision."""
        return filled_in(self.dist2, x, y)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The exponential map, unless the space names a cheaper retraction."""
        return self._moved(x, u)

    def inverse_retr(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector that `retr` takes from x to y."""
        return self.logmap(x, y)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """Vector transport by projection. Spaces that have parallel transport override it."""
        return self.proju(y, v)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        y = self.retr(x, u)
        return y, self.transp(x, y, v)

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self.inner(x, u, v, keepdim=True)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        if type(self).inner is Manifold.inner:
            return self.proju(x, u)
        basis = self.tangent_basis(x)
        components = self._sum((basis.conj() * u.unsqueeze(-self.ndim - 1)).real)
        return _hessian.combine(self, basis, components)

    def geodesic(self, x: Tensor, y: Tensor, t: float | Tensor) -> Tensor:
        """The point a fraction t of the way from x to y. A tensor t broadcasts over batch axes."""
        return self.expmap(x, self._factor(t, x) * self.logmap(x, y))

    def tangent_basis(self, x: Tensor) -> Tensor:
        """An orthonormal basis of the tangent space, (*batch, dimension, *point shape)."""
        axis = -self.ndim - 1
        x = x.unsqueeze(axis)
        spanning = self.proju(x, ambient_basis(x, self.ndim))
        sizes, mixes = eigh(_hessian.coordinates(self, x, spanning.unsqueeze(axis - 1), spanning))
        dimension = int((sizes > torch.finfo(x.dtype).eps ** 0.6 * sizes[..., -1:]).sum(-1).min())
        mixes = mixes[..., -dimension:] * sizes[..., None, -dimension:].rsqrt()
        return _hessian.combine(self, spanning.unsqueeze(axis - 1), mixes.mT)

    def tangent_normal(
        self, x: Tensor, std: float | Tensor = 1.0, generator: torch.Generator | None = None
    ) -> Tensor:
        """Gaussian tangent noise with deviation `std` along every unit direction of the metric."""
        noise = self._standard_normal(x, lambda like: gaussian_like(like, generator))
        return self._factor(std, x) * noise

    def sqdist_hessian(self, x: Tensor, p: Tensor, u: Tensor) -> Tensor:
        """The Hessian of dist(., p)^2 / 2 at x, applied to u."""
        self._require_symmetric_space("sqdist_hessian")
        return self._point_hessians(x, self.logmap(x, p)).apply(u)

    def sqdist_hessian_matrix(self, x: Tensor, p: Tensor, basis: Tensor | None = None) -> Tensor:
        """That Hessian from the curvature alone, in an orthonormal basis (`tangent_basis`)."""
        self._require_symmetric_space("sqdist_hessian_matrix")
        basis = self.tangent_basis(x) if basis is None else basis
        return _hessian.matrix_from_curvature(self, x, self.logmap(x, p), basis)[0]

    def random(
        self,
        *size: Any,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Random points in a tensor of this size; uniform on the compact spaces."""
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "size")
        noise = gaussian_like(torch.empty(shape, dtype=dtype, device=device), generator)
        return self._from_noise(noise)

    def origin(
        self,
        *size: Any,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = 42,
    ) -> Tensor:
        """Zero, the identity or the hyperboloid's vertex; in a space with none, a seeded point."""
        shape = geoopt.utils.size2shape(*size)
        self._assert_check_shape(shape, "size")
        point = self._origin(torch.zeros(shape, dtype=dtype, device=device))
        if point is None:
            return super().origin(*shape, dtype=dtype, device=device, seed=seed)
        return point

    def _origin(self, zeros: Tensor) -> Tensor | None:
        return None

    def _from_noise(self, noise: Tensor) -> Tensor:
        return self.projx(noise)

    def _standard_normal(self, x: Tensor, draw: Gaussian) -> Tensor:
        if type(self).inner is Manifold.inner:
            return self.proju(x, draw(x))
        basis = self.tangent_basis(x)
        return _hessian.combine(self, basis, draw(self._sum(basis.real)))

    def _point_hessians(self, x: Tensor, logs: Tensor) -> PointHessians:
        return _hessian.from_curvature(self, x, logs)

    def _nearby_tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """A tangent of a point close to x, as one of x."""
        return self.proju(x, u)

    def _moved(self, x: Tensor, u: Tensor) -> Tensor:
        """The exponential map, with rounding kept from building up over many steps."""
        return self.projx(self.expmap(x, self.proju(x, u)))

    def _retracted(self, x: Tensor, u: Tensor) -> Tensor:
        """A step of `minimize`, by any retraction. It raises LinAlgError if it finds no point."""
        y = self._moved(x, u)
        # A long step can round onto the manifold's edge, where the cost means nothing.
        self._require_points(y, "minimize")
        return y

    def _bending(self, x: Tensor, gradient: Tensor) -> Linear:
        """What the geodesics' acceleration adds to the ambient Hessian of a cost.

        `gradient` is the cost's ambient one. `egrad2rgrad` of the sum is the Riemannian Hessian.
        """
        return bending_of(lambda u: self.expmap(x, self._nearby_tangent(x, u)), gradient)

    def _block_squares(self, x: Tensor, u: Tensor) -> Tensor:
        """The squared length of each part of u that may have a unit of its own, broadcast over it.

        Scaling such parts keeps a vector tangent. They are whole points, factors or coordinates.
        """
        return self.component_inner(x, u)

    @property
    def _has_ambient_metric(self) -> bool:
        return type(self).inner is Manifold.inner

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        return self.projx(cloud.anchor())

    def _unit(self, cloud: Cloud) -> Tensor | None:
        """Where the metric has the data's unit, a length for the mean's tolerance to refer to."""
        return None

    def _representative(self, x: Tensor, cloud: Cloud) -> Tensor:
        """On a quotient space, the way of writing the mean x that is nearest to the data's."""
        return x

    def _defect(self, x: Tensor) -> Tensor:
        """How far each point is from the manifold, relative to its size."""
        return self._largest(self.projx(x) - x) / self._largest(x).clamp_min(1e-30)

    def _working_points(self, points: Any) -> Tensor:
        """Any array in a working precision, in which valid half-precision points stay valid."""
        x = working_tensor(points)
        tolerance = point_tolerance(points.dtype) if isinstance(points, Tensor) else 0
        if tolerance <= POINT_TOLERANCE or not has_values(x):
            return x
        if not (self._check_shape(x.shape, "point")[0] and x.isfinite().all()):
            return x
        valid = self._per_point(self._defect(x.detach()) <= tolerance)
        return torch.where(valid, self.projx(x), x)

    def _require_points(self, x: Tensor, caller: str, noun: str = "point") -> None:
        ok, reason = self._check_shape(x.shape, noun)
        if not ok:
            raise ValueError(f"{caller}: {reason}")
        require_finite(x, caller, self.ndim, noun)
        defect = self._defect(at_least_float32(x.detach()))
        bad = ~(defect <= point_tolerance(x.dtype))
        if bad.any():
            raise BadSampleError(
                f"{caller}: {name_sample(bad, noun)} is not {self._a_point} (off by "
                f"{defect[first_index(bad)].item():.2g}); {self.name}.projx gives the nearest point"
            )

    def _require_symmetric_space(self, what: str) -> None:
        if not self.locally_symmetric:
            raise ValueError(
                f"{what} needs the Hessian from the curvature formula, which does not hold on "
                f"{self.name}: it is not a locally symmetric space"
            )

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        ok = bool(x.isfinite().all())
        ok = ok and bool((self._defect(at_least_float32(x)) <= atol + rtol).all())
        return ok, None if ok else f"`x` is not {self._a_point} to within {atol + rtol:g}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        ok = bool((self._largest(self.proju(x, u) - u) <= atol + rtol * self._largest(u)).all())
        return ok, None if ok else "`u` is not tangent at `x`"

    def _sum(self, x: Tensor) -> Tensor:
        return x.sum(tuple(range(-self.ndim, 0))) if self.ndim else x

    def _largest(self, x: Tensor) -> Tensor:
        return x.abs().amax(tuple(range(-self.ndim, 0))) if self.ndim else x.abs()

    def _per_point(self, scalars: Tensor) -> Tensor:
        return scalars[(..., *[None] * self.ndim)]

    def _factor(self, factor: float | Tensor, x: Tensor) -> float | Tensor:
        return self._per_point(factor.to(x.real.dtype)) if isinstance(factor, Tensor) else factor

    def _broadcast_scalar(self, scalars: Tensor, x: Tensor, keepdim: bool) -> Tensor:
        batch = x.shape[: x.ndim - self.ndim]
        if scalars.shape != batch:
            scalars = scalars.expand(torch.broadcast_shapes(scalars.shape, batch))
        return self._per_point(scalars) if keepdim else scalars


def broadcast(u: Tensor, *others: Tensor) -> Tensor:
    """u with the batch axes of arguments that its value does not depend on."""
    if all(other.shape == u.shape for other in others):
        return u
    return torch.broadcast_tensors(u, *others)[0]
