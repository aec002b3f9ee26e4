"""Every model and every task takes the one path, also a network that the package has never seen."""

import csv
import json
import pickle

import numpy as np
import pytest
import torch
import yaml
from sklearn.linear_model import LogisticRegression, Ridge

from tests.helpers import random_spd
from tests.layouts import covariances, signals
from torchriem import SPDClassifier, SPDRegressor, karcher_mean, nn
from torchriem.training import load_model, train
from torchriem.training._architectures import ARCHITECTURES

pytestmark = pytest.mark.integration
OWN = """
import torch
from torchriem import nn

class Stranger(torch.nn.Module):
    def __init__(self, shape, outputs):
        super().__init__()
        self.squeeze, self.spare = nn.BiMap(shape[-1], shape[-1]), torch.nn.Parameter(torch.ones(1))
        width = torch.Size(shape).numel()
        self.layers = torch.nn.Sequential(
            nn.LogEig(), torch.nn.Flatten(), torch.nn.Linear(width, 24), torch.nn.Dropout(0.05),
            torch.nn.Tanh(), torch.nn.Linear(24, outputs),
        )

    def forward(self, x):
        return self.layers(self.squeeze(x))
"""
ON_MATRICES = [name for name, own in ARCHITECTURES.items() if "covariances" in own.inputs]
CODES, GROUPS = np.arange(120) % 3, np.arange(120) // 20


def samples(kind):
    x = covariances(CODES)
    # Only the second band tells the classes apart, and it has a unit of its own.
    return x if kind == "matrices" else np.stack([covariances(0 * CODES, seed=1), 1e-9 * x], 1)


def targets(task):
    return np.array(list("abc"))[CODES] if task == "classification" else 50.0 + 7 * CODES


@pytest.fixture
def configure(tmp_path):
    def write(model, task, kind="matrices", **sections):
        (tmp_path / "net.py").write_text(OWN)
        np.savez(tmp_path / "d.npz", X=samples(kind), y=targets(task), groups=GROUPS)
        values = {"data": "d.npz", "model": model, "task": task} | sections
        (tmp_path / "c.yaml").write_text(yaml.safe_dump(values))
        return tmp_path / "c.yaml"

    return write


def headline(folder):
    metrics = json.loads((folder / "metrics.json").read_text())
    return metrics.get("test_r2", metrics.get("test_accuracy"))


def weights(folder):
    return torch.load(folder / "model.pt")["state_dict"]


each_model = pytest.mark.parametrize("model", [*ON_MATRICES, "net.py:Stranger"])
each_task = pytest.mark.parametrize("task", ["classification", "regression"])
each_kind = pytest.mark.parametrize("kind", ["matrices", "filter bank"])


@each_model
@each_task
@each_kind
def test_from_a_file_to_predictions(command, configure, tmp_path, model, task, kind):
    run = tmp_path / "run"
    command(
        "train",
        configure(model, task, kind, training={"epochs": 30, "batch_size": 32}),
        "--out",
        run,
    )
    assert headline(run) > 0.85 and len(list(run.glob("*.png"))) == 2
    own = ["--model", tmp_path / model] if ":" in model else []
    command("predict", run / "model.pt", tmp_path / "d.npz", "--out", tmp_path / "p.csv", *own)
    column = np.array([row[0] for row in csv.reader((tmp_path / "p.csv").open())][1:])
    expected = load_model(run / "model.pt", model=str(own[1]) if own else None).predict(
        samples(kind)
    )
    if task == "classification":
        assert (column == expected).all() and (column == targets(task)).mean() > 0.9
    else:
        assert (
            np.allclose(column.astype(float), expected) and abs(expected - targets(task)).mean() < 2
        )


