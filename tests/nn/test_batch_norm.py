import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call

from tests.helpers import F64, assert_near, random_spd
from torchriem import karcher_mean
from torchriem.manifolds import SPD
from torchriem.nn import DomainSPDBatchNorm, MomentumSPDBatchNorm, SPDBatchNorm


def with_bias(layer):
    with torch.no_grad():
        layer.bias.copy_(random_spd(layer.num_features))
    return layer


@pytest.mark.parametrize("method", ["flow", "newton"])
@pytest.mark.parametrize("scale", [1e-26, 1.0, 1e11])
def test_the_output_is_centred_on_the_bias(dtype, method, scale):
    layer = with_bias(SPDBatchNorm(4, method=method, dtype=dtype))
    x = random_spd(5, 3, 4, dtype=dtype).requires_grad_()
    y, tolerance = layer(scale * x), 1e-9 if dtype == F64 else 1e-4
    assert_near(karcher_mean(y.flatten(0, 1)), layer.bias, tolerance)
    first, other = scale * karcher_mean(x.flatten(0, 1)), scale * random_spd(6, 4, dtype=dtype)
    assert_near(layer.running_mean, first, tolerance)
    layer(other)
    assert_near(layer.running_mean, SPD().geodesic(first, karcher_mean(other), 0.1), tolerance)
    assert_near(*(torch.autograd.grad(z.square().sum(), x)[0] for z in (y, layer(x))), tolerance)


def test_the_published_recipe():
    x = random_spd(6, 3).requires_grad_()
    points = x.detach().numpy()
    root = scipy.linalg.sqrtm(points.mean(0))
    inverse = np.linalg.inv(root)
    step = np.mean([scipy.linalg.logm(inverse @ p @ inverse) for p in points], 0)
    whitener = np.linalg.inv(scipy.linalg.sqrtm(root @ scipy.linalg.expm(step) @ root))
    y = SPDBatchNorm(3, steps=1, detach_mean=True, dtype=F64)(x)
    assert_near(y, whitener @ points @ whitener, 1e-12)
    assert_near(SPDBatchNorm(3, steps=1, dtype=F64)(x), y, 1e-12)
    y.sum().backward()
    assert_near(x.grad[0], whitener @ np.ones((3, 3)) @ whitener, 1e-12)


def test_truncated_means_approach_the_converged_one():
    x = random_spd(8, 3)
    exact = SPDBatchNorm(3, dtype=F64)(x)
    assert_near(SPDBatchNorm(3, steps=15, dtype=F64)(x), exact, 1e-9)
    assert_near(
        SPDBatchNorm(3, method="newton", steps=3, detach_mean=True, dtype=F64)(x), exact, 1e-8
    )


@pytest.mark.parametrize("options", [{}, {"method": "newton"}, {"steps": 2}, {"dispersion": True}])
@pytest.mark.parametrize("tied", [False, True])
def test_gradients(options, tied):
    layer = SPDBatchNorm(3, dtype=F64, **options)
    x = torch.arange(1.0, 5).view(4, 1, 1).double() * torch.eye(3) if tied else random_spd(4, 3)
    names = [name for name, _ in layer.named_parameters()]
    inputs = [tensor.detach().clone().requires_grad_() for tensor in (x, *layer.parameters())]

    def run(x, *parameters):
        return functional_call(layer, dict(zip(names, parameters, strict=True)), x)

    assert gradcheck(run, inputs, atol=1e-4)
    assert gradgradcheck(run, inputs, fast_mode=True)


def test_dispersion_and_cumulative_statistics():
    layer = SPDBatchNorm(3, momentum=None, dispersion=True, dtype=F64)
    x = random_spd(10, 3, spread=2)
    y = layer(x)
    assert_near(SPD().dist2(torch.eye(3, dtype=F64), y).mean(), 1, 1e-5)
    assert_near(layer.eval()(x), y, 1e-9)


def test_a_batch_of_one(dtype):
    layer, x = SPDBatchNorm(3, dtype=dtype), random_spd(5, 3, dtype=dtype)
    with pytest.raises(ValueError, match="Expected more than 1"):
        layer(x[:1])
    layer(x)
    assert_near(layer.eval()(x[:1]), layer(x)[:1], 1e-6)


def test_a_bad_sample_leaves_the_statistics_alone():
    layer, x = SPDBatchNorm(3), random_spd(5, 3, dtype=torch.float32)
    x[2] = torch.nan
    with pytest.raises(ValueError, match="matrix 2 is not finite"):
        layer(x)
    assert torch.equal(layer.running_mean, torch.eye(3)) and layer.num_batches_tracked == 0


