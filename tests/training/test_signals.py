"""Front ends as options, and auto on raw trials."""

import json

import numpy as np
import pytest
import torch

from tests.layouts import evoked, rhythms
from torchriem import SPDClassifier, SPDRegressor
from torchriem.nn import Xdawn, _front_end
from torchriem.training import load_model

pytestmark = pytest.mark.integration
LABELS = np.arange(60) % 2


@pytest.fixture(autouse=True)
def short_learning(monkeypatch):
    monkeypatch.setattr(_front_end, "_STEPS", 8)


@pytest.mark.parametrize(
    ("front_end", "make"),
    [
        ("bands:6-10,12-16", rhythms), ("bands:4-20/4+windows:2", rhythms),
        ("learned:4x9", rhythms),
        ("bands:4-20+decimate:1+components:2+delays:3x2", rhythms),
        ("xdawn:2", evoked), ("prototypes", evoked), ("basis:4", evoked),
    ],
)  # fmt: skip
def test_a_stored_front_end_takes_raw_trials(tmp_path, front_end, make):
    units = np.array([[1e-6], [1e-13], [1e3]])
    x, new = (units * (make(LABELS, seed=seed) + 9) for seed in (0, 1))
    model = SPDClassifier("tangent", front_end=front_end, sfreq=64, epochs=20, random_state=0)
    assert model.fit(x, LABELS).score(new, LABELS) > 0.9
    model.model_.save(tmp_path / "model.pt")
    loaded = load_model(tmp_path / "model.pt")
    assert np.array_equal(loaded.predict_proba(new), model.predict_proba(new))
    assert np.allclose(
        loaded(torch.tensor(new)).softmax(1).detach(), model.predict_proba(new), atol=1e-5
    )


@pytest.mark.parametrize(("make", "sfreq"), [(rhythms, 64), (rhythms, None), (evoked, None)])
def test_auto_finds_what_a_covariance_forgets(make, sfreq):
    x, new = make(LABELS), make(LABELS, seed=1)
    assert (
        SPDClassifier("tangent", epochs=10, random_state=0).fit(x, LABELS).score(new, LABELS) < 0.7
    )
    model = SPDClassifier(sfreq=sfreq, random_state=0).fit(x, LABELS)
    assert model.score(new, LABELS) > 0.95
    trial = torch.tensor(new[:1], requires_grad=True)
    assert torch.autograd.grad(model.model_(trial)[0, 0], trial)[0].abs().sum() > 0


def test_trials_of_unequal_length_keep_their_order():
    def cut(x):
        return [trial[:, : 30 + 7 * k % 5] for k, trial in enumerate(x)]

    model, new = (
        SPDRegressor(random_state=0).fit(cut(rhythms(LABELS)), LABELS),
        cut(rhythms(LABELS, seed=1)),
    )
    assert model.score(new, LABELS) > 0.7
    assert np.allclose(model.predict(new)[:7], [model.predict([x])[0] for x in new[:7]], atol=1e-4)
    with pytest.raises(ValueError, match=r"trial 1 has the shape \(2, 32\)"):
        model.predict([new[0], new[1][:2]])


@pytest.mark.parametrize("model", ["auto", "tangent"])
def test_what_uses_labels_never_sees_the_fold_that_judges_it(monkeypatch, model):
    sizes, fit = [], Xdawn.fit

    def spy(self, x, labels):
        sizes.append(len(labels))
        fit(self, x, labels)

    monkeypatch.setattr(Xdawn, "fit", spy)
    noise = np.random.default_rng(0).standard_normal((260, 6, 40))
    fitted = SPDClassifier(model, front_end="xdawn", epochs=20, random_state=0).fit(
        noise[:60], LABELS
    )
    assert sorted(sizes) == [48] * 5 + [60]
    assert fitted.predict_proba(noise[60:]).max(1).mean() < 0.7


