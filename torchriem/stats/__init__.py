"""Statistics on manifolds, and the estimators that turn signals into SPD matrices."""

from torchriem.optim import Solution
from torchriem.stats._covariance import covariance
from torchriem.stats._elliptical import cramer_rao_bound, fisher_coefficients, sample_elliptical
from torchriem.stats._joint_diagonalization import JointDiagonalization, joint_diagonalize
from torchriem.stats._kmeans import Clustering, kmeans
from torchriem.stats._mean import karcher_mean, solve_karcher_mean
from torchriem.stats._median import median
from torchriem.stats._permutation_test import PermutationTest, permutation_test
from torchriem.stats._pose import map_pose
from torchriem.stats._principal_geodesics import PrincipalGeodesics, principal_geodesics
from torchriem.stats._random import point_cloud

__all__ = [
    "Clustering",
    "JointDiagonalization",
    "PermutationTest",
    "PrincipalGeodesics",
    "Solution",
    "covariance",
    "cramer_rao_bound",
    "fisher_coefficients",
    "joint_diagonalize",
    "karcher_mean",
    "kmeans",
    "map_pose",
    "median",
    "permutation_test",
    "point_cloud",
    "principal_geodesics",
    "sample_elliptical",
    "solve_karcher_mean",
]
