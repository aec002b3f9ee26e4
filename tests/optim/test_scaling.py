"""Coordinates in very different units."""

import warnings

import pytest
import torch

from tests.helpers import F64, assert_near, eps, with_spectrum
from torchriem import ConvergenceWarning
from torchriem.manifolds import SPD, Euclidean, Product, Sphere
from torchriem.optim import minimize

each_method = pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs", "cg"])


def coupled(dtype, scales, unit=1.0):
    """A cost with its minimum at `scales` times the returned target."""
    a, target = with_spectrum([1.0, 2, 4, 9], dtype), 1 + torch.rand(4, dtype=dtype)

    def cost(x):
        gap = x / scales - target
        return unit * (3 + (gap * (gap @ a)).sum(-1))

    return cost, target


@pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs", "cg", "gradient"])
@pytest.mark.parametrize("unit", [1e-15, 1e9])
def test_each_problem_of_a_batch_has_its_own_scales(dtype, method, unit):
    scales = 10 ** torch.tensor([[0, 2, 4, 6], [0, 0, 0, 0], [0, -6, -1, -3]], dtype=dtype)
    cost, target = coupled(dtype, scales, unit)
    found = minimize(cost, torch.zeros_like(scales), Euclidean(), method=method)
    assert_near(found.point / scales, target.expand(3, 4), 10 * eps(dtype) ** 0.6)


@pytest.mark.parametrize("method", ["trust-regions", "lbfgs"])
def test_the_factors_of_a_product(dtype, method):
    space = Product((Sphere(), 3), (Euclidean(), 2), (SPD(), (1, 1)))
    a, scales = torch.tensor([1.0, 2, 3], dtype=dtype), torch.tensor([1e6, 1e-3], dtype=dtype)

    def cost(x):
        v, shift, variance = space.unpack_tensor(x)
        gaps = shift / scales - v[0] ** 2
        return (a * v * v).sum() + gaps @ gaps + 1e-9 * (variance.log().sum() - 1) ** 2

    start = torch.tensor([0.6, 0.48, 0.64, 0, 0, 1], dtype=dtype)
    v, shift, variance = space.unpack_tensor(minimize(cost, start, space, method=method).point)
    found = torch.cat([v.abs(), shift / scales, variance[0].log()])
    assert_near(found, [1, 0, 0, 1, 1, 1], 1e-3 if dtype != F64 else 1e-7)


@pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs"])
def test_the_rounding_of_a_large_coordinate_does_not_hide_the_others(method):
    def cost(x):
        return (1.1 * x[2] - 1e6) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    found = minimize(cost, torch.tensor([-1.2, 1, 909090]), Euclidean(), method=method)
    assert_near(found.point[:2], [1, 1], 1e-3)


@each_method
def test_no_early_stop_is_called_convergence(method):
    scales = torch.logspace(0, 6, 4, dtype=F64)
    cost, target = coupled(F64, scales)
    for limit in (2, 5, 9):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = minimize(cost, 0 * scales, Euclidean(), method=method, max_iter=limit)
        assert not found.converged or (found.point / scales - target).abs().max() < 1e-8


def test_the_gradient_norm_and_tol_stay_in_the_manifolds_metric():
    scales = torch.logspace(-3, 3, 4, dtype=F64)
    cost, _ = coupled(F64, scales)
    found = minimize(cost, 0 * scales, Euclidean(), method="lbfgs", tol=1e-6)
    assert_near(found.grad_norm, torch.func.grad(cost)(found.point).norm(), 1e-6)
    assert found.grad_norm <= 1e-6 < found.history[-2]


def test_lbfgs_needs_no_second_derivative():
    scales, target = torch.tensor([1e-3, 1, 1e3], dtype=F64), torch.rand(1, 3, dtype=F64)

    def cost(x):  # torch cannot differentiate cdist twice
        return torch.cdist((x / scales)[None], target, p=3).sum() ** 2

    found = minimize(cost, 0 * scales, Euclidean(), method="lbfgs")
    assert_near(found.point / scales, target[0], 1e-4)


@pytest.mark.parametrize("method", ["trust-regions", "lbfgs"])
def test_a_stiff_direction_within_one_point_does_not_end_the_search(method):
    a, start = 1e-12 * torch.tensor([1, 2, 3, 1e6]), Sphere().random(8, 4)
    found = minimize(lambda x: (a * x * x).sum(-1), start, Sphere(), method=method)
    assert_near(found.point.abs(), torch.eye(4)[0].expand(8, 4), 2e-3)
