import pickle

import numpy as np
import pytest
import sklearn
import torch
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from tests.helpers import random_spd
from tests.laws.test_matrix_laws import numpy_forms
from tests.layouts import covariances, signals, write_npz
from torchriem import SPDNetClassifier, SPDRegressor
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


UNITS = np.array([2.0**-40, 2.0**-16, 2.0**-40, 2.0**-16])[:, None]


@pytest.mark.parametrize(
    "options",
    [{}, {"whiten": False}, {"adapt": True}, {"estimator": "oas"}, {"shrinkage": 0.1}],
    ids=str,
)
@pytest.mark.parametrize("flaw", ["none", "flat trial", "average reference"])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.filterwarnings("ignore:.*singular")
def test_each_channels_unit_does_not_matter(options, flaw, kind):
    x = signals(CODES).astype(kind)
    if flaw == "flat trial":
        x[5, 3] = 0
    elif flaw == "average reference":
        x[:, 1::2] -= x[:, 1::2].mean(1, keepdims=True)
    plain, mixed = (
        classifier(epochs=8, **options).fit(z, Y, GROUPS).predict_proba(z, GROUPS)
        for z in (x, x * UNITS.astype(kind))
    )
    assert np.allclose(mixed, plain, atol=1e-3) and (plain.argmax(1) == CODES).mean() > 0.9


def test_a_channel_in_another_unit_at_prediction_warns():
    model = classifier(epochs=1).fit(signals(CODES), Y)
    with pytest.warns(UserWarning, match="channel 2's scale is .*e-12 times"):
        model.predict(signals(CODES) * np.array([1, 1, 1e-6, 1])[:, None])


def test_cross_validation_adapts_to_each_routed_group():
    x, folds = covariances(CODES) * 100.0 ** GROUPS[:, None, None], GroupKFold(2)
    x = x * np.random.default_rng(0).lognormal(0, 2, (6, 4))[GROUPS, None]
    x = x * np.random.default_rng(0).lognormal(0, 2, (6, 4))[GROUPS, :, None]
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(classifier(adapt=True), x, Y, cv=folds, params={"groups": GROUPS})
    assert scores.min() == 1
    with pytest.warns(UserWarning, match="fit got no groups"):
        cross_val_score(classifier(adapt=True, epochs=1), x, Y, groups=GROUPS, cv=folds)
    with pytest.warns(UserWarning, match="prediction got no groups"):
        classifier(adapt=True, epochs=1).fit(x, Y, GROUPS).score(x, Y)


@pytest.mark.parametrize("kind", [float, bool, np.uint8, str])
def test_class_weights_name_labels_as_scikit_learn_does(kind):
    x, y = covariances(CODES), CODES % 2
    expected = classifier(epochs=3, class_weight={1: 5}).fit(x, y).predict_proba(x)
    assert not np.allclose(classifier(epochs=3).fit(x, y).predict_proba(x), expected, atol=1e-3)
    model = classifier(epochs=3, class_weight={0: 1, 1: 5, 7: 2}).fit(x, y.astype(kind))
    assert (
        np.allclose(model.predict_proba(x), expected)
        and model.predict(x).dtype.type == y.astype(kind).dtype.type
    )
    with pytest.raises(ValueError, match="class_weights names '7'"):
        classifier(class_weight={7: 2}).fit(x, y.astype(kind))


def test_any_array_and_any_grad_mode():
    x = signals(CODES)
    expected = classifier(epochs=2).fit(x, CODES).predict_proba(x)
    for form in (*numpy_forms(x), torch.tensor(x, requires_grad=True), list(torch.tensor(x))):
        model = classifier(epochs=2).fit(form, torch.tensor(CODES))
        assert np.allclose(model.predict_proba(form), expected, atol=1e-5)
    for mode in (torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")):
        with mode():
            model = classifier(epochs=2).fit(torch.tensor(x), CODES)
            assert np.allclose(model.predict_proba(x), expected, atol=1e-5)


@pytest.mark.filterwarnings("ignore:.*singular")
@pytest.mark.parametrize("adapt", [False, True])
def test_a_channel_that_was_dead_in_training_is_ignored(adapt):
    signals, y = np.random.default_rng(0).standard_normal((40, 4, 190)), np.arange(40) % 2
    signals[y == 1, 0] *= 2
    dead, groups = signals.copy(), np.arange(40) // 20
    dead[:, 2] = 0.1
    fitted = SPDNetClassifier(epochs=3, adapt=adapt, random_state=0).fit(dead, y, groups)
    signals[:, 2] *= 1e4
    assert np.allclose(fitted.predict_proba(signals, groups), fitted.predict_proba(dead, groups))


def test_targets_of_little_weight_do_not_set_the_scale():
    x = random_spd(60, 3).numpy()
    y, weights = np.linalg.slogdet(x)[1], np.r_[np.ones(55), np.full(5, 1e-12)]
    noisy = np.r_[y[:55], np.full(5, -9999)]
    assert (
        SPDRegressor("tangent", random_state=0).fit(x, noisy, sample_weight=weights).score(x, y)
        > 0.9
    )
