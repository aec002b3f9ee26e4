import warnings

import pytest
import torch

from tests.helpers import F64, assert_near, random_spd, with_spectrum
from tests.spaces import each_symmetric_space
from torchriem import ConvergenceWarning
from torchriem.manifolds import SPD, Euclidean, Grassmann, Sphere, Stiefel
from torchriem.optim import minimize
from torchriem.stats import point_cloud

each_method = pytest.mark.parametrize(
    "method", ["newton", "trust-regions", "lbfgs", "cg", "gradient"]
)


@each_method
@pytest.mark.parametrize("manifold", [Stiefel(), Stiefel(canonical=True), Grassmann()], ids=repr)
def test_leading_eigenspace(dtype, method, manifold):
    a = with_spectrum(torch.arange(1.0, 9.0), dtype)
    start = manifold.random(8, 2, dtype=dtype)
    solution = minimize(lambda x: -(x * (a @ x)).sum(), start, manifold, method=method)
    assert solution.converged
    assert_near((solution.point.mT @ a @ solution.point).trace(), 15, 1e-5)


@each_symmetric_space
def test_newton_by_autograd_converges_quadratically(space):
    m, centre = space.manifold, space.points()
    points = point_cloud(centre, 6, space.radius, m, seed=0)
    solution = minimize(lambda x: m.dist2(x, points).mean(), points[0], m)
    assert solution.iterations <= 5 and m.dist(solution.point, centre) < 1e-9


