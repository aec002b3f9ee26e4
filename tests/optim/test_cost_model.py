"""The derivatives and steps that `minimize` works with."""

import torch

from tests.helpers import assert_near, eps
from tests.spaces import each_space
from torchriem.optim._cost_model import CostModel


@each_space
def test_the_hessian_is_the_second_derivative_along_geodesics(space):
    m, x, h = space.manifold, space.points(), 1e-3
    weights, u, v = torch.randn_like(x), space.tangent(x), space.tangent(x)

    def cost(z):
        return (weights * z).real.sum() + (weights * z).real.sin().sum()

    def bend(w):
        ahead, behind = m.expmap(x, torch.stack([h * w, -h * w]))
        return (cost(ahead) - 2 * cost(x) + cost(behind)) / h**2

    with torch.no_grad():
        image = CostModel(cost, m, x).hessian(u[None, None])[0, 0]
    expected = (bend(u + v) - bend(u - v)) / 4
    assert abs(m.inner(x, image, v) - expected) < 1e-4 * (1 + abs(expected))


@each_space
def test_a_step_follows_its_tangent_and_ends_on_the_manifold(space, dtype):
    m, x, h = space.manifold, space.points(3, dtype=dtype), eps(dtype) ** (1 / 3)
    u = space.tangent(x)
    assert_near((m._retracted(x, h * u) - m._retracted(x, -h * u)) / (2 * h), u, 3000 * h**2)
    m.assert_check_point_on_manifold(m._retracted(x, u))
