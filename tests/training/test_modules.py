"""A trained model is one module of public layers."""

import copy

import numpy as np
import pytest
import torch

from tests.helpers import assert_near, random_spd
from tests.layouts import covariances, rhythms, signals
from torchriem import SPDClassifier, SPDRegressor, manifolds, models, nn
from torchriem.optim import RiemannianAdam
from torchriem.training import load_model, register_model, train

pytestmark = pytest.mark.integration
CODES, GROUPS = np.arange(48) % 2, np.arange(48) // 12
FRONT_ENDS = "covariance;bands:4-20/8+windows:2;components:2+delays:2x1;xdawn:1;whiten+waveform:4"
CASES = {
    "auto on covariances": ({}, covariances),
    "auto on signals": ({"sfreq": 64, "front_end": FRONT_ENDS}, rhythms),
    "auto on bands": ({"sfreq": 64, "bands": [(6, 10), (12, 16)]}, rhythms),
    "a front end": ({"model": "tangent", "sfreq": 64, "front_end": "bands:6-10+basis:2"}, rhythms),
    "an estimator": ({"model": "tangent", "estimator": "oas"}, signals),
    "singular": ({"model": "spdnet", "epochs": 2}, lambda y: covariances(y, length=3)),
    "batch norm": ({"model": "spdnet", "epochs": 2, "batch_norm": True}, covariances),
}


def assert_is_a_plain_module(module, x, expected, own_network=None):
    """`expected` has the probabilities, or the targets."""

    def check(run, rows):
        outputs = run(torch.as_tensor(x[rows])).detach()
        is_softmax = np.allclose(expected.sum(1), 1)
        assert_near(outputs.softmax(1) if is_softmax else outputs, expected[rows], 1e-4)

    for layer in (m for m in module.modules() if f" {type(m).__name__}(" in repr(module)):
        name = type(layer).__name__
        public = (getattr(own, name, None) for own in (nn, models, torch.nn))
        assert type(layer) in (*public, own_network), name
    check(module, slice(None))
    free = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(module, (torch.as_tensor(x[:3]),), dynamic_shapes=free).module()
    for rows in (slice(5, 6), slice(7, 18)):
        check(exported, rows)


@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.parametrize("case", CASES)
def test_the_module_predicts_exports_and_is_stored(case, tmp_path):
    options, make = CASES[case]
    x = 1e-5 * make(CODES)
    fitted = SPDClassifier(**options, random_state=0).fit(x, CODES)
    fitted.model_.save(tmp_path / "model.pt")
    assert_is_a_plain_module(load_model(tmp_path / "model.pt").module, x, fitted.predict_proba(x))
    assert fitted.transform(x).shape[1] > 2


def test_a_regressors_module_gives_the_targets_in_their_units():
    x, y = covariances(CODES), np.c_[300 + 7.0 * CODES, 1e-3 * CODES]
    fitted = SPDRegressor(random_state=0).fit(x, y)
    assert_is_a_plain_module(fitted.module_, x, fitted.predict(x))


@pytest.mark.parametrize("model", ["auto", "spdnet"])
def test_the_module_adapts_to_domains_and_a_calibrated_one_exports(model):
    x = covariances(CODES) * (1 + GROUPS[:, None, None])
    fitted = SPDClassifier(model, adapt=True, random_state=0).fit(x, CODES, GROUPS)
    logits = fitted.module_(torch.tensor(x), torch.tensor(GROUPS)).detach()
    assert_near(logits.softmax(1), fitted.predict_proba(x, GROUPS), 1e-5)
    calibrated = fitted.calibrate(x[:12])
    assert_is_a_plain_module(calibrated.module_, x, calibrated.predict_proba(x))


@pytest.mark.parametrize("model", ["auto", "spdnet"])
def test_the_module_trains_on_inside_another_network(model):
    x, other = torch.tensor(covariances(CODES)), torch.tensor(1 - CODES)
    fitted = SPDClassifier(model, random_state=0).fit(x, CODES)
    network = torch.nn.Sequential(copy.deepcopy(fitted.module_), torch.nn.Identity()).train()
    optimizer = RiemannianAdam(network.parameters(), lr=0.05)
    for _ in range(60):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x), other).backward()
        optimizer.step()
    assert (network(x).argmax(1) == other).float().mean() > 0.9 < fitted.score(x, CODES)
    assert_near(fitted.module_.features(x), fitted.transform(x), 1e-5)
    assert fitted.module_[:3](x).shape == x.shape


