"""ChartNet as a module and as a model, and when it goes on by gradient descent."""

import copy

import numpy as np
import pytest
import torch

from tests.helpers import F64, assert_near, random_spd
from tests.layouts import covariances, signals, write_npz
from tests.training.test_auto import rings
from tests.training.test_modules import assert_is_a_plain_module
from torchriem import SPDClassifier, SPDRegressor, federated, models, nn
from torchriem.optim import RiemannianAdam
from torchriem.training import _loop, load_model
from torchriem.training._architectures import _auto

Y = np.arange(48) % 2
SMALL = {"cosines": 128}


def hermitian(y):
    """The classes differ only in the phase between two channels."""
    x = signals(0 * y) + 1j * signals(0 * y, seed=1)
    x[:, 1] += 1j * (2 * y[:, None] - 1) * x[:, 0]
    return x @ x.conj().mT


def gestures(y):
    """Of unequal length, and the same movement forwards or backwards."""
    random = np.random.default_rng(0)
    ramps = (np.linspace(-1, 1, random.integers(10, 14)) * (2 * label - 1) for label in y)
    return [ramp + 0.3 * random.normal(size=(3, len(ramp))) for ramp in ramps]


INPUTS = {
    "covariances": (covariances, None),
    "singular": (lambda y: covariances(y, 8, 7), None),
    "hermitian": (hermitian, None),
    "bands": (lambda y: np.stack([covariances(0 * y), covariances(y, seed=1)], 1), None),
    "signals": (signals, "covariance;bands:0-0.5/0.25"),
    "ragged": (gestures, "covariance;local:1,3"),
}


def predicted(network, x):
    return np.array([network(torch.tensor(sample)[None]).argmax().item() for sample in x])


@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.parametrize("kind", INPUTS)
def test_it_learns_every_kind_of_input_and_is_stored(kind, tmp_path):
    make, front_ends = INPUTS[kind]
    x = make(Y)
    network = models.ChartNet(front_ends=front_ends, **SMALL).fit(x[:32], Y[:32])
    loaded = models.ChartNet()
    loaded.load_state_dict(network.state_dict())
    assert (predicted(network, x[32:]) == Y[32:]).mean() > 0.8
    assert torch.equal(loaded(torch.tensor(x[0])[None]), network(torch.tensor(x[0])[None]))

    options = {"front_end": front_ends, "options": SMALL, "epochs": 1, "random_state": 0}
    fitted = SPDClassifier("chartnet", **options).fit(x[:32], Y[:32])
    fitted.model_.save(tmp_path / "model.pt")
    model = load_model(tmp_path / "model.pt")
    assert isinstance(model.network, models.ChartNet) and fitted.score(x[32:], Y[32:]) > 0.8
    assert_near(model.predict_proba(x), fitted.predict_proba(x), 1e-6)


@pytest.mark.integration
def test_it_exports_and_keeps_no_sample():
    x, y = covariances(Y[:43]).astype(np.float32), Y[:43]
    fitted = SPDClassifier("chartnet", options=SMALL, epochs=1, random_state=0).fit(x, y)
    assert_is_a_plain_module(fitted.module_, x, fitted.predict_proba(x))
    tensors = fitted.model_.network.steps.state_dict().values()
    assert all(43 not in tensor.shape for tensor in tensors)
    assert_near(fitted.module_.features(torch.tensor(x)), fitted.transform(x), 1e-5)


def test_every_part_trains_and_stays_on_its_manifold():
    x, y = torch.tensor(covariances(Y)), torch.tensor(Y)
    network = models.ChartNet(**SMALL, dtype=F64).fit(x, y)
    start, optimizer = copy.deepcopy(network), RiemannianAdam(network.parameters(), 0.01)
    for _ in range(25):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x), 1 - y).backward()
        optimizer.step()
    assert (network(x).argmax(1) != y).all()
    kinds = {type(layer) for layer in network.modules()}
    assert {nn.WideBiMap, nn.PowerChart, nn.RandomFeatureHead} <= kinds
    for (name, new), old in zip(network.named_parameters(), start.parameters(), strict=True):
        assert not torch.equal(new, old), name
        assert not hasattr(new, "manifold") or new.manifold.check_point_on_manifold(new), name


def test_regression_is_in_the_targets_units_and_adapting_removes_a_gain():
    x = random_spd(150, 3)
    y = 1000 + 50 * x[:, 0, 0].log()
    network = models.ChartNet(**SMALL).fit(x[:100], y[:100], groups=np.arange(100) % 5)
    assert (network(x[100:])[:, 0] - y[100:]).std() < 0.2 * y.std()
    assert_near(network.adapt(9 * x)(9 * x), network.adapt(x)(x), 1e-4)
    assert SPDRegressor("chartnet", options=SMALL).fit(x[:100], y[:100]).score(x, y) > 0.95


def test_samples_of_no_weight_change_nothing():
    x, weight = covariances(Y), np.arange(48) < 30
    weighted = models.ChartNet(**SMALL).fit(x, np.where(weight, Y, 0), weight=weight)
    plain = models.ChartNet(**SMALL).fit(x[:30], Y[:30])
    assert_near(weighted(torch.tensor(x)), plain(torch.tensor(x)), 1e-6)


