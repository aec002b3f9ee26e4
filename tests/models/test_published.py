"""One suite for every published network."""

import copy
import pickle

import numpy as np
import pytest
import torch

from tests.helpers import F64, assert_near, needs_graphs
from tests.layouts import rhythms
from torchriem import SPDClassifier, SPDRegressor, models
from torchriem.optim import RiemannianAdam
from torchriem.training import load_model

LABELS = np.arange(64) % 2
each_model = pytest.mark.parametrize("name", sorted({*models.__all__} - {"ChartNet"}))


def trained(name, x, steps=3):
    torch.manual_seed(0)
    network = getattr(models, name)(3, 2).to(x.dtype)
    optimizer = RiemannianAdam(network.parameters(), 0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x), torch.tensor(LABELS[: len(x)])).backward()
        optimizer.step()
    return network.eval()


def trials(dtype=torch.float32):
    return torch.tensor(rhythms(LABELS[:8]), dtype=dtype)


@each_model
def test_units_and_offsets_make_no_difference(name):
    x = trials(F64)
    other = (x + 30) * torch.tensor([[1e-6], [1e-13], [1e4]], dtype=F64)
    assert_near(trained(name, other)(other), trained(name, x)(x), 1e-4)


@each_model
def test_copies_and_single_trials_agree(name):
    x = 1e-6 * trials()
    network, loaded = trained(name, x), getattr(models, name)(3, 2).eval()
    assert loaded(x).isfinite().all() and all(p.grad is not None for p in network.parameters())
    loaded.load_state_dict(network.state_dict())
    for twin in (loaded, pickle.loads(pickle.dumps(network)), copy.deepcopy(network).double()):
        assert_near(twin(x[:1]), network(x)[:1], 1e-3)


@each_model
def test_bad_trials(name):
    x = trials()
    x[:, 2] = 5
    network = trained(name, x)
    assert network(x).isfinite().all()
    with pytest.raises(ValueError, match=r"at least \d+ time points, and these have 3"):
        network(x[..., :3])
    with pytest.raises(ValueError, match="3 channels"):
        network(x[:, :2])
    x[5, 0, 9] = torch.nan
    with pytest.raises(ValueError, match="signal 5"):
        network(x)


@each_model
@pytest.mark.integration
@needs_graphs
def test_export_in_eval_mode(name):
    x = trials()
    network = trained(name, x)
    assert_near(torch.export.export(network, (x,)).module()(x.flip(0)), network(x.flip(0)), 1e-4)


@each_model
@pytest.mark.integration
def test_by_name_with_storing(name, tmp_path):
    x, new = 1e-6 * rhythms(LABELS), 1e-6 * rhythms(LABELS, seed=1)
    model = SPDClassifier(name.lower(), sfreq=64, epochs=25, random_state=0).fit(list(x), LABELS)
    assert model.score(new, LABELS) > 0.9
    model.model_.save(tmp_path / "model.pt")
    assert np.array_equal(
        load_model(tmp_path / "model.pt").predict_proba(new), model.predict_proba(new)
    )
    ragged = [trial[:, : 50 + k % 15] for k, trial in enumerate(x)]
    regressor = SPDRegressor(name.lower(), sfreq=64, epochs=40, random_state=0).fit(ragged, LABELS)
    assert regressor.score(ragged, LABELS) > 0.5


@each_model
@pytest.mark.slow
def test_learning_on_real_data(name, real_data):
    data = np.load(real_data("mamem_signals"))
    own = data["groups"] == 11
    x, y, test = data["X"][own], data["y"][own], data["test"][own]
    model = SPDClassifier(name.lower(), sfreq=125, random_state=0).fit(x[~test], y[~test])
    assert model.score(x[test], y[test]) > 0.5  # chance is 0.2


def test_matt_folds_its_layers_exactly():
    network, x = models.MAtt(3, 2).double(), trials(F64)
    torch.nn.init.normal_(network.spatial_norm.bias)
    x = x - x.mean(-1, keepdim=True)
    twin = copy.deepcopy(network)
    assert_near(
        network._filtered(x), twin.temporal(twin.spatial_norm(twin.spatial.weight @ x)), 1e-12
    )
    assert_near(network.spatial_norm.running_var, twin.spatial_norm.running_var, 1e-3)


def test_tsmnet_trains_alike_when_a_hook_watches_its_batch_norm():
    model, seen = models.TSMNet(4, 2).double(), []
    watched = copy.deepcopy(model)
    watched.norm.register_forward_hook(lambda *_: seen.append(1))
    for domains in (torch.arange(8) % 2, torch.arange(8) % 3, torch.arange(8) % 3, 1):
        x = torch.randn(8, 4, 90, dtype=torch.float64)
        outcomes = []
        for network in (model, watched):
            logits = network(x, domains)
            gradients = torch.autograd.grad(logits.square().sum(), list(network.parameters()))
            outcomes.append([logits, *gradients, *network.buffers()])
        for ours, theirs in zip(*outcomes, strict=True):
            assert_near(ours, theirs, 1e-10)
    assert len(seen) == 4
    model.norm.weight.data.fill_(torch.nan)
    with pytest.raises(ValueError, match="is not finite"):
        model(x)


def test_tsmnet_keeps_statistics_for_each_domain():
    x, domains = torch.tensor(rhythms(LABELS)), torch.arange(64) // 32
    network = models.TSMNet(3, 2, filters=2, taps=5).double()
    network(x, domains)
    assert network.eval().norm.domains.tolist() == [0, 1]
    with pytest.warns(UserWarning, match="call calibrate"):
        unseen = network(50 * x, 7)
    assert network.norm.domains.tolist() == [0, 1]
    with pytest.raises(ValueError, match="on one trial"):
        network(x[:1], 7)
    network.calibrate(x, 7)
    assert_near(network(x[:1], 7), unseen[:1], 1e-6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("matt", {"peices": 3}, "no option 'peices'"),
        ("tsmnet", {"taps": "many"}, "model.options.taps"),
        ("tsmnet", {"taps": 65}, "65 taps needs trials of at least 65"),
        ("tensorcspnet", {"bands": [(30, 40)]}, "30-40 Hz .* Nyquist"),
    ],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        SPDClassifier(model, sfreq=64, options=options).fit(rhythms(LABELS), LABELS)
