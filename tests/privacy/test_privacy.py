import copy
import math

import geoopt
import pytest
import scipy.optimize
import scipy.stats
import torch

from tests.helpers import F64, assert_near, random_spd
from torchriem import karcher_mean, nn, privacy
from torchriem.manifolds import SPD, Stiefel
from torchriem.privacy._entropy import Entropy
from torchriem.privacy._gradients import ExampleGradients

pytest.importorskip("dp_accounting")


class Mixed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.frame = geoopt.ManifoldParameter(
            Stiefel().random(3, 2, dtype=F64), Stiefel(canonical=True)
        )
        self.centre = geoopt.ManifoldParameter(random_spd(2), SPD(0.5, 0.3))
        self.offset = torch.nn.Parameter(torch.randn(2, dtype=F64))


def mixed_loss(model, x):
    small = model.frame.mT @ x @ model.frame
    return (SPD().dist2(model.centre, small) + (small[:, 0] - model.offset).square().sum(1)).mean()


def coordinates(model, tangents):
    """In an explicit orthonormal basis of the whole parameter space."""
    parts = [
        p.manifold.inner(p, p.manifold.tangent_basis(p), tangents[name].unsqueeze(-3))
        for name, p in (("frame", model.frame), ("centre", model.centre))
    ]
    return torch.cat([*parts, tangents["offset"]], -1).detach()


@pytest.mark.parametrize(
    ("arguments", "expected"), [((0.01, 1, 1000), 1.828), ((0.05, 2, 500), 2.532)]
)
def test_reference_epsilons(arguments, expected):
    assert privacy.epsilon(*arguments, 1e-5) == pytest.approx(expected, abs=1e-3)


def test_full_batches_match_the_analytic_gaussian_mechanism():
    mu, normal = math.sqrt(9) / 4, scipy.stats.norm.cdf
    exact = scipy.optimize.brentq(
        lambda e: normal(mu / 2 - e / mu) - math.exp(e) * normal(-mu / 2 - e / mu) - 1e-5, 0, 20
    )
    assert privacy.epsilon(1, 4, 9, 1e-5) == pytest.approx(exact, abs=1e-3)
    assert privacy.epsilon(0.1, 0, 1, 1e-5) == math.inf and privacy.epsilon(0.1, 1, 0, 1e-5) == 0


def test_calibration_spends_nearly_all_of_the_budget():
    assert (
        0.98 < privacy.epsilon(0.05, privacy.noise_multiplier(0.05, 1.0, 200, 1e-5), 200, 1e-5) <= 1
    )


def test_per_example_gradients_equal_a_loop():
    model, x = Mixed(), random_spd(5, 3)
    each = privacy.per_example_gradients(model, mixed_loss, x)
    for index in range(5):
        model.zero_grad()
        mixed_loss(model, x[index : index + 1]).backward()
        for name, p in model.named_parameters():
            expected = p.grad if name == "offset" else p.manifold.egrad2rgrad(p, p.grad)
            assert_near(each[name][index], expected, 1e-11)


def test_clipping_bounds_the_joint_riemannian_norm():
    model, x = Mixed(), random_spd(9, 3, spread=1.5)
    gradients = ExampleGradients(model, mixed_loss)
    each = gradients.each(gradients.parameters, [x])
    vectors = coordinates(model, each)
    bound = vectors.norm(dim=1).median().item()
    clipped = vectors * (bound / vectors.norm(dim=1, keepdim=True)).clamp_max(1)
    assert_near(coordinates(model, gradients.clipped_sum(each, bound)), clipped.sum(0), 1e-11)
    each["offset"][4] = torch.nan
    assert_near(
        coordinates(model, gradients.clipped_sum(each, bound)), clipped.sum(0) - clipped[4], 1e-11
    )


@pytest.mark.parametrize("kind", [torch.float32, F64, torch.complex128])
def test_a_private_spdnet_step_equals_one_written_as_a_loop(backend, kind):
    model = nn.SPDNet((6, 4, 3), 2, dtype=kind)
    x = random_spd(7, 2, 6, dtype=kind)
    y = torch.arange(7) % 2
    twin, total = copy.deepcopy(model), [0] * 4

    def loss(model, x, y):
        return torch.nn.functional.cross_entropy(model(x).mean(1), y)

    for index in range(7):
        gradients = torch.autograd.grad(
            loss(twin, x[index, None], y[index, None]), list(twin.parameters())
        )
        tangents = [
            p.manifold.proju(p, g) if hasattr(p, "manifold") else g
            for p, g in zip(twin.parameters(), gradients, strict=True)
        ]
        norm = sum(u.abs().square().sum() for u in tangents).sqrt()
        total = [t + u * min(1, 0.5 / norm) / 7 for t, u in zip(total, tangents, strict=True)]
    privacy.DPRSGD(model, loss, (x, y), lr=1.0, sample_rate=1, noise_multiplier=0, clip=0.5).step()
    for ours, p, u in zip(model.parameters(), twin.parameters(), total, strict=True):
        assert_near(
            ours,
            p.manifold.retr(p, -u) if hasattr(p, "manifold") else p - u,
            100 * torch.finfo(kind).eps,
        )


def test_noise_is_standard_in_the_explicit_basis():
    model, entropy = Mixed(), Entropy(0)
    gradients = ExampleGradients(model, mixed_loss)
    draws = [gradients.noise(entropy) for _ in range(2500)]
    vectors = coordinates(model, {name: torch.stack([d[name] for d in draws]) for name in draws[0]})
    assert_near(vectors.T @ vectors / 2500, torch.eye(8), 0.1)
    assert scipy.stats.kstest(vectors.flatten(), "norm").pvalue > 0.01