@each_method
def test_rosenbrock(method):
    def cost(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    start = torch.tensor([-1.2, 1.0], dtype=F64)
    solution = minimize(cost, start, Euclidean(), method=method, tol=1e-6, max_iter=20000)
    assert_near(solution.point, [1, 1], 1e-5)
    assert method == "gradient" or solution.iterations < 60


@each_method
def test_gaussian_likelihood_on_spd(dtype, method):
    target = random_spd(4, dtype=dtype, spread=1.5)

    def cost(x):
        return torch.logdet(x) + torch.linalg.solve(x, target).trace()

    solution = minimize(cost, torch.eye(4, dtype=dtype), SPD(), method=method)
    assert_near(solution.point, target, 1e-4)


@each_method
def test_a_batch_of_problems(method):
    a = random_spd(3, 2, 5)
    start = Sphere().random(3, 2, 5, dtype=F64)
    solution = minimize(
        lambda x: torch.einsum("...i,...ij,...j", x, a, x), start, Sphere(), method=method
    )
    assert solution.converged.shape == (3, 2)
    overlap = (solution.point * torch.linalg.eigh(a)[1][..., 0]).sum(-1).abs()
    assert_near(overlap, torch.ones(3, 2), 1e-9)


@each_method
def test_a_large_cost_converges_to_its_rounding_floor(dtype, method):
    a = 1e9 * with_spectrum([1.0, 2, 3, 4], dtype)
    solution = minimize(
        lambda x: x @ a @ x, Sphere().random(4, dtype=dtype), Sphere(), method=method
    )
    assert_near(solution.point @ a @ solution.point, 1e9, 1e-5)


def test_stopping_short_warns():
    with pytest.warns(ConvergenceWarning, match="did not converge in 2 iterations"):
        solution = minimize(lambda x: x.pow(4).sum(), torch.ones(3), Euclidean(), max_iter=2)
    assert not solution.converged


def test_bad_costs_and_starts():
    with pytest.raises(ValueError, match="must return one value"):
        minimize(lambda x: x, torch.ones(3), Euclidean())
    with pytest.raises(ValueError, match="not finite at the start"):
        minimize(lambda x: x.log().sum(), -torch.ones(3), Euclidean())
    with pytest.raises(ValueError, match="x0 is not a real unit vector"):
        minimize(torch.sum, torch.ones(3), Sphere())


@each_method
@pytest.mark.parametrize("unit", [1e-26, 1e-10, 1e22])
def test_the_unit_of_the_cost_does_not_matter(dtype, method, unit):
    a, start = with_spectrum(torch.arange(6.0), dtype), Grassmann().random(6, 2, dtype=dtype)
    solution = minimize(
        lambda x: -(x.mT @ (unit * a) @ x).trace(), start, Grassmann(), method=method
    )
    assert solution.converged
    assert_near((solution.point.mT @ a @ solution.point).trace(), 9, 1e-5)
    first = Grassmann().norm(start, Grassmann().proju(start, 2 * a @ start))
    assert_near(solution.history[0] / unit, first, 1e-4)
    again = minimize(
        lambda x: -(x.mT @ (unit * a) @ x).trace(), solution.point, Grassmann(), method=method
    )
    assert again.converged


@each_method
def test_the_unit_of_the_point_does_not_matter(dtype, method):
    target, weights = 1e-12 * torch.randn(3, dtype=dtype), torch.tensor([1.0, 3, 9])
    solution = minimize(
        lambda x: (weights * (x - target) ** 2).sum(), 0 * target, Euclidean(), method=method
    )
    assert_near(solution.point, target, 1e-3)


def test_each_problem_of_a_batch_has_its_own_unit():
    a = with_spectrum([1.0, 2, 3], torch.float32) * torch.tensor([1e-25, 1, 1e20])[:, None, None]
    point = minimize(
        lambda x: torch.einsum("ki,kij,kj->k", x, a, x), Sphere().random(3, 3), Sphere()
    ).point
    assert_near((point * (point @ a[1])).sum(1), torch.ones(3), 1e-5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_any_grad_mode_and_a_numpy_start(mode):
    with mode():
        a, start = torch.arange(1.0, 4, dtype=F64).diag(), Sphere().random(3, dtype=F64)
        point = minimize(lambda x: x @ a @ x, start.numpy()[::-1], Sphere()).point
    assert_near(point.abs(), [1, 0, 0], 1e-9)


@each_method
@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_a_kink_is_not_convergence(dtype, method, unit):
    def cost(x):  # descent ends on the ridge x0 = x1, and the minimum is at (3, 3)
        return unit * (5 * (x[0] - x[1]).abs() + (x.sum() - 6) ** 2 / 100)

    start = torch.tensor([1.0, 1.3], dtype=dtype)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = minimize(cost, start, Euclidean(), method=method, max_iter=60)
    assert bool(caught) != bool(found.converged)
    assert not found.converged or (found.point - 3).abs().max() < 1e-3


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_stall_is_named_and_spares_the_other_problems(tol):
    def cost(x):
        return torch.stack([(x[0] - 1).abs().sum() + 1e-9 * x[0, 0], (x[1] - 2).square().sum()])

    with pytest.warns(ConvergenceWarning, match="problem 0 did not converge.*kink"):
        found = minimize(cost, torch.rand(2, 2, dtype=F64), Euclidean(), tol=tol)
    assert found.converged.tolist() == [False, True]


def test_rounding_at_a_solution_near_zero_is_no_kink(dtype):
    a = torch.linalg.qr(torch.randn(30, 4, dtype=dtype))[0]
    design, residual = a[:, :3], 1e3 * a[:, 3]
    start = torch.zeros(3, dtype=dtype)
    assert minimize(lambda x: (design @ x - residual).square().sum(), start, Euclidean()).converged


def test_newton_crosses_a_region_where_the_hessian_is_singular(dtype):
    def cost(x):
        gap = torch.nn.functional.huber_loss(x[..., 0], x[..., 1], reduction="none")
        return gap + (x.sum(-1) - 3) ** 2

    starts = torch.tensor([[20, -5], [3, -0.7], [7.3, 1.1], [1000, 2], [1, 1.2]], dtype=dtype)
    for start in (*starts, starts):
        found = minimize(cost, start, Euclidean())
        assert found.converged.all() and found.iterations.max() < 30
        assert_near(found.point, torch.full_like(start, 1.5), 1e-5)
