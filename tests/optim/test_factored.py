"""`minimize` over matrices of one rank."""

import pytest
import torch

from tests.helpers import F64, assert_near, with_spectrum
from torchriem.manifolds import Euclidean, FixedRank, FixedRankPSD, Product
from torchriem.optim import minimize

each_kind = pytest.mark.parametrize("space", [FixedRank(2), FixedRankPSD(2)], ids=repr)
each_method = pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs"])


def gap_to(a):
    return lambda x: ((x - a).conj() * (x - a)).real.sum((-2, -1))


@each_kind
@each_method
@pytest.mark.parametrize("kind", [torch.float32, torch.complex128])
def test_eckart_and_youngs_optimum_and_the_spaces_own_gradient_norm(space, method, kind):
    a, start = with_spectrum([[0.1, 0.3, 1, 2]] * 3, kind), space.random(3, 4, 4, dtype=kind)
    found = minimize(gap_to(a), start, space, method=method)
    space.assert_check_point_on_manifold(found.point)
    assert_near(gap_to(a)(found.point), torch.full((3,), 0.1), 1e-5)
    first = space.norm(start, space.egrad2rgrad(start, 2 * (start - a)))
    assert_near(found.history[0], first, 1e-4)


@each_method
def test_completion_with_rows_in_different_units(method):
    units, space = torch.logspace(-3, 3, 12, dtype=F64)[:, None], FixedRank(2)
    truth, seen = space.random(12, 10, dtype=F64), torch.rand(12, 10) < 0.8
    start = units * space.projx(seen * truth)
    found = minimize(
        lambda x: (x / units - truth)[seen].square().sum(), start, space, method=method
    )
    assert_near(found.point / units, truth, 1e-6)


@each_kind
def test_a_rank_that_is_too_high_still_gives_a_point(space, dtype):
    a = with_spectrum([0, 0, 0, 1], dtype)
    found = minimize(gap_to(a), space.random(4, 4, dtype=dtype), space, method="trust-regions")
    space.assert_check_point_on_manifold(found.point)
    assert_near(found.point, a, 3e-3)


@each_kind
def test_as_a_factor_of_a_product(space):
    both, a = Product((space, (3, 3)), (Euclidean(0), ())), with_spectrum([1, 3, 4])

    def cost(point):
        x, shift = both.unpack_tensor(point)
        return gap_to(a)(x + shift * torch.eye(3, dtype=F64))

    start = both.pack_point(space.projx(a), a.new_zeros(()))
    assert_near(minimize(cost, start, both, method="trust-regions").point[-1], 1, 1e-8)
