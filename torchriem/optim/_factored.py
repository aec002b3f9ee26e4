"""Matrices of one rank are searched through their factors, where a step is a plain sum."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchriem.linalg.internal import eye_like, trace
from torchriem.manifolds import Euclidean, FixedRank, FixedRankPSD
from torchriem.manifolds.internal import above_rounding
from torchriem.optim._cost_model import Cost, CostModel
from torchriem.optim._per_problem import dot


class _TwoFactors(CostModel):
    """A frame stacks the L and R of L R^H, and a tangent has |dL R^H|^2 + |L dR^H|^2 as its square.

    That is the embedded metric to within a factor of 2, and ignores how L and R share the point
    (Mishra, Apuroop and Sepulchre, "A Riemannian geometry for low-rank matrix completion", 2012).
    """

    def __init__(self, cost: Cost, factors: Tensor, sizes: list[int]) -> None:
        self.sizes = sizes
        super().__init__(cost, Euclidean(2), factors, drops_finished=True)

    def _evaluate(self, frame: Tensor) -> None:
        self.has_ambient_metric, self.factors = False, frame.split_with_sizes(self.sizes, -2)
        grams = torch.stack([factor.mH @ factor for factor in self.factors[::-1]])
        # The ridge keeps the metric definite where the cost pulls towards a lower rank.
        ridge = 4 * torch.finfo(frame.dtype).eps * trace(grams)[..., None, None]
        grams = torch.addcmul(grams, ridge, eye_like(grams))
        self.grams, self.inverses = grams.unbind(), torch.linalg.inv_ex(grams)[0].unbind()
        super()._evaluate(frame)

    def _times(self, u: Tensor, matrices: tuple[Tensor, ...]) -> Tensor:
        left, right = u.split_with_sizes(self.sizes, -2)
        return torch.cat([left @ matrices[0], right @ matrices[1]], -2)

    def lowered(self, u: Tensor) -> Tensor:
        return -self.euclidean_gradient if u is self.descent else self._times(u, self.grams)

    def raised(self, covector: Tensor) -> Tensor:
        return self._times(covector, self.inverses)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return (v.conj() * self.lowered(u)).real.flatten(1).sum(1)

    def product(self, u: Tensor, v: Tensor) -> np.ndarray:
        return dot(self.lowered(u), v)

    def carry(self, u: Tensor) -> Tensor:
        return u

    def block_squares(self, u: Tensor) -> Tensor:
        """Each row and each column of the matrix may have its own unit."""
        return (u.conj() * self.lowered(u)).real.sum(-1, keepdim=True).abs()

    def true_norm(self, norm: np.ndarray) -> np.ndarray:
        """Both factors move the part within the point's rows and columns, which counted twice."""
        left, right = self.descent.split_with_sizes(self.sizes, -2)
        twice = dot(left.mH @ self.factors[0], self.factors[1].mH @ right)
        return np.sqrt(np.clip(norm**2 - twice, norm**2 / 2, norm**2))


def factored(
    cost: Cost, manifold: FixedRank | FixedRankPSD, x0: Tensor
) -> tuple[CostModel, Callable[[Tensor], Tensor]]:
    """The cost as one of the factors, and the map from factors back to valid points."""
    sizes, is_general = list(x0.shape[-2:]), isinstance(manifold, FixedRank)

    def both(factors: Tensor) -> tuple[Tensor, ...]:
        return tuple(factors.split_with_sizes(sizes, -2)) if is_general else (factors, factors)

    def lifted(factors: Tensor) -> Tensor:
        left, right = both(factors)
        return cost(left @ right.mH)

    def point_of(factors: Tensor) -> Tensor:
        left, right = both(factors)
        values = torch.linalg.svdvals(torch.linalg.qr(left).R @ torch.linalg.qr(right).R.mH)
        x = left @ right.mH
        if not torch.equal(above_rounding(values, manifold.rank), values):
            return manifold.projx(x)
        return x if is_general else (x + x.mH) / 2

    if isinstance(manifold, FixedRankPSD):  # its metric is the Euclidean one of the factor
        start = manifold._factor_of(x0)
        return CostModel(lifted, Euclidean(2), start, drops_finished=True), point_of
    left, core, right = manifold._parts(x0)
    return _TwoFactors(lifted, torch.cat([left, right], -2) @ core.sqrt(), sizes), point_of
