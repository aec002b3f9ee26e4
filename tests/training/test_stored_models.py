"""Each kind of model that version 0.2 stored: its file, its checkpoint and its pickle."""

import pickle
import shutil

import numpy as np
import pytest
import torch

from tests.training.test_formats import FORMATS
from torchriem._runs import fingerprint, read_config
from torchriem.training import load_model
from torchriem.training._config import Config
from torchriem.training._run import load_data

STORED = FORMATS / "v2" / "models"
TRIALS = np.load(STORED / "trials.npz")
X, GROUPS = TRIALS["X"][:16].astype(float), TRIALS["groups"][:16]
pytestmark = [
    pytest.mark.integration,
    pytest.mark.parametrize("name", sorted(path.name for path in STORED.glob("*/"))),
]


def expected(name, key):
    return np.load(STORED / name / "expected.npz")[key]


def outputs(path):
    model = load_model(path)
    predict = model.predict_proba if model.classes else model.predict
    return predict(X, GROUPS, adapt=True) if model._config.preprocessing.adapt else predict(X)


def test_the_model_predicts_as_it_did(name):
    assert np.allclose(outputs(STORED / name / "model.pt"), expected(name, "model"), atol=1e-4)


def test_the_pickled_estimator_predicts_and_transforms_as_it_did(name):
    estimator = pickle.loads((STORED / name / "estimator.pkl").read_bytes())
    x = np.stack(list(map(np.cov, X))) if name.startswith("auto") and "signals" not in name else X
    predict = getattr(estimator, "predict_proba", estimator.predict)
    assert np.allclose(predict(x, GROUPS), expected(name, "estimator"), atol=1e-4)
    assert np.allclose(estimator.transform(x, GROUPS)[:2], expected(name, "transform"), atol=1e-3)


def test_the_checkpoint_resumes_to_the_same_model(name, command, tmp_path, monkeypatch):
    monkeypatch.setattr("torchriem.training._run.can_plot", bool)
    shutil.copy(STORED / "trials.npz", tmp_path)
    run = shutil.copytree(STORED / name, tmp_path / "run")
    (run / "model.pt").unlink()
    # The stored checksum covers the covariances' last digits, which depend on the machine.
    config, state = (
        Config.parse(read_config(run / "config.yaml"), ""),
        torch.load(run / "checkpoint.pt"),
    )
    torch.save(state | {"data": fingerprint(load_data(config))}, run / "checkpoint.pt")
    command("train", "--out", run, "--resume")
    assert np.allclose(outputs(run / "model.pt"), expected(name, "model"), atol=2e-3)
