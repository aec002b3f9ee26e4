"""Laws that every manifold obeys."""

import copy
import math
import pickle

import geoopt
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.helpers import assert_near, eps
from tests.spaces import SPACES, each_space, each_symmetric_space
from torchriem import manifolds
from torchriem.manifolds import _hessian
from torchriem.optim import RiemannianAdam


def test_the_suite_covers_every_public_manifold():
    assert {type(s.manifold).__name__ for s in SPACES} == set(manifolds.__all__) - {"Manifold"}


@each_space
@pytest.mark.parametrize("length", [0.0, 1e-3, 1.2])
def test_log_undoes_exp(space, dtype, length):
    m, x = space.manifold, space.points(5, dtype=dtype)
    u = space.tangent(x, length)
    y = m.expmap(x, u)
    m.assert_check_point_on_manifold(y)
    m.assert_check_vector_on_tangent(x, u)
    assert y.dtype == x.dtype and m.dist(x, y).dtype == dtype
    assert m.norm(x, m.logmap(x, y) - u).max() < 300 * eps(dtype)
    assert (m.dist(x, y) - length).abs().max() < 300 * eps(dtype)
    assert (m.dist(y, x) - length).abs().max() < 300 * eps(dtype)


@each_space
def test_geodesics_have_constant_speed_and_no_shortcut(space):
    m, x = space.manifold, space.points()
    y = m.expmap(x, space.tangent(x))
    path = m.geodesic(x, y, torch.linspace(0, 1, 5))
    assert_near(m.dist(path[:-1], path[1:]), torch.full((4,), 0.25), 1e-10)
    assert_near(m.geodesic(x, y, 0.25), path[1], 1e-12)


@each_space
def test_transport(space, dtype):
    m, x = space.manifold, space.points(4, dtype=dtype)
    step, u, v = (space.tangent(x) for _ in range(3))
    y = m.expmap(x, step)
    m.assert_check_vector_on_tangent(y, m.transp(x, y, u), atol=1e-4)
    assert_near(m.transp(x, x, u), u, 100 * eps(dtype))
    moved, carried = m.retr_transp(x, step, u)
    is_bures = isinstance(m, manifolds.BuresWasserstein)
    assert_near(carried, u if is_bures else m.transp(x, moved, u), 500 * eps(dtype))
    if space.symmetric:
        change = m.inner(y, m.transp(x, y, u), m.transp(x, y, v)) - m.inner(x, u, v)
        assert change.abs().max() < 500 * eps(dtype)
        assert_near(m.transp(x, y, step), -m.logmap(y, x), 500 * eps(dtype))


@each_symmetric_space
def test_transport_round_a_small_triangle_shows_the_curvature(space):
    m, x, h = space.manifold, space.points(), 1e-4
    u, v, w = (space.tangent(x) for _ in range(3))
    y, z = m.expmap(x, h * u), m.expmap(x, h * v)
    holonomy = m.transp(z, x, m.transp(y, z, m.transp(x, y, w))) - w
    assert m.norm(x, m.proju(x, 2 * holonomy / h**2) + m.curvature(x, u, v, w)) < 1e-3


@each_space
def test_retraction_order_and_inverse(space):
    m, x = space.manifold, space.points(3)
    u = space.tangent(x)
    coarse, fine = ((m.retr(x, h * u) - m.expmap(x, h * u)).norm() for h in (1e-2, 1e-3))
    if math.isinf(space.retraction_order):
        assert coarse < 1e-13
    else:
        assert math.log10(coarse / fine) == pytest.approx(space.retraction_order + 1, abs=0.05)
    assert_near(m.inverse_retr(x, m.retr(x, 0.7 * u)), 0.7 * u, 1e-11)


@each_symmetric_space
def test_curvature_symmetries(space):
    m, x = space.manifold, space.points(3)
    u, v, w, z = (space.tangent(x) for _ in range(4))

    def form(a, b, c, d):
        return m.inner(x, m.curvature(x, a, b, c), d)

    value = form(u, v, w, z)
    for other in (-form(v, u, w, z), -form(u, v, z, w), form(w, z, u, v)):
        assert (value - other).abs().max() < 1e-12
    assert (value + form(v, w, u, z) + form(w, u, v, z)).abs().max() < 1e-12


@each_space
def test_basis_is_orthonormal(space, dtype):
    m, x = space.manifold, space.points(2, dtype=dtype)
    for basis in (m.tangent_basis(x), manifolds.Manifold.tangent_basis(m, x)):
        assert basis.shape == (2, space.dimension, *space.shape)
        m.assert_check_vector_on_tangent(x[:, None], basis, atol=1e-4)
        gram = m.inner(x[:, None, None], basis[:, None], basis[:, :, None])
        assert_near(gram, torch.eye(space.dimension).expand(2, -1, -1), 3000 * eps(dtype))


@each_space
def test_tangent_normal_is_isotropic_and_seeded(space):
    m, x = space.manifold, space.points()
    many = x.expand(6000, *x.shape)
    noise, again = (m.tangent_normal(many, 2.0, torch.Generator().manual_seed(1)) for _ in "ab")
    assert torch.equal(noise, again)
    m.assert_check_vector_on_tangent(x, noise)
    components = m.inner(x, m.tangent_basis(x), noise[:, None])
    assert_near(components.T @ components / 6000, 4 * torch.eye(space.dimension), 0.08)


@each_space
def test_riemannian_gradient_of_the_squared_distance(space, dtype):
    m, x = space.manifold, space.points(3, dtype=dtype)
    u = space.tangent(x, 0.8)
    y, x = m.expmap(x, u), x.requires_grad_()
    (gradient,) = torch.autograd.grad(m.dist2(x, y).sum(), x)
    assert_near(m.egrad2rgrad(x, gradient), -2 * u, 1000 * eps(dtype))