@each_model
@each_task
def test_a_run_resumes_and_repeats(command, configure, tmp_path, interrupted, model, task):
    config = configure(model, task, training={"epochs": 4}, split={"folds": 2})
    command("train", config, "--out", tmp_path / "whole")
    command("train", tmp_path / "whole" / "config.yaml", "--out", tmp_path / "again")
    interrupted("train", config, "--out", tmp_path / "broken")
    command("train", "--out", tmp_path / "broken", "--resume")
    runs = [tmp_path / name for name in ("whole", "again", "broken")]
    metrics = [json.loads((run / "metrics.json").read_text()) | {"seconds": 0} for run in runs]
    for run, own in zip(runs[1:], metrics[1:], strict=True):
        torch.testing.assert_close(weights(run), weights(runs[0]), atol=0, rtol=0)
        assert own == metrics[0]


def test_resuming_with_more_epochs_goes_on(command, configure, tmp_path):
    def history():
        return json.loads((tmp_path / "run" / "metrics.json").read_text())["history"]

    command(
        "train", configure("spdnet", "classification"), "--out", tmp_path / "run", "--epochs", 3
    )
    first = history()
    command("train", "--out", tmp_path / "run", "--resume", "--epochs", 9)
    assert (
        len(history()) == 9 and history()[:3] == first and history()[-1]["loss"] < first[-1]["loss"]
    )
    printed = command("train", "--out", tmp_path / "run", "--resume", "--epochs", 5, fails=True)
    assert "epochs was 9 and is now 5" in printed.err


@each_model
@each_task
@each_kind
def test_federation(command, configure, tmp_path, model, task, kind):
    config, run = (
        configure(model, task, kind, federation={"rounds": 4, "lr": 0.05}),
        tmp_path / "run",
    )
    if reason := getattr(ARCHITECTURES.get(model), "refusals", {}).get("federation"):
        assert reason in command("federate", config, "--out", run, fails=True).err
        return
    command("federate", config, "--out", run)
    command("federate", "--out", run, "--resume", "--rounds", 10)
    assert headline(run) > 0.8
    own = str(tmp_path / model) if ":" in model else None
    assert load_model(run / "model.pt", model=own).predict(samples(kind)).shape == (120,)
    command("flower-app", run / "config.yaml", "--out", tmp_path / "app")


def test_private_regression_needs_its_targets_stated(command, configure, tmp_path):
    pytest.importorskip("dp_accounting")
    sections = {
        "federation": {"algorithm": "prifed", "rounds": 8},
        "privacy": {"noise_multiplier": 0.3},
    }
    config = configure("net.py:Stranger", "regression", public={"scale": 2}, **sections)
    assert (
        "public.target_mean" in command("federate", config, "--out", tmp_path / "a", fails=True).err
    )
    public = {"scale": 2, "target_mean": [55], "target_scale": [5]}
    command(
        "federate",
        configure("net.py:Stranger", "regression", public=public, **sections),
        "--out",
        tmp_path / "a",
    )
    assert headline(tmp_path / "a") > 0.5


def convolutional(shape, outputs):
    return torch.nn.Sequential(
        torch.nn.Conv1d(shape[0], 4, 3), nn.Covariance(), nn.SPDNet((4,), outputs)
    )


def on_matrices(shape, outputs):
    return nn.SPDNet((shape[-1], 4), outputs)


@pytest.mark.parametrize(
    "build",
    [convolutional, on_matrices, on_matrices((4, 4), 3)],
    ids=["signals", "matrices", "module"],
)
def test_own_networks_in_python(tmp_path, build):
    x = 1e-6 * signals(CODES)
    model = SPDClassifier(build, epochs=30, lr=0.03, random_state=0).fit(x, CODES)
    assert model.score(x, CODES) > 0.9 and model.transform(x).shape == (120, 10)
    model.model_.save(tmp_path / "model.pt")
    for twin in (pickle.loads(pickle.dumps(model)), load_model(tmp_path / "model.pt", model=build)):
        assert np.array_equal(twin.predict_proba(x), model.predict_proba(x))
    with pytest.raises(ValueError, match="your own network, and no code"):
        load_model(tmp_path / "model.pt")
    np.savez(tmp_path / "d.npz", X=x, y=CODES)
    settings = {"data": str(tmp_path / "d.npz"), "training": {"epochs": 30, "lr": 0.03}}
    assert train(settings, tmp_path / "run", progress=False, model=build)["test_accuracy"] > 0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "tangnet"}, "did you mean 'tangent'"),
        ({"model": "tangent", "dims": (4, 2)}, "has no option dims"),
        ({"model": "tangent", "whiten": False}, "needs whiten"),
        ({"model": "absent.module:f"}, "cannot be imported"),
        ({"model": lambda shape, outputs: on_matrices(shape, 7)}, r"gives \(3, 7\), not \(3, 3\)"),
        ({"model": lambda shape, outputs: None}, "must return an nn.Module"),
        ({"model": 3}, "model must be a name"),
    ],
)
def test_a_bad_model_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        SPDClassifier(**options).fit(covariances(CODES), CODES)


