"""Each kind of model that version 0.2 stored: its file, its checkpoint and its pickle."""

import pickle
import shutil

import numpy as np
import pytest
import torch

from tests.training.test_formats import FORMATS
from torchriem import models, nn
from torchriem._runs import fingerprint, read_config
from torchriem.training import load_model
from torchriem.training._config import Config
from torchriem.training._run import load_data

STORED = FORMATS / "v2" / "models"
TRIALS = np.load(STORED / "trials.npz")
X, GROUPS = TRIALS["X"][:16].astype(float), TRIALS["groups"][:16]
NAMES = sorted(path.name for path in STORED.glob("*/"))
pytestmark = pytest.mark.integration
each_model = pytest.mark.parametrize("name", NAMES)


def expected(name, key):
    return np.load(STORED / name / "expected.npz")[key]


def predictions(model):
    predict = model.predict_proba if model.classes else model.predict
    return predict(X, GROUPS, adapt=True) if model._config.preprocessing.adapt else predict(X)


def outputs(path):
    return predictions(load_model(path))


def from_file_and_pickle(name):
    estimator = pickle.loads((STORED / name / "estimator.pkl").read_bytes())
    return load_model(STORED / name / "model.pt"), estimator.model_


def foreign_layers(module):
    """A published network, or SPDNet, may be made of what it likes."""
    kind = type(module)
    is_own = kind in vars(nn).values() or kind in vars(models).values()
    if not (is_own or kind in vars(torch.nn).values()):
        return [kind]
    is_whole = kind is nn.SPDNet or kind in vars(models).values()
    return [] if is_whole else [k for child in module.children() for k in foreign_layers(child)]


@each_model
def test_the_model_predicts_as_it_did(name):
    assert np.allclose(outputs(STORED / name / "model.pt"), expected(name, "model"), atol=1e-4)


@each_model
def test_the_pickled_estimator_predicts_and_transforms_as_it_did(name):
    estimator = pickle.loads((STORED / name / "estimator.pkl").read_bytes())
    x = np.stack(list(map(np.cov, X))) if name.startswith("auto") and "signals" not in name else X
    predict = getattr(estimator, "predict_proba", estimator.predict)
    assert np.allclose(predict(x, GROUPS), expected(name, "estimator"), atol=1e-4)
    assert np.allclose(estimator.transform(x, GROUPS)[:2], expected(name, "transform"), atol=1e-3)


@each_model
def test_the_module_is_made_of_public_layers_and_gives_the_predictions(name):
    for model in from_file_and_pickle(name):
        assert foreign_layers(model.module) == []
        domains = GROUPS if model._config.preprocessing.adapt else None
        found = model.module(torch.from_numpy(X), domains).detach()
        found = found.softmax(1) if model.classes else found[:, 0]
        assert np.allclose(found, predictions(model), atol=1e-5)


@each_model
def test_the_module_can_be_exported(name):
    module, x = load_model(STORED / name / "model.pt").module, torch.from_numpy(X)
    if name == "tyler":  # it iterates on signals, and exports for covariances
        x = module[0](x)
    graph = torch.export.export(module, (x[:8],)).module()
    torch.testing.assert_close(graph(x[8:]), module(x[8:]), atol=1e-3, rtol=0)


@each_model
def test_the_model_can_be_stored_again(name, tmp_path):
    for model in from_file_and_pickle(name):
        model.save(tmp_path / "model.pt")
        data = model._dataset_of(X), GROUPS, True
        for again in (load_model(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
            assert np.allclose(predictions(again), predictions(model), atol=1e-6)
            assert np.allclose(again._features(*data), model._features(*data), atol=1e-6)


@pytest.fixture
def resumed(command, tmp_path, monkeypatch):
    """Resumes a stored run after its first `stages`, or after all that it had, to a model.pt."""
    monkeypatch.setattr("torchriem.training._run.can_plot", bool)

    def resume(name, stages=None):
        shutil.copy(STORED / "trials.npz", tmp_path)
        run = shutil.copytree(STORED / name, tmp_path / "run")
        (run / "model.pt").unlink()
        config = Config.parse(read_config(run / "config.yaml"), "")
        state = torch.load(run / "checkpoint.pt")
        if stages is not None:
            state["loop"]["history"] = state["loop"]["history"][:stages]
            state["state_dict"] = {k: torch.zeros_like(v) for k, v in state["state_dict"].items()}
        # The stored checksum covers the covariances' last digits, which depend on the machine.
        torch.save(state | {"data": fingerprint(load_data(config))}, run / "checkpoint.pt")
        command("train", "--out", run, "--resume")
        return run / "model.pt"

    return resume


@each_model
def test_the_checkpoint_resumes_to_the_same_model(name, resumed):
    assert np.allclose(outputs(resumed(name)), expected(name, "model"), atol=2e-3)


@pytest.mark.parametrize("name", [name for name in NAMES if name.startswith("auto")])
def test_an_unfinished_blend_is_solved_anew_from_its_members(name, resumed):
    path = resumed(name, stages=1)
    stored = load_model(STORED / name / "model.pt")
    assert load_model(path)._config.model.blend == stored._config.model.blend
    # Today's views are fitted a little differently.
    assert np.allclose(outputs(path), expected(name, "model"), atol=0.1)