@pytest.mark.parametrize("dispersion", [False, True])
def test_each_domain_is_normalised_as_by_its_own_layer(dispersion):
    x, domains = random_spd(9, 3), torch.tensor([7, 2, 7, 7, 2, 7, 2, 7, 7])
    x[domains == 2] *= 1e-6
    layer = with_bias(DomainSPDBatchNorm(3, dispersion=dispersion, dtype=F64))
    y = layer(x.requires_grad_(), domains)
    for domain in (2, 7):
        own = SPDBatchNorm(3, dispersion=dispersion, dtype=F64)
        own.bias = layer.bias
        expected = own(x[domains == domain])
        assert_near(y[domains == domain], expected, 1e-9)
        outputs = (y[domains == domain], expected)
        assert_near(
            *(torch.autograd.grad(z.square().sum(), x, retain_graph=True)[0] for z in outputs), 1e-8
        )
    assert layer.domains.tolist() == [2, 7]
    assert_near(layer.eval()(x, domains), y, 1e-9)


def test_a_lone_sample_uses_its_domains_running_mean():
    layer, x = DomainSPDBatchNorm(3, dtype=F64), random_spd(6, 3)
    layer(x, torch.tensor([0, 0, 0, 1, 1, 1]))
    expected = layer.eval()(x[:1], 0)
    assert_near(layer.train()(x[:4], torch.tensor([0, 1, 1, 1]))[:1], expected, 1e-12)
    assert layer.num_batches_tracked.tolist() == [1, 2]


def test_an_unseen_domain_is_fitted_without_labels(dtype):
    layer, x = with_bias(DomainSPDBatchNorm(3, dtype=dtype)), random_spd(12, 3, dtype=dtype)
    layer(x, 0)
    with pytest.raises(ValueError, match="no statistics for domain 5.*fit"):
        layer.eval()(x, 5)
    with torch.inference_mode():
        layer.fit(1e3 * x, 5)
    assert_near(karcher_mean(layer(1e3 * x, 5)), layer.bias, 1e-4)
    restored = DomainSPDBatchNorm(3, dtype=dtype).eval()
    restored.load_state_dict(layer.state_dict())
    assert torch.equal(restored(x, 5), layer(x, 5))


@pytest.mark.parametrize("kind", [SPDBatchNorm, DomainSPDBatchNorm])
@pytest.mark.parametrize(
    "options",
    [{}, {"dispersion": True, "momentum": None}, {"steps": 1, "detach_mean": True}, {"steps": 2}],
    ids=str,
)
def test_each_band_is_normalised_as_by_its_own_layer(kind, options):
    layer = kind(3, bands=2, dtype=F64, **options)
    singles = [with_bias(kind(3, dtype=F64, **options)) for _ in range(2)]
    layer.bias.data = torch.stack([single.bias.data for single in singles])
    domains = (torch.tensor([4, 4, 1, 1, 1, 7]),) if kind is DomainSPDBatchNorm else ()
    for training in (True, True, False):
        x = (random_spd(6, 5, 2, 3) * torch.tensor([1, 1e-9])[:, None, None]).requires_grad_()
        bands = [own.train(training)(x[:, :, k], *domains) for k, own in enumerate(singles)]
        results = layer.train(training)(x, *domains), torch.stack(bands, 2)
        assert_near(*results, 1e-9)
        assert_near(*(torch.autograd.grad(y.sin().sum(), x)[0] for y in results), 1e-8)
    with pytest.raises(ValueError, match="2 bands"):
        layer(x[:, :, 0], *domains)


def exact_function(x, function):
    values, vectors = mpmath.eigsy((x + x.T) / 2)
    return vectors * mpmath.diag([function(value) for value in values]) * vectors.T


@mpmath.workdps(80)
def exact_step(points, weight, start=None):
    """The flow's unit step, to 80 digits, from `start` or from the arithmetic mean."""
    points = [mpmath.matrix(point.tolist()) for point in points]
    start = sum(points) / len(points) if start is None else mpmath.matrix(start.tolist())
    root = exact_function(start, mpmath.sqrt)
    step = sum(exact_function(root**-1 * point * root**-1, mpmath.log) for point in points)
    found = root * exact_function(weight * step, mpmath.exp) * root
    return torch.tensor([[float(entry) for entry in row] for row in found.tolist()], dtype=F64)