def test_a_step_has_the_promised_noise_even_on_an_empty_sample():
    model = torch.nn.Linear(20000, 1, bias=False)
    start = model.weight.detach().clone()
    options = {"lr": 1.0, "sample_rate": 1e-9, "noise_multiplier": 3.0, "clip": 0.5, "size": 10**10}
    privacy.DPRSGD(
        model, lambda m, x: m(x).mean(), (torch.ones(2, 20000),), noise_seed=0, **options
    ).step()
    assert_near((model.weight - start).std(), 3.0 * 0.5 / 10, 0.03)


def test_samples_are_poisson():
    entropy = Entropy(0)
    sizes = torch.tensor([len(entropy.poisson_sample(100, 0.2)) for _ in range(3000)]).double()
    assert abs(sizes.mean() - 20) < 0.3 and abs(sizes.var() - 16) < 1.5


@pytest.mark.parametrize("noise", [0.0, 1.0], ids=["sampling", "noise"])
def test_only_noise_seed_makes_a_run_repeat(noise):
    start, x = Mixed(), random_spd(200, 3)

    def run(noise_seed):
        torch.manual_seed(0)
        model, rate = copy.deepcopy(start), 1.0 if noise else 0.5
        privacy.DPRSGD(
            model,
            mixed_loss,
            (x,),
            lr=0.1,
            sample_rate=rate,
            noise_multiplier=noise,
            noise_seed=noise_seed,
        ).step()
        return model.offset

    assert torch.equal(run(1), run(1)) and not torch.equal(run(None), run(None))


def test_without_noise_svrg_reaches_the_exact_mean_where_sgd_hovers():
    x, errors = random_spd(40, 2), []
    for build, extra in ((privacy.DPRSGD, {}), (privacy.DPRSVRG, {"epoch_length": 5})):
        model = torch.nn.ParameterList([geoopt.ManifoldParameter(torch.eye(2, dtype=F64), SPD())])
        options = {
            "lr": 0.15,
            "sample_rate": 0.25,
            "noise_multiplier": 0,
            "clip": 100,
            "noise_seed": 0,
        }
        optimizer = build(model, lambda m, x: SPD().dist2(m[0], x).mean(), (x,), **options, **extra)
        for _ in range(70):
            optimizer.step()
        errors.append(SPD().dist(model[0], karcher_mean(x)))
    assert errors[1] < 1e-8 and 1e-3 < errors[0] < 0.5


def test_svrg_is_charged_for_its_snapshots():
    noise = privacy.DPRSVRG.calibrate(0.2, 1.0, 8, 1e-5, epoch_length=4)
    ledger = privacy.Ledger(1.0, 1e-5)
    options = {"lr": 0.01, "sample_rate": 0.2, "noise_multiplier": noise, "epoch_length": 4}
    optimizer = privacy.DPRSVRG(Mixed(), mixed_loss, (random_spd(50, 3),), ledger=ledger, **options)
    for _ in range(8):
        optimizer.step()
    assert 0.98 < ledger.spent() <= 1 and privacy.epsilon(0.2, noise, 8, 1e-5) < 0.85


def test_a_ledger_survives_restarts_and_stops_at_its_budget(tmp_path):
    path, model, steps = tmp_path / "ledger.json", Mixed(), 0
    with pytest.raises(privacy.BudgetExhaustedError):
        while True:
            before, ledger = model.offset.detach().clone(), privacy.Ledger(1.0, 1e-5, path)
            privacy.DPRSGD(
                model,
                mixed_loss,
                (random_spd(9, 3),),
                lr=0.01,
                sample_rate=0.5,
                noise_multiplier=5,
                ledger=ledger,
            ).step()
            steps += 1
    assert (
        privacy.epsilon(0.5, 5, steps, 1e-5)
        == ledger.spent()
        <= 1
        < privacy.epsilon(0.5, 5, steps + 1, 1e-5)
    )
    assert torch.equal(model.offset, before)
    with pytest.raises(ValueError, match="has the budget"):
        privacy.Ledger(2.0, 1e-5, path)
    path.write_text(path.read_text()[:-9])
    with pytest.raises(ValueError, match="cannot be read"):
        privacy.Ledger(1.0, 1e-5, path)


@pytest.mark.parametrize(
    "layer",
    [nn.SPDBatchNorm(2), nn.DomainSPDBatchNorm(2), nn.KarcherPool(0), torch.nn.BatchNorm1d(2)],
    ids=repr,
)
def test_batch_coupled_layers_are_refused(layer):
    with pytest.raises(ValueError, match="couples the examples.*batch_norm=False"):
        privacy.per_example_gradients(
            torch.nn.Sequential(nn.BiMap(3, 2), layer), mixed_loss, random_spd(2, 3)
        )


def test_a_layer_that_is_used_twice_keeps_its_weight():
    layer, twin = nn.BiMap(3, 3, dtype=F64), nn.BiMap(3, 3, dtype=F64)
    weight = twin.weight = layer.weight
    model, x = torch.nn.Sequential(layer, layer, twin), random_spd(4, 3)
    each = privacy.per_example_gradients(model, lambda model, x: model(x)[0, 0, 1], x)
    assert layer.weight is weight and twin.weight is weight
    (expected,) = torch.autograd.grad(model(x)[2, 0, 1], weight)
    assert_near(each["0.weight"][2], weight.manifold.egrad2rgrad(weight, expected), 1e-12)
