"""What sets trust regions and L-BFGS apart from the other methods."""

import numpy as np
import pytest
import scipy.optimize
import torch

from tests.helpers import F64, assert_near, with_spectrum
from tests.spaces import each_space
from torchriem.manifolds import Euclidean, Sphere, Stiefel
from torchriem.optim import _lbfgs, _per_problem, minimize
from torchriem.optim._conjugate_gradient import solve_in_region
from torchriem.optim._cost_model import CostModel
from torchriem.optim._lbfgs import Memory


def test_a_step_stays_in_its_region_and_gains_what_it_predicts():
    a, b = with_spectrum([[1.0, 2, 5, 9]] * 2 + [[-1.0, 2, 5, 9]]), torch.randn(3, 4, dtype=F64)

    def cost(x):
        return torch.einsum("ki,kij,kj->k", x, a, x) / 2 - (b * x).sum(1)

    newton = torch.linalg.solve(a, b)
    radius = np.array([100, 0.95 * newton[1].norm().item(), 30])
    model = CostModel(cost, Euclidean(), torch.zeros_like(b))
    step, gain = solve_in_region(model, b.square().sum(1).numpy(), np.full(3, 1e-12), radius)
    assert_near(step[0, 0], newton[0], 1e-10)
    assert_near(step[1:, 0].norm(dim=1), radius[1:], 1e-10)
    assert_near(gain, -cost(step[:, 0]), 1e-10)


def test_trust_regions_leave_a_maximum_and_converge_superlinearly(dtype):
    a, start = (
        torch.arange(1.0, 9, dtype=dtype),
        Sphere().projx(torch.eye(8, dtype=dtype)[7] + 0.01),
    )
    found = minimize(lambda x: (a * x * x).sum(), start, Sphere(), method="trust-regions")
    assert_near(found.point.abs(), torch.eye(8)[0], 1e-5)
    assert found.iterations < 15 and (found.history < 1e-2).sum() <= 5


def test_the_memory_gives_scipys_inverse_hessian():
    a, path = with_spectrum(torch.arange(1.0, 31)), torch.randn(24, 30, dtype=F64)
    model = CostModel(lambda x: x @ a @ x / 2, Euclidean(), path[0])
    memory = Memory(model)
    for x in path[1:]:
        model = model.at(x[None, None])
        memory.learn(model, np.ones(1, bool))
    steps = path.diff(dim=0)[-20:]
    changes = steps @ a
    scale = steps[-1] @ changes[-1] / changes[-1].square().sum()  # SciPy's first guess is 1
    inverse = scipy.optimize.LbfgsInvHessProduct(steps.numpy(), (scale * changes).numpy())
    expected = inverse.matvec((-scale * a @ path[-1]).numpy())
    assert_near(memory.direction(model, np.ones(1))[0, 0], expected, 1e-10)


@pytest.mark.parametrize("method", ["trust-regions", "lbfgs"])
def test_a_problem_takes_the_same_steps_alone_and_in_a_batch(method):
    def cost(x):
        return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)

    starts = torch.randn(4, 3, dtype=F64)
    together, alone = (minimize(cost, x, Euclidean(), method=method) for x in (starts, starts[2]))
    assert_near(together.point, torch.ones(4, 3), 1e-8)
    assert_near(together.history[:12, 2], alone.history[:12], 1e-8)


@each_space
@pytest.mark.parametrize("method", ["trust-regions", "lbfgs"])
def test_the_nearest_point_on_every_space(space, method):
    m, start = space.manifold, space.points(2)
    target = m.expmap(start, space.tangent(start, 0.4))

    def cost(x):
        if m.name in ("Grassmann", "Product"):  # many frames stand for one subspace
            return m.dist2(x, target)
        return m._sum(((x - target).conj() * (x - target)).real)

    assert cost(minimize(cost, start, m, method=method, tol=1e-7).point).max() < 1e-11


@pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs", "cg"])
def test_problems_that_finish_early_keep_their_place_and_their_unit(method):
    units = torch.tensor([1e-30, 1, 1e30, 1, 1e-30, 1e30], dtype=F64)
    quartic, target = torch.tensor([0, 30, 0, 0, 1, 0]), torch.randn(6, 3, dtype=F64)

    def cost(x):
        return units * ((x - target).square().sum(1) + quartic * (x - target).pow(4).sum(1))

    found = minimize(cost, torch.zeros_like(target), Euclidean(), method=method)
    assert found.converged.all() and len(found.iterations.unique()) > 1
    assert_near(found.point, target, 1e-9)


def test_lbfgs_takes_the_same_steps_without_numpy_views(monkeypatch):
    a, start = with_spectrum([[1.0, 2, 4, 9]] * 3), Sphere().random(3, 4, dtype=F64)

    def cost(x):
        return torch.einsum("ki,kij,kj->k", x, a, x)

    def history():
        return minimize(cost, start, Sphere(), method="lbfgs", tol=1e-6).history

    in_numpy = history()
    for module in (_per_problem, _lbfgs):
        monkeypatch.setattr(module, "as_rows", lambda u: u.flatten(1))
    assert_near(history(), in_numpy, 1e-10)


@pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs"])
def test_a_cost_with_a_symmetry(method, dtype):
    a = with_spectrum([[1.0, 2, 3, 5, 7, 9]] * 6, dtype)  # only the span of the frame matters
    start = Stiefel().random(6, 6, 3, dtype=dtype)
    found = minimize(lambda x: (x * (a @ x)).sum((1, 2)), start, Stiefel(), method=method)
    assert_near((found.point * (a @ found.point)).sum((1, 2)), torch.full((6,), 6), 1e-5)
    assert found.iterations.max() < 60
