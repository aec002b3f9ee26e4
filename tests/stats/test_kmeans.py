import pytest
import torch
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from tests.helpers import F64, assert_near, random_spd
from torchriem.manifolds import SPD, Euclidean, Grassmann, Sphere
from torchriem.stats import karcher_mean, kmeans, point_cloud


@pytest.mark.parametrize(
    ("manifold", "shape"), [(Sphere(), (3,)), (SPD(), (2, 2)), (Grassmann(), (5, 2))]
)
def test_recovers_separate_clouds(dtype, manifold, shape):
    centres = manifold.random(4, *shape, dtype=dtype)
    points = point_cloud(centres, 15, 0.05, manifold, seed=0).flatten(0, 1)[:53]
    result = kmeans(points, 4, manifold, seed=0, restarts=3)
    assert adjusted_rand_score(torch.arange(53) % 4, result.labels) == 1
    for label, centroid in enumerate(result.centroids):
        assert (
            manifold.dist(centroid, karcher_mean(points[result.labels == label], manifold)) < 1e-4
        )
    assert_near(result.inertia, manifold.dist2(result.centroids[result.labels], points).sum(), 1e-3)


def test_is_as_good_as_scikit_learn_in_flat_space():
    points = torch.randn(200, 2, dtype=F64)
    peer = KMeans(5, n_init=10, random_state=0).fit(points.numpy())
    assert kmeans(points, 5, Euclidean(), seed=0).inertia < 1.02 * peer.inertia_


def test_a_seed_repeats():
    points = random_spd(40, 3)
    assert torch.equal(*(kmeans(points, 4, seed=3, restarts=2).centroids for _ in range(2)))


def test_no_cluster_is_empty_even_with_repeated_points():
    result = kmeans(random_spd(2, 3).repeat(4, 1, 1), 5, seed=0)
    assert result.labels.unique().numel() == 5 and result.inertia < 1e-20


def test_too_many_clusters():
    with pytest.raises(ValueError, match="between 1 and the 3 points"):
        kmeans(random_spd(3, 2), 4)


def test_a_weight_counts_as_repeats():
    points = torch.cat([random_spd(6, 3, spread=0.2) * size for size in (1, 30)])
    counts = torch.tensor([0, 1, 2, 3, 1, 1] * 2)
    points[0] *= 1e9
    weighted = kmeans(points, 2, weights=counts, seed=0)
    repeated = kmeans(points.repeat_interleave(counts, 0), 2, seed=0)
    assert_near(weighted.inertia, repeated.inertia, 1e-9)
    assert_near(weighted.centroids.sum(0), repeated.centroids.sum(0), 1e-8)
    with pytest.raises(ValueError, match="negative"):
        kmeans(points, 2, weights=-counts)
