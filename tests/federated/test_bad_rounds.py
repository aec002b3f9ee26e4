"""Replies that must not count."""

import copy
import io
import types

import numpy as np
import pytest
import torch

from tests.federated.test_simulate import assert_same, classification, cross_entropy
from tests.helpers import F64
from torchriem import nn
from torchriem.federated import Client, Plan, QuorumError, Reply, Server, simulate


def federate(model, spoil, count=3, rounds=2, **options):
    data = classification((10,) * count)
    plan = Plan(sizes=[10] * count, local_steps=2, lr=0.1, rounds=rounds, **options)
    clients = [
        Client(copy.deepcopy(model), own, cross_entropy, plan, k) for k, own in enumerate(data)
    ]
    server = Server(model, plan)

    def exchange(request):
        return spoil(request, {k: client.answer(request) for k, client in enumerate(clients)})

    while not server.is_over:
        request = server.open_round(exchange)
        server.close_round(request, exchange(request))
    return server.history


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize(
    ("task", "name", "factor"),
    [
        ("train", "classifier.weight", 1e3),
        ("train", "classifier.bias", 1e300),
        ("train", "features.2.bias", 1e4),
        ("train", "features.2.bias", 1e-4),
        ("train", "features.2.running_mean", 1e9),
        ("train", "features.2.running_var", 1e9),
        ("train", "features.2.num_batches_tracked", 10**9),
        ("gradient", "classifier.weight", 1e6),
    ],
)
def test_an_absurd_update_counts_as_no_answer(count, task, name, factor):
    def scaled(request, replies):
        if request.task == task and request.round == 1:
            replies[1].tensors[name] *= factor
        return replies

    def dropped(request, replies):
        return {
            k: v for k, v in replies.items() if (k, request.task, request.round) != (1, task, 1)
        }

    models = [nn.SPDNet((4, 3), 2, batch_norm=True, dispersion=True, dtype=F64)]
    models.append(copy.deepcopy(models[0]))
    for model, spoil, reason in zip(
        models, (scaled, dropped), ("usual one", "not answer"), strict=True
    ):
        torch.manual_seed(0)
        with pytest.warns(UserWarning, match=f"round 1: rejected client 1.*{reason}"):
            history = federate(model, spoil, count, algorithm="rfedsvrg")
        assert list(history[0]["rejected"]) == [1] and not history[1]["rejected"]
    assert_same(*models)


def test_a_lone_client_is_held_to_its_earlier_rounds():
    def spoil(request, replies):
        replies[0].tensors["classifier.weight"] *= 1e6 ** (request.round - 1)
        return replies

    with pytest.raises(QuorumError, match="round 2.*outlier_ratio"):
        federate(nn.SPDNet((4, 3), 2, dtype=F64), spoil, 1)
    assert len(federate(nn.SPDNet((4, 3), 2, dtype=F64), spoil, 1, outlier_ratio=None)) == 2


@pytest.mark.filterwarnings("error")
def test_unlike_but_honest_clients_all_count():
    model, data = nn.SPDNet((4, 3), 2, dtype=F64), classification((2, 400, 10))
    data[2] = (1e6 * data[2][0], data[2][1])
    options = {"rounds": 3, "local_steps": [1, 1, 5], "lr": [1e-4, 1e-4, 0.5]}
    history = simulate(model, data, cross_entropy, algorithm="fedavg", **options).history
    assert all(record["clients"] == [0, 1, 2] for record in history)


def test_a_reply_of_something_else_than_tensors():
    def spoil(request, replies):
        return replies | {0: Reply(dict.fromkeys(replies[0].tensors, "text"), "loss")}

    with pytest.warns(UserWarning, match="not a dense tensor"):
        federate(nn.SPDNet((4, 3), 2, dtype=F64), spoil)


@pytest.mark.parametrize("shape", [(10**15,), (2**40, 2**40), (-1,), (3,)])
def test_a_flower_reply_whose_header_states_an_impossible_size(shape):
    app = pytest.importorskip("flwr.app")
    from torchriem.federated.flower import RiemannianStrategy

    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f4", "fortran_order": False, "shape": shape}
    )
    array = app.Array("float32", (1,), "numpy.ndarray", stream.getvalue() + bytes(4))
    content = app.RecordDict(
        {"header": app.ConfigRecord({"client": 0}), "tensors": app.ArrayRecord({"w": array})}
    )
    message = types.SimpleNamespace(
        metadata=types.SimpleNamespace(src_node_id=1), has_error=lambda: False, content=content
    )
    server = Server(torch.nn.Linear(1, 1), Plan(sizes=[1], local_steps=1, lr=1.0))
    assert "4 bytes states the shape" in RiemannianStrategy(server)._replies([message])[0].refusal


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "options", [{"algorithm": "fedavg"}, {"algorithm": "prifed", "noise_multiplier": 0.0}]
)
def test_any_grad_mode(mode, options):
    pytest.importorskip("dp_accounting")
    first, data = nn.SPDNet((4, 3), 2, dtype=F64), classification()
    second, options = copy.deepcopy(first), options | {"rounds": 2, "local_steps": 1, "lr": 0.1}
    simulate(first, data, cross_entropy, **options)
    with mode():
        simulate(second, [(x.clone(), y.clone()) for x, y in data], cross_entropy, **options)
    assert_same(first, second, 1e-12)


def test_a_huge_first_update_with_nothing_to_compare_is_reported():
    data, options = (torch.full((4, 1), 1e12),), {"rounds": 1, "local_steps": 1, "lr": 0.1}
    with pytest.warns(UserWarning, match="no other to compare"):
        simulate(
            torch.nn.Linear(1, 1), [data], lambda m, x: m(x).mean(), algorithm="fedavg", **options
        )
