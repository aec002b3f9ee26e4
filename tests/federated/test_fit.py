"""`federated.fit`, and the fit from sums behind it."""

import json

import numpy as np
import pytest
import torch
import yaml
from sklearn.linear_model import Ridge

from tests.layouts import write_npz
from torchriem import federated, nn
from torchriem.federated._run import RunFolder
from torchriem.federated._sums import SumsClient
from torchriem.training import load_model


def trials(count, seed, shape=(3, 40), kind=float):
    """Class k is louder in channel k."""
    random, y = np.random.default_rng(seed), np.arange(count) % 3
    x = random.normal(size=(count, *shape)).astype(kind)
    x += 1j * random.normal(size=x.shape) if kind is complex else 0
    x[np.arange(count), ..., y, :] *= 2.5
    return x, y


def matrices(count, seed, **options):
    x, y = trials(count, seed, **options)
    return x @ x.conj().swapaxes(-1, -2) / x.shape[-1], y


def accuracy(model, x, y, **options):
    return (model.predict(x, **options) == y).mean()


def ridge_pipeline(*more):
    return nn.Pipeline(nn.TangentSpace("log-euclidean"), *more, nn.KernelRidgeHead(penalty=2.0))


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (matrices, {}),
        (matrices, {"shape": (2, 3, 40)}),
        (matrices, {"kind": complex}),
        (trials, {}),
    ],
    ids=["real", "bands", "hermitian", "signals"],
)
def test_auto_learns_and_is_stored(make, options, tmp_path):
    model = federated.fit([make(15, seed, **options) for seed in range(3)])
    x, y = make(60, 9, **options)
    assert accuracy(model, x, y) > 0.9 and model.choices["exchanges"] <= 8
    model.save(tmp_path / "model.pt")
    loaded, wanted = load_model(tmp_path / "model.pt"), model.predict_proba(x)
    assert loaded.classes == [0, 1, 2]
    np.testing.assert_allclose(loaded.predict_proba(x), wanted, atol=1e-5)
    got = loaded.module(torch.from_numpy(x)).softmax(1).detach()
    np.testing.assert_allclose(got, wanted, atol=1e-4)


def test_auto_regresses_floats():
    def client(seed):
        x = matrices(30, seed)[0]
        return x, 50 + 10 * np.log(x[:, 0, 0])

    (x, y), model = client(9), federated.fit([client(seed) for seed in range(3)])
    assert np.square(model.predict(x) - y).mean() < 0.03 * y.var()


def test_auto_chooses_cosines_where_no_line_separates_the_classes():
    def client(seed):
        logs = np.random.default_rng(seed).normal(size=(60, 2))
        return np.exp(logs)[:, :, None] * np.eye(2), np.where(logs.prod(1) > 0, "same", "other")

    model = federated.fit([client(seed) for seed in range(4)])
    assert accuracy(model, *client(9)) > 0.85


def test_labels_that_are_noise_give_no_confidence():
    random = np.random.default_rng(0)
    model = federated.fit([(matrices(40, k)[0], random.integers(2, size=40)) for k in range(4)])
    assert model.predict_proba(matrices(50, 9)[0]).max(1).mean() < 0.62


@pytest.mark.parametrize("classes", [[[0, 1, 2]], [[0], [1], [2]], [[0, 1], [0, 1], [1, 2]]])
def test_one_client_and_clients_that_lack_classes(classes):
    pairs = (matrices(30, seed) for seed in range(3))
    clients = [
        (x[np.isin(y, c)], y[np.isin(y, c)]) for (x, y), c in zip(pairs, classes, strict=False)
    ]
    assert accuracy(federated.fit(clients), *matrices(60, 9)) > 0.9


def test_adapt_removes_each_clients_gains():
    def client(seed):
        (x, y), gains = matrices(30, seed), np.exp(2 * np.random.default_rng(seed).normal(size=3))
        return x * np.outer(gains, gains), y

    model = federated.fit([client(seed) for seed in range(3)], preprocessing={"adapt": True})
    assert accuracy(model, *client(9), adapt=True) > 0.9


def test_a_pipeline_equals_ridge_regression_on_the_pooled_logarithms(tmp_path):
    clients, pipeline = [matrices(count, count) for count in (2, 12, 25)], ridge_pipeline()
    model = federated.fit(clients, pipeline, public={"scale": 1}, federation={"dtype": "float64"})
    x, y = (np.concatenate(parts) for parts in zip(*clients, strict=True))
    values, vectors = np.linalg.eigh(x)
    logs = (vectors * np.log(values)[:, None] @ vectors.swapaxes(1, 2)).reshape(len(x), -1)
    wanted = Ridge(2.0).fit(logs, np.eye(3)[y]).predict(logs)
    np.testing.assert_allclose(model.module(torch.from_numpy(x)).detach(), wanted, atol=1e-8)
    assert model.choices["exchanges"] == 2 and not pipeline.is_fitted
    model.save(tmp_path / "model.pt")
    assert accuracy(load_model(tmp_path / "model.pt", model=pipeline), x, y) == accuracy(
        model, x, y
    )


def test_a_client_sends_as_much_whatever_its_size(monkeypatch):
    answer, sizes = SumsClient.answer, {0: [], 1: []}

    def watched(client, request):
        reply = answer(client, request)
        sizes[client.index].append({name: own.shape for name, own in reply.tensors.items()})
        return reply

    monkeypatch.setattr(SumsClient, "answer", watched)
    federated.fit([matrices(7, 0), matrices(23, 1)])
    assert sizes[0] == sizes[1] != []


