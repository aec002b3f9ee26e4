"""Second derivatives, forward mode and vmap of the converged mean."""

import pytest
import torch
from torch.autograd import gradgradcheck
from torch.func import functional_call, grad, hessian, jacrev, jvp, vmap

from tests.helpers import F64, assert_near, random_spd, with_spectrum
from tests.spaces import each_symmetric_space
from torchriem import karcher_mean, manifolds, nn
from torchriem.stats import point_cloud, solve_karcher_mean


def mean_on(manifold):
    return lambda points, weights: karcher_mean(points, manifold, weights=weights, tol=1e-13)


@each_symmetric_space
@pytest.mark.parametrize("radius", [0.0, 0.5])
def test_second_derivatives(space, radius):
    points = point_cloud(space.points(2), 3, radius, space.manifold, seed=2).requires_grad_()
    weights = (0.5 + torch.rand(3, 2, dtype=F64)).requires_grad_()
    assert gradgradcheck(mean_on(space.manifold), (points, weights), fast_mode=True)


@pytest.mark.parametrize("spectra", [[[1, 1, 1]] * 3, [[2, 2, 1], [3, 1, 1], [0.1, 5, 5]]])
def test_spd_second_derivatives_at_ties(backend, spectra):
    points = with_spectrum(spectra).requires_grad_()
    weights = torch.tensor([1.0, 2.0, 0.5], dtype=F64, requires_grad=True)
    assert gradgradcheck(mean_on(None), (points, weights), fast_mode=True)


@each_symmetric_space
def test_jvp_and_vmap(space):
    m, mean, h = space.manifold, mean_on(space.manifold), 1e-6
    points = point_cloud(space.points(2), 4, 0.5, m, seed=3)
    weights, u, v = 0.5 + torch.rand(4, 2, dtype=F64), space.tangent(points), torch.randn(4, 2)
    ahead, behind = (mean(points + s * u, weights + s * v.double()) for s in (h, -h))
    assert_near(jvp(mean, (points, weights), (u, v.double()))[1], (ahead - behind) / (2 * h), 1e-6)
    assert_near(vmap(mean, in_dims=1)(points, weights), mean(points, weights), 1e-11)


def test_hessians_by_every_route_equal_the_closed_form_for_two_points(dtype):
    x, y = random_spd(2, 3, dtype=dtype)

    def ours(x):
        return karcher_mean(torch.stack([x, y])).sin().sum()

    expected = hessian(lambda x: manifolds.SPD().geodesic(x, y.double(), 0.5).sin().sum())(
        x.double()
    )
    for route in (hessian(ours), jacrev(grad(ours))):
        assert_near(route(x), expected, 1e-8 if dtype == F64 else 1e-3)
    assert_near(
        torch.autograd.functional.hessian(ours, x), expected, 1e-8 if dtype == F64 else 1e-3
    )


def test_a_third_derivative_raises():
    derivative = points = random_spd(4, 3).requires_grad_()
    derivative = karcher_mean(points)
    with pytest.raises(NotImplementedError, match="derivative"):
        for _ in range(3):
            (derivative,) = torch.autograd.grad(derivative.sin().sum(), points, create_graph=True)


def test_vmap_reports_and_refuses_for_each_problem():
    points = random_spd(3, 5, 4)
    assert vmap(lambda x: solve_karcher_mean(x).converged)(points).tolist() == [True] * 3
    points[1, 2] *= -1
    with pytest.raises(ValueError, match="not positive definite"):
        vmap(karcher_mean)(points)


@pytest.mark.parametrize("kind", [nn.SPDBatchNorm, nn.LieBatchNorm])
def test_batch_norm_in_training_mode_under_jvp_and_vmap(kind):
    layer, (x, v) = kind(3, dtype=F64), random_spd(2, 2, 5, 3)
    ahead, behind = layer(x[0] + 1e-6 * v[0]), layer(x[0] - 1e-6 * v[0])
    assert_near(jvp(layer, (x[0],), (v[0],))[1], (ahead - behind) / 2e-6, 1e-6)

    members = [kind(3, dtype=F64) for _ in x]
    state = torch.func.stack_module_state(members)
    together = vmap(lambda state, x: functional_call(layer, state, x))(state, x)
    for k, member in enumerate(members):
        assert_near(together[k], member(x[k]), 1e-9)
        assert_near(state[1]["running_mean"][k], member.running_mean, 1e-9)