@pytest.mark.parametrize("steps", [{}, {"epochs": 300, "batch_size": 120}], ids=["solved", "Adam"])
def test_tangent_is_logistic_regression_on_the_tangent_space(steps):
    tangent_space = pytest.importorskip("pyriemann.tangentspace").TangentSpace()
    x, weights = covariances(CODES, length=6), 1.0 + CODES
    x[::5] = x[1::5]
    ours = SPDClassifier("tangent", weight_decay=0.05, random_state=0, **steps)
    ours.fit(x, CODES, sample_weight=weights)
    features = tangent_space.fit_transform(x)
    theirs = LogisticRegression(alpha=0.05 * weights.sum(), tol=1e-8).fit(features, CODES, weights)
    assert np.allclose(ours.predict_proba(x), theirs.predict_proba(features), atol=0.005)
    assert np.allclose(*(f @ f.T for f in (ours.transform(x), features)), atol=1e-3)


def test_each_band_has_its_own_weights_and_statistics():
    x = samples("filter bank")
    model = SPDClassifier("spdnet", dims=(4, 3), batch_norm=True, epochs=1, random_state=0).fit(
        x, CODES
    )
    state = model.model_.network.state_dict()
    assert state["features.0.weight"].shape == (2, 4, 3) and state[
        "features.2.running_mean"
    ].shape == (2, 3, 3)
    centre = karcher_mean(model.model_._preprocessing(torch.tensor(x)))
    assert torch.allclose(centre, torch.eye(4).double(), atol=1e-8)


@pytest.mark.parametrize("model", ON_MATRICES)
def test_several_targets_in_their_own_units(model):
    x = covariances(CODES, length=12)
    y = np.log(x[:, [0, 3], [0, 3]]) * [1e-9, 1e5] + [0, 1e7]
    regressor = SPDRegressor(model, random_state=0).fit(x[:90], y[:90])
    assert regressor.predict(x[90:]).shape == (30, 2) and regressor.score(x[90:], y[90:]) > 0.7


@pytest.mark.parametrize(
    ("name", "task", "least"),
    [("eegmat_bands3_cov19", "classification", 0.65), ("emg_force_cov8", "regression", 0.55)],
)
@pytest.mark.parametrize("model", ON_MATRICES)
@pytest.mark.slow
def test_adapted_to_new_subjects_of_real_data(
    command, real_data, tmp_path, name, task, least, model
):
    flags = "--model", model, "--task", task, "--split", "test", "--adapt"
    command("train", real_data(name), "--out", tmp_path, *flags)
    assert headline(tmp_path) >= least


def test_tangent_matches_ridge_with_fewer_samples_than_features():
    x = random_spd(160, 14, spread=0.3).numpy()
    y = np.log(x[:, range(7), range(7)]).sum(1)
    fitted = SPDRegressor("tangent", weight_decay=0.01, dtype="float64").fit(x[:40], y[:40])
    features = fitted.transform(x)
    peer = Ridge(0.01 * 40).fit(features[:40], y[:40])
    assert np.allclose(fitted.predict(x[40:]), peer.predict(features[40:]), atol=1e-3)
