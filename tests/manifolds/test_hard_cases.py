import math

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck

from tests.helpers import F64, assert_near, eps, random_spd, rotations
from torchriem import manifolds as m


def turn(angles, n):
    """A rotation by these angles in random orthogonal planes."""
    blocks = [[[math.cos(a), -math.sin(a)], [math.sin(a), math.cos(a)]] for a in angles]
    form = torch.block_diag(*torch.tensor(blocks, dtype=F64), torch.eye(n - 2 * len(angles)))
    q = rotations(n)
    return q @ form @ q.T


@pytest.mark.parametrize("manifold", [m.Sphere(), m.Projective(), m.Hyperbolic()], ids=repr)
def test_tiny_distances(manifold, dtype):
    x = torch.tensor([1.0, 0, 0], dtype=dtype, requires_grad=True)
    for gap in (0.0, 1e-9):
        distance = manifold.dist(x, torch.tensor([1, gap, 0], dtype=dtype))
        assert distance.item() == pytest.approx(gap, rel=4 * eps(dtype), abs=0)
        assert torch.autograd.grad(distance, x)[0].isfinite().all()
    many = manifold.random(50, 4, dtype=dtype)
    assert not manifold.dist(many, many).any()


@pytest.mark.parametrize("offset", [0, 1e-7, 1e-3])
def test_antipodes(dtype, offset):
    sphere = m.Sphere()
    x = torch.cat([sphere.random(30, 4, dtype=dtype), torch.eye(4, dtype=dtype)]).requires_grad_()
    y = sphere.projx(-x.detach() + offset * torch.randn_like(x))
    log = sphere.logmap(x, y)
    assert (sphere.dist(x, y) - math.pi).abs().max() <= 5 * offset + 10 * eps(dtype)
    assert_near(sphere.expmap(x, log), y, 20 * eps(dtype))
    assert (log * x).sum(-1).abs().max() < 20 * eps(dtype)
    assert torch.autograd.grad(sphere.dist2(x, y).sum(), x)[0].isfinite().all()
    v = sphere.tangent_normal(x)
    assert_near(sphere.transp(x, y, v).norm(dim=-1), v.norm(dim=-1), 20 * eps(dtype))


