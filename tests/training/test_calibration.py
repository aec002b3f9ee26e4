"""A new person's few labelled trials, from the stored model alone."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from tests.layouts import rhythms, signals
from torchriem import SPDClassifier, SPDRegressor, federated, nn
from torchriem.training import load_model

Y, GROUPS = np.arange(120) % 3, np.arange(120) // 30
NAMES = np.array(["left", "rest", "right"])


def worn_askew(labels, seed=1):
    """A person whose electrodes each sit where the next one should."""
    return np.roll(signals(labels, seed=seed), 1, 1)


@pytest.fixture(scope="module")
def trained():
    return SPDClassifier("tangent", random_state=0).fit(signals(Y), NAMES[Y], GROUPS)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "tangent", "adapt": True},
        {"model": "spdnet", "batch_norm": True, "epochs": 5, "whiten": False},
        {"model": "tangent", "front_end": "windows:2", "dtype": "float64"},
        {"model": "auto", "input": "covariances", "adapt": True},
        {"model": "chartnet", "front_end": "covariance", "options": {"cosines": 64}},
        {"model": "tsmnet", "epochs": 10, "adapt": True},
    ],
    ids=lambda options: options["model"],
)
def test_every_model_learns_a_person_that_it_got_wrong_and_is_stored(tmp_path, options):
    x, new = signals(Y), worn_askew(Y)
    model = SPDClassifier(random_state=0, **options).fit(x, Y, GROUPS).model_
    model.save(tmp_path / "model.pt")
    own = load_model(tmp_path / "model.pt").calibrate(new[:9], Y[:9])
    assert (model.predict(new, adapt=options.get("adapt", False)) == Y).mean() < 0.5
    assert (own.predict(new[9:]) == Y[9:]).mean() > 0.9
    own.save(tmp_path / "own.pt")
    expected = own.predict_proba(new)
    for again in (load_model(tmp_path / "own.pt"), pickle.loads(pickle.dumps(own))):
        assert again.predict_proba(new) == pytest.approx(expected, abs=1e-6)
    from_module = own.module(torch.tensor(new)).softmax(1).numpy(force=True)
    assert from_module == pytest.approx(expected, abs=1e-4)


def test_trials_may_arrive_in_any_pieces_and_more_than_once(trained, tmp_path):
    new, labels = worn_askew(Y), NAMES[Y]
    before, at_once = trained.predict_proba(new), trained.calibrate(new[:8], labels[:8])
    trained.calibrate(new[:1], labels[:1]).calibrate(new[1:5], labels[1:5]).model_.save(
        tmp_path / "half.pt"
    )
    in_pieces = load_model(tmp_path / "half.pt").calibrate(new[3:8], labels[3:8])
    assert in_pieces.predict_proba(new) == pytest.approx(at_once.predict_proba(new), abs=1e-3)
    assert (trained.predict_proba(new) == before).all()


def test_a_class_without_trials_is_still_predicted(trained):
    new = signals(Y, seed=2) * np.array([1, 1, 1, 2.0])[:, None]
    for given in (Y[:12] < 2, Y[:12] == 0):
        own = trained.calibrate(new[:12][given], NAMES[Y[:12]][given])
        assert own.score(new[12:], NAMES[Y[12:]]) > 0.95
    with pytest.raises(ValueError, match="trials of every class"):
        own.model_.predict(new, adapt=True)


def test_a_calibrated_model_follows_the_person_to_another_session(trained):
    new = worn_askew(Y)
    own, later = trained.calibrate(new[:9], NAMES[Y[:9]]), new * np.array([9, 1, 1, 1])[:, None]
    assert (
        own.score(later, NAMES[Y]) < 0.8 < 0.95 < own.calibrate(later[:30]).score(later, NAMES[Y])
    )


def test_what_is_in_the_rhythm_and_not_in_the_covariance_is_learned():
    y = np.arange(80) % 2
    model = SPDClassifier(front_end="bands:4-20/4", sfreq=64).fit(rhythms(y), y)
    new = rhythms(1 - y, seed=1)
    assert model.score(new, y) < 0.2 and model.calibrate(new[:20], y[:20]).score(new, y) > 0.8


@pytest.mark.parametrize("adapt", [False, True])
def test_regression_learns_a_persons_level(adapt):
    random = np.random.default_rng(0)
    effort, (x, new) = random.uniform(0, 2, 120), random.normal(size=(2, 120, 3, 200))
    for trials in (x, new):
        trials[:, 0] *= np.exp(effort)[:, None]
    y = np.column_stack([effort, 100 - 5 * effort])
    model = SPDRegressor("tangent", adapt=adapt).fit(x, y, GROUPS)
    y += np.array([1, -5])
    assert model.calibrate(new[:5], y[:5]).score(new[5:], y[5:]) > 0.9
    with pytest.raises(ValueError, match="has 2 target"):
        model.calibrate(new[:5], effort[:5])


def test_a_model_that_remembers_nothing_is_calibrated_too():
    x, new = signals(Y), worn_askew(Y)
    model = federated.fit([(c @ c.mT, Y[:60]) for c in np.split(x, 2)], "tangent")
    with pytest.raises(ValueError, match="no record of its training samples"):
        model.is_familiar(new)
    assert (model.calibrate(new[:6], Y[:6]).predict(new) == Y).mean() > 0.9
    assert (
        not model.calibrate(new[:30], Y[:30])
        .is_familiar(new * np.array([1, 0, 1, 1])[:, None])
        .any()
    )


@pytest.mark.parametrize("size", [1e-6, 1e4])
def test_an_artefact_does_not_move_the_centre(trained, size):
    new = signals(Y[:30], seed=3)
    clean = trained.calibrate(new[1:]).predict_proba(new[1:])
    new[0, 0] *= size
    assert trained.calibrate(new).predict_proba(new[1:]) == pytest.approx(clean, abs=1e-6)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (["left", "jump"], "sample 1 has the label 'jump'"),
        ([0, 1], "has the label '0'"),
        (["left"], "2 samples, and labels"),
    ],
)
def test_wrong_labels_are_named(trained, labels, cause):
    with pytest.raises(ValueError, match=cause):
        trained.calibrate(signals([0, 1]), labels)


def test_the_persons_class_means_are_the_gaussian_posterior(dtype):
    y, people = torch.arange(300) % 3, torch.arange(300) // 30
    x = torch.randn(300, 4) + torch.randn(10, 4)[people] + torch.randn(30, 4)[3 * people + y]
    population = nn.Population().fit(x.to(dtype), y, groups=people)
    given, labels = x[[0, 3, 2]].to(dtype), torch.tensor([0, 0, 2])
    found = population._means_of_person(given, labels, 3)
    for axis, z in enumerate(population(given).T):
        prior = population.class_means[:, axis]
        of_class, of_person = population.class_variances[axis], population.person_variances[axis]
        between = of_person + of_class * torch.eye(3, dtype=dtype)
        noise = 0.3 * (labels[:, None] == labels) + 0.7 * torch.eye(3, dtype=dtype)
        dual = torch.linalg.solve(between[labels][:, labels] + noise, z - prior[labels])
        assert found[:, axis] == pytest.approx(prior + between[:, labels] @ dual, abs=1e-4)


def test_the_command(trained, command, tmp_path):
    new, model, own = worn_askew(Y), tmp_path / "model.pt", tmp_path / "own.pt"
    trained.model_.save(model)
    np.savez(data := tmp_path / "few.npz", X=new[:6], y=Y[:6], classes=NAMES)
    assert "6 labelled samples" in command("calibrate", model, data, "--out", own).out
    expected = trained.calibrate(new[:6], NAMES[Y[:6]]).predict_proba(new)
    assert load_model(own).predict_proba(new) == pytest.approx(expected)
    assert "6 unlabelled" in command("calibrate", model, data, "--unlabelled", "--out", own).out
    assert "overwrite" in command("calibrate", model, data, "--out", model, fails=True).err
    np.savez(data, X=new[:6], y=Y[:6] + 7)
    assert "few.npz: sample 0" in command("calibrate", model, data, "--out", own, fails=True).err


def test_regression_takes_targets_by_name_and_trials_one_by_one():
    x = signals(Y)
    y = pd.DataFrame({"a": x[:, 0].std(1), "b": 100 * x[:, 1].std(1)})
    own = model = SPDRegressor("tangent", adapt=True).fit(x, y, GROUPS)
    for k in (0, 1, 2, 3, 3):
        own = own.calibrate(3 * x[k : k + 1].astype("fd"[k % 2]), y[["b", "a"]][k : k + 1])
    assert own.predict(3 * x) == pytest.approx(
        model.calibrate(3 * x[:4], y[:4]).predict(3 * x), 1e-3
    )


def test_a_model_that_was_centred_without_labels_may_adapt_with_few(trained):
    new = signals(Y, seed=2)
    own = trained.calibrate(new[:30]).calibrate(new[:2], NAMES[Y[:2]])
    assert own.calibrate(5 * new[:30]).score(5 * new, NAMES[Y]) > 0.95


def test_the_command_leaves_out_samples_with_no_label(trained, command, tmp_path):
    trained.model_.save(model := tmp_path / "model.pt")
    np.savez(data := tmp_path / "few.npz", X=signals(Y[:4]))
    (labels := tmp_path / "said.csv").write_text("label\nleft\nn/a\nright\nleft\n")
    printed = command("calibrate", model, data, "--labels", labels, "--out", tmp_path / "own.pt")
    assert "3 labelled samples" in printed.out