@pytest.mark.integration
def test_descent_is_kept_only_where_held_out_samples_gain():
    (x, y), options = rings(3000), {"cosines": 2, "charts": ["tangent"]}  # too few to solve it
    solved, trained = (
        SPDClassifier("chartnet", options=options | more, lr=0.03, random_state=0)
        for more in ({"solve_only": True}, {})
    )
    scores = [
        model.fit(x[:2000], y[:2000]).score(x[2000:], y[2000:]) for model in (solved, trained)
    ]
    assert len(solved.history_) == 1 < len(trained.history_) and scores[1] > scores[0] + 0.05
    trained.fit(x[:2000], np.random.default_rng(0).permutation(y[:2000]))
    assert trained.model_.choices["model.blend"]["epochs"] == 0


def test_auto_becomes_the_network_on_large_sets(monkeypatch, tmp_path):
    monkeypatch.setattr(_auto, "_NETWORK_FROM", 40)
    monkeypatch.setattr(_auto, "epochs_that_pay", lambda *_: 2)
    x = covariances(Y)
    fitted = SPDClassifier(random_state=0).fit(x, Y)
    assert len(fitted.history_) == 2 and "PowerChart" in repr(fitted.module_)
    fitted.model_.save(tmp_path / "model.pt")
    assert_near(load_model(tmp_path / "model.pt").predict_proba(x), fitted.predict_proba(x), 1e-6)


def test_a_resumed_run_ends_as_an_unbroken_one(command, tmp_path, monkeypatch):
    write_npz(data := tmp_path / "data.npz", count=45)
    flags = "--model", "chartnet", "--epochs", 3
    command("train", data, *flags, "--out", tmp_path / "a")
    epoch = _loop.Loop._epoch

    def until_the_second(self, bar):
        if self.history:
            raise ValueError("stopped")
        return epoch(self, bar)

    with monkeypatch.context() as patch:
        patch.setattr(_loop.Loop, "_epoch", until_the_second)
        command("train", data, *flags, "--out", tmp_path / "b", fails=True)
    command("train", "--out", tmp_path / "b", "--resume")
    a, b = (torch.load(tmp_path / run / "model.pt")["state_dict"] for run in "ab")
    torch.testing.assert_close(a, b, atol=0, rtol=0)


def test_a_network_fitted_on_public_data_trains_on_in_a_federation():
    x = covariances(Y).astype(np.float32)
    network = models.ChartNet(**SMALL).fit(x[:8], Y[:8])
    clients = [(x[8:28], Y[8:28]), (x[28:], Y[28:])]
    model = federated.fit(clients, network, federation={"rounds": 2})
    assert (model.predict(x) == Y).all()
    assert not torch.equal(*(next(each.parameters()) for each in (network, model.network)))


def test_joints_are_subtracted_in_one_unit():
    """A large shared sway hides the class, unless the joints are subtracted exactly."""
    random, y = np.random.default_rng(0), np.arange(80) % 2
    sway = 30 * random.normal(size=(80, 1, 3, 12))
    points = sway * np.array([1, 1, 0])[:, None, None] + 0.1 * random.normal(size=(80, 3, 3, 12))
    points[:, 1, 0] += y[:, None]
    x = points.reshape(80, 9, 12)
    for model in ("chartnet", "tangent"):
        fitted = SPDClassifier(model, front_end="limbs:1/0+local:1", random_state=0).fit(x, y)
        scale = next(m for m in fitted.module_.modules() if isinstance(m, nn.ChannelScale))
        assert scale.shared and fitted.score(x, y) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"options": {"cosine": 5}}, "did you mean 'cosines'"),
        ({"options": {"charts": ["log"]}}, "charts.*'tangent'"),
        ({"options": {"solve_only": True}, "epochs": 2}, "solve_only means no epochs"),
        ({"dims": [4, 2]}, "has no option dims"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SPDClassifier("chartnet", **options).fit(covariances(Y), Y)


def test_bad_input_to_the_module_is_named():
    x, network = covariances(Y), models.ChartNet(**SMALL)
    with pytest.raises(ValueError, match="is not fitted"):
        network(torch.tensor(x))
    with pytest.raises(ValueError, match="for each of 48 samples"):
        network.fit(x, Y[:5])
    with pytest.raises(ValueError, match="another shape"):
        network.fit(x, Y)(torch.eye(3)[None])
    x[7, 0, 0] = np.nan
    with pytest.raises(ValueError, match="7"):
        network.fit(x, Y)


def test_settings_without_an_effect_are_noted():
    x = covariances(Y)
    with pytest.warns(UserWarning, match="solve_only does not read lr"):
        SPDClassifier("chartnet", options=SMALL | {"solve_only": True}, lr=0.1).fit(x, Y)
    with pytest.warns(UserWarning, match="does not read model.options"):
        federated.fit([(x, Y)], {"name": "chartnet", "options": SMALL})


def test_it_predicts_what_it_was_fitted_on_and_a_refitted_copy_leaves_it_whole():
    y = torch.arange(24) % 2
    x = [torch.randn(2, 20 + k % 3) * (1 + 3 * label) for k, label in enumerate(y)]
    network = models.ChartNet(front_ends="local:1", cosines=16).fit(x, y)
    assert network(x).argmax(1).equal(y) and network(x[0][None].numpy()).shape == (1, 2)
    layout = network.layout.clone()
    network.adapt(x).fit([trial[:1] for trial in x], y)
    assert network.layout.equal(layout)