def test_a_run_on_signals_repeats_resumes_and_checks_the_rate(command, tmp_path, interrupted):
    data = tmp_path / "d.npz"
    np.savez(data, X=rhythms(LABELS), y=LABELS, sfreq=64)
    flags = "--model", "auto", "--front-end", "bands:4-20/4; delays:3x2; xdawn:1"
    command("train", data, "--out", tmp_path / "a", *flags)
    command("train", tmp_path / "a" / "config.yaml", "--out", tmp_path / "b")
    interrupted("train", data, "--out", tmp_path / "c", *flags)
    command("train", "--out", tmp_path / "c", "--resume")
    first, *others = (torch.load(tmp_path / run / "model.pt")["state_dict"] for run in "abc")
    torch.testing.assert_close(others, [first, first], atol=0, rtol=0)
    assert json.loads((tmp_path / "a" / "metrics.json").read_text())["test_accuracy"] == 1
    np.savez(data, X=rhythms(LABELS), sfreq=128)
    printed = command(
        "predict", tmp_path / "a" / "model.pt", data, "--out", tmp_path / "p", fails=True
    )
    assert "trained on signals at 64 Hz, and these are at 128 Hz" in printed.err


@pytest.mark.parametrize(
    ("front_end", "sfreq", "message"),
    [
        ("bands:20-40", 64, "20-40 Hz .* Nyquist frequency of 32 Hz"),
        ("bands:8-12", None, "need the sampling rate"),
        ("delays:9x8", None, "'delays:9x8': the trials are shorter"),
        ("learned:4x99", None, "99 taps needs trials of at least 99"),
        ("windows:2+xdawn", None, "cannot follow several"),
        ("dealys", None, "no such step"),
        ("waveform:8", None, "only auto and chartnet"),
        ("local:1,3+delays", None, "local must be the last step"),
        ("local:2/mean", None, "centre must be"),
        ("joints:1,2", None, "as 5,9,17/1"),
        ("limbs:5/0", None, "3 channels for each of at least 6 joints"),
    ],
)
def test_a_bad_front_end_is_named(front_end, sfreq, message):
    with pytest.raises(ValueError, match=message):
        SPDClassifier("tangent", front_end=front_end, sfreq=sfreq).fit(rhythms(LABELS), LABELS)


def test_flat_channels_nans_and_other_lengths():
    x = evoked(LABELS)
    x[:, 2], x[3, 1] = 7, 0
    with pytest.warns(UserWarning) as caught:
        model = SPDClassifier(random_state=0).fit(x, LABELS)
    assert [str(warning.message) for warning in caught] == [
        "channel 1 is flat in 1 training trial(s)",
        "channel 2 is flat in all training trials, and is ignored",
    ]
    assert model.score(evoked(LABELS, seed=1), LABELS) > 0.9
    x[4, 1, 6] = np.nan
    with pytest.raises(ValueError, match=r"sample 4 .* at time point 6 of channel 1"):
        model.predict(x)
    model = SPDClassifier(front_end="basis:4").fit(evoked(LABELS), LABELS)
    with pytest.warns(UserWarning, match="trials of 32 time points, and gets one of 40"):
        model.predict(evoked(LABELS, 40))


@pytest.mark.slow
def test_ssvep_with_nothing_told_but_the_rate(real_data):
    data = np.load(real_data("ssvep_exo_signals"))
    x, y, groups, test = data["X"], data["y"], data["groups"], data["groups"] >= 9
    model = SPDClassifier(sfreq=128, random_state=0).fit(x[~test], y[~test], groups[~test])
    assert model.score(x[test], y[test]) > 0.5


def test_what_goes_wrong_after_training_is_said():
    x = [trial[:, : 30 + k % 3] for k, trial in enumerate(evoked(LABELS) + 1e9)]
    model = SPDClassifier(front_end="waveform:30", random_state=0).fit(x, LABELS)
    with pytest.warns(UserWarning, match="trial 1 is shorter than any in training"):
        assert model.predict([x[0], x[1][:, :28]]).tolist() == [0, 1]
    with pytest.warns(UserWarning, match="channel 2 is flat in 1 of 1 trials"):
        model.predict([x[0] * [[1], [1], [0]]])
    with pytest.warns(UserWarning, match="32 time points are shorter than the filter for 8-9 Hz"):
        SPDClassifier("tangent", front_end="bands:8-9", sfreq=64, epochs=1).fit(
            evoked(LABELS), LABELS
        )
