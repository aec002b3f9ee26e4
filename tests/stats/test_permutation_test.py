"""The permutation test, against SciPy's tests and under simulated nulls."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch

from tests.helpers import F64, assert_near, random_spd, singular_covariances
from tests.laws.subjects import in_units
from tests.spaces import SPACES
from torchriem import karcher_mean, manifolds
from torchriem.stats import permutation_test, point_cloud

FLAT = manifolds.Euclidean()
KINDS = ("Hyperbolic k", "SE3", "HPD", "LogCholesky", "OffLog", "Bures", "Product")


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_edges_are_the_analysis_of_variance_of_whitened_logarithms(dtype):
    x, y = random_spd(18, 3, dtype=dtype), np.arange(18) % 3
    sizes = karcher_mean(x.double()).diagonal().sqrt()
    scaled = x / sizes / sizes[:, None]
    whitener = np.linalg.inv(scipy.linalg.sqrtm(karcher_mean(scaled).numpy()))
    values, vectors = np.linalg.eigh(whitener @ scaled.numpy() @ whitener)
    logs = vectors * np.log(values)[:, None] @ vectors.mT
    groups = np.stack([logs[y == k] for k in range(3)])
    found = permutation_test(x.numpy(), y, seed=0)
    assert found.edge_pvalues.dtype == dtype and found.degrees_of_freedom == (2, 15)
    assert_near(found.edge_statistics, scipy.stats.f_oneway(*groups).statistic, 1e-6)
    assert_near(found.edge_effects, groups[1:].mean(1) - groups[0].mean(0), 1e-6)
    assert_near(found.edge_pvalues, found.edge_pvalues.T, 0)


@pytest.mark.parametrize("space", [s for s in SPACES if s.label in KINDS], ids=lambda s: s.label)
def test_the_statistic_is_in_the_manifolds_metric(space):
    m, y = space.manifold, torch.arange(10) < 4
    x = point_cloud(space.points(), 10, 0.4, m, seed=0)
    mean = karcher_mean(x, m)
    logs = m.logmap(mean, x)
    between = sum(len(own) * m.inner(mean, own.mean(0)) for own in (logs[y], logs[~y]))
    found = permutation_test(x, y, manifold=m, permutations=9)
    assert_near(found.statistic, 8 * between / (m.inner(mean, logs).sum() - between), 1e-6)
    assert found.edge_pvalues.shape == space.shape and found.edge_statistics.isfinite().all()


def test_pvalues_are_those_of_all_relabellings(random):
    x = random.normal(size=(8, 3)) + np.outer(np.arange(8) < 4, [2, 1, 0])
    splits = [np.isin(range(8), own) for own in itertools.combinations(range(8), 4)]
    each = scipy.stats.f_oneway([x[own] for own in splits], [x[~own] for own in splits], axis=1)[0]
    gaps = np.array([np.linalg.norm(x[own].mean(0) - x[~own].mean(0)) for own in splits])
    found = permutation_test(x, splits[0], manifold=FLAT, permutations=40_000, seed=0)
    assert abs(found.pvalue - (gaps >= gaps[0] - 1e-12).mean()) < 0.005
    exact = (each.max(1, keepdims=True) >= each[0] - 1e-12).mean(0)
    assert np.allclose(found.edge_pvalues, exact, atol=0.01)


def test_over_all_relabellings_of_matrices_each_pvalue_comes_once():
    x = random_spd(6, 4)
    splits = [np.isin(range(6), (0, *own)) for own in itertools.combinations(range(1, 6), 2)]
    found = [permutation_test(x, y, permutations=5000, seed=0) for y in splits]
    pvalues = np.sort([[own.pvalue, own.edge_pvalues.min().item()] for own in found], 0)
    assert np.allclose(pvalues.T, np.arange(1, 11) / 10, atol=0.025)


def test_covariates_and_confounds_give_the_partial_f(random):
    x, y, age = random.normal(size=(30, 4)), random.normal(size=(30, 2)), random.normal(size=30)
    site = np.array(list("abc") * 10)
    reduced = np.column_stack([age, site[:, None] == np.unique(site)])
    slopes, full = np.linalg.lstsq(np.column_stack([y, reduced]), x)[:2]
    confounds = {"age": 1e-20 * age, "site": site, "months": 12 * age, "constant": [0.1] * 30}
    found = permutation_test(x, y, confounds=confounds, manifold=FLAT)
    assert_near(found.edge_statistics, (np.linalg.lstsq(reduced, x)[1] / full - 1) * 24 / 2, 1e-9)
    assert_near(found.edge_effects, slopes[:2], 1e-9)


def test_blocks_give_the_paired_test_or_that_of_their_means(random):
    x, subject = random.normal(size=(12, 1)), np.tile([5, 1, 9, 3, 4, 0], 2)
    options = {"blocks": subject, "manifold": FLAT, "permutations": 20_000, "seed": 0}
    paired = permutation_test(x, np.arange(12) < 6, **options)
    assert paired.scheme == "within blocks"
    assert paired.statistic == pytest.approx(scipy.stats.ttest_rel(*x.reshape(2, 6)).statistic ** 2)
    exact = scipy.stats.permutation_test(
        (x[:6, 0] - x[6:, 0],), np.mean, permutation_type="samples"
    )
    assert abs(paired.pvalue - exact.pvalue) < 0.01
    whole, means = permutation_test(x, subject > 3, **options), (x[:6, 0] + x[6:, 0]) / 2
    assert whole.scheme == "whole blocks"
    assert len(whole.null_distribution.round(decimals=8).unique()) == 10  # ways to halve six
    expected = scipy.stats.f_oneway(means[subject[:6] > 3], means[subject[:6] <= 3])
    assert whole.statistic == pytest.approx(expected.statistic)


def confounded(random):
    """With many more responses than points, where the plain Freedman-Lane test is conservative."""
    age = random.normal(size=(16, 3))
    x = random.normal(size=(16, 400)) + age @ random.normal(size=(3, 400))
    return x, age.sum(1) + random.normal(size=16), {"confounds": age}


def repeated(random):
    subject = np.repeat(np.arange(8), [2, 3, 4, 5] * 2)
    time = random.normal(size=28) + subject
    x = random.normal(size=(28, 20)) + 3 * random.normal(size=(8, 20))[subject] + time[:, None]
    return x, time + random.normal(size=28), {"blocks": subject, "confounds": time}


def fewer_scans_of_patients(random):
    subject = np.repeat(np.arange(20), [1] * 6 + [6] * 14)
    x = random.normal(size=(90, 20)) + 0.5 * random.normal(size=(20, 20))[subject]
    return x, subject < 6, {"blocks": subject}


@pytest.mark.parametrize("null", [confounded, repeated, fewer_scans_of_patients])
def test_pvalues_are_uniform_under_the_null(random, null):
    pvalues = []
    for seed in range(200):
        x, y, options = null(random)
        found = permutation_test(x, y, manifold=FLAT, permutations=39, seed=seed, **options)
        pvalues.append([found.pvalue, found.edge_pvalues.min().item()])
    for level in (0.05, 0.25, 0.75):
        low, high = scipy.stats.binom(200, level).interval(0.999)
        assert all(low <= count <= high for count in (np.array(pvalues) <= level).sum(0))


@pytest.mark.parametrize("kind", [torch.float32, torch.complex128])
def test_a_planted_edge_is_found_in_any_units(kind):
    signals, y = torch.randn(40, 2, 6, 200, dtype=kind), ["a"] * 20 + ["b"] * 20
    signals[20:, 1, 4] += (0.3j if kind.is_complex else 0.3) * signals[20:, 1, 2]
    x = signals @ signals.mH
    found, mixed = (
        permutation_test(z, y, seed=1) for z in (x, in_units(x, 2.0 ** -torch.arange(0, 42, 7)))
    )
    assert found.pvalue == 1 / 1001
    assert (found.edge_pvalues < 0.01).triu(1).nonzero().tolist() == [[1, 2, 4]]
    assert_near(mixed.edge_statistics, found.edge_statistics, 1e-6)
    assert_near(mixed.null_distribution, found.null_distribution, 1e-6)


def test_what_does_not_vary_is_not_significant():
    y, x = torch.arange(12.0), random_spd(3)
    assert permutation_test(x.expand(12, 3, 3), y).pvalue == 1
    scaled = permutation_test(y.to(F64).exp().view(-1, 1, 1) * x, y, seed=0)
    assert torch.equal(scaled.edge_pvalues < 1, torch.eye(3, dtype=torch.bool))


def test_what_cannot_be_tested_is_refused():
    x, y, subject = random_spd(12, 3), np.arange(12) % 2, np.arange(12) // 2
    for labels, options, cause in (
        (y[1:], {}, "y has 11 rows for 12 points"),
        (y, {"blocks": subject[1:]}, "blocks has 11 rows"),
        (y * 0, {}, "y is constant"),
        (y, {"confounds": 2.0 * y}, "confounds determine y"),
        (list("abcdefghijkl"), {}, "no degrees of freedom"),
        (np.column_stack([y, subject < 3]), {"blocks": subject}, "part of y varies within"),
        (np.where(subject < 3, y, 2), {"blocks": subject}, "part of y varies within"),
        (y, {"permutations": 0}, "must be positive"),
    ):
        with pytest.raises(ValueError, match=cause):
            permutation_test(x, labels, **options)
    with pytest.raises(ValueError, match="permutation_test: matrix 0 .*singular.*shrink"):
        permutation_test(singular_covariances("short", 12, F64), y)


def test_likely_mistakes_warn():
    x, places = random_spd(24, 2), np.arange(24)
    with pytest.warns(UserWarning, match="read as 12 groups"):
        permutation_test(x, 20 + places // 2)
    with pytest.warns(UserWarning, match="22 of the 24 points"):
        permutation_test(x, places < 11, blocks=places // 2)