def test_perpendicular_lines_and_planes(dtype):
    axes = rotations(4).to(dtype)
    cases = [
        (m.Projective(), axes[0], axes[1], 1),
        (m.Grassmann(), axes[:, :1], axes[:, 1:2], 1),
        (m.Grassmann(), axes[:, :2], axes[:, 1:3], 1),
        (m.Grassmann(), axes[:, :2], axes[:, 2:], 2),
        (m.Grassmann(), torch.eye(4, dtype=dtype)[:, :2], torch.eye(4, dtype=dtype)[:, 2:], 2),
    ]
    for manifold, x, y, right_angles in cases:
        x = x.clone().requires_grad_()
        assert_near(manifold.dist(x, y), math.pi / 2 * right_angles**0.5, 30 * eps(dtype))
        assert manifold.dist(manifold.expmap(x, manifold.logmap(x, y)), y) < 30 * eps(dtype)
        assert torch.autograd.grad(manifold.dist2(x, y), x)[0].isfinite().all()


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8])
@pytest.mark.parametrize("angle", [0, 1e-5, 2.6, math.pi - 1e-3, math.pi - 1e-6, math.pi])
def test_rotations_up_to_half_turns(dtype, n, angle):
    group = m.SpecialOrthogonal()
    for angles in ([angle], [angle] * (n // 2), [angle, 0.4][: n // 2]):
        x = group.random(n, n, dtype=F64)
        x, y = x.to(dtype).requires_grad_(), (x @ turn(angles, n)).to(dtype)
        log = group.logmap(x, y)
        length = math.sqrt(2 * sum(a * a for a in angles))
        assert abs(log.norm() - length) < 100 * eps(dtype)
        assert_near(group.expmap(x, log), y, 100 * eps(dtype))
        assert torch.autograd.grad(log.square().sum(), x)[0].isfinite().all()


@pytest.mark.parametrize("n", [2, 3, 4, 5])
def test_exact_half_turn(n):
    group, identity = m.SpecialOrthogonal(), torch.eye(n, dtype=F64)
    y = torch.tensor([-1.0] * (n // 2 * 2) + [1.0] * (n % 2), dtype=F64).diag()
    assert_near(group.expmap(identity, group.logmap(identity, y)), y, 1e-14)


@pytest.mark.parametrize("angles", [[3.1], [3.0, 2.9], [3.1, 0.0]])
def test_rotation_log_derivative_near_a_half_turn(angles):
    n = 2 * len(angles) + 1
    group, y = m.SpecialOrthogonal(), turn(angles, n).requires_grad_()
    assert gradcheck(lambda y: group.logmap(torch.eye(n, dtype=F64), group.projx(y)), y)


def test_grassmann_ignores_the_choice_of_frame():
    grassmann = m.Grassmann()
    x, y = grassmann.random(2, 7, 3, dtype=F64)
    q, v = rotations(3), grassmann.tangent_normal(x)
    assert_near(grassmann.logmap(x, y @ q), grassmann.logmap(x, y), 1e-13)
    assert_near(grassmann.transp(x, y @ q, v), grassmann.transp(x, y, v) @ q, 1e-13)
    assert_near(grassmann.dist(x, y), np.linalg.norm(scipy.linalg.subspace_angles(x, y)), 1e-13)


def test_far_hyperbolic_points():
    space, origin = m.Hyperbolic(), torch.tensor([1.0, 0, 0], dtype=F64)
    x, y = (space.expmap(origin, torch.tensor([0, r, 0], dtype=F64)) for r in (8.0, -20.0))
    assert_near(space.dist(x, y), 28, 1e-12)
    assert_near(space.norm(x, space.logmap(x, y)), 28, 1e-8)


@pytest.mark.parametrize("canonical", [False, True])
def test_stiefel_logarithm_reach(canonical):
    stiefel = m.Stiefel(canonical)
    x = stiefel.random(20, 7, 3, dtype=F64)
    u = stiefel.tangent_normal(x)
    u = 2 * u / stiefel.norm(x, u, keepdim=True)
    assert_near(stiefel.logmap(x, stiefel.expmap(x, u)), u, 1e-11)
    with pytest.raises(ValueError, match="too far apart"):
        stiefel.logmap(x[0], -x[0])


@pytest.mark.parametrize("retraction", ["qr", "polar"])
def test_stiefel_inverse_retraction(retraction):
    stiefel = m.Stiefel(retraction=retraction)
    x = stiefel.random(5, 3, dtype=F64)
    for y in (x, stiefel.retr(x, stiefel.tangent_normal(x, 0.3))):
        assert gradcheck(lambda y: stiefel.inverse_retr(x, y), y.clone().requires_grad_())
    with pytest.raises(ValueError, match="beyond the reach"):
        stiefel.inverse_retr(x, -x)


def test_stiefel_has_no_hessian_formula():
    x = m.Stiefel().random(4, 2)
    with pytest.raises(ValueError, match="not a locally symmetric space"):
        m.Stiefel().sqdist_hessian(x, x, x)


def test_spd_congruence_invariance_and_self_duality():
    spd, (a, b), g = m.SPD(0.8, 0.3), random_spd(2, 4), torch.randn(4, 4, dtype=F64)
    logs = np.log(scipy.linalg.eigvalsh(b, a))
    expected = 0.8 * (logs**2).sum() + 0.3 * logs.sum() ** 2
    for x, y in ((a, b), (g @ a @ g.T, g @ b @ g.T), (a.inverse(), b.inverse())):
        assert_near(spd.dist2(x, y), expected, 1e-10)


def test_bad_parameters_are_refused():
    with pytest.raises(ValueError, match="alpha > 0"):
        m.SPD(-1.0)
    with pytest.raises(ValueError, match="no metric on 3 x 3"):
        m.SPD(1.0, -0.5).dist(*random_spd(2, 3))
    with pytest.raises(ValueError, match="not positive definite"):
        m.SPD().dist(-torch.eye(2), torch.eye(2))
    with pytest.raises(ValueError, match="not the shape of one point"):
        m.Product((m.SPD(), (2, 3)))


def test_rotations_agree_with_scipy():
    reference = Rotation.random(50, rng=0)
    y, identity = torch.from_numpy(reference.as_matrix()), torch.eye(3, dtype=F64)
    log = m.SpecialOrthogonal().logmap(identity, y)
    assert_near(log[:, [2, 0, 1], [1, 2, 0]], reference.as_rotvec(), 1e-14)
    y = turn([2.0, 0.5, 1.0], 6)
    log = m.SpecialOrthogonal().logmap(torch.eye(6, dtype=F64), y)
    assert_near(log, scipy.linalg.logm(y.numpy()).real, 1e-13)


@pytest.mark.parametrize(
    ("manifold", "shape", "name", "arguments"),
    [
        (m.Sphere(), (5,), "Sphere", (5,)),
        (m.Grassmann(), (6, 3), "Grassmann", (6, 3)),
        (m.Stiefel(), (6, 3), "Stiefel", (6, 3)),
        (m.SPD(), (4, 4), "SymmetricPositiveDefinite", (4,)),
    ],
)
def test_agrees_with_pymanopt(manifold, shape, name, arguments):
    peer = getattr(pytest.importorskip("pymanopt.manifolds"), name)(*arguments)
    x = manifold.random(*shape, dtype=F64)
    u, gradient = manifold.tangent_normal(x, 0.2), torch.randn_like(x)
    y, theirs = manifold.expmap(x, u), peer.exp(x.numpy(), u.numpy())
    expected = peer.euclidean_to_riemannian_gradient(x.numpy(), gradient.numpy())
    assert_near(manifold.egrad2rgrad(x, gradient), expected, 1e-12)
    assert manifold.dist(y, torch.from_numpy(theirs)) < 1e-12
    if name == "Stiefel":
        assert_near(manifold.retr(x, u), peer.retraction(x.numpy(), u.numpy()), 1e-12)
    else:
        assert_near(manifold.logmap(x, y), peer.log(x.numpy(), y.numpy()), 1e-10)
