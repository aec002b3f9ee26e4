"""Unfamiliar samples, withheld answers, conformal sets and honest probabilities."""

import csv
import json

import numpy as np
import pytest
import torch

from torchriem import SPDClassifier, SPDRegressor, nn
from torchriem.training import load_model, train
from torchriem.training._report._confidence import accuracy_when_answering, calibration_error

MIXING = np.eye(5) + 0.6


def people(count, seed, each=30, classes=3):
    """Trials, labels and groups. The classes overlap, and each person has other gains."""
    random, groups = np.random.default_rng(seed), np.arange(count * each) // each
    y, x = np.arange(len(groups)) % classes, random.normal(size=(len(groups), 5, 60))
    x[np.arange(len(y)), y] *= 1.2
    return np.exp(0.1 * random.normal(size=(count, 5, 1)))[groups] * (MIXING @ x), y, groups


def spoiled(x, fault):
    x, noise = x.copy(), np.random.default_rng(0).normal(size=x.shape) * x.std()
    if fault == "white noise":
        return noise
    x[:, 2] = {"dead": 0, "loud": 10 * x[:, 2], "noisy": x[:, 2] + 2 * noise[:, 2]}[fault]
    return x


@pytest.fixture(scope="module", params=["tangent", "auto"])
def trained(request):
    front_end = "covariance" if request.param == "auto" else None
    return SPDClassifier(request.param, front_end=front_end, random_state=0).fit(*people(50, 0, 12))


def test_faults_are_rejected_and_one_ordinary_trial_in_twenty(trained):
    x = people(40, 1)[0]
    assert 0.02 < 1 - trained.is_familiar(x).mean() < 0.09
    assert 0.12 < 1 - trained.is_familiar(x, 0.2).mean() < 0.3
    for fault in ("white noise", "dead", "loud", "noisy"):
        assert trained.is_familiar(spoiled(x[:100], fault)).mean() < 0.05, fault
    assert not trained.is_familiar(1e-6 * x[:30]).any()
    assert trained.calibrate(1e-6 * x[:15]).is_familiar(1e-6 * x[15:30]).mean() > 0.8


@pytest.mark.parametrize("kind", ["singular", "hermitian", "bands"])
def test_p_values_are_uniform_on_any_matrices_in_any_units(kind, dtype):
    z = torch.randn(800, 2, 5, 4 if kind == "singular" else 40, dtype=dtype)
    z = torch.complex(z, z.flip(0).roll(1, -1)) if kind == "hermitian" else z
    z = torch.tensor(MIXING).to(z) @ (z if kind == "bands" else z[:, 0])
    x = z @ z.mH
    p = nn.Familiarity().fit(x[:400])(x[400:])
    assert p.quantile(p.new_tensor([0.1, 0.5])) == pytest.approx([0.1, 0.5], abs=0.08)
    assert nn.Familiarity().fit(1e-20 * x[:400])(1e-20 * x[400:]) == pytest.approx(p, abs=0.02)


def test_answers_are_withheld_by_familiarity_and_by_confidence(trained):
    x = np.concatenate([people(2, 1)[0], spoiled(people(1, 2)[0], "white noise")])
    plain, is_familiar = trained.predict(x), trained.is_familiar(x)
    is_sure = is_familiar & (trained.predict_proba(x).max(1) >= 0.6)
    assert 0 < is_sure.sum() < is_familiar.sum() <= 60
    assert (trained.predict(x, abstain=True) == np.where(is_familiar, plain, None)).all()
    assert (trained.predict(x, abstain=0.6) == np.where(is_sure, plain, None)).all()
    marked = trained.model_.predict(x, abstain=-1)
    assert marked.dtype == plain.dtype and (marked == np.where(is_familiar, plain, -1)).all()
    for value, cause in [(1, "is a class"), (80.0, "from 0 to 1")]:
        with pytest.raises(ValueError, match=cause):
            trained.predict(x, abstain=value)


def test_regression_abstains_with_nan():
    x = people(6, 0)[0]
    model = SPDRegressor("tangent").fit(x, x[:, 0].std(1))
    assert np.isnan(model.predict(spoiled(x[:5], "dead"), abstain=True)).all()
    assert np.isfinite(model.predict(x, abstain=True)).mean() > 0.9