@each_space
@pytest.mark.parametrize("length", [0.0, 0.8])
def test_derivatives_match_finite_differences(space, length):
    m, x = space.manifold, space.points(2)
    u, v = space.tangent(x, length), space.tangent(x)
    y = m.expmap(x, u)
    inputs = [tensor.clone().requires_grad_() for tensor in (x, y, u)]

    def operations(x, y, u):
        x, y = m.projx(x), m.projx(y)
        maps = m.logmap(x, y), m.expmap(x, u), m.retr(x, u), m.geodesic(x, y, 0.3)
        return torch.stack([*maps, m.transp(x, y, v)])

    assert gradcheck(operations, inputs, fast_mode=True)
    assert gradcheck(m.dist2, inputs[:2], fast_mode=True)
    assert gradgradcheck(m.dist2, inputs[:2], fast_mode=True)


@each_space
def test_coincident_points_have_zero_distance_and_gradient(space, dtype):
    x = space.points(3, dtype=dtype).requires_grad_()
    for distance in (space.manifold.dist2, space.manifold.dist):
        value = distance(x, x.detach())
        (gradient,) = torch.autograd.grad(value.sum(), x)
        assert value.max() <= 10 * eps(dtype) and gradient.isfinite().all()
        if distance == space.manifold.dist2:
            assert gradient.abs().max() <= 30 * eps(dtype)


@each_space
def test_broadcasting(space):
    m, centre = space.manifold, space.points()
    x, y = (
        m.expmap(centre, space.tangent(centre.expand(*b, *space.shape), 0.4))
        for b in ((2, 1), (3,))
    )
    u = space.tangent(x)
    assert_near(m.logmap(x, y)[1, 2], m.logmap(x[1, 0], y[2]), 1e-12)
    assert_near(m.transp(x, y, u)[1, 2], m.transp(x[1, 0], y[2], u[1, 0]), 1e-12)
    assert m.dist(x, y).shape == m.inner(x, u, m.logmap(x, y)).shape == (2, 3)
    assert m.dist2(x, y, keepdim=True).shape == (2, 3, *[1] * m.ndim)
    assert m.expmap(x, m.logmap(x, y)).shape == (2, 3, *space.shape)
    assert m.dist(y[:0], y[:0]).shape == (0,)


@each_symmetric_space
@pytest.mark.parametrize("length", [0.0, 1.3])
def test_hessians_agree_with_each_other_and_with_finite_differences(space, length):
    m, x, h = space.manifold, space.points(3), 1e-5
    u, p = space.tangent(x), m.expmap(x, space.tangent(x, length))
    closed, logs = m.sqdist_hessian(x, p, u), m.logmap(x, p)
    general = _hessian.from_curvature(m, x, logs)
    assert_near(general.apply(u), closed, 1e-11)

    basis, matrix = m.tangent_basis(x), m.sqdist_hessian_matrix(x, p)
    image = (matrix @ m.inner(x[:, None], basis, u[:, None])[..., None])[..., 0]
    assert_near(image, m.inner(x[:, None], basis, closed[:, None]), 1e-11)
    bounds, spectrum = m._point_hessians(x, logs), torch.linalg.eigvalsh(matrix)
    assert (bounds.smallest <= spectrum[:, 0] + 1e-12).all()
    assert (bounds.largest >= spectrum[:, -1] - 1e-12).all()

    ahead, behind = (m.transp(y, x, -m.logmap(y, p)) for y in (m.expmap(x, s * u) for s in (h, -h)))
    assert_near((ahead - behind) / (2 * h), closed, 1e-8)


@each_space
@pytest.mark.parametrize("optimizer", [RiemannianAdam, geoopt.optim.RiemannianSGD])
def test_serves_as_a_geoopt_parameter(space, optimizer):
    m, start = space.manifold, space.points()
    target = m.expmap(start, space.tangent(start, 0.5))
    x = pickle.loads(pickle.dumps(copy.deepcopy(geoopt.ManifoldParameter(start, m))))
    stepper = optimizer([x], lr=0.03 if optimizer is RiemannianAdam else 0.2)
    for _ in range(15):
        stepper.zero_grad()
        m.dist2(x, target).backward()
        stepper.step()
    m.assert_check_point_on_manifold(x)
    assert m.dist(x, target) < 0.3


@each_space
def test_arrays_serve_as_tensors(space):
    m, x, t = space.manifold, space.points(2), torch.tensor([0.2, 0.7], dtype=torch.float64)
    u = space.tangent(x, 0.5)
    y = m.expmap(x, u)
    calls = {"dist": (x, y), "geodesic": (x, y, t), "transp": (x, y, u), "inner": (x, u, u)}
    calls |= {"retr": (x, u), "projx": (x,), "egrad2rgrad": (x, u), "transp_follow_retr": (x, u, u)}
    for name, arguments in calls.items():
        method = getattr(m, name)
        assert_near(method(*(z.numpy() for z in arguments)), method(*arguments), 1e-14)
    assert_near(m.logmap(x, y=y.tolist()), u, 1e-9)
    assert m.check_vector_on_tangent(x.numpy(), u.numpy())
    with pytest.raises(
        TypeError, match="dist, argument y, takes a tensor or an array, not this str"
    ):
        m.dist(x, "y")


@each_space
def test_the_origin_is_a_fixed_point_of_the_space(space):
    first, again = (space.manifold.origin(2, *space.shape, dtype=torch.float64) for _ in "ab")
    space.manifold.assert_check_point_on_manifold(first)
    assert torch.equal(first, again) and first.shape == (2, *space.shape)
