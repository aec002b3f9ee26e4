import copy
import dataclasses

import geoopt
import pytest
import torch

from tests.helpers import F64, assert_near, random_spd
from torchriem import karcher_mean, nn
from torchriem.federated import Client, Plan, QuorumError, Reply, Server, simulate
from torchriem.manifolds import SPD, Stiefel
from torchriem.optim import RiemannianSGD
from torchriem.privacy import epsilon

each_aggregation = pytest.mark.parametrize("aggregation", ["tangent", "karcher", "projected"])


def point_on(manifold, x):
    return torch.nn.ParameterList([geoopt.ManifoldParameter(x.clone(), manifold)])


def kpca_loss(model, rows):
    return -(rows @ model[0]).square().sum(1).mean() / 2


def unlike_clients():
    shared = torch.tensor([3.0, 2, 1, 0.5, 0.5], dtype=F64)
    return [
        (torch.randn(size, 5, dtype=F64) @ random_spd(5, spread=0.3) * shared / 3,)
        for size in (20, 50, 30)
    ]


def gradient_norm(model, clients):
    (gradient,) = torch.autograd.grad(
        kpca_loss(model, torch.cat([c[0] for c in clients])), model[0]
    )
    return Stiefel().proju(model[0], gradient).norm()


def classification(sizes=(8, 12, 10)):
    return [(random_spd(size, 4), torch.arange(size) % 2) for size in sizes]


def cross_entropy(model, x, y):
    return torch.nn.functional.cross_entropy(model(x), y)


def assert_same(first, second, tolerance=0.0):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=tolerance, rtol=0)


def test_rfedsvrg_converges_where_fedavg_stalls():
    clients, start, norms = unlike_clients(), Stiefel().random(5, 2, dtype=F64), {}
    for algorithm in ("fedavg", "rfedsvrg"):
        model = point_on(Stiefel(), start)
        simulate(model, clients, kpca_loss, algorithm=algorithm, rounds=70, local_steps=5, lr=0.3)
        norms[algorithm] = gradient_norm(model, clients)
    assert norms["rfedsvrg"] < 1e-8 and norms["fedavg"] > 1e-3


