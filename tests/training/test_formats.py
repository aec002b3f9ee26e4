"""Files that released versions wrote still open, predict the same, and resume."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from torchriem import SPDClassifier
from torchriem._runs import _files
from torchriem.privacy import Ledger
from torchriem.stats import covariance
from torchriem.training import load_model

FORMATS = Path(__file__).parent / "formats"
each_version = pytest.mark.parametrize("version", range(1, _files.FORMAT_VERSION + 1))


def write_data(path, singular=False):
    """Whole numbers, so that the stored checksum of the data holds on every machine."""
    y = np.arange(30) % 2
    signals = (np.arange(30 * 3 * 8).reshape(30, 3, 8) ** 2 % 23 - 11).astype(float)
    signals[y == 1, 0] *= 2
    if singular:
        signals *= np.array([1, 4, 32])[:, None]
        signals[::7, 1] = 0
    x = signals @ signals.swapaxes(1, 2)
    np.savez(path, X=x, y=np.array(["rest", "move"])[y], groups=np.arange(30) // 6)
    return x


@each_version
@pytest.mark.parametrize("kind", ["train", "federate"])
def test_stored_runs(command, tmp_path, version, kind):
    run = shutil.copytree(FORMATS / f"v{version}" / kind, tmp_path / "run")
    x = write_data(tmp_path / "data.npz")
    expected = json.loads((run / "probabilities.json").read_text())
    assert np.allclose(load_model(run / "model.pt").predict_proba(x[:4]), expected, atol=1e-5)
    (run / "model.pt").unlink()
    command(kind, "--out", run, "--resume")  # from the middle of the run
    assert np.allclose(load_model(run / "model.pt").predict_proba(x[:4]), expected, atol=1e-3)


def test_a_federation_resumes_on_the_scale_that_it_measured(command, tmp_path):
    run = shutil.copytree(FORMATS / "v2" / "federate", tmp_path / "run")
    write_data(tmp_path / "data.npz")
    (run / "model.pt").unlink()
    config, state = (
        yaml.safe_load((run / "config.yaml").read_text()),
        torch.load(run / "checkpoint.pt"),
    )
    del config["public"]
    (run / "config.yaml").write_text(yaml.safe_dump(config))
    public = state["config"]["public"]
    public["scale"] = (np.array(public["scale"]) * (1 + 1e-12)).tolist()
    torch.save(state, run / "checkpoint.pt")
    command("federate", "--out", run, "--resume")
    assert torch.load(run / "model.pt")["config"]["public"]["scale"] == public["scale"]


def test_a_model_of_singular_data_predicts_as_it_did_and_its_config_repeats_it(command, tmp_path):
    run = shutil.copytree(FORMATS / "v1" / "singular", tmp_path / "run")
    x, groups = write_data(tmp_path / "data.npz", singular=True), np.arange(30) // 6
    expected = json.loads((run / "probabilities.json").read_text())["adapted"]
    command("train", run / "config.yaml", "--out", tmp_path / "again")
    for folder in (run, tmp_path / "again"):
        probabilities = load_model(folder / "model.pt").predict_proba(x, groups, adapt=True)
        assert np.allclose(probabilities[:8], expected, atol=1e-5)


def test_tylers_estimator_ignores_units_unless_an_earlier_version_stored_it(tmp_path):
    x, y = np.random.default_rng(0).normal(size=(40, 3, 60)), np.arange(40) % 2
    x[y == 1, 1] *= 1.3
    settings = {"estimator": "tyler", "weight_decay": 0.01, "epochs": 5, "random_state": 0}
    model = SPDClassifier("tangent", **settings)
    mixed = x * np.array([[1], [1e4], [1e-3]])
    expected = model.fit(mixed, y).predict_proba(mixed)
    assert np.allclose(model.fit(x, y).predict_proba(x), expected, atol=1e-4)
    state = model.model_._state()
    del state["config"]["data"]["fixed_trace"]
    torch.save(state | {"format_version": 2}, tmp_path / "model.pt")
    expected = model.model_.predict_proba(covariance(torch.from_numpy(x), "tyler"))
    assert np.allclose(load_model(tmp_path / "model.pt").predict_proba(x), expected)


def test_stored_ledger():
    pytest.importorskip("dp_accounting")
    assert Ledger(3.0, 1e-5, FORMATS / "v1" / "ledger.json").spent() == pytest.approx(
        1.828, abs=1e-3
    )