def assert_near_in_each_unit(found, expected, tolerance):
    sizes = expected.diagonal().sqrt()
    assert ((found - expected) / sizes / sizes[:, None]).abs().max() < tolerance


def in_other_units(x, decades):
    units = torch.logspace(-decades / 2, decades / 2, x.shape[-1], dtype=x.dtype)
    return x * (units * units[:, None])


@pytest.mark.parametrize("decades", [2, 4, 6, 12])
@pytest.mark.parametrize("momentum", [0.5, None])
def test_the_running_mean_follows_a_jump_in_the_channels_units(backend, dtype, decades, momentum):
    layer, (first, second) = SPDBatchNorm(5, momentum, dtype=dtype), random_spd(2, 5, dtype=dtype)
    second = in_other_units(second, decades)
    layer(first.expand(2, 5, 5)), layer(second.expand(2, 5, 5))
    expected = exact_step([second], 0.5, first)
    assert_near_in_each_unit(layer.running_mean, expected, 1e-6 if dtype == F64 else 1e-3)


@pytest.mark.parametrize("decades", [2, 4, 6, 12])
def test_so_does_the_mean_that_normalises_tsmnets_batches(backend, dtype, decades):
    layer = MomentumSPDBatchNorm(5, training_momentum=0.5, dtype=dtype)
    first, second = random_spd(2, 5, dtype=dtype)
    second = in_other_units(second, decades)
    layer(first.expand(2, 5, 5), 0), layer(second.expand(2, 5, 5), 0)
    found, expected = layer.while_training.running_mean[0], exact_step([second], 0.5, first)
    assert_near_in_each_unit(found, expected, 1e-6 if dtype == F64 else 1e-3)


@pytest.mark.parametrize("decades", [2, 4, 6, 8])
def test_a_detached_step_on_samples_in_unlike_units(backend, dtype, decades):
    layer = SPDBatchNorm(5, steps=1, detach_mean=True, dtype=dtype)
    x = random_spd(16, 5, dtype=dtype)
    x[::2] = in_other_units(x[::2], decades)
    layer(x)
    expected = exact_step(x, 1 / 16)
    assert_near_in_each_unit(layer.running_mean, expected, 1e-7 if dtype == F64 else 1e-3)


@pytest.mark.parametrize("entry", [-1, 0, torch.nan, torch.inf])
def test_a_spoilt_running_mean_starts_again(backend, dtype, entry):
    layer = SPDBatchNorm(4, bands=2, dtype=dtype)
    first, second = random_spd(2, 2, 4, dtype=dtype)
    layer(first.expand(2, 2, 4, 4))
    layer.running_mean[1, 0, 0] = entry
    with pytest.warns(UserWarning, match="running mean 1 is not positive definite"):
        layer(second.expand(2, 2, 4, 4))
    assert_near(layer.running_mean[0], SPD().geodesic(first[0], second[0], 0.1), 1e-4)
    assert_near(layer.running_mean[1], second[1], 1e-4)


@pytest.mark.filterwarnings("ignore:batch norm.*starts again")
@pytest.mark.parametrize("kind", [SPDBatchNorm, DomainSPDBatchNorm])
@pytest.mark.parametrize(("jitter", "unit"), [(1e-9, 1), (1, 1e-50), (1, 1e50)])
def test_a_mean_that_float32_cannot_hold_trains_and_is_refused_in_eval_mode(kind, jitter, unit):
    signals, domains = torch.randn(4, 16, 8, 50, dtype=F64), [0] * (kind is DomainSPDBatchNorm)
    signals -= signals.mean(-2, keepdim=True)
    batches = unit * (signals @ signals.mT / 50 + jitter * torch.eye(8, dtype=F64))
    narrow, wide = kind(8), kind(8, dtype=F64)
    for x in batches:
        assert_near(narrow(x, *domains), wide(x, *domains), 1e-6)  # epsilon times the condition
    assert wide.eval()(x, *domains).logdet().mean().abs() < 0.5
    with pytest.raises(ValueError, match="float32.*train it with dtype=torch.float64"):
        narrow.eval()(x, *domains)


@pytest.mark.parametrize("decades", [0, 6])
def test_a_detached_step_under_vmap(dtype, decades):
    layer = SPDBatchNorm(5, steps=1, detach_mean=True, dtype=dtype)
    x = random_spd(3, 8, 5, dtype=dtype)
    x[1, ::2] = in_other_units(x[1, ::2], decades)
    for found, batch in zip(torch.vmap(layer)(x), x, strict=True):
        assert_near(found, layer(batch), 1e-7 if dtype == F64 else 1e-3)
