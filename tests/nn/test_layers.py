import warnings

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.helpers import F64, assert_near, eps, random_spd, singular_covariances, with_spectrum
from torchriem import nn
from torchriem.optim import RiemannianAdam, RiemannianSGD

CLAMPED = [[1e-3, 2e-3, 0.05, 1.0], [1e-3, 1e-3, 2.0, 2.0], [1.0, 1.0, 1.0, 1.0]]


def spectral(x, function):
    values, vectors = np.linalg.eigh(x.double().numpy())
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


@pytest.mark.parametrize(
    ("layer", "function"),
    [
        (nn.ReEig(0.1), lambda v: np.maximum(v, 0.1)),
        (nn.ReEig(1e-4), lambda v: v),
        (nn.ReEig(0.1, relative=True), lambda v: np.maximum(v, 0.1 * v.mean(-1, keepdims=True))),
        (nn.LogEig(0.1), lambda v: np.log(np.maximum(v, 0.1))),
        (nn.SigmoidEig(2.0, 0.5), lambda v: 1 / (1 + np.exp(-2 * (v - 0.5)))),
        (nn.ExpEig(), np.exp),
    ],
    ids=lambda value: repr(value) if isinstance(value, torch.nn.Module) else "",
)
def test_eigenvalue_layers(backend, dtype, layer, function):
    x = with_spectrum(CLAMPED, dtype)
    assert_near(layer(x), spectral(x, function), 50 * eps(dtype))


@pytest.mark.parametrize(
    "after", [nn.LogEig(), nn.SigmoidEig(), nn.ExpEig(), nn.ReEig(0.1), nn.KarcherPool(0)], ids=repr
)
@pytest.mark.parametrize("relative", [False, True])
def test_gradients_after_several_eigenvalues_were_clamped(after, relative):
    model = torch.nn.Sequential(nn.ReEig(0.1, relative), after)
    if isinstance(after, nn.ReEig):
        model[1] = nn.ReEig(0.01)
    x = with_spectrum(CLAMPED).requires_grad_()
    assert gradcheck(model, x)
    assert isinstance(after, nn.KarcherPool) or gradgradcheck(model, x, fast_mode=True)


@pytest.mark.parametrize("relative", [False, True])
def test_the_fused_floor_and_logarithm(relative):
    x = with_spectrum(CLAMPED).requires_grad_()
    fused = nn.LogEig(0.1, relative)
    assert_near(fused(x), nn.LogEig()(nn.ReEig(0.1, relative)(x)), 1e-13)
    assert gradcheck(fused, x, check_forward_ad=True) and gradgradcheck(fused, x)


def test_one_warning_when_everything_is_clamped(dtype):
    layer, x = nn.ReEig(1e-4), 1e-12 * random_spd(4, 3, dtype=dtype, spread=0.1)
    with pytest.warns(UserWarning, match="about 1e-12.*relative=True") as caught:
        layer(x), layer(x)
    assert len(caught) == 1


@pytest.mark.parametrize("kind", ["average", "short"])
@pytest.mark.parametrize("scale", [1e4, 1e11])
def test_the_floor_stays_above_rounding(backend, kind, scale):
    for sample in (scale * singular_covariances(kind, 200, torch.float32)).split(5):
        floored = nn.ReEig(1e-4)(sample.requires_grad_())
        assert torch.linalg.eigvalsh(floored.double()).min() > 0
        (gradient,) = torch.autograd.grad(nn.LogEig()(floored).sum(), sample)
        assert gradient.isfinite().all() and nn.KarcherPool(0)(floored).isfinite().all()


def test_bimap_filters():
    x = random_spd(2, 3, 5)
    single, bank = nn.BiMap(5, 2, dtype=F64), nn.BiMap(5, 2, filters=3, dtype=F64)
    assert single.weight.shape == (5, 2)
    assert_near(single(x), single.weight.T @ x @ single.weight, 1e-14)
    assert_near(bank(x)[:, :, 1], bank.weight[1].T @ x @ bank.weight[1], 1e-14)
    depthwise = nn.BiMap(5, 2, filters=3, depthwise=True, dtype=F64)
    assert_near(depthwise(x)[:, 1], depthwise.weight[1].T @ x[:, 1] @ depthwise.weight[1], 1e-14)