def test_what_auto_found_can_be_built_by_hand():
    x, y = torch.tensor(covariances(CODES, length=8)), torch.tensor(CODES)
    fitted = SPDClassifier(random_state=0).fit(x, y)
    scope = vars(nn) | {"torch": torch}

    def rebuilt(layer):
        """From nothing but what `print` shows."""
        children = map(rebuilt, layer.children())
        if isinstance(layer, nn.Ensemble):
            return type(layer)(children, layer.weights)
        is_pipeline = isinstance(layer, nn.Pipeline)
        return nn.Pipeline(*children) if is_pipeline else eval(repr(layer), scope)

    by_hand = rebuilt(fitted.module_[1:]).fit(x, y)
    assert_near(by_hand(x).softmax(1), fitted.predict_proba(x), 2e-3)


class WithDomains(torch.nn.Module):
    def __init__(self, shape, outputs):
        super().__init__()
        self.norm, self.head = nn.DomainSPDBatchNorm(shape[-1]), nn.SPDNet(shape[-1:], outputs)
        self.seen = set()

    def forward(self, x, domains):
        self.seen |= set(domains.tolist()) if self.training else set()
        return self.head(self.norm(x, domains))


@pytest.mark.parametrize("adapt", [False, True])
def test_an_own_network_gets_the_groups_as_domains(adapt, tmp_path):
    x, names = covariances(CODES) * 30.0 ** GROUPS[:, None, None], np.array(list("dcba"))[GROUPS]
    fitted = SPDClassifier(WithDomains, adapt=adapt, epochs=30, lr=0.05, random_state=0)
    fitted.fit(x[:36], CODES[:36], names[:36])
    assert fitted.model_.network.seen == {0, 1, 2}
    rows = slice(36, None) if adapt else slice(36)  # a new group, or the known ones
    assert fitted.score(x[rows], CODES[rows], groups=names[rows]) > 0.9
    fitted.model_.save(tmp_path / "model.pt")
    loaded = load_model(tmp_path / "model.pt", model=WithDomains)
    assert_near(loaded.predict_proba(x, names, adapt=adapt), fitted.predict_proba(x, names), 1e-6)
    assert fitted.module_(torch.tensor(x)).isfinite().all()


def test_an_own_loss_is_what_is_minimised():
    x, y = np.tile(np.eye(2), (50, 1, 1)), np.r_[np.zeros(40), np.full(10, 100.0)]
    x += 1e-3 * covariances(np.zeros(50, int))[:, :2, :2]
    options = {"epochs": 150, "lr": 0.03, "weight_decay": 10, "random_state": 0}
    median = SPDRegressor("tangent", loss=torch.nn.L1Loss(), **options).fit(x, y)
    mean = SPDRegressor("tangent", **options).fit(x, y)
    assert abs(median.predict(x).mean()) < 1 and abs(mean.predict(x).mean() - 20) < 1
    with pytest.raises(ValueError, match='reduction="none"'):
        median.fit(x, y, sample_weight=1 + y)


def test_options_reach_a_registered_network(tmp_path):
    register_model("narrow", lambda shape, outputs, size: nn.SPDNet((shape[-1], size), outputs))
    x = covariances(CODES)
    SPDClassifier("narrow", options={"size": 3}, epochs=1).fit(x, CODES).model_.save(tmp_path / "m")
    assert load_model(tmp_path / "m").network.dims == (4, 3)


def test_a_pipeline_as_the_model_is_solved():
    x, model = covariances(CODES), nn.Pipeline(nn.TangentSpace(), nn.KernelRidgeHead("gaussian"))
    fitted = SPDClassifier(model).fit(x, CODES)
    assert fitted.score(x, CODES) > 0.9 and len(fitted.history_) == 1 and not model.is_fitted


def test_a_correlation_network_gets_correlations():
    x = torch.tensor(covariances(np.zeros(48, int)))
    x[:, :2, :2] += torch.tensor(CODES).view(-1, 1, 1) * x[:, :1, :1]
    x = nn.NormalizeCovariance("diagonal")(x)

    def build(shape, outputs):
        return nn.RiemannianLogits(shape[-1], outputs, manifolds.Correlation())

    fitted = SPDClassifier(build, lr=0.05, random_state=0).fit(x, CODES)
    assert fitted.score(x, CODES) > 0.9
    assert_near(fitted.transform(x), x.flatten(1), 1e-6)


