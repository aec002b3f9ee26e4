import pickle

import numpy as np
import pytest
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from tests.layouts import covariances, signals, write_npz
from torchriem import SPDNetClassifier
from torchriem.training import load_model, train

CODES = np.arange(60) % 3
Y, GROUPS = np.array(["a", "b", "c"], dtype=object)[CODES], np.arange(60) // 10


def classifier(**options):
    return SPDNetClassifier(**{"epochs": 20, "lr": 0.05, "random_state": 0} | options)


@pytest.mark.parametrize("x", [covariances(CODES), signals(CODES)], ids=["covariances", "signals"])
def test_fit_clone_and_pickle(x):
    state = torch.get_rng_state()
    model = classifier(batch_norm=True).fit(x, Y)
    assert torch.equal(state, torch.get_rng_state())
    assert model.score(x, Y) == 1 and model.classes_.tolist() == ["a", "b", "c"]
    for twin in (pickle.loads(pickle.dumps(model)), clone(model).fit(x, Y)):
        assert np.array_equal(twin.predict_proba(x), model.predict_proba(x))


def test_it_shares_the_commands_training_loop(tmp_path):
    data = write_npz(tmp_path / "d.npz")
    train(
        {"data": str(data), "split": {"test_fraction": 0}, "training": {"epochs": 5}},
        tmp_path,
        progress=False,
    )
    arrays = np.load(data)
    model = SPDNetClassifier(epochs=5, random_state=0).fit(arrays["X"], arrays["y"])
    model.model_.save(tmp_path / "own.pt")
    for name in ("model.pt", "own.pt"):
        assert np.array_equal(
            load_model(tmp_path / name).predict_proba(arrays["X"]), model.predict_proba(arrays["X"])
        )


def test_pipeline_grid_search_and_cross_validation():
    pipeline = make_pipeline(
        pytest.importorskip("pyriemann.estimation").Covariances("oas"), classifier()
    )
    x = signals(CODES)
    assert cross_val_score(pipeline, x, Y, groups=GROUPS, cv=GroupKFold(2)).min() > 0.9
    search = GridSearchCV(
        pipeline, {"spdnetclassifier__dims": [(4, 1), (4, 4)]}, cv=2, scoring="neg_log_loss"
    )
    assert search.fit(x, Y).best_params_ == {"spdnetclassifier__dims": (4, 4)}


def test_groups_serve_adaptation_and_validation():
    x = covariances(CODES) * 10.0 ** GROUPS[:, None, None]
    model = classifier(adapt=True, patience=5, class_weight={"a": 2}).fit(x, Y, GROUPS)
    assert (model.predict(x, GROUPS) == Y).all() and "validation_loss" in model.history_[0]


def test_bad_input():
    x = covariances(CODES)
    with pytest.raises(NotFittedError):
        classifier().predict(x)
    with pytest.raises(ValueError, match="must be covariances"):
        classifier().fit(x[:, 0], Y)
    with pytest.raises(ValueError, match="training.epochs"):
        classifier(epochs=0).fit(x, Y)
    x[9, 0, 0] = np.nan
    with pytest.raises(ValueError, match="sample 9 is not finite"):
        classifier().fit(x, Y)
