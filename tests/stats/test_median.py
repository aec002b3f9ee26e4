"""The geometric median, against closed forms, pyRiemann and finite differences."""

import numpy as np
import pytest
import torch

from tests.helpers import F64, assert_near, random_spd
from tests.spaces import SPACES
from torchriem import ConvergenceWarning, karcher_mean, manifolds
from torchriem.stats import median, point_cloud

PLANE, SPD = manifolds.Euclidean(), manifolds.SPD()
KINDS = ("Sphere", "G63", "HPD", "LogCholesky", "Bures", "Product")


@pytest.mark.parametrize("kind", [torch.float32, F64, torch.complex128])
def test_it_agrees_with_pyriemann(kind):
    theirs = pytest.importorskip("pyriemann.geometry.median").median_riemann
    x, weights = random_spd(12, 4, dtype=kind), np.random.default_rng(0).random(12)
    wide = x.to(torch.promote_types(kind, F64)).numpy()
    found = median(x.numpy(), weights=weights)
    assert found.dtype == kind
    expected = theirs(wide, weights=weights, tol=1e-12, maxiter=500)
    assert_near(found, expected, 1e-6 if kind == torch.float32 else 1e-9)


@pytest.mark.parametrize("space", [s for s in SPACES if s.label in KINDS], ids=lambda s: s.label)
def test_the_pulls_cancel_and_the_gradient_is_the_finite_difference(space):
    m = space.manifold
    x = point_cloud(space.points(), 7, 0.4, m, seed=0)
    weights, change = torch.rand(7, dtype=F64) + 1, torch.randn(7, dtype=F64)
    tangents, probe = space.tangent(x, 0.1), torch.randn_like(x[0])

    def of(t):
        return median(m.expmap(x, t * tangents), m, weights=weights + t * change)

    t = torch.zeros((), dtype=F64, requires_grad=True)
    found = of(t)
    (slope,) = torch.autograd.grad((found * probe).real.sum(), t)
    assert_near(slope, ((of(1e-4) - of(-1e-4)) * probe).real.sum() / 2e-4, 1e-4)
    found = found.detach()
    distances = m.dist(found, x)
    is_apart = distances > 1e-7
    pulls = m._per_point(weights / distances)[is_apart] * m.logmap(found, x[is_apart])
    assert m.norm(found, pulls.sum(0)) <= weights[~is_apart].sum() + 1e-7


@pytest.mark.parametrize("angle", [60, 119, 119.99, 120, 120.01, 150, 180])
@pytest.mark.parametrize("unit", [1e-26, 1, 1e25])
def test_the_fermat_point_reaches_the_vertex_at_120_degrees(angle, unit):
    cosine, sine = np.cos(np.radians(angle / 2)), np.sin(np.radians(angle / 2))
    found = median(unit * np.array([[0, 0], [cosine, sine], [cosine, -sine]]), PLANE) / unit
    assert np.allclose(found, [max(0, cosine - sine / 3**0.5), 0], rtol=0, atol=1e-9)


@pytest.mark.parametrize("m", [SPD, manifolds.LogEuclideanSPD(), manifolds.BuresWasserstein()])
def test_a_point_with_most_of_the_weight_is_the_median_and_carries_it(dtype, m):
    x = random_spd(5, 3, dtype=dtype).requires_grad_()
    weights = torch.tensor([1, 1, 4.1, 1, 1], dtype=dtype, requires_grad=True)
    found = median(x, m, weights=weights)
    assert torch.equal(found, x[2])
    in_points, in_weights = torch.autograd.grad(found.sum(), (x, weights))
    assert_near(in_points, torch.eye(5)[2, :, None, None].expand(5, 3, 3), 1e-6)
    assert_near(in_weights, 0, 1e-6)
    assert torch.equal(median(x[[0, 3, 3, 1, 3]], m), x[3])
    assert torch.equal(median(x[:1], m), x[0])


def test_a_start_on_a_point_that_is_not_the_median_is_left():
    x = torch.tensor([[0.0], [1], [1], [1], [-3]], dtype=F64)
    assert median(x, PLANE) == 1


def test_on_one_geodesic_it_is_the_ordinary_median(dtype):
    values = torch.randn(101, 6, dtype=dtype)
    values[:50, 0] += 1e4
    assert torch.equal(median(values, manifolds.Euclidean(0)), values.median(0).values)
    x = values[:21, 1].exp().view(-1, 1, 1) * random_spd(3, dtype=dtype)
    assert torch.equal(median(x), x[values[:21, 1].median(0).indices])


def test_points_nearly_on_a_line_converge():
    x = torch.randn(6, 200, 2, dtype=F64) * torch.tensor([1, 1e-6])
    low, high = x[..., 0].sort(0).values[2:4]
    found = median(x, PLANE)[:, 0]
    assert ((low - 1e-5 < found) & (found < high + 1e-5)).all()


def test_two_points_give_their_midpoint_and_its_gradient():
    x = random_spd(2, 3).requires_grad_()
    found, midpoint = median(x), karcher_mean(x)
    assert_near(found, midpoint, 1e-8)
    assert_near(*(torch.autograd.grad(z.sum(), x)[0] for z in (found, midpoint)), 1e-6)


@pytest.mark.parametrize("m", [SPD, manifolds.Euclidean(2)])
def test_a_minority_of_outliers_moves_it_little(m):
    x = random_spd(11, 3, spread=0.2)
    x[:4] *= 1e20
    assert m.dist(median(x, m), median(x[4:], m)) < 0.5


def test_batch_axes_weights_and_vmap():
    x, weights = random_spd(3, 6, 3), torch.rand(3, 6, dtype=F64)
    weights[0, 1], weights[1, :2] = 9, 0
    found = median(x, weights=weights, dim=1)
    each = [median(own[w > 0], weights=w[w > 0]) for own, w in zip(x, weights, strict=True)]
    assert_near(found, torch.stack(each), 1e-8)
    assert_near(torch.vmap(lambda z, w: median(z, weights=w))(x, weights), found, 1e-8)
    assert median(x[:0], dim=1).shape == (0, 3, 3)


def test_forward_and_second_derivatives():
    inputs = random_spd(5, 3), torch.rand(5, dtype=F64) + 2

    def of(x, weights):
        return median((x + x.mT) / 2, weights=weights)

    changes = tuple(torch.randn_like(z) / 10 for z in inputs)

    def along(t):
        return of(*(z + t * change for z, change in zip(inputs, changes, strict=True))).sum()

    def slope_at(t):
        return torch.autograd.grad(along(t), t, create_graph=True)[0]

    t, h = torch.zeros((), dtype=F64, requires_grad=True), 1e-4
    slope, bend = slope_at(t), (slope_at(t + h) - slope_at(t - h)) / (2 * h)
    assert_near(torch.autograd.grad(slope, t)[0], bend, 1e-4)
    assert_near(torch.func.jvp(along, (t,), (t + 1,))[1], slope, 1e-8)


def test_bad_input_and_stopping_short():
    x = random_spd(6, 3)
    with pytest.raises(ValueError, match="median: weight 1 is negative"):
        median(x, weights=[1, -1, 1, 1, 1, 1])
    with pytest.raises(ValueError, match="median: the problem has no points"):
        median(x[:0])
    with pytest.warns(ConvergenceWarning, match="median: .* in 1 iterations"):
        median(x, max_iter=1)
