"""What other packages use of `manifolds` beyond its public names. It may change at any time."""

from torchriem.manifolds._base import POINT_TOLERANCE, point_tolerance
from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._composite import Composite
from torchriem.manifolds._flat import Flat
from torchriem.manifolds._geoopt import from_geoopt
from torchriem.manifolds._hessian import PointHessians, combine, coordinates, jacobi_weight
from torchriem.manifolds._low_rank import above_rounding
from torchriem.manifolds._positive_definite import PositiveDefinite
from torchriem.manifolds._solver_geometry import Linear, pull_back
from torchriem.manifolds._verdict import trusting

__all__ = [
    "POINT_TOLERANCE",
    "Cloud",
    "Composite",
    "Flat",
    "Linear",
    "PointHessians",
    "PositiveDefinite",
    "above_rounding",
    "combine",
    "coordinates",
    "from_geoopt",
    "jacobi_weight",
    "point_tolerance",
    "pull_back",
    "trusting",
]
