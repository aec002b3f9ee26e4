"""The estimators in scikit-learn's tools, and on input that pyRiemann refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import sklearn
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted, validate_data

from tests.layouts import covariances, signals
from torchriem import estimators, manifolds

Y, GROUPS = np.arange(60) % 2, np.arange(60) // 20
X = covariances(Y)
ON_MATRICES = (
    "TangentSpace",
    "Recenter",
    "MDM",
    "FgMDM",
    "KNearestNeighbor",
    "Kmeans",
    "CSP",
    "SPoC",
)
each_on_matrices = pytest.mark.parametrize("name", [*ON_MATRICES, "Potato"])


def decoder(name):
    """It ends in a classifier, whatever the part is."""
    part = getattr(estimators, name)(**{"random_state": 0} if name == "Kmeans" else {})
    if name in ("MDM", "FgMDM", "KNearestNeighbor"):
        return part
    return make_pipeline(part, estimators.MDM() if name == "Recenter" else LogisticRegression())


@pytest.mark.parametrize("name", ON_MATRICES)
@pytest.mark.parametrize("kind", ["average reference", "short", "dead channel", "hermitian"])
@pytest.mark.filterwarnings("ignore:.*singular")
def test_singular_and_hermitian_matrices(name, kind):
    x = signals(Y, n=6, length=5 if kind == "short" else 60)
    x[Y == 1, 1] *= 5
    if kind == "hermitian":
        x = x + 1j * np.roll(x, 7, -1)
    x = x - (kind == "average reference") * x.mean(1, keepdims=True)
    x[:, 5] *= kind != "dead channel"
    matrices = estimators.Covariances().transform(
        1e-6 * x.astype("F" if kind == "hermitian" else "f")
    )
    assert decoder(name).fit(matrices[:40], Y[:40]).score(matrices[40:], Y[40:]) >= 0.8


def test_shrinking_is_announced_and_the_same_in_any_units():
    x, units = covariances(Y, length=3), np.array([1e-6, 1, 1, 1e3])
    with pytest.warns(UserWarning, match="60 of 60 matrices are singular"):
        plain, mixed = (
            estimators.MDM().fit(z, Y).transform(z) for z in (x, units * x * units[:, None])
        )
    assert mixed == pytest.approx(plain, rel=1e-6)
    with pytest.warns(UserWarning, match="unlike in training"):
        found = estimators.MDM().fit(X, Y).transform([X[0], x[0]])
    assert found[0] == pytest.approx(estimators.MDM().fit(X, Y).transform(X[:1])[0])


@pytest.mark.parametrize("metric", ["riemann", "logchol", manifolds.PowerEuclideanSPD(0.5)])
def test_the_tangent_space_is_undone_for_hermitian_matrices(metric):
    x = signals(Y) + 1j * signals(Y, seed=1)
    space = estimators.TangentSpace(metric).fit(matrices := x @ x.conj().mT)
    vectors = space.transform(matrices)
    assert vectors.shape == (60, 16) and space.inverse_transform(vectors) == pytest.approx(matrices)


@each_on_matrices
def test_bad_input_is_named(name):
    part, y = getattr(estimators, name)(), None if name == "Potato" else Y
    with pytest.raises(NotFittedError):
        part.transform(X)
    spoilt, skewed = X.copy(), X.copy()
    spoilt[7, 0, 0], skewed[9, 0, 1] = np.nan, 50
    for x, cause in [(spoilt, "7 is not finite"), (skewed, "9 is not symm"), (X[..., :3], "takes")]:
        with pytest.raises(ValueError, match=cause):
            part.fit(x, y)
    with pytest.raises(ValueError, match="expecting 4"):
        pickle.loads(pickle.dumps(part.fit(X, y))).transform(X[:, :3, :3])
    with pytest.raises(ValueError, match="metric must be"):
        clone(part).set_params(metric="logdet").fit(X, y)


def test_a_grid_search_over_a_pipeline():
    steps = estimators.Covariances(), estimators.TangentSpace(), LogisticRegression()
    grid = {"covariances__estimator": ["scm", "tyl"], "tangentspace__metric": ["riemann", "euclid"]}
    search = GridSearchCV(make_pipeline(*steps), grid, cv=2, error_score="raise")
    assert search.fit(signals(Y), Y).best_score_ == 1


@pytest.mark.parametrize("as_vectors", [False, True])
def test_confounds_are_removed_in_each_fold(as_vectors):
    random = np.random.default_rng(0)
    site, age = random.integers(2, size=200), random.uniform(20, 80, 200)
    x, table = signals(site), pd.DataFrame({"site": np.array(["a", "b"])[site], "age": age})
    x[:, 3] *= np.exp(age / 40)[:, None]
    y, x = (site + (age > 50) + random.random(200) > 1.5), x @ x.mT
    steps = [estimators.RemoveConfounds(), estimators.TangentSpace()][:: -1 if as_vectors else 1]
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(*steps, LogisticRegression())
        scores = cross_val_score(pipeline, x, y, params={"confounds": table}, error_score="raise")
    assert scores.mean() < 0.6 < 0.7 < cross_val_score(decoder("TangentSpace"), x, y).mean()
    with pytest.raises(ValueError, match="got no confounds"):
        pipeline.fit(x, y)


def test_the_effect_of_confounds_is_that_of_least_squares_on_the_training_rows():
    random = np.random.default_rng(0)
    x, confounds = random.normal(size=(30, 3)), random.normal(size=(30, 2)) * [1e-9, 1e3]
    scaled = confounds * [1e9, 1e-3]
    effect = sklearn.linear_model.LinearRegression().fit(scaled[:20], x[:20]).predict(scaled[20:])
    step = estimators.RemoveConfounds().fit(x[:20], confounds=confounds[:20])
    assert step.transform(x[20:], confounds[20:]) == pytest.approx(x[20:] - effect + x[:20].mean(0))
    with pytest.warns(UserWarning, match="new level 'c'"):
        step.fit(x, confounds=["a", "b"] * 15).transform(x[:1], ["c"])


def test_groups_reach_the_recentring_in_cross_validation():
    x = X * 100.0 ** GROUPS[:, None, None]
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(
            decoder("Recenter"), x, Y, cv=GroupKFold(3), params={"groups": GROUPS}
        )
    assert scores.min() == 1


@pytest.mark.slow
def test_moabbs_evaluations(tmp_path, monkeypatch):
    pytest.importorskip("moabb")
    import moabb.datasets.fake
    import moabb.evaluations
    import moabb.paradigms

    # Its made-up data asks for a montage by a name that MNE no longer has.
    montage = moabb.datasets.fake.make_standard_montage
    monkeypatch.setattr(
        moabb.datasets.fake, "make_standard_montage", lambda _: montage("colin27_1005")
    )
    data = moabb.datasets.fake.FakeDataset(["left_hand", "right_hand"], n_subjects=2, n_runs=1)
    pipelines = {
        n: make_pipeline(estimators.Covariances("oas"), decoder(n)) for n in ("MDM", "CSP")
    }
    for kind in (
        moabb.evaluations.WithinSessionEvaluation,
        moabb.evaluations.CrossSubjectEvaluation,
    ):
        evaluation = kind(moabb.paradigms.LeftRightImagery(), [data], hdf5_path=str(tmp_path))
        results = evaluation.process(pipelines)
        assert set(results["pipeline"]) == {"MDM", "CSP"} and results["score"].between(0, 1).all()


class OnRows(BaseEstimator):
    """scikit-learn's checks pass rows. Here each one seeds a trial, or that trial's covariance."""

    def __init__(self, part):
        self.part = part

    def __sklearn_tags__(self):
        tags = get_tags(self.part)
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = True, False
        tags.requires_fit, tags.transformer_tags.preserves_dtype = True, ["float64"]
        return tags

    def samples(self, X, reset=False):
        if not reset:
            check_is_fitted(self)
        sizes = np.exp(2 * np.tanh(validate_data(self, X, reset=reset, dtype=float) / 20))
        trials = sizes[..., None] * scipy.fft.dct(np.eye(32), norm="ortho")[1 : 1 + sizes.shape[1]]
        return trials @ trials.mT if hasattr(self.part, "metric") else trials

    def fit(self, X, y=None):
        self.part_ = clone(self.part).fit(self.samples(X, reset=True), y)
        return self

    def transform(self, X):
        x = self.samples(X)
        return abs(self.part_.transform(x)).reshape(len(x), -1)

    def fit_transform(self, X, y=None):
        return self.fit(X, y).transform(X)


class RowClassifier(sklearn.base.ClassifierMixin, OnRows):
    classes_ = property(lambda self: self.part_.classes_)

    def predict(self, X):
        x = self.samples(X)
        return self.part_.predict(x)


def on_rows(name):
    options = {"Kmeans": {"random_state": 0, "n_init": 1}, "CrossSpectra": {"window": 8}}
    part = getattr(estimators, name)(
        **options.get("CrossSpectra" if name == "Coherences" else name, {})
    )
    return RowClassifier(part) if sklearn.base.is_classifier(part) else OnRows(part)


@pytest.mark.integration
@parametrize_with_checks(
    [on_rows(n) for n in estimators.__all__ if n not in ("RemoveConfounds", "Potato")]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("name", estimators.__all__)
def test_parameters_survive_cloning(name):
    part = getattr(estimators, name)()
    sklearn.utils.estimator_checks.check_no_attributes_set_in_init(name, part)
    sklearn.utils.estimator_checks.check_set_params(name, part)
    assert clone(part).get_params() == part.get_params()


@pytest.mark.parametrize("metric", ["riemann", "euclid", "wasserstein"])
def test_the_potato_ignores_the_unit(metric):
    plain, tiny = (estimators.Potato(metric).fit_transform(unit * X) for unit in (1, 1e-26))
    assert tiny == pytest.approx(plain, abs=1e-5)
