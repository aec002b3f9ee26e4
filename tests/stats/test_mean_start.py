"""The search's start and its cheap products, in the kernel and in plain torch."""

import math

import pytest
import torch

from tests.helpers import F64, assert_near, eps, random_spd, rotations
from torchriem import karcher_mean
from torchriem.linalg import expm, invsqrtm, logm, sqrtm
from torchriem.manifolds import SPD
from torchriem.stats import solve_karcher_mean


def gradient_norm(points, weights, mean):
    whitener = invsqrtm(mean)
    return (weights.view(-1, 1, 1) * logm(whitener @ points @ whitener)).sum(0).norm()


def sized(x):
    return torch.linalg.slogdet(x)[1].div(x.shape[-1]).exp()[..., None, None]


def stein_start(points, weights):
    shares, identity = weights.view(-1, 1, 1), torch.eye(points.shape[-1])
    units = points / sized(points)
    total = (shares * units).sum(0)
    root = sqrtm(total / sized(total))
    half = identity - 2 * root @ (shares * (units + root @ root).inverse()).sum(0) @ root
    factor = root @ (identity + half + half @ half / 2)
    start = factor @ factor.mH
    return start / sized(start) * (shares * sized(points).log()).sum().exp()


@pytest.mark.parametrize("kind", [torch.float32, F64, torch.complex128])
@pytest.mark.parametrize(("count", "n"), [(37, 6), (20, 13), (3, 43)])
def test_the_start_is_one_step_on_steins_divergence(backend, threads, kind, count, n):
    wide = torch.promote_types(kind, F64)
    points = random_spd(count, n, dtype=wide) * torch.randn(count, 1, 1).exp()
    weights = torch.rand(count, dtype=F64).softmax(0)
    first = solve_karcher_mean(points.to(kind), weights=weights.to(kind.to_real())).history[0]
    expected = gradient_norm(points, weights, stein_start(points, weights))
    assert abs(first - expected) < (1e-3 if kind == torch.float32 else 1e-10)
    from_average = solve_karcher_mean(points, weights=weights, max_iter=30).history[0]
    assert first < from_average / 3


@pytest.mark.parametrize("unit", [1e-36, 1e36])
def test_the_start_in_extreme_units(backend, unit):
    points = random_spd(12, 8, dtype=torch.float32, spread=0.3)
    assert_near(karcher_mean(points * unit) / unit, karcher_mean(points), 1e-5)


@pytest.mark.parametrize("decades", [0, 40])
def test_products_in_single_precision_cost_no_digit(backend, threads, decades):
    """Two points' mean has a closed form. Sizes far apart are out of single precision's range."""
    sizes = torch.tensor([10.0**decades, 10.0**-decades], dtype=F64).view(2, 1, 1)
    logs = logm(random_spd(2, 12, spread=1.0)).requires_grad_()
    direction, points = random_spd(12), expm(logs) * sizes
    ours, exact = karcher_mean(points), SPD().geodesic(*(points / sizes), 0.5)
    assert_near(ours, exact, 1e-10)
    gradients = [
        torch.autograd.grad(m, logs, direction, retain_graph=True)[0] for m in (ours, exact)
    ]
    assert_near(*gradients, 2e-10)


@pytest.mark.parametrize("options", [{}, {"max_iter": 30}, {"method": "flow"}], ids=str)
@pytest.mark.parametrize(
    ("kind", "condition"),
    [(torch.float32, 1e4), (torch.complex64, 1e4), (F64, 1e10), (torch.complex128, 1e10)],
)
def test_a_factor_that_all_points_share_costs_only_its_condition(backend, kind, condition, options):
    """The mean of A X A^H is A mean(X) A^H."""
    wide, n = torch.promote_types(kind, F64), 12
    factor = rotations(n, dtype=wide) * torch.logspace(0, -math.log10(condition) / 2, n, dtype=F64)
    inner, inverse = random_spd(9, n, dtype=wide, spread=0.4).requires_grad_(), factor.inverse()
    points = factor @ inner @ factor.mH
    found = solve_karcher_mean(((points + points.mH) / 2).to(kind), **options).point
    found, expected = inverse @ found.to(wide) @ inverse.mH, karcher_mean(inner)
    assert_near(found, expected, 3 * condition * eps(kind))
    direction = random_spd(n, dtype=wide)
    gradients = [torch.autograd.grad(mean, inner, direction)[0] for mean in (found, expected)]
    assert_near(*gradients, 3 * condition * eps(kind))
