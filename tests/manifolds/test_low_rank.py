"""What the spaces of one rank have beyond the common laws."""

import geoopt
import numpy as np
import pytest
import scipy.integrate
import torch
from torch.autograd import gradcheck

from tests.helpers import F64, assert_near, eps, random_spd, rotations, with_spectrum
from torchriem.manifolds import BuresWasserstein, FixedRank, FixedRankPSD
from torchriem.optim import RiemannianAdam, RiemannianSGD

each_kind = pytest.mark.parametrize("space", [FixedRank(2), FixedRankPSD(2)], ids=repr)


def test_projection_and_retraction_are_pymanopts():
    peer = pytest.importorskip("pymanopt.manifolds").FixedRankEmbedded(4, 5, 2)
    space, z = FixedRank(2), torch.randn(4, 5, dtype=F64)
    x = space.random(4, 5, dtype=F64)
    left, values, rows = np.linalg.svd(x.numpy())
    point = left[:, :2], values[:2], rows[:2]
    tangent = peer.projection(point, z.numpy())
    a, _, b = peer.embedding(point, tangent)
    assert_near(space.proju(x, z), a @ b.T, 1e-13)
    left, values, rows = peer.retraction(point, tangent)
    assert_near(space.retr(x, space.proju(x, z)), left * values @ rows, 1e-13)


def test_a_long_geodesic_solves_its_equation(dtype):
    space = FixedRank(2)
    x = rotations(4)[:, :2] * torch.tensor([5, 0.2]) @ rotations(3)[:2]
    u = space.proju(x, torch.randn_like(x))

    def slope(_, state):
        point, v = state.reshape(2, 4, 3)
        left, values, rows = np.linalg.svd(point)
        inverse = rows[:2].T / values[:2] @ left[:, :2].T
        bend = left[:, 2:] @ left[:, 2:].T @ v @ inverse @ v @ rows[2:].T @ rows[2:]
        return np.stack([v, 2 * bend]).ravel()

    start = torch.stack([x, u]).flatten()
    path = scipy.integrate.solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-12, atol=1e-12)
    end = space.expmap(x.to(dtype), u.to(dtype))
    assert_near(end, path.y[:12, -1].reshape(4, 3), max(1e-9, 300 * eps(dtype)))


def test_the_psd_distance_is_that_of_bures():
    x, y = random_spd(2, 4)
    assert_near(FixedRankPSD(4).logmap(x, y), BuresWasserstein().logmap(x, y), 1e-12)
    a, b = torch.randn(2, 5, 2, dtype=torch.complex128)
    squared = a.norm() ** 2 + b.norm() ** 2 - 2 * torch.linalg.svdvals(a.mH @ b).sum()
    assert_near(FixedRankPSD(2).dist2(a @ a.mH, b @ b.mH), squared, 1e-12)


@each_kind
@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e15])
def test_complex_matrices_in_any_unit(space, dtype, unit):
    x = unit * with_spectrum([0, 0, 3, 4], dtype.to_complex())
    u = space.proju(x, 0.3 * unit * torch.randn_like(x))
    y = space.expmap(x, u)
    space.assert_check_point_on_manifold(y)
    assert_near(space.logmap(x, y), u, 300 * eps(dtype))
    assert_near(space.inverse_retr(x, space.retr(x, u)), u, 300 * eps(dtype))


@each_kind
@pytest.mark.parametrize("spectrum", [[2, 2, 0, 0], [3, 3, 1, 1]])
def test_projx_is_differentiable_at_ties(space, spectrum):
    x = with_spectrum(spectrum, torch.complex128).requires_grad_()
    assert gradcheck(space.projx, x, fast_mode=True)


@each_kind
def test_projx_raises_a_rank_that_is_too_low(space, dtype):
    x = torch.stack([torch.zeros(4, 4), torch.ones(4, 4)]).to(dtype)
    with pytest.raises(ValueError, match=r"point 0 .*has rank 0, not 2"):
        space.dist(x, x)
    space.assert_check_point_on_manifold(space.projx(x))
    assert_near(space.projx(x), x, 200 * eps(dtype))


@each_kind
def test_bad_ranks_and_shapes(space):
    for rank in (0, 1.5, True):
        with pytest.raises(ValueError, match="rank must be a positive whole number"):
            type(space)(rank)
    with pytest.raises(ValueError, match=r">= rank, not \(1, 1\)"):
        space.projx(torch.ones(1, 1))
    with pytest.raises(ValueError, match=r"is not .* of rank 2"):
        space.dist(torch.eye(3), torch.eye(3))


def test_what_is_out_of_reach_is_refused():
    space, x = FixedRank(1), torch.ones(2, 2, 2, dtype=F64)
    factors = torch.tensor([1.0, -1.3], dtype=F64)[:, None, None]
    with pytest.raises(ValueError, match=r"geodesic 1 comes too near a matrix of lower rank"):
        space.expmap(x, factors * x)
    with pytest.raises(ValueError, match=r"logmap did not converge for pair 1"):
        space.dist(x, factors * x)
    with pytest.raises(ValueError, match="beyond the reach"):
        space.inverse_retr(x[0], x.new_tensor([[1, -0.9], [-0.9, 0.81]]))


@each_kind
@pytest.mark.parametrize("kind", [torch.float32, torch.complex128])
@pytest.mark.parametrize("optimizer", [RiemannianAdam, RiemannianSGD])
def test_an_optimizer_finds_the_best_approximation(space, kind, optimizer):
    a = with_spectrum([0.1, 0.2, 1, 1.5], kind)
    x = geoopt.ManifoldParameter(space.projx(a + 0.2 * torch.randn_like(a)), space)
    options = {"betas": (0.5, 0.999)} if optimizer is RiemannianAdam else {"momentum": 0.5}
    stepper = optimizer([x], lr=0.05, **options)
    for _ in range(60):
        stepper.zero_grad()
        (x - a).abs().square().sum().backward()
        stepper.step()
    space.assert_check_point_on_manifold(x)
    assert_near((x - a).abs().square().sum(), 0.1**2 + 0.2**2, 1e-3)
