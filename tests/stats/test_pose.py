import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation

from tests.helpers import F64, assert_near, random_spd
from torchriem.manifolds import SpecialEuclidean
from torchriem.stats import map_pose

POSES = SpecialEuclidean()


def scene(*batch, n=3, dtype=F64):
    truth = POSES.random(*batch, n + 1, n + 1, dtype=dtype)
    landmarks = torch.randn(5, n, dtype=dtype)
    seen = landmarks @ truth[..., :n, :n].mT + truth[..., None, :n, n]
    prior = POSES.expmap(truth, POSES.tangent_normal(truth, 0.3))
    return landmarks, seen + 0.1 * torch.randn_like(seen), prior


def test_agrees_with_scipy_least_squares():
    (landmarks, seen, prior), sensor = scene(), random_spd(3)
    whitener = np.linalg.inv(np.linalg.cholesky(sensor.numpy()))

    def pose(v):
        rotation = prior[:3, :3].numpy() @ Rotation.from_rotvec(v[:3]).as_matrix()
        return np.c_[rotation, prior[:3, 3].numpy() + v[3:]]

    def residuals(v):
        misses = seen.numpy() - np.c_[landmarks, np.ones(5)] @ pose(v).T
        return np.r_[(misses @ whitener.T).ravel(), 2**0.5 * v[:3] / 0.5, v[3:] / 0.5]

    best = scipy.optimize.least_squares(residuals, np.zeros(6), "3-point", xtol=1e-14, ftol=1e-14)
    solution = map_pose(landmarks, seen, prior, prior_std=0.5, sensor_covariance=sensor)
    assert_near(solution.point[:3], pose(best.x), 1e-7)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_newton_takes_about_five_steps(dtype, n):
    solution = map_pose(*scene(10, n=n, dtype=dtype))
    assert solution.converged.all() and solution.iterations.median() <= 6


def test_mismatched_shapes():
    landmarks, seen, prior = scene()
    with pytest.raises(ValueError, match="must both be"):
        map_pose(landmarks, seen[:4], prior)
