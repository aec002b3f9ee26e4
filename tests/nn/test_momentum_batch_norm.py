"""TSMNet's batch norm, against its formula written with pyRiemann."""

import copy

import numpy as np
import pytest
import torch

from tests.helpers import F64, assert_near, random_spd
from torchriem import nn


def test_two_batches_follow_the_paper():
    base = pytest.importorskip("pyriemann.geometry.base")
    layer, domains = nn.MomentumSPDBatchNorm(3, dtype=F64), torch.arange(8) % 2 * 7
    running = {}
    for rate in (1.0, 0.3):
        x, layer.training_momentum = random_spd(8, 3), rate
        y = layer(x, domains)
        for domain in (0, 7):
            own = x[domains == domain].numpy()
            root, inverse = base.sqrtm(own.mean(0)), base.invsqrtm(own.mean(0))
            step = root @ base.expm(base.logm(inverse @ own @ inverse).mean(0)) @ root
            mean, variance = running.get(domain, (np.eye(3), 1))
            root, inverse = base.sqrtm(mean), base.invsqrtm(mean)
            mean = root @ base.powm(inverse @ step @ inverse, rate) @ root
            logs = base.logm(base.invsqrtm(mean) @ own @ base.invsqrtm(mean))
            variance += rate * (np.square(logs).sum((1, 2)).mean() - variance)
            running[domain] = mean, variance
            assert_near(y[domains == domain], base.expm(logs / np.sqrt(variance + 1e-5)), 1e-9)
    assert not torch.allclose(layer.running_mean, layer.while_training.running_mean)


def test_the_gradient_passes_through_the_batch_mean():
    layer = nn.MomentumSPDBatchNorm(3, dtype=F64)
    layer(random_spd(6, 3), 0)

    def call(x):
        return copy.deepcopy(layer)((x + x.mT) / 2, 0)

    assert torch.autograd.gradcheck(call, random_spd(4, 3).requires_grad_(), fast_mode=True)


def test_the_schedule_falls_from_one_to_a_fifth():
    layer, rates = nn.MomentumSPDBatchNorm(3), []
    for epoch in (0, 20, 39, 100):
        layer.set_epoch(epoch)
        rates.append(layer.training_momentum)
    assert rates == pytest.approx([1, 1.2 - 0.2 ** (19 / 39), 0.2, 0.2])
