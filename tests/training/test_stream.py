"""A recording in chunks, against the offline model on the same windows."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import torch
from numpy.lib.stride_tricks import sliding_window_view

from tests.layouts import covariances, signals
from torchriem import SPDClassifier, SPDRegressor, nn

Y = np.arange(60) % 2
X = signals(Y)
RECORDING = np.concatenate(signals(Y[:8], seed=1), 1)


def windows(recording, step, length=60):
    return sliding_window_view(recording, length, 1)[:, ::step].swapaxes(0, 1)


def pushed(stream, recording, seed=0):
    cuts = np.sort(np.random.default_rng(seed).integers(recording.shape[1], size=25))
    return np.concatenate([stream.push(c) for c in np.split(recording, [*cuts, cuts[-1]], 1)])


@pytest.fixture(scope="module")
def trained():
    return SPDClassifier("tangent", sfreq=60).fit(X, Y)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "tangent", "bands": [(5, 10), (10, 20)]},
        {"model": "auto", "front_end": "bands:5-25/10;waveform:8"},
        {"model": "tensorcspnet", "epochs": 1, "options": {"bands": [(5, 10), (10, 20)]}},
    ],
    ids=lambda options: options["model"],
)
@pytest.mark.parametrize("step", [7, 100])
def test_any_chunks_give_the_offline_answers(options, step):
    model = SPDClassifier(sfreq=60, random_state=0, **options).fit(X, Y)
    expected = model.predict_proba(windows(RECORDING, step))
    assert pushed(model.stream(step=step), RECORDING) == pytest.approx(expected, abs=1e-5)


def test_regression_seconds_and_a_model_of_covariances():
    model = SPDRegressor("tangent").fit(covariances(Y), 5.0 * Y)
    expected = model.predict(windows(RECORDING, 15, 30))
    assert pushed(model.stream(15, window=30), RECORDING) == pytest.approx(expected, abs=1e-4)
    for options, cause in [({}, "give the window"), ({"window": 0.5}, "no sampling rate")]:
        with pytest.raises(ValueError, match=cause):
            model.stream(15, **options)


def test_a_bad_chunk_is_refused_and_a_gap_spoils_only_its_windows(trained):
    stream, recording = trained.stream(0.5), RECORDING.copy()
    recording[1, 130], recording[0, 400:] = np.nan, 1e3 * recording[0, 400:]
    stream.push(recording[:, :50])
    with pytest.raises(ValueError, match="transpose"):
        stream.push(recording[:, 50:].T)
    with pytest.warns(UserWarning, match="gets NaN"):
        answers = stream.push(recording[:, 50:])
    is_whole = ~np.isin(stream.ends, [150, 180])
    assert np.isnan(answers[~is_whole]).all() and stream.ends.tolist() == [*range(60, 481, 30)]
    assert answers[is_whole] == pytest.approx(
        trained.predict_proba(windows(recording, 30)[is_whole])
    )
    assert (
        not stream.is_familiar()[~is_whole | (stream.ends > 400)].any() and stream.is_familiar()[0]
    )


def test_the_filter_keeps_its_state(trained, dtype):
    bank = nn.CausalFilterBank([(8, 20)], 60, dtype=dtype)
    recording = 100 + torch.randn(4, 3 * bank.responses.shape[-1], dtype=dtype)
    expected = scipy.signal.lfilter(bank.responses[0], 1, recording - recording[:, :1])
    live = nn.StatefulFilter(bank)
    pieces = [live(chunk) for chunk in recording.tensor_split([0, 1, 2, 50, 50, 700], -1)]
    assert torch.cat(pieces, -1)[0].numpy() == pytest.approx(expected, abs=1e-4)
    answers = pushed(trained.stream(40, prefilter=bank), recording.numpy())
    assert answers == pytest.approx(trained.predict_proba(windows(expected, 40)), abs=1e-3)


@pytest.mark.parametrize("labels", [None, Y[:6]])
def test_it_follows_a_drift_past_an_artefact_however_it_is_cut(trained, labels):
    y = np.arange(100) % 2
    trials = signals(y, seed=2)
    model = trained if labels is None else trained.calibrate(trials[:6], labels)
    trials[:, 0] *= np.geomspace(1, 20, 100)[:, None]
    trials[50, 1] *= 1e5
    recording = np.concatenate(trials, 1)
    answers = pushed(model.stream(adapt=True, memory=16), recording)
    assert model.score(trials, y) < 0.7 and (answers.argmax(1) == y).mean() > 0.97
    assert model.stream(adapt=True, memory=16).push(recording) == pytest.approx(answers, abs=1e-5)


@pytest.mark.parametrize(
    ("flags", "step"), [((), 60), (("--step", 25), 25), (("--step", "0.5s"), 30)]
)
def test_the_command_slides_over_a_recording(trained, command, tmp_path, flags, step):
    mne = pytest.importorskip("mne")
    raw = mne.io.RawArray(RECORDING, mne.create_info(4, 60, "eeg"), verbose=False)
    raw.set_annotations(mne.Annotations([1], [3], ["rest"]))
    raw.save(tmp_path / "new_raw.fif", fmt="double", verbose=False)
    np.save(tmp_path / "new.npy", RECORDING)
    np.save(tmp_path / "trials.npy", X)
    trained.model_.save(model := tmp_path / "model.pt")
    out = "--out", tmp_path / "new.csv"
    for name in ("new_raw.fif", "new.npy")[: 1 + bool(flags)]:
        command("predict", model, tmp_path / name, *flags, *out)
        table = pd.read_csv(out[1])
        expected = trained.predict_proba(windows(RECORDING, step))[:, 1]
        assert table["p(1)"].to_numpy() == pytest.approx(expected, abs=1e-5)
        assert table["sample"][1] == f"at {step / 60:.3f} s"
    refusal = command("predict", model, tmp_path / "trials.npy", "--step", 5, *out, fails=True)
    assert "already cut" in refusal.err


def test_gaps_are_told_before_the_filter_and_in_a_file(trained, command, tmp_path):
    recording = RECORDING.copy()
    recording[:, 120:180], recording[2, 250] = 0, np.nan
    with pytest.warns(UserWarning, match="gets NaN"):
        answers = pushed(trained.stream(prefilter=nn.CausalFilterBank([(3, 26)], 60)), recording)
    assert np.flatnonzero(np.isnan(answers[:, 0])).tolist() == [2, 4]
    trained.model_.save(tmp_path / "model.pt")
    np.savez(tmp_path / "new.npz", X=np.nan_to_num(recording), sfreq=60)
    arguments = (
        tmp_path / "model.pt",
        tmp_path / "new.npz",
        "--step",
        60,
        "--out",
        tmp_path / "p.csv",
    )
    assert "dropped 1 window" in command("predict", *arguments).out
    np.savez(tmp_path / "new.npz", X=RECORDING, sfreq=30)
    assert "resample" in command("predict", *arguments, fails=True).err
