"""What a solver needs to know about a batch of costs near their current points."""

import abc
from typing import Self

import numpy as np
from torch import Tensor

from torchriem.optim._per_problem import dot, fetch


class LocalModel(abc.ABC):
    """Cost, gradient and Hessian of P independent problems. Axis 0 is always the problem.

    A `frame` locates the points, and fixes how tangent vectors are written there.
    """

    frame: Tensor
    cost: Tensor
    descent: Tensor  # minus the gradient
    factor: Tensor | None = None  # by which each cost was multiplied, to keep it in range
    unit: Tensor | None = None  # a length that the default tolerance is a share of
    is_mean = False  # then the Hessian is near the identity
    drops_finished = True  # `at` can keep only some problems
    has_ambient_metric = False  # then `inner` is the sum of products, and `carry` is orthogonal

    @abc.abstractmethod
    def at(self, frame: Tensor, problems: Tensor | None = None) -> Self:
        """The model at other frames, perhaps of only some of its `problems`."""

    @abc.abstractmethod
    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        """The frame after a step along a geodesic."""

    @abc.abstractmethod
    def inner(self, u: Tensor, v: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def carry(self, u: Tensor) -> Tensor:
        """A tangent vector of a nearby frame, as one of this frame."""

    @abc.abstractmethod
    def hessian(self, u: Tensor) -> Tensor: ...

    @abc.abstractmethod
    def rounding_floor(self) -> Tensor:
        """A gradient norm that rounding alone can cause; it may be too low, never too high."""

    def product(self, u: Tensor, v: Tensor) -> np.ndarray:
        """`inner`, on the host."""
        return dot(u, v) if self.has_ambient_metric else fetch(self.inner(u, v))

    def lipschitz(self) -> Tensor:
        """An upper bound on the Hessian."""
        raise NotImplementedError

    def lowered(self, u: Tensor) -> Tensor:
        """The covector whose plain product with a tangent v is inner(u, v). Not for means."""
        raise NotImplementedError

    def raised(self, covector: Tensor) -> Tensor:
        """The tangent vector that `lowered` takes to this covector. Not for means."""
        raise NotImplementedError

    def block_squares(self, u: Tensor) -> Tensor:
        """Squared lengths of the parts of u that can be scaled alone; by default, of all of it."""
        return self.inner(u, u).view(-1, *[1] * (u.ndim - 1))

    def true_norm(self, norm: np.ndarray) -> np.ndarray:
        """The gradient's norm in the manifold's own metric, given that in `inner`."""
        return norm
