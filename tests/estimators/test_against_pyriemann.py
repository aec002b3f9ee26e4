"""Each estimator gives what pyRiemann's of that name gives."""

import importlib

import numpy as np
import pytest

from tests.layouts import signals
from torchriem import estimators

pyriemann = pytest.importorskip("pyriemann")
pytestmark = pytest.mark.filterwarnings("ignore:.*(Nyquist|Convergence not reached)")
Y, WEIGHTS = np.arange(45) % 3, np.random.default_rng(0).uniform(0.5, 2, 45)
TRIALS, NEW_TRIALS = ((np.eye(4) + 0.3) @ signals(Y, seed=seed, length=70) + 1 for seed in (0, 1))
X, NEW = (1e-10 * x @ x.mT for x in (TRIALS, NEW_TRIALS))
MODULES = "estimation", "tangentspace", "classification", "spatialfilters", "artifact_detection"
each_metric = pytest.mark.parametrize(
    "metric", ["riemann", "euclid", "logeuclid", "logchol", "wasserstein"]
)


def both(name, **options):
    modules = (
        importlib.import_module(f"pyriemann.{module}") for module in (*MODULES, "clustering")
    )
    theirs = next(getattr(module, name) for module in modules if hasattr(module, name))
    return getattr(estimators, name)(**options), theirs(**options)


def assert_same(found, expected, tol=1e-6):
    assert (
        found.shape == expected.shape and abs(found - expected).max() <= tol * abs(expected).max()
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("Covariances", {"estimator": e}) for e in ("scm", "cov", "corr", "lwf", "oas")),
        ("Covariances", {"assume_centered": True}),
        ("ERPCovariances", {}),
        ("ERPCovariances", {"classes": [2, 0], "svd": 2, "estimator": "oas"}),
        ("XdawnCovariances", {"nfilter": 2}),
        ("XdawnCovariances", {"nfilter": 1, "applyfilters": False, "classes": [1]}),
        ("XdawnCovariances", {"xdawn_estimator": "lwf", "baseline_cov": np.eye(4) + 1}),
        ("CrossSpectra", {"window": 20, "overlap": 0.5}),
        ("CrossSpectra", {"window": 16, "fs": 64}),
        *(
            ("Coherences", {"window": 16, "coh": kind, "fs": 64, "fmin": 3, "fmax": 20})
            for kind in ("ordinary", "instantaneous", "lagged", "imaginary")
        ),
    ],
    ids=str,
)
def test_from_trials(name, options):
    assert_same(*(each.fit(TRIALS, Y).transform(NEW_TRIALS) for each in both(name, **options)))


def test_a_range_of_frequencies_has_the_values_that_it_has_among_all():
    some = estimators.CrossSpectra(16, fmin=8, fmax=16, fs=64)
    assert_same(
        some.transform(TRIALS), both("CrossSpectra", window=16)[1].transform(TRIALS)[..., 2:5]
    )


@each_metric
@pytest.mark.parametrize("tsupdate", [False, True])
def test_tangent_space(metric, tsupdate):
    x, new = (1e10 * X, 1e10 * NEW) if metric == "wasserstein" else (X, NEW)  # for their tolerance
    ours, theirs = (
        each.fit(x, sample_weight=WEIGHTS)
        for each in both("TangentSpace", metric=metric, tsupdate=tsupdate)
    )
    assert_same(ours.transform(new), vectors := theirs.transform(new))
    assert_same(ours.inverse_transform(vectors), theirs.inverse_transform(vectors))


@each_metric
@pytest.mark.parametrize("name", ["MDM", "FgMDM", "KNearestNeighbor"])
def test_classifiers(name, metric):
    if (name, metric) == ("FgMDM", "wasserstein"):
        pytest.skip("the filtered matrices leave the cone, which only this library refuses")
    labels, x, new = np.array(["b", "a", "c"])[Y], 1e8 * X, 1e8 * NEW
    options = {"sample_weight": WEIGHTS} if name == "MDM" else {}
    ours, theirs = (each.fit(x, labels, **options) for each in both(name, metric=metric))
    assert (ours.predict(new) == theirs.predict(new)).all()
    assert_same(ours.transform(new), theirs.transform(new), 1e-5 if name == "FgMDM" else 1e-6)
    assert_same(ours.predict_proba(new), theirs.predict_proba(new), 1e-4)


@pytest.mark.parametrize("options", [{"n_init": 1}, {"n_init": 3, "metric": "logeuclid"}])
def test_kmeans(options, monkeypatch):
    monkeypatch.setattr(
        "sklearn.__version__", "1.9"
    )  # as text, they take "1.10" for older than 1.3
    ours, theirs = (each.fit(X) for each in both("Kmeans", n_clusters=4, random_state=3, **options))
    assert (ours.labels_ == theirs.labels_).all() and ours.inertia_ == pytest.approx(
        theirs.inertia_
    )
    assert_same(ours.centroids(), theirs.centroids())
    assert (ours.predict(NEW) == theirs.predict(NEW)).all()


def test_potato():
    x = np.concatenate([X, 1e3 * X[:2]])
    ours, theirs = (each.fit(x).partial_fit(NEW[:5]) for each in both("Potato", threshold=2))
    for method in ("transform", "predict", "predict_proba"):
        assert_same(getattr(ours, method)(x), getattr(theirs, method)(x))
    assert not ours.predict(x)[-2:].any()


@pytest.mark.parametrize(
    ("name", "y", "options"),
    [
        ("CSP", Y > 0, {}),
        ("CSP", Y > 0, {"metric": "riemann", "log": False}),
        ("CSP", Y, {}),
        ("SPoC", Y + WEIGHTS, {}),
    ],
)
def test_spatial_filters(name, y, options):
    ours, theirs = (each.fit(X, y) for each in both(name, nfilter=3, **options))
    assert_same(ours.transform(NEW), theirs.transform(NEW))
    assert_same(ours.patterns_, theirs.patterns_)


def test_recentring():
    groups = np.array(["a", "b", "c"]).repeat(15)
    _, encoded = pyriemann.transfer.encode_domains(X, Y, groups)
    ours, theirs = estimators.Recenter("b"), pyriemann.transfer.TLCenter("b")
    assert_same(ours.fit_transform(X, encoded), expected := theirs.fit_transform(X, encoded))
    assert_same(ours.transform(NEW), theirs.transform(NEW))
    on_one = estimators.Recenter().fit(X[:15], groups=groups[:15])
    assert_same(on_one.transform(X, groups), expected)
    whitening = pyriemann.preprocessing.Whitening("riemann").fit(X)
    assert_same(estimators.Recenter().fit(X).transform(NEW), whitening.transform(NEW))


@pytest.mark.parametrize("name", ["TangentSpace", "MDM"])
def test_on_real_data(name, real_data):
    data = np.load(real_data("ssvep_exo_cov24"))
    x, y = data["X"][:96].astype(float), data["y"][:96]
    assert_same(*(each.fit(x, y).transform(x) for each in both(name)))
