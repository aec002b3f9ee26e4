"""LieBatchNorm, RiemannianLogits and PowEig under each metric."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call

from tests.helpers import F64, assert_near, random_spd
from torchriem import karcher_mean, linalg, nn
from torchriem import manifolds as m
from torchriem.optim import RiemannianAdam

GROUPS = [m.SPD(), m.LogEuclideanSPD(), m.LogCholesky(), m.Correlation(), m.Correlation("cholesky")]
each_group = pytest.mark.parametrize("space", GROUPS, ids=repr)
ALL = [*GROUPS, m.PowerEuclideanSPD(0.5), m.BuresWasserstein()]


@each_group
def test_lie_batch_norm_sets_the_mean_and_the_spread(space):
    layer, x = nn.LieBatchNorm(4, space, None, dtype=F64), space.projx(random_spd(9, 4))
    with torch.no_grad():
        layer.bias.copy_(space.projx(random_spd(4)))
        layer.weight.fill_(0.7)
    y = layer(x)
    assert_near(karcher_mean(y, space), layer.bias, 1e-8)
    assert_near(space.dist2(layer.bias, y).mean().sqrt(), 0.7, 1e-4)
    assert_near(layer.running_mean, karcher_mean(x, space), 1e-8)
    assert_near(layer.eval()(x), y, 1e-8)


@each_group
def test_bands_are_separate_layers(space):
    x, layer = space.projx(random_spd(6, 2, 3)), nn.LieBatchNorm(3, space, bands=2, dtype=F64)
    alone = [nn.LieBatchNorm(3, space, dtype=F64)(x[:, band]) for band in range(2)]
    assert_near(layer(x), torch.stack(alone, 1), 1e-9)


def test_a_result_outside_the_cone_is_clamped_with_a_warning():
    layer = nn.LieBatchNorm(2, m.PowerEuclideanSPD(1), dtype=F64)
    x = torch.tensor([1.0] + [9.0] * 20, dtype=F64).view(-1, 1, 1) * torch.eye(2)
    with pytest.warns(UserWarning, match="left the cone"):
        m.SPD().assert_check_point_on_manifold(layer(x))


@pytest.mark.parametrize("space", ALL, ids=repr)
@pytest.mark.parametrize("tied", [False, True])
def test_gradients(space, tied):
    layers = [nn.RiemannianLogits(3, 2, space, dtype=F64)]
    if space in GROUPS:
        layers.insert(0, nn.LieBatchNorm(3, space, dtype=F64))
    model = torch.nn.Sequential(*layers)
    x = torch.arange(1.0, 5).view(4, 1, 1).double() * torch.eye(3) if tied else random_spd(4, 3)
    names = [name for name, _ in model.named_parameters()]
    inputs = [tensor.detach().clone().requires_grad_() for tensor in (x, *model.parameters())]

    def run(x, *parameters):
        return functional_call(model, dict(zip(names, parameters, strict=True)), space.projx(x))

    assert gradcheck(run, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("space", ALL[:-1], ids=repr)
def test_a_logit_is_the_logarithm_along_the_carried_normal(space):
    layer, x = nn.RiemannianLogits(4, 3, space, dtype=F64), space.projx(random_spd(5, 4))
    with torch.no_grad():
        points, eye = layer.points.copy_(space.projx(random_spd(3, 4))), torch.eye(4, dtype=F64)
    normals = space.transp(eye, points, space.proju(eye, layer.normals))
    assert_near(layer(x), space.inner(points, normals, space.logmap(points, x[:, None])), 1e-9)


@pytest.mark.parametrize("space", ALL, ids=repr)
def test_the_head_learns(space):
    centres, y = random_spd(3, 4, dtype=torch.float32, spread=1), torch.arange(30) % 3
    x = space.projx(centres[y] + 0.1 * random_spd(30, 4, dtype=torch.float32))
    layer = nn.RiemannianLogits(4, 3, space)
    optimizer = RiemannianAdam(layer.parameters(), 0.1)
    for _ in range(30):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(layer(x), y).backward()
        optimizer.step()
    assert torch.equal(layer(x).argmax(1), y) and space.check_point_on_manifold(layer.points)


def test_a_learnable_power():
    layer, x = nn.PowEig(0.5, learnable=True, dtype=F64), random_spd(4)
    assert_near(layer(x) @ layer(x), x, 1e-12)
    layer(x).trace().backward()
    assert_near(layer.power.grad, (linalg.sqrtm(x) @ linalg.logm(x)).trace(), 1e-12)


@pytest.mark.parametrize("space", ALL[:-1], ids=repr)
def test_lie_batch_norm_under_torch_func(space):
    layer, x = nn.LieBatchNorm(3, space, dtype=F64), space.projx(random_spd(6, 3)).requires_grad_()
    (expected,) = torch.autograd.grad(layer(x).sin().sum(), x)
    assert_near(torch.func.grad(lambda x: layer(x).sin().sum())(x), expected, 1e-8)
