"""Every manifold under test, with what it supports."""

import math
from dataclasses import dataclass

import pytest
import torch

from torchriem import manifolds as m


@dataclass
class Space:
    label: str
    manifold: m.Manifold
    shape: tuple
    dimension: int
    is_complex: bool = False
    symmetric: bool = True  # parallel transport, curvature and Newton's method
    retraction_order: float = math.inf
    radius: float = math.pi / 3  # of a cloud whose mean is unique
    size: float = 1.0  # of points from which unit steps stay in an incomplete cone

    def points(self, *batch, dtype=torch.float64):
        dtype = dtype.to_complex() if self.is_complex else dtype
        x = self.manifold.random(*batch, *self.shape, dtype=dtype)
        if isinstance(self.manifold, m.FixedRank | m.FixedRankPSD):
            # The size is then the least singular value.
            return self.size * x / torch.linalg.svdvals(x)[..., self.manifold.rank - 1, None, None]
        return x if self.size == 1 else self.size * (x + torch.eye(x.shape[-1]))

    def tangent(self, x, length=1.0):
        u = self.manifold.tangent_normal(x)
        return u * length / self.manifold.norm(x, u, keepdim=True)


PRODUCT = m.Product(
    (m.Sphere(), 3), (m.SPD(), (2, 2)), (m.Grassmann(), (3, 2)), (m.Euclidean(0), ())
)
SPACES = [
    Space("Euclidean", m.Euclidean(2), (2, 3), 6),
    Space("Sphere", m.Sphere(), (5,), 4),
    Space("Projective", m.Projective(), (6,), 5, radius=math.pi / 6),
    Space("Hyperbolic", m.Hyperbolic(), (4,), 3),
    Space("Hyperbolic k", m.Hyperbolic(k=2.5), (4,), 3),
    Space("SO2", m.SpecialOrthogonal(), (2, 2), 1),
    Space("SO3", m.SpecialOrthogonal(), (3, 3), 3),
    Space("SO4", m.SpecialOrthogonal(), (4, 4), 6),
    Space("SO5", m.SpecialOrthogonal(), (5, 5), 10),
    Space("SE3", m.SpecialEuclidean(2.5), (4, 4), 6),
    Space("G63", m.Grassmann(), (6, 3), 9, radius=math.pi / 6),
    Space("G43", m.Grassmann(), (4, 3), 3, radius=math.pi / 6),
    Space("SPD", m.SPD(), (3, 3), 6),
    Space("FisherRao", m.SPD(0.7, -0.1), (3, 3), 6),
    Space("HPD", m.SPD(0.9, 0.2), (3, 3), 9, is_complex=True),
    Space("LogEuclidean", m.LogEuclideanSPD(), (3, 3), 6),
    Space("SecondOrder", m.SPD(retraction="second-order"), (3, 3), 6, retraction_order=2),
    Space("LogCholesky", m.LogCholesky(), (3, 3), 6),
    Space("Power", m.PowerEuclideanSPD(0.5), (3, 3), 6, size=2),
    Space("Harmonic", m.PowerEuclideanSPD(-1), (2, 2), 4, is_complex=True, size=0.05),
    Space("OffLog", m.Correlation(), (3, 3), 3),
    Space("Triangular", m.Correlation("cholesky"), (4, 4), 6),
    Space("Bures", m.BuresWasserstein(), (3, 3), 6, symmetric=False, size=4),
    Space("Oblique", m.Oblique(), (3, 2), 4),
    Space("Product", PRODUCT, (14,), 8, radius=math.pi / 6),
    Space("Stiefel", m.Stiefel(), (4, 2), 5, symmetric=False, retraction_order=1),
    Space("Canonical", m.Stiefel(True), (4, 3), 6, symmetric=False, retraction_order=1),
    Space("Polar", m.Stiefel(retraction="polar"), (4, 2), 5, symmetric=False, retraction_order=2),
    Space("Unitary", m.Stiefel(), (3, 2), 8, is_complex=True, symmetric=False, retraction_order=1),
    Space("FixedRankPSD", m.FixedRankPSD(2), (4, 4), 7, symmetric=False, size=4),
    Space("FixedRank", m.FixedRank(2), (4, 3), 10, symmetric=False, retraction_order=2, size=4),
]


def _over(spaces):
    return pytest.mark.parametrize("space", spaces, ids=[space.label for space in spaces])


each_space = _over(SPACES)
each_symmetric_space = _over([space for space in SPACES if space.symmetric])