class Mixed(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.network = nn.SPDBatchNorm(4, dtype=F64), nn.SPDNet((4, 3), 2, dtype=F64)
        self.unused = torch.nn.Parameter(torch.ones(2))

    def forward(self, x):
        return self.network(self.norm.eval()(x))


@pytest.mark.parametrize(
    ("algorithm", "participation"), [("fedavg", 1), ("rfedsvrg", 1), ("rfedsvrg", 0.4)]
)
def test_one_local_step_is_centralised_descent(algorithm, participation):
    clients, model = classification(), Mixed()
    central = copy.deepcopy(model)
    simulate(
        model,
        clients,
        cross_entropy,
        algorithm=algorithm,
        rounds=6,
        local_steps=1,
        lr=0.3,
        participation=participation,
    )
    optimizer = RiemannianSGD(central.parameters(), 0.3)
    for _ in range(6):
        optimizer.zero_grad()
        cross_entropy(central, *map(torch.cat, zip(*clients, strict=True))).backward()
        optimizer.step()
    assert_same(model, central, 1e-12)


def test_clients_have_their_own_rates_and_steps():
    model = torch.nn.ParameterList([torch.zeros((), dtype=F64)])
    clients = [(torch.full((size,), value, dtype=F64),) for size, value in ((1, 1.0), (3, 2.0))]
    simulate(
        model,
        clients,
        lambda m, x: ((m[0] - x) ** 2).mean() / 2,
        algorithm="fedavg",
        rounds=1,
        local_steps=[1, 2],
        lr=[0.1, 0.5],
    )
    assert_near(model[0], 0.25 * 0.1 + 0.75 * 1.5, 1e-15)


def one_round(model, updates, sizes=None, **options):
    server = Server(
        model, Plan(sizes=sizes or [1] * len(updates), local_steps=1, lr=1.0, **options)
    )
    server.close_round(
        server.open_round(None), {k: Reply(update) for k, update in enumerate(updates)}
    )
    return server.history[0]


@each_aggregation
def test_aggregation_formulas(aggregation):
    (start, *points), weights = random_spd(3, 3), torch.tensor([0.25, 0.75], dtype=F64)
    model, points = point_on(SPD(), start), torch.stack(points)
    one_round(model, [{"0": x} for x in points], [1, 3], aggregation=aggregation)
    expected = {
        "tangent": SPD().expmap(start, torch.tensordot(weights, SPD().logmap(start, points), 1)),
        "karcher": karcher_mean(points, weights=weights),
        "projected": torch.tensordot(weights, points, 1),
    }
    assert_near(model[0], expected[aggregation], 1e-9)


@each_aggregation
def test_a_degenerate_average_stays_on_the_manifold(aggregation, dtype):
    w = Stiefel().random(5, 2, dtype=dtype)
    model = point_on(Stiefel(), w)
    with pytest.warns(UserWarning, match="too far apart"):
        assert one_round(model, [{"0": w}, {"0": -w}], aggregation=aggregation)["degenerate"] == [
            "0"
        ]
    assert_near(model[0], w, 1e-3)


def test_bad_updates_are_rejected_and_reported():
    start, good = Stiefel().random(2, 5, 2, dtype=F64)
    model = point_on(Stiefel(), start)
    updates = [{"0": x} for x in (good * torch.nan, good[:4], 2 * good, good)] + [{"1": good}]
    with pytest.warns(UserWarning, match="rejected client 0"):
        record = one_round(model, updates, aggregation="projected")
    assert_near(model[0], good, 1e-14)
    causes = ["not finite", "shape", "off its manifold", "lacks"]
    assert all(
        cause in reason for cause, reason in zip(causes, record["rejected"].values(), strict=True)
    )
    with pytest.raises(QuorumError, match="1 of 5 clients.*quorum is 2"):
        one_round(model, updates, quorum=2)


@pytest.mark.parametrize("algorithm", ["fedavg", "rfedsvrg"])
def test_a_client_with_bad_data_is_left_out(algorithm):
    clients, model = classification(), nn.SPDNet((4, 3), 2, dtype=F64)
    without = copy.deepcopy(model)
    options = {"algorithm": algorithm, "rounds": 2, "local_steps": 2, "lr": 0.1}
    simulate(without, clients[:2], cross_entropy, **options)
    clients[2][0][0] = torch.nan
    with pytest.warns(UserWarning, match="client 2.*not finite"):
        simulate(model, clients, cross_entropy, **options)
    assert_same(model, without)


@pytest.mark.parametrize("buffers", ["aggregate", "local"])
def test_running_means(buffers):
    clients = [(c * x, y) for c, (x, y) in zip((1e-3, 1e3), classification((10, 10)), strict=True)]
    model = torch.nn.Sequential(
        nn.SPDBatchNorm(4, momentum=1.0, dtype=F64), nn.SPDNet((4, 3), 2, dtype=F64)
    )
    result = simulate(
        model,
        clients,
        cross_entropy,
        algorithm="fedavg",
        rounds=2,
        local_steps=1,
        lr=0.1,
        aggregation="karcher",
        buffers=buffers,
    )
    means, norm = torch.stack([karcher_mean(x) for x, _ in clients]), model[0]
    assert norm.num_batches_tracked.dtype == torch.long
    if buffers == "aggregate":
        assert_near(norm.running_mean, karcher_mean(means), 1e-8)
        assert norm.num_batches_tracked == 2
    else:
        assert_near(norm.running_mean, torch.eye(4), 0)
        assert_near(result.local_buffers[0]["0.running_mean"], means[0], 1e-8)
        assert result.local_buffers[1]["0.num_batches_tracked"] == 2


def test_seed_resume_and_random_output(tmp_path):
    clients = classification()
    start = nn.SPDNet((4, 3), 2, batch_norm=True, dtype=F64)
    iterates = []
    options = {
        "algorithm": "rfedsvrg",
        "local_steps": 2,
        "lr": 0.1,
        "batch_size": 4,
        "participation": 0.67,
        "buffers": "local",
    }

    def run(rounds, seed, **extra):
        model = copy.deepcopy(start)
        return model, simulate(
            model, clients, cross_entropy, rounds=rounds, seed=seed, **options, **extra
        ).history

    whole, history = run(5, 1, evaluate=lambda model: iterates.append(copy.deepcopy(model)) or {})
    assert all(len(record["clients"]) == 2 for record in history)
    run(2, 1, checkpoint=tmp_path / "c.pt")
    assert_same(run(5, 1, checkpoint=tmp_path / "c.pt")[0], whole)
    with pytest.raises(ValueError, match="seed was 1 and is now 2"):
        run(5, 2, checkpoint=tmp_path / "c.pt")
    drawn = run(5, 1, output="random")[0]
    assert sum(torch.equal(drawn.classifier.weight, one.classifier.weight) for one in iterates) == 1


@pytest.mark.parametrize("optimizer", ["dp-rsgd", "dp-rsvrg"])
def test_prifed_meets_its_budget_with_fresh_noise(optimizer):
    pytest.importorskip("dp_accounting")
    clients, start = classification((10, 10)), nn.SPDNet((4, 3), 2, dtype=F64)
    options = {
        "algorithm": "prifed",
        "rounds": 3,
        "local_steps": 2,
        "lr": 0.05,
        "batch_size": 5,
        "seed": 0,
    }
    weights = []
    for noise_seed in (None, None, 1, 1):
        model = copy.deepcopy(start)
        result = simulate(
            model,
            clients,
            cross_entropy,
            epsilon=1.0,
            optimizer=optimizer,
            noise_seed=noise_seed,
            **options,
        )
        weights.append(model.classifier.weight)
    assert all(0.98 < spent <= 1 for spent in result.epsilons) and "loss" not in result.history[0]
    assert not torch.equal(*weights[:2]) and torch.equal(*weights[2:])


def test_ledgers_outlive_a_run_and_end_the_next(tmp_path):
    pytest.importorskip("dp_accounting")
    clients, model = classification(), nn.SPDNet((4, 3), 2, dtype=F64)
    budget = epsilon(1, 10, 5, 1e-5) + 1e-3
    options = {
        "algorithm": "prifed",
        "rounds": 3,
        "local_steps": 1,
        "lr": 0.01,
        "ledgers": tmp_path,
    }
    simulate(model, clients, cross_entropy, epsilon=budget, noise_multiplier=10, **options)
    with pytest.warns(UserWarning, match="budgets are spent"):
        assert (
            len(
                simulate(
                    model, clients, cross_entropy, epsilon=budget, noise_multiplier=10, **options
                ).history
            )
            == 2
        )


def test_nothing_else_leaves_a_private_client():
    pytest.importorskip("dp_accounting")
    model, (data,) = nn.SPDNet((4, 3), 2, dtype=F64), classification((6,))
    model.register_buffer("statistic", torch.zeros(()))
    plan = Plan(
        sizes=[6], local_steps=1, lr=0.1, algorithm="prifed", privacy={"noise_multiplier": 5}
    )
    client = Client(model, data, cross_entropy, plan, 0)
    request = Server(model, plan).open_round(None)
    reply = client.answer(request)
    assert reply.loss is None and reply.tensors.keys() == dict(model.named_parameters()).keys()
    assert client.answer(dataclasses.replace(request, task="gradient")).tensors is None
    stretched = {name: 10 * value for name, value in request.state.items()}
    assert (
        "off its manifold" in client.answer(dataclasses.replace(request, state=stretched)).refusal
    )
    data[0][3] = torch.nan
    assert client.answer(request) == Reply(
        refusal="it failed, and a private client does not say why"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "fedsgd"}, "algorithm: input should be"),
        ({"algorithm": "prifed"}, "needs a privacy budget"),
        ({"epsilon": 1.0}, "fedavg is not private"),
        ({"algorithm": "prifed", "epsilon": 1.0}, "couples the examples"),
        ({"lr": [0.1]}, "1 values for 3 clients"),
        ({"participation": 0}, "participation"),
    ],
)
def test_bad_arguments(options, message):
    defaults = {"algorithm": "fedavg", "rounds": 1, "local_steps": 1, "lr": 0.1}
    with pytest.raises(ValueError, match=message):
        simulate(
            nn.SPDNet((4, 3), 2, batch_norm=True),
            classification(),
            cross_entropy,
            **defaults | options,
        )
