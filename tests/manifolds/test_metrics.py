"""The metrics on SPD and correlation matrices, against pyRiemann and closed forms."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import F64, assert_near, random_spd, with_spectrum
from tests.spaces import each_space
from torchriem import karcher_mean
from torchriem import manifolds as m
from torchriem.manifolds import _pairs
from torchriem.stats import point_cloud

PEERS = {
    "riemann": m.SPD(),
    "logeuclid": m.LogEuclideanSPD(),
    "logchol": m.LogCholesky(),
    "wasserstein": m.BuresWasserstein(),
    "poweuclid": m.PowerEuclideanSPD(0.3),
    "harmonic": m.PowerEuclideanSPD(-1),
}


@pytest.mark.parametrize("metric", PEERS)
@pytest.mark.parametrize("kind", [F64, torch.float32, torch.complex128])
def test_means_and_distances_agree_with_pyriemann(metric, kind):
    means = pytest.importorskip("pyriemann.geometry.mean")
    distances = pytest.importorskip("pyriemann.geometry.distance")
    x, weights = random_spd(12, 5, dtype=kind), torch.rand(12, dtype=F64)
    wide, power = x.to(torch.promote_types(kind, F64)).numpy(), (0.3,) * (metric == "poweuclid")
    limits = {"tol": 1e-12, "maxiter": 500} if metric in ("riemann", "wasserstein") else {}
    mean = getattr(means, f"mean_{metric}")(wide, *power, sample_weight=weights.numpy(), **limits)
    distance = getattr(distances, f"distance_{metric}")
    tolerance = 1e-4 if kind == torch.float32 else 1e-8
    assert_near(karcher_mean(x, PEERS[metric], weights=weights), mean, tolerance)
    table = [[distance(a, b, *power) for b in wide[4:]] for a in wide[:4]]
    assert_near(PEERS[metric].cdist(x[:4], x[4:]), np.array(table), tolerance)


@pytest.mark.parametrize("metric", ["off-log", "cholesky"])
def test_correlations_are_flat_in_their_charts(metric):
    def chart(c):
        if metric == "off-log":
            return scipy.linalg.logm(c) * (1 - np.eye(len(c)))
        lower = np.linalg.cholesky(c)
        return lower / lower.diagonal()[:, None]

    space = m.Correlation(metric)
    x = space.projx(random_spd(6, 20, spread=2))
    charts, mean = np.array([chart(c) for c in x.numpy()]), karcher_mean(x, space)
    assert_near(space.dist(x[0], x[1]), np.linalg.norm(charts[0] - charts[1]), 1e-9)
    assert_near(chart(mean.numpy()), charts.mean(0), 1e-9)
    assert_near(mean.diagonal(), torch.ones(20), 1e-14)
    with pytest.raises(ValueError, match="correlation"):
        space.dist(2 * x[0], x[1])


@pytest.mark.parametrize("space", [m.PowerEuclideanSPD(0.5), m.BuresWasserstein()], ids=repr)
def test_leaving_the_cone_is_an_error(space):
    x = torch.eye(3, dtype=F64)
    with pytest.raises(ValueError, match="cone"):
        space.expmap(x, -3 * x)
    with pytest.raises(ValueError, match="cone"):
        space.geodesic(x, x / 9, 2.0)


def test_bures_transport_is_parallel():
    space, (x, y) = m.BuresWasserstein(), random_spd(2, 4)
    u, v = space.tangent_normal(x.expand(2, 4, 4))
    moved = space.transp(x, y, torch.stack([u, v, space.logmap(x, y)]))
    assert_near(space.inner(y, moved[0], moved[1]), space.inner(x, u, v), 1e-7)
    assert_near(moved[2], -space.logmap(y, x), 1e-8)


def test_the_second_order_retraction():
    x = random_spd(4)
    u = m.SPD().tangent_normal(x, 3.0)
    moved = m.SPD(retraction="second-order").retr(x, u)
    assert_near(moved, x + u + u @ x.inverse() @ u / 2, 1e-12)
    m.SPD().assert_check_point_on_manifold(moved)


def test_the_log_euclidean_group():
    space, (x, y) = m.LogEuclideanSPD(), random_spd(2, 4)
    logs = [scipy.linalg.logm(z.numpy()) for z in (x, y)]
    assert_near(space.multiply(x, y), scipy.linalg.expm(logs[0] + logs[1]), 1e-12)
    assert_near(space.multiply(x, space.inverse(x)), torch.eye(4), 1e-12)
    assert_near(space.scalar_multiply(2.0, x), x @ x, 1e-12)


@each_space
def test_cdist_equals_dist_in_value_and_gradient(space, dtype, monkeypatch):
    monkeypatch.setattr(_pairs, "_ENTRIES_IN_A_BLOCK", 200)
    manifold, tolerance = space.manifold, 1e-9 if dtype == F64 else 2e-3
    cloud = point_cloud(space.points(2, dtype=dtype), 7, 0.4, manifold, seed=0).transpose(0, 1)
    x, y = cloud[:, :4].clone().requires_grad_(), cloud[:, 4:].clone().requires_grad_()
    for sets in ((x, y), (x,)):
        tables = manifold.cdist(*sets), manifold.dist(x[:, :, None], sets[-1][:, None])
        assert tables[0].dtype == dtype
        assert_near(*tables, tolerance)
        weights = torch.rand_like(tables[0]) * (1 - torch.eye(*tables[0].shape[1:]))
        ours, theirs = (torch.autograd.grad(table, sets, weights) for table in tables)
        for z, *pair in zip(sets, ours, theirs, strict=True):
            assert_near(*(manifold.egrad2rgrad(z.detach(), g) for g in pair), tolerance)
    assert manifold.cdist(x[:, :0], y).shape == (2, 0, 3)


@pytest.mark.parametrize("space", [m.SPD(), m.LogEuclideanSPD()], ids=repr)
def test_cdist_of_equal_near_and_ill_conditioned_points(backend, space):
    x = random_spd(40, 5)
    x[1], x[2], x[3:6] = x[0], x[0] * (1 + 1e-9), random_spd(3, 5, spread=6)
    expected = space.dist(x[:, None], x)
    for table in (space.cdist(x), space.cdist(x, x)):
        assert ((table - expected).abs() <= 1e-6 * expected + 1e-13).all()
    small = x[6:9, :3, :3].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(space.cdist, (small, x[9:11, :3, :3]), fast_mode=True)


@pytest.mark.parametrize(("step", "jitter"), [(0, 1), (0, 1e-8), (2, 1e-7), (2, 1e-3)])
def test_cdist_is_exact_to_rounding_however_eigenvalues_cluster(backend, step, jitter):
    logs = step * (torch.arange(12) % 2) + jitter * torch.randn(40, 12, dtype=F64)
    table = m.SPD().cdist(torch.eye(12, dtype=F64)[None], with_spectrum(logs.exp()))
    assert (table[0] - logs.norm(dim=1)).abs().max() < 1e-14 * (1 + logs.norm(dim=1).max())


@pytest.mark.parametrize("space", [m.SPD(), m.BuresWasserstein(), m.LogCholesky()], ids=repr)
def test_cdist_keeps_no_matrix_for_a_pair(space, monkeypatch):
    monkeypatch.setattr(_pairs, "_ENTRIES_IN_A_BLOCK", 1 << 16)
    x, kept = random_spd(60, 16).requires_grad_(), {}

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
        space.cdist(x)
    assert 0 < sum(kept.values()) < 60 * x.nbytes / 4


@pytest.mark.parametrize("power", [-1, 2])
def test_a_power_beyond_the_range_of_float32_is_refused(power):
    with pytest.raises(ValueError, match="leaves the range"):
        karcher_mean(1e-22 * random_spd(3, 2, dtype=torch.float32), m.PowerEuclideanSPD(power))
