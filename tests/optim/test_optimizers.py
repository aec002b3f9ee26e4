import copy
import functools

import geoopt
import pytest
import torch
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from tests.helpers import F64, assert_near, eps, random_spd
from torchriem.linalg import _adam
from torchriem.manifolds import SPD, Euclidean, Stiefel
from torchriem.optim import RiemannianAdam, RiemannianSGD, _optimizers

PAIRS = [
    (RiemannianSGD, torch.optim.SGD, {}),
    (RiemannianSGD, torch.optim.SGD, {"momentum": 0.9, "dampening": 0.2, "weight_decay": 0.1}),
    (RiemannianSGD, torch.optim.SGD, {"momentum": 0.9, "nesterov": True, "maximize": True}),
    (RiemannianAdam, torch.optim.Adam, {}),
    (RiemannianAdam, torch.optim.Adam, {"weight_decay": 0.1, "amsgrad": True, "maximize": True}),
    (
        functools.partial(RiemannianAdam, decoupled_weight_decay=True),
        torch.optim.AdamW,
        {"weight_decay": 0.1},
    ),
]


@pytest.mark.parametrize(("ours", "theirs", "options"), PAIRS)
@pytest.mark.parametrize("kind", [torch.float32, F64, torch.complex128])
def test_plain_parameters_move_as_in_torch(ours, theirs, options, kind):
    start, gradients = torch.randn(2, 5, dtype=kind), torch.randn(12, 2, 5, dtype=kind)
    results = []
    for build in (ours, theirs):
        parameters = [torch.nn.Parameter(row.clone()) for row in start]
        optimizer = build(parameters, lr=0.05, **options)
        for step, (first, second) in enumerate(gradients):
            parameters[0].grad = first.clone()
            parameters[1].grad = second.clone() if step % 3 == 1 else None
            optimizer.step()
            assert torch.equal(parameters[0].grad, first)
        results.append(torch.stack(parameters))
    assert_near(*results, 20 * eps(kind))


def test_momentum_starts_from_the_riemannian_gradient():
    start, gradient = random_spd(3), random_spd(3)
    x = geoopt.ManifoldParameter(start.clone(), SPD())
    x.grad = gradient
    RiemannianSGD([x], lr=0.1, momentum=0.9).step()
    assert_near(x, SPD().expmap(start, -0.1 * start @ gradient @ start), 1e-13)


@pytest.mark.parametrize("build", [RiemannianSGD, RiemannianAdam])
def test_weight_decay_spares_spd_parameters(build):
    x = geoopt.ManifoldParameter(torch.eye(3, dtype=F64), SPD())
    optimizer = build([x], lr=0.1, weight_decay=1.0)
    for _ in range(20):
        x.grad = torch.zeros_like(x)
        optimizer.step()
    assert_near(x, torch.eye(3), 1e-14)


def descend(x, optimizer, steps):
    a = torch.arange(6.0).diag()

    def closure():
        optimizer.zero_grad()
        loss = -(x * (a @ x)).sum()
        loss.backward()
        return loss

    return [optimizer.step(closure).item() for _ in range(steps)]


@pytest.mark.parametrize("lr", [0.05, 3.0], ids=["short steps", "steps that the kernel refuses"])
@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (19, 19), (37, 9), (7, 1), (3, 4, 4)])
def test_the_fused_adam_equals_its_twin(backend, dtype, shape, lr, monkeypatch):
    spaces = [Euclidean(2), Stiefel(), *([SPD()] if shape[-2] == shape[-1] else [])]
    starts = [space.random(*shape, dtype=dtype) for space in spaces]
    gradients, results = torch.randn(4 if lr < 1 else 1, *shape, dtype=dtype), []
    for path in ("kernel", "twin", "any manifold"):
        if path == "twin":
            monkeypatch.setattr(_adam, "_LARGEST_IN_KERNEL", 0)
        elif path == "any manifold":
            monkeypatch.setattr(_optimizers, "_common_kind", lambda *_: None)
        points = list(map(geoopt.ManifoldParameter, copy.deepcopy(starts), spaces, strict=True))
        optimizer = RiemannianAdam(points, lr)
        for gradient in gradients:
            for point in points:
                point.grad = gradient
            optimizer.step()
        moments = [optimizer.state[p][key] for p in points for key in ("exp_avg", "exp_avg_sq")]
        results.append([*points, *moments])
    for *quick, general in zip(*results, strict=True):
        assert_near(torch.stack(quick), torch.stack([general] * 2), 500 * eps(dtype))


def test_a_step_invalidates_a_graph_that_used_the_parameter():
    x = torch.nn.Parameter(torch.ones(3))
    stale, x.grad = x.square().sum(), torch.ones(3)
    RiemannianAdam([x]).step()
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        stale.backward()


def test_adam_on_a_manifold_equals_geoopts():
    start = Stiefel().random(6, 2)
    ours, theirs = (geoopt.ManifoldParameter(start.clone(), Stiefel()) for _ in range(2))
    descend(ours, RiemannianAdam([ours], 0.05), 30)
    descend(theirs, geoopt.optim.RiemannianAdam([theirs], 0.05), 30)
    assert_near(ours, theirs, 1e-4)


@pytest.mark.parametrize(
    ("build", "options"), [(RiemannianSGD, {"momentum": 0.5}), (RiemannianAdam, {})]
)
def test_state_dict_resumes_exactly(build, options):
    x = geoopt.ManifoldParameter(Stiefel().random(6, 2), Stiefel())
    optimizer = build([x], lr=0.05, stabilize=3, **options)
    descend(x, optimizer, 5)
    twin = copy.deepcopy(x)
    resumed = build([twin], lr=1.0)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    losses = descend(x, optimizer, 150)
    assert losses == descend(twin, resumed, 150)
    assert losses[-1] == pytest.approx(-9, abs=0.01)


@pytest.mark.parametrize("kind", [RiemannianAdam, RiemannianSGD])
def test_step_hooks_and_the_profiler_see_a_step(kind):
    point, seen = torch.nn.Parameter(torch.ones(2)), []
    optimizer, point.grad = kind([point], lr=0.1), torch.ones(2)
    for register in (
        optimizer.register_step_pre_hook,
        optimizer.register_step_post_hook,
        register_optimizer_step_pre_hook,
        register_optimizer_step_post_hook,
    ):
        with register(lambda own, *_: seen.append(own)):
            optimizer.step()
        optimizer.step()
    assert seen == [optimizer] * 4
    with torch.autograd.profiler.profile() as profile:
        optimizer.step()
    assert any(event.name.startswith("Optimizer.step#") for event in profile.function_events)
    optimizer.step(lambda: optimizer.register_step_post_hook(lambda *_: seen.append("late")))
    assert seen[-1] == "late"