@pytest.mark.parametrize("fault", [lambda x: x * torch.nan, lambda x: x[None]])
def test_a_faulty_client_is_left_out(fault, monkeypatch):
    clients, answer = [matrices(12, seed) for seed in range(3)], SumsClient.answer
    wanted = federated.fit(clients[:2], ridge_pipeline(), public={"scale": 1})

    def faulty(client, request):
        own = answer(client, request).tensors
        return federated.Reply({k: fault(v) for k, v in own.items()} if client.index == 2 else own)

    monkeypatch.setattr(SumsClient, "answer", faulty)
    with pytest.warns(UserWarning, match="rejected client 2"):
        model = federated.fit(clients, ridge_pipeline(), public={"scale": 1})
    torch.testing.assert_close(model.network.state_dict(), wanted.network.state_dict())
    with pytest.raises(federated.QuorumError):
        federated.fit(clients, ridge_pipeline(), federation={"quorum": 3})


@pytest.mark.parametrize(
    ("model", "settings", "message"),
    [
        (
            nn.Pipeline(nn.TangentSpace(), nn.KernelRidgeHead("gaussian")),
            {},
            "1 .*RandomFeatureHead",
        ),
        (nn.Pipeline(nn.TangentSpace(), torch.nn.Linear(6, 3)), {}, r"\(Linear\) has weights"),
        ({"front_end": "xdawn"}, {}, r"\(Xdawn\) cannot be fitted from sums"),
        ("tsmnet", {}, "preprocessing.adapt"),
        ("spdnet", {"federation": {"algorithm": "sums"}}, "no steps for sums"),
        ("auto", {"federation": {"algorithm": "prifed"}}, "needs a privacy budget"),
        ("auto", {"privacy": 1}, "needs public.scale and public.classes"),
    ],
)
@pytest.mark.filterwarnings("ignore:the Karcher mean")
def test_what_cannot_federate_is_refused(model, settings, message):
    with pytest.raises(ValueError, match=message):
        federated.fit([trials(12, 0)], model, **settings)


@pytest.mark.parametrize("y", [np.zeros(5, int), np.zeros((6, 2), int), np.full(6, np.nan)])
def test_bad_labels_are_refused(y):
    with pytest.raises(ValueError, match="for each"):
        federated.fit([(matrices(6, 0)[0], y)])


def test_a_setting_that_sums_do_not_read_is_warned_of():
    with pytest.warns(UserWarning, match="does not read lr"):
        federated.fit([matrices(12, 0)], ridge_pipeline(), federation={"lr": 1})


def test_networks_are_trained_in_rounds():
    clients, rounds = [trials(24, seed, (3, 64)) for seed in range(2)], {"rounds": 10}
    model = federated.fit(clients, "spdnet", federation=rounds)
    assert accuracy(model, *trials(30, 9, (3, 64))) > 0.9 and model.choices["exchanges"] == 10
    model = federated.fit(clients, "tsmnet", federation=rounds, preprocessing={"adapt": True})
    assert accuracy(model, *trials(30, 9, (3, 64)), adapt=True) > 0.9


def test_the_command_fits_auto_and_resumes(command, tmp_path, monkeypatch):
    config, save = tmp_path / "c.yaml", RunFolder.save_checkpoint
    config.write_text(yaml.safe_dump({"data": str(write_npz(tmp_path / "d.npz", scale=1e-9))}))
    command("federate", config, "--model", "auto", "--out", tmp_path / "whole")
    metrics = json.loads((tmp_path / "whole" / "metrics.json").read_text())
    assert (metrics["test_accuracy"], metrics["rounds"], metrics["stopped_early"]) == (1, 6, None)

    def interrupt(folder):
        if len(folder.server.history) == 5:
            raise KeyboardInterrupt
        save(folder)

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "save_checkpoint", interrupt)
        command("federate", config, "--model", "auto", "--out", tmp_path / "broken", fails=True)
    x = np.load(tmp_path / "d.npz")["X"]
    whole = load_model(tmp_path / "whole" / "model.pt").predict_proba(x)
    for _ in range(2):  # the second time, nothing is left to do
        command("federate", "--out", tmp_path / "broken", "--resume")
        broken = load_model(tmp_path / "broken" / "model.pt").predict_proba(x)
        np.testing.assert_array_equal(broken, whole)


def two_clients(length=30):
    y = np.arange(20) % 2
    random = np.random.default_rng(0)
    return [(random.normal(size=(20, 3, n)) * (1 + y[:, None, None]), y) for n in (30, length)]


def test_trials_of_unequal_length_and_float_labels_of_stated_classes():
    (x, y), other = two_clients(length=40)
    model = federated.fit([(x, y.astype(float)), other], public={"classes": [0, 1]})
    assert model.classes == [0, 1] and (model.predict(x) == y).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x[:, :2], y), r"client 1 has signals of \(2,\) channels"),
        (lambda x, y: (x @ x.swapaxes(1, 2), y), "client 1 has matrices"),
        (lambda x, y: (x, y.astype(str)), "client 1 has labels that are text"),
        (lambda x, y: (x, y.astype(float)), "client 1 has labels that are floats"),
    ],
)
def test_a_client_that_is_unlike_the_others_is_named(change, message):
    first, second = two_clients()
    with pytest.raises(ValueError, match=message):
        federated.fit([first, change(*second)])


def test_ledgers_stay_with_their_clients(tmp_path):
    pytest.importorskip("dp_accounting")
    a, b = two_clients()
    options = {"privacy": 1.0, "public": {"scale": 1.0, "classes": [0, 1]}, "ledgers": tmp_path}
    federated.fit({"a": a}, **options)
    with pytest.raises(ValueError, match="ledgers of the clients a, not of a, b"):
        federated.fit({"b": b, "a": a}, **options)
    with pytest.raises(ValueError, match="ledgers need privacy"):
        federated.fit({"a": a}, ledgers=tmp_path)