def test_sets_cover_new_people(trained, tmp_path):
    x, y, _ = people(60, 1)
    trained.model_.save(tmp_path / "model.pt")
    for coverage in (0.8, 0.95):
        sets = trained.predict_set(x, coverage)
        assert sets[np.arange(len(y)), y].mean() == pytest.approx(coverage, abs=0.05)
        assert sets[np.arange(len(y)), trained.predict(x)].all() and sets.sum(1).mean() < 2.7
    assert (load_model(tmp_path / "model.pt").predict_set(x, 0.95) == sets).all()
    with pytest.raises(ValueError, match="coverage must be"):
        trained.predict_set(x, 90)


def test_sets_of_a_network_need_held_out_samples():
    x, y, _ = people(40, 1)
    options = {"weight_decay": 0, "epochs": 10, "lr": 0.1, "random_state": 0}
    with pytest.warns(UserWarning, match="validation_fraction"):
        SPDClassifier("tangent", **options).fit(*people(3, 0)).predict_set(x)
    model = SPDClassifier("tangent", validation_fraction=0.7, **options).fit(*people(12, 0))
    assert model.predict_set(x)[np.arange(len(y)), y].mean() == pytest.approx(0.9, abs=0.05)


def test_the_curve_and_the_calibration_error_by_hand():
    confidence, is_right = np.array([0.55, 0.95, 0.95, 0.75]), np.array([False, True, False, True])
    shares, accuracy, claimed = accuracy_when_answering(confidence, is_right)
    assert (shares.tolist(), accuracy) == ([0.5, 0.75, 1], pytest.approx([1 / 2, 2 / 3, 1 / 2]))
    assert claimed[-1] == pytest.approx(0.8)
    assert calibration_error(confidence, is_right) == pytest.approx((0.55 + 0.9 + 0.25) / 4)


def test_a_run_reports_the_curve_and_its_model_abstains_in_a_table(command, tmp_path):
    x, y, groups = people(8, 0)
    np.savez(tmp_path / "d.npz", X=x, y=y, groups=groups)
    train({"data": str(tmp_path / "d.npz"), "model": "tangent"}, tmp_path, progress=False)
    assert "share answered" in (tmp_path / "report.html").read_text()
    assert 0 < json.loads((tmp_path / "metrics.json").read_text())["calibration_error"] < 0.2
    np.save(tmp_path / "new.npy", new := np.concatenate([x[:20], spoiled(x[:2], "loud")]))
    files = tmp_path / "model.pt", tmp_path / "new.npy", "--out", tmp_path / "new.csv"
    command("predict", *files, "--abstain", 0.6, "--coverage", 0.9)
    model = load_model(files[0])
    with files[-1].open() as stream:
        rows = list(csv.DictReader(stream))
    expected = ["" if a is None else str(a) for a in model.predict(new, abstain=0.6)]
    assert [row["label"] for row in rows] == expected and rows[-1]["familiar"] == "False"
    assert [row["in set(1)"] == "True" for row in rows] == model.predict_set(new)[:, 1].tolist()


def test_auto_is_honest_about_a_rare_class():
    random = np.random.default_rng(0)
    y, x = random.random(3000) < 0.1, random.normal(size=(3000, 2, 8))
    x[y, 0] += np.linspace(-1, 1, 8)
    shares = SPDClassifier(front_end="waveform:4").fit(x[:1000], y[:1000]).predict_proba(x[1000:])
    assert shares[:, 1].mean() == pytest.approx(0.1, abs=0.02)
    assert calibration_error(shares.max(1), shares.argmax(1) == y[1000:]) < 0.03


def test_under_adapt_a_person_is_compared_with_their_own_mean():
    model = SPDClassifier("tangent", adapt=True).fit(*people(8, 0))
    x, _, groups = people(2, 1)
    x[:30] *= np.array([1, 30, 1, 1, 0.1])[:, None]
    x[30:] = spoiled(x[30:], "white noise")
    is_given = model.predict(x, groups, abstain=-1) >= 0
    assert is_given[:30].mean() > 0.8 and not is_given[30:].any()
    assert (model.is_familiar(x, groups=groups) == is_given).all()
