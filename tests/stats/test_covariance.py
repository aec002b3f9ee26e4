import numpy as np
import pytest
import sklearn.covariance
import torch
from torch.autograd import gradcheck

from tests.helpers import F64, assert_near, eps, random_spd
from torchriem.manifolds import SPD
from torchriem.nn import Covariance
from torchriem.stats import covariance, cramer_rao_bound, fisher_coefficients, sample_elliptical

ESTIMATORS = {"sample": {}, "ledoit-wolf": {}, "oas": {}, "tyler": {}, "student": {"df": 4.0}}
each_estimator = pytest.mark.parametrize("estimator", ESTIMATORS)
each_field = pytest.mark.parametrize("kind", [F64, torch.complex128])


@pytest.mark.parametrize("length", [4, 60])
@pytest.mark.parametrize("centred", [False, True])
def test_agrees_with_numpy_and_scikit_learn(dtype, length, centred):
    x = (sample_elliptical(random_spd(6), length) + 0.5).to(dtype)
    rows = x.double().numpy().T
    assert_near(covariance(x), np.cov(rows.T), 20 * eps(dtype))
    for name, peer in (
        ("ledoit-wolf", sklearn.covariance.ledoit_wolf),
        ("oas", sklearn.covariance.oas),
    ):
        expected = peer(rows, assume_centered=centred)[0]
        assert_near(covariance(x, name, assume_centered=centred), expected, 50 * eps(dtype))


@each_field
@pytest.mark.parametrize(("estimator", "name"), [("tyler", "tyl"), ("student", "stu")])
def test_elliptical_estimators_agree_with_pyriemann(kind, estimator, name):
    peer = pytest.importorskip("pyriemann.geometry.covariance")
    x = sample_elliptical(random_spd(4, dtype=kind), 80, df=3.0)
    # pyRiemann weighs real data as it does complex data, which doubles the degrees of freedom.
    nu = 4.0 if kind.is_complex else 8.0
    expected = peer.covariance_mest(x.numpy().copy(), name, nu=nu, tol=1e-13, n_iter_max=5000)
    if estimator == "tyler":
        expected = expected * 4 / np.trace(expected).real
    result = covariance(x, estimator, **ESTIMATORS[estimator])
    assert_near(result, expected, 1e-8)


@each_field
def test_tyler_estimates_a_gaussians_covariance(kind):
    scatter = random_spd(3, dtype=kind)
    assert_near(
        covariance(sample_elliptical(scatter, 20_000), "tyler", fixed_trace=False), scatter, 0.04
    )


@pytest.mark.parametrize("estimator", ["tyler", "student"])
def test_elliptical_estimators_follow_any_mixing_despite_an_outlier(dtype, estimator):
    x, mixing = torch.randn(3, 4, 60, dtype=dtype), random_spd(4, dtype=dtype)
    x[:, 0, 5] *= 1e4
    options = {"assume_centered": True, "fixed_trace": False, **ESTIMATORS[estimator]}
    expected = mixing @ covariance(x, estimator, **options) @ mixing.T
    assert_near(covariance(mixing @ x, estimator, **options), expected, 1e-4)


def test_a_layer_pickled_without_fixed_trace_keeps_its_scale():
    layer = Covariance("tyler")
    del layer.fixed_trace
    assert_near(layer(100 * torch.randn(3, 30)).trace(), 3, 1e-6)


@each_estimator
@pytest.mark.parametrize("scale", [1e-13, 1e6])
def test_units(dtype, estimator, scale):
    x, options = torch.randn(3, 4, 50, dtype=dtype), ESTIMATORS[estimator]
    factor = 1 if estimator == "tyler" else scale**2
    expected = covariance(x, estimator, **options).double() * factor
    assert_near(covariance(scale * x, estimator, **options), expected, 1e-4)


@each_estimator
@each_field
def test_gradient(estimator, kind):
    x = sample_elliptical(random_spd(2, 3, dtype=kind, spread=2), 25).requires_grad_()
    options = {**ESTIMATORS[estimator], "tol": 1e-12}
    assert gradcheck(lambda x: covariance(x, estimator, **options), x, fast_mode=True)


@each_field
@pytest.mark.parametrize("df", [None, 3.0])
def test_fisher_metric_is_the_variance_of_the_score(kind, df):
    n, field = 3, 2 if kind.is_complex else 1
    scatter, direction = random_spd(2, n, dtype=kind)
    x = sample_elliptical(scatter, 200_000, df=df, seed=0)

    def log_density(matrix):
        squared = (x.conj() * torch.linalg.solve(matrix, x)).real.sum(0) * field
        kernel = squared if df is None else (field * n + df) * torch.log1p(squared / df)
        return -(kernel + field * torch.linalg.slogdet(matrix)[1]) / 2

    score = (
        log_density(scatter + 1e-5 * direction) - log_density(scatter - 1e-5 * direction)
    ) / 2e-5
    metric = SPD(*fisher_coefficients(n, df=df, is_complex=kind.is_complex))
    assert_near(score.square().mean(), metric.inner(scatter, direction), 0.03)


@each_field
def test_maximum_likelihood_reaches_the_cramer_rao_bound(kind):
    scatter = random_spd(3, dtype=kind)
    x = sample_elliptical(scatter.expand(600, 3, 3), 400, df=3.0, seed=0)
    estimates = covariance(x, "student", df=3.0, assume_centered=True, tol=1e-6)
    bound = cramer_rao_bound(3, 400, df=3.0, is_complex=kind.is_complex)
    assert_near(SPD().dist2(scatter, estimates).mean(), bound, 0.08)


def test_bad_input():
    x = torch.randn(3, 4, 20)
    with pytest.raises(ValueError, match="df, the degrees of freedom"):
        covariance(x, "student")
    with pytest.raises(ValueError, match="more time points than channels"):
        covariance(x[..., :4], "tyler")
    with pytest.raises(ValueError, match="singular"):
        covariance(x - x.mean(1, keepdim=True), "tyler")
    x[1, 2, 3] = torch.nan
    with pytest.raises(ValueError, match="signal 1 is not finite"):
        covariance(x)


def test_a_singular_signal_is_named_alone_and_in_a_batch():
    x = torch.randn(4, 3, 50)
    x[2, 1] = x[2, 0]
    for signals, name in ((x, "scatter matrix 2"), (x[2], "the scatter matrix")):
        with pytest.raises(ValueError, match=f"^covariance: {name} is singular"):
            covariance(signals, "tyler")


@each_estimator
@pytest.mark.parametrize(
    ("options", "readers"),
    [
        ({"shrinkage_target": "diagonal"}, ("ledoit-wolf", "oas")),
        ({"fixed_trace": False}, ("tyler",)),
        ({"tol": 0.5, "max_iter": 20}, ("tyler", "student")),
    ],
)
def test_an_option_is_read_by_the_estimators_that_the_docstring_names(estimator, options, readers):
    x, own = sample_elliptical(random_spd(4), 60), ESTIMATORS[estimator]
    plain, other = (covariance(x, estimator, **own, **more) for more in ({}, options))
    assert torch.equal(plain, other) == (estimator not in readers)
