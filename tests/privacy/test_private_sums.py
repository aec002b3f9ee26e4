"""The private fit from sums: what one example can move, and the noise that hides it."""

import json

import numpy as np
import pytest
import torch
import yaml
from scipy.stats import norm

from tests.federated.test_fit import accuracy, matrices, ridge_pipeline, trials
from tests.layouts import write_npz
from torchriem import federated, nn
from torchriem.federated._sums import SumsClient
from torchriem.privacy import BudgetExhaustedError
from torchriem.training import load_model

pytest.importorskip("dp_accounting")
PUBLIC = {"scale": 2.0, "classes": [0, 1, 2], "clients": {"0": 20}}


@pytest.fixture
def message(monkeypatch):
    """All that one client sends, in the units in which it is clipped."""
    answer, sent = SumsClient.answer, []

    def watched(client, request):
        reply = answer(client, request)
        for name, own in reply.tensors.items():
            sent.append(own.flatten() / (1 if name.endswith(("squares", "products")) else 4))
        return reply

    def run(x, y, public=PUBLIC, **privacy):
        sent.clear()
        federated.fit([(x, y)], privacy=privacy, public=public)
        return torch.cat(sent)

    monkeypatch.setattr(SumsClient, "answer", watched)
    return run


CANARIES = {
    "plain": lambda x: x,
    "huge": lambda x: x * 1e15,
    "tiny": lambda x: x * 1e-15,
    "singular": lambda x: np.ones_like(x) * np.arange(x.shape[-1]) ** (x.shape[-1] > 3),
    "real": lambda x: x.real,
}


@pytest.mark.parametrize("canary", CANARIES)
@pytest.mark.parametrize(
    "data", [matrices(20, 0), matrices(20, 0, kind=complex), trials(20, 0)], ids=list("rhs")
)
def test_one_example_moves_the_message_by_one_clip_at_most(message, data, canary):
    x, y = data[0].copy(), data[1]
    x[0], exact = CANARIES[canary](x[0]), {"noise_multiplier": 0, "clip": 0.5}
    shift = (message(x, y, **exact) - message(x[1:], y[1:], **exact)).norm()
    assert 0.49 < shift < 0.5 + 1e-5


def test_a_wild_target_moves_it_no_further(message):
    x, public = matrices(20, 0)[0], {"scale": 2.0, "target_mean": [0], "target_scale": [1]}
    y = np.r_[1e12, np.ones(19)]
    a, b = (message(x[k:], y[k:], public, noise_multiplier=0) for k in (0, 1))
    assert (a - b).norm() < 1 + 1e-5


def test_the_noise_meets_the_exact_bound_of_the_gaussian_mechanism(message):
    x, y = matrices(20, 0, shape=(12, 40))
    noise = message(x, y, epsilon=1, clip=0.5) - message(x, y, noise_multiplier=0, clip=0.5)
    assert noise.all()

    def delta(sigma):  # Balle and Wang 2018, at epsilon 1
        return norm.cdf(0.5 / sigma - sigma) - np.e * norm.cdf(-0.5 / sigma - sigma)

    sigma = noise.std().item() / 0.5  # from 6,000 values, so within 5%
    assert delta(1.05 * sigma) < 1e-5 < delta(0.95 * sigma)


def test_it_learns_in_one_exchange_and_spends_the_ledgers(tmp_path):
    clients, public = [matrices(150, seed) for seed in range(2)], PUBLIC | {"clients": None}
    options = {"privacy": 4, "public": public, "ledgers": tmp_path}
    model = federated.fit(clients, **options)
    assert model.choices == {"exchanges": 1, "epsilon": pytest.approx(3.98, abs=0.02)}
    model.save(tmp_path / "model.pt")
    assert accuracy(load_model(tmp_path / "model.pt"), *matrices(60, 9)) > 0.9
    assert torch.load(tmp_path / "model.pt")["config"]["public"]["clients"] is None
    with pytest.raises(BudgetExhaustedError):
        federated.fit(clients, **options)


def test_a_network_is_trained_by_prifed():
    options = {"privacy": 4, "public": PUBLIC, "federation": {"rounds": 2, "local_steps": 1}}
    model = federated.fit([matrices(20, 0)], "spdnet", **options)
    assert model.choices == {"exchanges": 2, "epsilon": pytest.approx(3.98, abs=0.02)}


class Remembers(torch.nn.Module):
    def forward(self, x):
        self.last, last = x.mean(0), getattr(self, "last", 0)
        return x + last


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (ridge_pipeline(), r"\(TangentSpace\) has no private fit"),
        (nn.Pipeline(nn.Vectorize(), Remembers(), nn.KernelRidgeHead()), r"\(Remembers\) could"),
        (nn.Pipeline(nn.Vectorize(), nn.KernelRidgeHead(), nn.KernelRidgeHead()), "one exchange"),
    ],
)
def test_what_has_no_guarantee_is_refused(model, text):
    with pytest.raises(ValueError, match=text):
        federated.fit([matrices(20, 0)], model, privacy=1, public=PUBLIC)


def test_the_command_pays_once(command, tmp_path):
    settings = {"data": str(write_npz(tmp_path / "d.npz")), "model": "auto"}
    settings |= {"privacy": {"epsilon": 8}, "public": {"scale": 1, "classes": [0, 1, 2]}}
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(settings))
    run = tmp_path / "run"
    assert "epsilon 7.9" in command("federate", tmp_path / "c.yaml", "--out", run).out
    first = load_model(run / "model.pt").module.state_dict()
    command("federate", "--out", run, "--resume")
    torch.testing.assert_close(load_model(run / "model.pt").module.state_dict(), first)
    assert json.loads((run / "ledgers" / "client-0.json").read_text())["releases"][0]["steps"] == 1
    (run / "ledgers" / "client-0.json").unlink()
    assert "ledger" in command("federate", "--out", run, "--resume", fails=True).err
