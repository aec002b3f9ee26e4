"""Riemannian manifolds, as subclasses of geoopt.Manifold. Sizes come from the tensors."""

from torchriem.manifolds._base import Manifold
from torchriem.manifolds._bures_wasserstein import BuresWasserstein
from torchriem.manifolds._correlation import Correlation
from torchriem.manifolds._euclidean import Euclidean
from torchriem.manifolds._fixed_rank import FixedRank
from torchriem.manifolds._fixed_rank_psd import FixedRankPSD
from torchriem.manifolds._grassmann import Grassmann
from torchriem.manifolds._hyperbolic import Hyperbolic
from torchriem.manifolds._log_cholesky import LogCholesky
from torchriem.manifolds._log_euclidean import LogEuclideanSPD
from torchriem.manifolds._oblique import Oblique
from torchriem.manifolds._power_euclidean import PowerEuclideanSPD
from torchriem.manifolds._product import Product
from torchriem.manifolds._projective import Projective
from torchriem.manifolds._spd import SPD
from torchriem.manifolds._special_euclidean import SpecialEuclidean
from torchriem.manifolds._special_orthogonal import SpecialOrthogonal
from torchriem.manifolds._sphere import Sphere
from torchriem.manifolds._stiefel import Stiefel

__all__ = [
    "SPD",
    "BuresWasserstein",
    "Correlation",
    "Euclidean",
    "FixedRank",
    "FixedRankPSD",
    "Grassmann",
    "Hyperbolic",
    "LogCholesky",
    "LogEuclideanSPD",
    "Manifold",
    "Oblique",
    "PowerEuclideanSPD",
    "Product",
    "Projective",
    "SpecialEuclidean",
    "SpecialOrthogonal",
    "Sphere",
    "Stiefel",
]
