"""Schedules, each client's own optimizer, proximal steps, and every manifold."""

import copy

import geoopt
import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

from tests.helpers import F64, assert_near
from tests.spaces import each_space
from torchriem import karcher_mean, privacy
from torchriem.federated import simulate
from torchriem.stats import point_cloud

ONES = (torch.ones(4, 1, dtype=F64),)
NOISELESS = {"algorithm": "prifed", "noise_multiplier": 0.0, "clip": 10.0}


def linear(features=1):
    model = torch.nn.Linear(features, 1, bias=False, dtype=F64)
    torch.nn.init.zeros_(model.weight)
    return model


def slope(model, x):
    """Its gradient is -1, so the weight adds up the steps."""
    return -model(x).mean()


def travelled(clients=(ONES,), **options):
    model = linear()
    simulate(model, list(clients), slope, **{"algorithm": "fedavg", "lr": 0.1} | options)
    return model.weight.item()


@pytest.mark.parametrize("options", [{}, {"algorithm": "rfedsvrg"}, NOISELESS])
@pytest.mark.parametrize(
    ("schedule", "factors"),
    [
        ("inverse", [1, 1 / 2, 1 / 3]),
        ("inverse-sqrt", [1, 2**-0.5, 3**-0.5]),
        ("cosine", [1, 0.75, 0.25]),
        ([2, 1, 4], [2, 1, 4]),
        (lambda t: 0.5**t, [1, 0.5, 0.25]),
    ],
)
def test_schedules(options, schedule, factors):
    result = travelled(rounds=3, local_steps=2, schedule=schedule, **options)
    assert result == pytest.approx(0.2 * sum(factors))


@pytest.mark.parametrize(
    "build", [privacy.DPRSGD, lambda *a, **k: privacy.DPRSVRG(*a, epoch_length=2, **k)]
)
def test_a_private_optimizers_schedule(build):
    model = linear()
    options = {"sample_rate": 1, "noise_multiplier": 0, "clip": 10}
    optimizer = build(model, slope, ONES, lr=lambda step: 1 / (1 + step), **options)
    for _ in range(3):
        optimizer.step()
    assert model.weight.item() == pytest.approx(1 + 1 / 2 + 1 / 3)


def test_each_client_has_its_own_optimizer():
    clients = [(3 * ONES[0],)] * 3
    result = travelled(
        clients, rounds=1, local_steps=2, local_optimizer=["sgd", "momentum", "adam"]
    )
    assert result == pytest.approx((0.6 + 0.3 * 2.9 + 0.2) / 3)


def test_each_private_client_is_charged_for_its_own_optimizer():
    def epsilons(optimizer):
        options = NOISELESS | {"noise_multiplier": 2.0, "batch_size": 2, "optimizer": optimizer}
        return simulate(
            linear(), [ONES] * 2, slope, rounds=1, local_steps=2, lr=0.1, **options
        ).epsilons

    pytest.importorskip("dp_accounting")
    plain, reduced = epsilons("dp-rsgd")[0], epsilons("dp-rsvrg")[0]
    assert plain < reduced and list(epsilons(["dp-rsgd", "dp-rsvrg"])) == [plain, reduced]


def test_a_random_local_iterate():
    options = {"algorithm": "rfedsvrg", "rounds": 1, "local_steps": 3, "local_output": "random"}
    assert {round(10 * travelled(seed=seed, **options)) for seed in range(20)} == {1, 2, 3}


@pytest.mark.parametrize(("algorithm", "steps"), [("fedavg", 1), ("rfedsvrg", 4)])
@pytest.mark.parametrize("own", [False, True])
def test_the_proximal_step_reaches_the_lasso(algorithm, steps, own):
    x, model = torch.randn(60, 5, dtype=F64), linear(5)
    y = x[:, :1] - 2 * x[:, 1:2] + 0.1 * torch.randn(60, 1, dtype=F64)
    shrink = {
        "proximal": lambda name, value, step: torch.nn.functional.softshrink(value, 0.2 * step)
    }
    simulate(
        model, [(x[:20], y[:20]), (x[20:], y[20:])], lambda m, x, y: (m(x) - y).square().mean() / 2,
        algorithm=algorithm, rounds=60, local_steps=steps, lr=0.6 / steps,
        **(shrink if own else {"l1": 0.2}),
    )  # fmt: skip
    expected = Lasso(0.2, fit_intercept=False, tol=1e-12).fit(x.numpy(), y.numpy()).coef_
    assert_near(model.weight[0], expected, 1e-6)
    assert np.array_equal(model.weight[0] == 0, expected == 0) and (expected == 0).any()


@each_space
def test_averaging_finds_the_mean_on_every_manifold(space):
    m = space.manifold
    points = point_cloud(space.points(), 6, 0.3, m, seed=0)
    model = torch.nn.ParameterList([geoopt.ManifoldParameter(points[0].clone(), m)])
    for aggregation in ("tangent", "karcher"):
        trained = copy.deepcopy(model)
        simulate(
            trained, [(points[:2],), (points[2:],)], lambda own, x: m.dist2(own[0], x).mean() / 2,
            algorithm="fedavg", rounds=3, local_steps=1, lr=1.0, aggregation=aggregation,
        )  # fmt: skip
        assert m.dist(trained[0], karcher_mean(points, m)) < 5e-3


@pytest.mark.parametrize("options", [{}, {"local_output": "random"}, NOISELESS])
def test_many_local_steps_do_not_strengthen_the_penalty(options):
    model, settings = linear(), {"algorithm": "fedavg", "rounds": 30, "local_steps": 4, "lr": 0.5}
    simulate(
        model, [ONES] * 2, lambda m, x: (m(x) - 2).square().mean() / 2, l1=0.5, **settings | options
    )
    assert model.weight.item() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"proximal": lambda *_: None}, "proximal must"), ({"schedule": [1, 0]}, "round 2 has 0")],
)
def test_a_bad_step_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        travelled(rounds=2, local_steps=1, **options)
