"""Units, half precision and weight averaging, in a user's own training loop."""

import copy

import pytest
import torch
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn, update_bn

from tests.helpers import assert_near, random_spd
from torchriem import karcher_mean, nn, optim


@pytest.mark.parametrize("dispersion", [False, True])
def test_eval_mode_ignores_units_from_the_first_step(dispersion):
    def logits(unit):
        torch.manual_seed(0)
        x = unit * torch.randn(16, 5, 50)
        model = torch.nn.Sequential(
            nn.Covariance(), nn.SPDNet((5, 4), 2, batch_norm=True, dispersion=dispersion)
        )
        return model(x), model.eval()(x)

    for result in (*logits(1e-5), *logits(1e-13)):
        assert_near(result, logits(1.0)[0], 1e-4)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("build", [optim.RiemannianAdam, optim.RiemannianSGD])
def test_a_half_precision_model_takes_its_float32_twins_steps(half, build):
    model = nn.SPDNet((5, 3), 2, batch_norm=True).to(half)
    twin, x = copy.deepcopy(model).float(), 1e-10 * random_spd(12, 5, dtype=torch.float32)
    for network in (model, twin):
        curved = [p for p in network.parameters() if hasattr(p, "manifold")]
        optimizer = build(curved, lr=0.05, stabilize=2)
        for _ in range(3):
            optimizer.zero_grad()
            network(x).square().mean().backward()
            optimizer.step()
    assert all(p.dtype == half for p in model.parameters())
    assert_near(model.eval()(x), twin.eval()(x), 0.05)


@pytest.mark.parametrize("averaged", [False, True])
def test_update_bn_sets_the_running_statistics(averaged):
    model = torch.nn.Sequential(nn.SPDBatchNorm(3), nn.LogEig()).eval()
    model.train()(random_spd(5, 3, dtype=torch.float32))
    model, batches = AveragedModel(model) if averaged else model, 50 * random_spd(2, 6, 3).float()
    update_bn(batches, model)
    layer = next(m for m in model.modules() if isinstance(m, nn.SPDBatchNorm))
    assert_near(layer.running_mean, karcher_mean(karcher_mean(batches, dim=1)), 1e-4)
    assert layer.momentum == 0.1


def test_tools_for_torchs_batch_norm_leave_ours_alone():
    model = torch.nn.SyncBatchNorm.convert_sync_batchnorm(torch.nn.Sequential(nn.SPDBatchNorm(3)))
    for module in model.modules():
        if isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
            torch.nn.init.zeros_(module.bias)
    assert type(model[0]) is nn.SPDBatchNorm and torch.equal(model[0].bias, torch.eye(3))
    assert all(model.get_submodule(name) is not None for name, _ in model.named_modules())


@pytest.mark.parametrize("use_buffers", [False, True])
def test_an_averaged_model_follows_new_domains(use_buffers):
    layer, x = nn.DomainSPDBatchNorm(3, momentum=0, dispersion=True), random_spd(8, 3).float()
    averaged = AveragedModel(layer, None, None, get_ema_multi_avg_fn(0.5), use_buffers)
    for domain in (5, 2, 9):
        layer(domain * x, domain)
        averaged = copy.deepcopy(averaged)
        averaged.update_parameters(layer)
    domains = torch.tensor([2, 5, 9, 2, 5, 9, 2, 5])
    assert_near(averaged.eval()(x, domains), layer.eval()(x, domains), 1e-5)


def test_modules_are_the_same_in_each_listing_and_a_preset_mean_is_kept():
    layer = nn.SPDBatchNorm(3)
    assert set(layer.modules()) == set(layer.modules())
    layer.running_mean *= 4
    layer(torch.eye(3).expand(2, 3, 3))
    assert_near(layer.running_mean, 4**0.9 * torch.eye(3), 1e-5)
