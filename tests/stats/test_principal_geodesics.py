"""Principal geodesic analysis, against SciPy and the metric itself."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import F64, assert_near, random_spd
from tests.spaces import SPACES
from torchriem import karcher_mean, manifolds
from torchriem.stats import point_cloud, principal_geodesics

KINDS = ("Hyperbolic k", "SE3", "HPD", "LogCholesky", "OffLog", "Bures", "Product")


@pytest.mark.parametrize("count", [8, 40])
def test_it_is_the_pca_of_whitened_logarithms(dtype, count):
    x = random_spd(count, 4, dtype=dtype)
    whitener = np.linalg.inv(scipy.linalg.sqrtm(karcher_mean(x.double()).numpy()))
    values, vectors = np.linalg.eigh(whitener @ x.numpy() @ whitener)
    logs = (vectors * np.log(values)[:, None] @ vectors.mT).reshape(count, -1)
    left, sizes, _ = np.linalg.svd(logs, full_matrices=False)
    found = principal_geodesics(x.numpy(), 3)
    assert found.mean.dtype == found.directions.dtype == found.scores.dtype == dtype
    assert_near(found.variances, sizes[:3] ** 2 / count, 1e-6)
    assert_near(found.variance_ratios, sizes[:3] ** 2 / (sizes**2).sum(), 1e-6)
    signs = np.sign(left[np.abs(left).argmax(0)[:3], range(3)])
    assert_near(found.scores, left[:, :3] * sizes[:3] * signs, 1e-6)
    assert_near(found.transform(x), found.scores, 1e-5)


@pytest.mark.parametrize("space", [s for s in SPACES if s.label in KINDS], ids=lambda s: s.label)
def test_all_directions_are_an_orthonormal_basis_that_gives_the_points_back(space):
    m, k = space.manifold, space.dimension
    x = point_cloud(space.points(), 14, 0.4, m, seed=0)
    found = principal_geodesics(x[2:], k, m)
    assert_near(m.inner(found.mean, found.directions[:, None], found.directions), np.eye(k), 1e-8)
    assert_near(found.variances.sum(), m.dist2(found.mean, x[2:]).mean(), 1e-8)
    assert_near(found.transform(x)[2:], found.scores, 1e-8)
    assert m.dist(found.inverse_transform(found.transform(x)), x).max() < 1e-6
    with pytest.raises(ValueError, match="k .*dimension"):
        principal_geodesics(x, k + 1, m)


def test_a_planted_geodesic_leaves_directions_without_variance():
    m, ends, times = manifolds.SPD(), random_spd(2, 3), torch.tensor([0, 0.1, 0.3, 1.2], dtype=F64)
    x = m.geodesic(*ends, times)
    found = principal_geodesics(x, 3)
    assert_near(found.scores[:, 0], (times - times.mean()) * m.dist(*ends), 1e-8)
    assert_near(found.variance_ratios, [1, 0, 0], 1e-12)
    assert_near(m.inner(found.mean, found.directions[:, None], found.directions), np.eye(3), 1e-8)
    assert_near(found.inverse_transform(found.scores[:, :1]), x, 1e-8)
    assert_near(principal_geodesics(ends[[0, 0, 0]], 2).variances, 0, 1e-20)


def test_weights_count_as_copies_and_batch_axes_are_separate():
    x, counts = random_spd(2, 6, 3), torch.tensor([1, 0, 3, 1, 2, 1])
    found = principal_geodesics(x, 2, weights=counts, dim=-3)
    for k in range(2):
        alone = principal_geodesics(x[k].repeat_interleave(counts, 0), 2)
        assert_near(found.variances[k], alone.variances, 1e-8)
        assert_near(found.scores[k].abs(), alone.transform(x[k]).abs(), 1e-8)
    assert_near(found.transform(x), found.scores, 1e-8)
    assert_near(found.transform(x[:, 0]), found.scores[:, 0], 1e-8)
    assert_near(found.transform(found.inverse_transform(found.scores)), found.scores, 1e-8)


def test_gradients():
    def of(x, weights):
        found = principal_geodesics((x + x.mT) / 2, 2, weights=weights)
        return found.directions, found.variances, found.scores

    inputs = random_spd(9, 3).requires_grad_(), (torch.rand(9, dtype=F64) + 1).requires_grad_()
    assert torch.autograd.gradcheck(of, inputs, fast_mode=True)


def test_bad_input():
    x = random_spd(4, 3)
    for k in (0, 5):
        with pytest.raises(ValueError, match="at most the 4 points"):
            principal_geodesics(x, k)
    found = principal_geodesics(x, 2)
    with pytest.raises(ValueError, match=r"fitted shape \(3, 3\)"):
        found.transform(random_spd(4, 2))
    with pytest.raises(ValueError, match=r"scores \(..., 2\)"):
        found.inverse_transform(torch.ones(3))