@pytest.mark.parametrize("kind", [F64, torch.complex128])
def test_vectorize_is_an_isometry(kind):
    a, b = random_spd(2, 4, dtype=kind)
    assert_near(nn.Vectorize()(a) @ nn.Vectorize()(b), (a @ b).trace().real, 1e-14)
    assert_near(nn.Vectorize()(torch.tensor([[1.0, 2], [2, 3]])), [1, 8**0.5, 3], 1e-7)


def test_pooling():
    x = random_spd(2, 3, 4)
    expected = scipy.linalg.expm(spectral(x[1], np.log).mean(0))
    assert_near(nn.LogEuclideanPool(1)(x)[1], expected, 1e-13)
    a, b = x[:, 2].numpy()
    assert_near(nn.KarcherPool(-4)(x)[2], a @ scipy.linalg.sqrtm(np.linalg.solve(a, b)), 1e-9)
    with pytest.raises(ValueError, match="not a batch axis"):
        nn.LogEuclideanPool(-1)(x)


def test_bad_arguments():
    with pytest.raises(ValueError, match="cannot grow"):
        nn.BiMap(3, 4)
    with pytest.raises(ValueError, match=r"\(\.\.\., 4, 4\), not \(2, 3, 3\)"):
        nn.SPDNet((4, 3), 2)(torch.eye(3).expand(2, 3, 3))
    with pytest.raises(TypeError, match="batch_norm=True"):
        nn.SPDNet((4, 3), 2, steps=1)
    with pytest.raises(ValueError, match="complex dtype"):
        nn.SPDNet((4, 3), 2)(random_spd(2, 4, dtype=torch.complex64))


def test_tensors_of_the_wrong_size_never_reach_the_kernel():
    x, layer, norm = random_spd(6, 4), nn.BiMap(4, 2, dtype=F64), nn.SPDBatchNorm(4, dtype=F64)
    layer.weight, norm.running_mean = nn.BiMap(9, 2, dtype=F64).weight, torch.eye(2, dtype=F64)
    for call in (layer, norm, lambda x: torch.ops.torchriem.eigh(x[:, :2])):
        with pytest.raises(RuntimeError):
            call(x)


def two_classes(kind):
    labels = torch.arange(60) % 2
    return random_spd(60, 5, dtype=kind, spread=0.3) + labels[:, None, None] * torch.eye(5)[
        0
    ].diag(), labels


def train(model, optimizer, x, labels, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x), labels).backward()
        optimizer.step()


@pytest.mark.parametrize("kind", [torch.float32, torch.complex64])
@pytest.mark.parametrize(
    "build",
    [RiemannianAdam, RiemannianSGD, geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD],
)
def test_spdnet_learns_and_stays_on_its_manifolds(build, kind):
    if kind.is_complex and build is geoopt.optim.RiemannianAdam:
        pytest.skip("geoopt's Adam keeps a complex second moment")
    model = nn.SPDNet((5, 4, 3), 2, batch_norm=True, dispersion=True, dtype=kind)
    x, labels = two_classes(kind)
    train(
        model, build(model.parameters(), lr=0.1 if "Adam" in build.__name__ else 0.5), x, labels, 40
    )
    assert (model.eval()(x).argmax(1) == labels).float().mean() > 0.9
    curved = [p for p in model.parameters() if isinstance(p, geoopt.ManifoldParameter)]
    assert len(curved) == 4 and all(p.manifold.check_point_on_manifold(p) for p in curved)


def test_a_plain_optimizer_is_reported_once():
    x, labels = two_classes(torch.float32)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = nn.SPDNet((5, 4, 3), 2)
        train(model, RiemannianAdam(model.parameters(), 0.1), x, labels, 20)
        assert not caught
        train(model, torch.optim.Adam(model.parameters(), 0.01), x, labels, 50)
    assert len(caught) == 1 and "RiemannianAdam" in str(caught[0].message)


def test_spdnet_with_batch_norm_takes_singular_input(dtype):
    model = nn.SPDNet((5, 4), 2, batch_norm=True, dtype=dtype)
    x = singular_covariances("short", 20, dtype)
    model(x).sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())