class OnSubspaces(torch.nn.Linear):
    def __init__(self, shape, outputs):
        super().__init__(shape[0] ** 2, outputs)

    def forward(self, x):
        assert_near(x.mT @ x, torch.eye(2).expand(len(x), 2, 2), 1e-5)
        return super().forward((x @ x.mT).flatten(1))


@pytest.mark.filterwarnings("error")
def test_a_grassmann_network_gets_orthonormal_frames():
    x = torch.randn(48, 6, 2)
    x[:, 0] += 4 * torch.tensor(CODES).view(-1, 1)
    x = torch.linalg.qr(x)[0]
    fitted = SPDClassifier(OnSubspaces, lr=0.05, random_state=0).fit(x, CODES)
    assert fitted.score(x, CODES) > 0.9
    assert_near(fitted.module_(x).softmax(1), fitted.predict_proba(x), 1e-6)
    with pytest.warns(UserWarning) as caught:
        SPDClassifier("tangent").fit(x, CODES)
    assert any("orthonormal columns" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"epochs": 3}, "auto does not read epochs"),
        ({"loss": torch.nn.CrossEntropyLoss()}, "auto does not read loss"),
        ({"model": "tangent", "estimator": "oas"}, "covariances, so estimator has no effect"),
        ({"model": "tangent", "n_jobs": 2}, "tangent does not read n_jobs"),
        ({"model": "spdnet", "epochs": 1, "momentum": 0.5}, "momentum is read only with batch_n"),
    ],
)
def test_a_setting_that_is_not_read_is_warned_of(options, message):
    with pytest.warns(UserWarning, match=message):
        SPDClassifier(**options).fit(covariances(CODES), CODES)


def test_auto_survives_an_electrode_pop_and_is_unsure_of_noise():
    x = signals(CODES)
    x[3, 2] *= 1e5
    x = x @ x.swapaxes(1, 2)
    assert SPDClassifier(random_state=0).fit(x[:36], CODES[:36]).score(x[36:], CODES[36:]) > 0.9
    noise = np.random.default_rng(1).normal(size=(248, 3, 32))
    fitted = SPDClassifier(sfreq=64, front_end=FRONT_ENDS, random_state=0).fit(noise[:48], CODES)
    assert fitted.predict_proba(noise[48:]).max(1).mean() < 0.65


def test_a_regressors_state_dict_and_refit_keep_the_targets_units():
    x, y = torch.tensor(covariances(CODES)), torch.tensor(1000.0 + 7 * CODES)
    module, other = (SPDRegressor("tangent").fit(x, own).module_ for own in (y, y / 900))
    other.load_state_dict(module.state_dict())
    assert torch.equal(other(x), module(x))
    refitted = SPDRegressor(random_state=0).fit(x, y).module_.fit(x, y)
    assert (refitted(x)[:, 0] - y).abs().mean() < 2


def test_a_hermitian_module_follows_double():
    x = random_spd(48, 3, dtype=torch.complex128)
    module = SPDClassifier("tangent").fit(x, CODES).module_
    assert_near(copy.deepcopy(module).double()(x), module(x), 1e-4)


def test_an_exported_correlation_is_found_as_in_eager_mode():
    x = nn.NormalizeCovariance("diagonal")(random_spd(12, 4))
    layer = nn.LieBatchNorm(4, manifolds.Correlation(), dtype=x.dtype)
    layer(x)
    assert_near(torch.export.export(layer.eval(), (x,)).module()(x), layer(x), 1e-9)


def test_a_config_file_gives_typed_options_and_finds_its_loss(tmp_path):
    np.savez(tmp_path / "d.npz", X=covariances(CODES), y=CODES)
    (tmp_path / "net.py").write_text(
        "import torch, torchriem\n"
        "loss = torch.nn.CrossEntropyLoss(label_smoothing=0.1)\n"
        "def build(shape, outputs, size, **more):\n"
        "    return torchriem.nn.SPDNet((shape[-1], size), outputs, **more)\n"
    )
    (tmp_path / "c.yaml").write_text(
        "data: d.npz\ntraining: {epochs: 1, loss: 'net.py:loss'}\n"
        "model: {name: 'net.py:build', options: {size: 3, batch_norm: false, eps: 1e-3}}"
    )
    train(tmp_path / "c.yaml", tmp_path / "run", progress=False)
    network = load_model(tmp_path / "run/model.pt", model=f"{tmp_path}/net.py:build").network
    assert network.dims == (4, 3) and "BatchNorm" not in repr(network)
    assert str(tmp_path) not in (tmp_path / "run/report.html").read_text()
