"""The blend: its algebra against scikit-learn, its honesty, and awkward data."""

import json

import numpy as np
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge

import torchriem
from tests.helpers import F64, assert_near, random_spd
from tests.layouts import covariances
from torchriem import SPDClassifier, SPDNetClassifier, SPDRegressor
from torchriem._runs import Design
from torchriem._search import Examples, Space, _stack
from torchriem._search._held_out import CrossValidation, Task
from torchriem._search._views import CHARTS, View
from torchriem.data import Dataset
from torchriem.nn.internal import KERNELS
from torchriem.training import load_model, train

CODES = np.arange(120) % 3


def rings(count):
    """Classes that no hyperplane of the tangent space parts."""
    x = random_spd(count, 2).numpy()
    return x, abs(np.linalg.slogdet(x)[1]) > 0.7


@pytest.mark.parametrize("size", [3, 9], ids=["thin", "wide"])
def test_held_out_scores_equal_refitting(size):
    x, y, weight = random_spd(60, size), torch.randn(60, 2, dtype=F64), 0.5 + torch.rand(60)
    design = Design.as_read(Dataset(x, y.numpy(), groups=np.arange(60) // 12), np.zeros(60, int))
    examples, space = (
        Examples(x, y, weight.double(), 2, design=design),
        Space((size, size), 2, F64, False),
    )
    validation = CrossValidation(examples, space)
    z = View(None, "tangent", space).fit_transform(examples)
    grams = {"linear": z @ z.T, "gaussian": (-torch.cdist(z, z).square() / 2).exp()}
    for candidate in validation.candidates(Task(None, "tangent", ["gaussian"])):
        gram = 1 + grams[candidate.member["kernel"]].numpy()
        for scores, folds in zip(candidate.scores, validation.folds, strict=True):
            held, rest = folds[0].numpy(), np.setdiff1d(range(60), folds[0])
            peer = KernelRidge(candidate.member["penalty"], kernel="precomputed")
            peer.fit(gram[rest][:, rest], validation.targets[rest].numpy(), weight[rest].numpy())
            assert_near(scores[held], peer.predict(gram[held][:, rest]), 1e-3)


@pytest.mark.parametrize("landmarks", [None, 60])
def test_it_learns_what_a_linear_head_cannot(monkeypatch, landmarks):
    if landmarks:
        monkeypatch.setattr(_stack, "_MOST_EXACT", 2 * landmarks)
    x, y = rings(700)
    fitted = SPDClassifier(random_state=0).fit(x[:300], y[:300])
    assert fitted.model_.choices["model.blend"]["landmarks"] == (landmarks or 300)
    assert fitted.score(x[300:], y[300:]) > 0.88


def test_probabilities_are_calibrated():
    y = np.arange(1900) % 3
    x = covariances(y, length=5)
    y = np.where(np.arange(1900) % 10 < 3, (y + 1) % 3, y)
    shares = SPDClassifier(random_state=0).fit(x[:400], y[:400]).predict_proba(x[400:])
    accuracy = (shares.argmax(1) == y[400:]).mean()
    assert 0.45 < accuracy < 0.95 and abs(shares.max(1).mean() - accuracy) < 0.06


@pytest.mark.parametrize("build", [SPDClassifier, SPDNetClassifier])
def test_shuffled_labels_score_at_chance(build):
    y = np.arange(900) % 3
    x, shuffled = covariances(y), np.random.default_rng(0).permutation(y)
    fitted = build(random_state=0).fit(x[:150], shuffled[:150])
    assert abs(fitted.score(x[150:], shuffled[150:]) - 1 / 3) < 0.06
    assert fitted.predict_proba(x[150:]).max(1).mean() < 0.45


@pytest.mark.parametrize("model", ["auto", "spdnet"])
def test_the_test_data_changes_nothing_that_was_fitted(tmp_path, model):
    x, y, test = covariances(CODES), CODES.copy(), np.arange(120) >= 90
    for name in ("a", "b"):
        np.savez(tmp_path / f"{name}.npz", X=x, y=y, test=test)
        data = {"path": str(tmp_path / f"{name}.npz"), "split": "test"}
        train({"data": data, "model": model}, tmp_path / name, progress=False)
        x[test], y[test] = 50 * x[test][::-1], 0
    first, second = (torch.load(tmp_path / name / "model.pt") for name in "ab")
    assert (
        first["choices"]
        == second["choices"]
        == json.loads((tmp_path / "a/metrics.json").read_text())["choices"]
    )
    for part in ("state_dict", "steps_state"):
        torch.testing.assert_close(first[part], second[part], atol=0, rtol=0)


def test_groups_are_held_out_whole():
    """Each subject has one label and a signature of its own, so nothing carries over."""
    groups = np.arange(600) // 10
    x, y = (random_spd(60, 4)[groups] + 0.01 * random_spd(600, 4)).numpy(), groups % 2
    fitted = SPDClassifier(random_state=0).fit(x[:300], y[:300], groups[:300])
    assert fitted.predict_proba(x[300:]).max(1).mean() < 0.65


def test_jobs_seeds_and_units():
    x, units = covariances(CODES, length=6), np.array([1e-13, 1, 1e-5, 1e3])
    one, two = (SPDClassifier(n_jobs=k, random_state=3).fit(x, CODES) for k in (1, 2))
    assert np.array_equal(one.predict_proba(x), two.predict_proba(x))
    assert one.history_ == two.history_
    mixed = x * units * units[:, None]
    other = SPDClassifier(random_state=3).fit(mixed, CODES)
    assert np.allclose(other.predict_proba(mixed), one.predict_proba(x), atol=0.02)


@pytest.mark.parametrize("chart", CHARTS)
def test_every_member_is_stored_and_differentiable(tmp_path, chart):
    members = [
        {"chart": chart, "kernel": k, "penalty": 0.3, "share": 0.25, "gain": 3}
        for k in ("linear", *KERNELS)
    ]
    x = covariances(CODES)
    np.savez(tmp_path / "d.npz", X=x, y=CODES)
    settings = {
        "data": str(tmp_path / "d.npz"),
        "model": {"name": "auto", "blend": {"members": members, "landmarks": 500, "sharpness": 1}},
        "training": {"dtype": "float64"},
    }
    assert train(settings, tmp_path / "run", progress=False)["test_accuracy"] > 0.8
    model = load_model(tmp_path / "run" / "model.pt")
    assert all(kernel in repr(model.network) for kernel in KERNELS)
    at_landmarks = model._preprocessing(torch.tensor(x[:3])).requires_grad_()
    assert torch.autograd.gradcheck(model.network, at_landmarks, fast_mode=True, atol=1e-4)


AWKWARD = {
    "five a class": (np.arange(10) % 2, None),
    "one a class": (np.arange(2), None),
    "a class in one group": (np.r_[np.arange(36) % 2, [2] * 4], np.arange(40) // 10),
    "one group": (np.arange(40) % 2, np.zeros(40)),
    "two groups": (np.arange(40) % 2, np.arange(40) // 20),
    "a group for each class": (np.arange(30) % 3, np.arange(30) % 3),
    "1:50": (np.r_[[0] * 150, [1] * 3], None),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("build", [SPDClassifier, SPDNetClassifier])
def test_awkward_data_trains(case, build):
    y, groups = AWKWARD[case]
    fitted = build(class_weight="balanced", random_state=0).fit(covariances(y), y, groups)
    new = np.arange(60) % 2
    assert fitted.score(covariances(new, seed=1), new) > 0.7


@pytest.mark.parametrize("kind", ["correlations", "complex", "1 x 1", "an outlier", "singular"])
@pytest.mark.filterwarnings("ignore:.*singular")
def test_kinds_of_matrices(kind):
    x = random_spd(
        150, 1 if kind == "1 x 1" else 3, dtype=torch.complex128 if kind == "complex" else F64
    ).numpy()
    sizes = np.sqrt(x.diagonal(0, 1, 2).real)
    correlations = x / sizes[:, None] / sizes[..., None]
    y = np.log(x[:, 0, 0]) if kind == "1 x 1" else correlations[:, 0, 1].real
    x = correlations if kind == "correlations" else x
    x[0] *= 1e8 if kind == "an outlier" else 1
    x = x[:, [0, 1, 2, 2]][..., [0, 1, 2, 2]] if kind == "singular" else x
    assert SPDRegressor(random_state=0).fit(x[:110], y[:110]).score(x[110:], y[110:]) > 0.85


def test_spdnet_keeps_the_dimensions_that_it_needs():
    x = random_spd(300, 16, spread=0.3)
    direction = torch.randn(16, 16, dtype=F64)
    y = (torchriem.linalg.logm(x) * direction).sum((1, 2)).numpy()
    fitted = SPDRegressor("spdnet", epochs=40, random_state=0).fit(x[:250], y[:250])
    assert fitted.model_.network.dims == (16, 16) and fitted.score(x[250:], y[250:]) > 0.9


@pytest.mark.parametrize(
    ("name", "least"), [("indianpines_cov10", 0.7), ("japanesevowels_cov12", 0.91)]
)
def test_real_data(command, real_data, tmp_path, name, least):
    command("train", real_data(name), "--out", tmp_path, "--model", "auto", "--split", "test")
    assert json.loads((tmp_path / "metrics.json").read_text())["test_accuracy"] > least


def test_a_class_in_one_group_keeps_the_probabilities_sharp():
    y, new = np.r_[[0] * 190, [1] * 10], np.arange(60) % 2
    fitted = SPDClassifier(class_weight="balanced", random_state=0)
    fitted.fit(covariances(y), y, np.arange(200) // 40)
    assert fitted.predict_proba(covariances(new, seed=1))[np.arange(60), new].mean() > 0.85


def test_a_model_is_differentiable_in_the_users_covariances():
    x = torch.tensor(1e-3 * covariances(CODES, length=8))
    model = SPDClassifier(dtype="float64", random_state=0).fit(x, CODES).model_
    assert_near(model(x).softmax(1), model.predict_proba(x), 1e-9)
    assert torch.autograd.gradcheck(model, x[:2].clone().requires_grad_(), eps=1e-9, atol=1e-2)
