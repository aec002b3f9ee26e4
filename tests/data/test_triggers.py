"""Channels of codes: the events that they give, and that they are never signals."""

import numpy as np
import pytest

from torchriem import SPDClassifier
from torchriem.data import load
from torchriem.data.internal import Guess, stimulus_channels

NAMES = ["C3", "Cz", "C4"]
X = np.random.default_rng(0).normal(size=(3, 3000))
ONSETS, CODES = 100 + 120 * np.arange(24), np.arange(24) % 2 + 1
CUT = {"events": [1, 2], "tmax": 0.5}
TRIALS = np.stack([X[:, k : k + 50] for k in ONSETS])


@pytest.fixture
def mne():
    module = pytest.importorskip("mne")
    with module.use_log_level("ERROR"):
        yield module


def pulses(shapes=([1] * 5, [2] * 5)):
    line = np.zeros(3000)
    for k, onset in enumerate(ONSETS):
        line[onset:][: len(shapes[k % 2])] = shapes[k % 2]
    return line


def raw_with(mne, lines, kind="stim", notes=None):
    info = mne.create_info([*NAMES, *lines], 100, ["eeg"] * 3 + [kind] * len(lines))
    raw = mne.io.RawArray(np.vstack([X, *lines.values()]), info)
    return raw.set_annotations(notes and mne.Annotations(*notes))


def loaded(raw, folder, **options):
    raw.save(folder / "a_raw.fif", fmt="double", overwrite=True)
    return load(folder / "a_raw.fif", **options)


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        (([1], [2]), [(0, 1), (0, 2)]),
        (([1, 1, 1], [-1, -1]), [(0, 1), (0, -1)]),
        (([1, 3, 3, 3], [3, 3, 3, 2]), [(1, 3), (0, 3)]),  # bits that settle
        (([1, 1, 5, 5, 1, 1], [2, 2, 3, 3, 1, 1]), [(0, 1), (2, 5), (0, 2), (2, 3)]),  # overlaps
        (([8, 8, 1, 1], [7, 2, 2]), [(0, 8), (2, 1), (1, 2)]),  # new codes, though lower
        (([1, 1, 1, 10], [1, 1, 11]), [(0, 1), (3, 10), (0, 1), (2, 11)]),  # short, but asked for
        (([1, 7, 7], [2, 7, 7]), [(0, 1), (1, 7), (0, 2), (1, 7)]),
        (([1, 1, 1], [1, 3, 3]), [(0, 1), (1, 3)]),  # a true 1 lasts longer
        (([8e-6] * 3, [9e-6] * 3), [(0, 8), (0, 9)]),
    ],
)
def test_events_of_a_trigger_line(mne, tmp_path, shapes, expected):
    raw, wanted = raw_with(mne, {"STI": pulses(shapes)}), {code for _, code in expected}
    data = loaded(raw, tmp_path, events=wanted, tmax=0.5)
    assert list(zip((data._spans[:, 1] - 100) % 120, data.y, strict=True)) == expected * 12
    assert "left out the events" not in str(data.notes)


@pytest.mark.parametrize("lag", [-3, 0, 4])
@pytest.mark.parametrize("form", ["{}", "Stimulus/S  {}", "cue/{}"])
def test_an_event_in_the_annotations_and_on_two_lines_is_one_trial(mne, tmp_path, lag, form):
    notes = (ONSETS + lag) / 100, 0, [form.format(code) for code in CODES]
    raw = raw_with(mne, {"A": pulses(), "B": np.roll(pulses(), 1)}, notes=notes)
    assert loaded(raw, tmp_path, **CUT).y.tolist() == CODES.tolist()


def test_close_events_of_one_source_stay_and_y_picks_the_source(mne, tmp_path):
    raw = raw_with(mne, {"A": pulses(([1, 0, 0, 1], [2])), "B": np.roll(pulses(), 60)})
    assert len(loaded(raw, tmp_path, **CUT)) == 60
    assert np.array_equal(loaded(raw, tmp_path, y="B", **CUT)._spans[:, 1], ONSETS + 60)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (0.37, -2.2)])
def test_codes_typed_as_eeg_are_left_out_everywhere(mne, tmp_path, scale, offset):
    lines = {f"Aux{k}": scale * np.roll(pulses(), k) + offset for k in range(4)}
    raw = raw_with(mne, lines, "eeg", (ONSETS / 100, 0, CODES.astype(str)))
    epochs = mne.Epochs(raw, tmin=0, tmax=0.49, baseline=(0, 0.1), preload=True)
    epochs.save(tmp_path / "a-epo.fif")
    for data in (loaded(raw, tmp_path, **CUT), load(tmp_path / "a-epo.fif")):
        assert data.channels == NAMES and "Aux0, Aux1, Aux2, Aux3" in str(data.notes)
    assert SPDClassifier("tangent", epochs=1).fit(epochs, CODES).model_._channels == NAMES
    # An average reference would carry them into the signals.
    data = loaded(raw.set_eeg_reference(projection=True), tmp_path, **CUT)
    assert np.allclose(data.signals, TRIALS - TRIALS.mean(1, keepdims=True), atol=1e-6)
    assert "asked for" in str(loaded(raw, tmp_path, channels="C3,Aux0", **CUT).notes)


def test_a_code_that_is_constant_in_each_file(mne, tmp_path):
    for code in (1, 2):
        (tmp_path / f"c{code}").mkdir()
        raw_with(mne, {"Aux": np.full(3000, code)}, "eeg").save(tmp_path / f"c{code}/a_raw.fif")
    data = load(tmp_path, segment=100)
    assert data.channels == NAMES and data.X.shape == (60, 3, 3) and "Aux" in str(data.notes)


def test_each_run_of_a_held_label_gives_windows(mne, tmp_path):
    notes = [0, 2.51], [0, 2.5], ["Recording start", "three"]
    raw = raw_with(mne, {"STI": np.repeat([1, 3, 1, 0] * 3, 250)}, notes=notes)
    assert loaded(raw, tmp_path, segment=250).y.tolist() == ["1", "three", "1", *"131131"]


def test_an_analogue_line_gives_events_if_y_names_it(mne, tmp_path):
    raw = raw_with(mne, {"STI": pulses() + 0.01 * X[0]})
    assert np.array_equal(loaded(raw, tmp_path, y="STI", **CUT).signals, TRIALS)


def test_a_lone_channel_of_codes_gives_the_events(mne, tmp_path):
    data = loaded(raw_with(mne, {"Aux": 1e-6 * pulses()}, "eeg"), tmp_path, **CUT)
    assert np.array_equal(data.signals, TRIALS) and data.y.tolist() == CODES.tolist()


@pytest.mark.parametrize("scale", [1, 1e-6])
def test_codes_in_arrays_are_left_out(tmp_path, scale):
    line = np.zeros((24, 1, 50))
    line[1::2, :, :5] = scale
    leaky = np.concatenate([TRIALS[:, :1], line, TRIALS[:, 1:]], 1)
    np.savez(tmp_path / "a.npz", X=leaky, y=CODES)
    np.savez(tmp_path / "b.npz", eeg=np.vstack([X, scale * pulses()]), trigger=pulses(), fs=100)
    for k, trial in enumerate(leaky):
        (tmp_path / f"c/{CODES[k]}").mkdir(parents=True, exist_ok=True)
        np.save(tmp_path / f"c/{CODES[k]}/{k}.npy", trial)
    data = load(tmp_path / "a.npz")
    assert np.array_equal(data.signals, TRIALS) and "channel(s) 2" in str(data.notes)
    assert np.array_equal(load(tmp_path / "b.npz", **CUT).signals, TRIALS)
    assert load(tmp_path / "c").channels == data.channels == ["1", "3", "4"]


def test_signals_that_rest_are_no_codes():
    random = np.random.default_rng(0)
    dying = (30 * X[0]).round() * (np.arange(3000) < 200)
    slow = random.normal(size=150).repeat(20)
    rows = np.vstack([X, X, dying, slow, 0 * slow, np.arange(3000) // 4 % 3 * 0.1])
    assert stimulus_channels(rows[None]) == [9]
    assert stimulus_channels(random.poisson([[3], [3], [0.2]], (1, 3, 3000))) == []


@pytest.mark.parametrize(
    ("names", "kept"),
    [
        ("EMG 1,EMG 2,Force,ECG", 3),
        ("C3-A2,O1,Temporal,EMG chin,Resp,SpO2,COUNTER,CQ_C3,GYROX,TTL,Label", 3),
        ("EMG1,EMG2,Fx,Fy,Fz", 5),
        ("EMG1,EMG2,Fz1,Fz2,F1,F2", 6),
        ("EEG P3-Pz,EEG C3-Pz,CM,EEG X3-Pz,EEG X1-Pz", 2),
        ("C1,C2,X1,X2,X3,X4", 6),
    ],
)
def test_other_sensors_by_their_names(mne, tmp_path, names, kept):
    names = names.split(",")
    x = np.random.default_rng(0).normal(size=(len(names), 300))
    raw = mne.io.RawArray(x, mne.create_info(names, 100, "eeg"))
    assert loaded(raw, tmp_path, segment=100).channels == names[:kept]


def test_tags_in_a_table(tmp_path):
    names = np.array(["", "a/left", "b/loud/left", "a/right", "left"])
    markers = np.zeros(3000, int)
    markers[ONSETS] = np.arange(24) % 4 + 1
    np.savez(tmp_path / "a.npz", eeg=X, marker=names[markers], fs=100)
    assert (
        load(tmp_path / "a.npz", events="left/b,a", tmax=1).y.tolist() == ["a", "left/b", "a"] * 6
    )
    assert load(tmp_path / "a.npz", events="left,a/left", tmax=1).y.tolist()[:3] == [
        "a/left",
        "left",
        "left",
    ]
    with pytest.raises(ValueError, match="none is b/right"):
        load(tmp_path / "a.npz", events="b/right", tmax=1)


def test_a_file_of_events_replaces_those_of_the_channel(mne, tmp_path):
    raw = raw_with(mne, {"STI": pulses()}, notes=([1, 2], 0, ["1", "blink"]))
    mne.write_events(tmp_path / "a-eve.fif", np.c_[ONSETS + 10, 0 * CODES, 3 - CODES][2:])
    data = loaded(raw, tmp_path, **CUT)
    assert np.array_equal(data._spans[:, 1], ONSETS[2:] + 10) and "blink" in str(data.notes)
    assert np.array_equal(data.y, 3 - CODES[2:])
    assert any("a-eve.fif replace" in note and isinstance(note, Guess) for note in data.notes)
    assert np.array_equal(loaded(raw, tmp_path, y="STI", **CUT).signals, TRIALS)
    assert np.array_equal(loaded(raw, tmp_path, segment=5).y, CODES)


def codes_and_signals():
    random, time = np.random.default_rng(0), np.arange(3000)
    cue, myo = time // 250 % 2, (X * [[30], [0.4], [0.3]]).round()
    held = (20 * X[:, :200]).round().repeat(15, 1)
    return {
        "one-hot": (X, [time // 200 % 5 == k for k in range(5)]),
        "held": (X[:, :1500].repeat(2, 1), [cue]),
        "held and coarse": (held, [time // 1000]),
        "fast": (X, [random.integers(1, 13, 1500).repeat(2)]),
        "many": (X, [random.integers(1, 40, 600).repeat(5) * (time // 5 % 2)]),
        "quiet int8": (myo, [cue]),
        "quiet int8, held": (myo[:, :1500].repeat(2, 1), [cue]),
        "slow sensor": ([*X, (1.5 * X[0, :1500]).round().repeat(2)], [cue]),
    }


@pytest.mark.parametrize("case", codes_and_signals())
def test_codes_go_and_signals_stay_in_each_container(mne, tmp_path, case):
    signals, codes = codes_and_signals()[case]
    x, names = np.vstack([signals, codes]), [f"ch{k}" for k in range(len(signals) + len(codes))]
    assert stimulus_channels(x[None]) == list(range(len(signals), len(x)))
    raw = mne.io.RawArray(1e-6 * x, mne.create_info(names, 100, "eeg"))
    assert loaded(raw, tmp_path, segment=100).channels == names[: len(signals)]
    table, header = np.c_[np.arange(3000), x.T, np.ones(3000)], ",".join(["time", *names, "label"])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header=header, comments="")
    assert load(tmp_path / "a.csv", segment=100).channels == names[: len(signals)]


def test_coarse_signals_that_are_held_stay_beside_a_faster_sensor():
    emg = (X[:, :250] * [[1], [2], [9]]).round().repeat(12, 1)
    assert stimulus_channels(np.vstack([X[0], emg, np.arange(3000) // 500 % 2])[None]) == [4]
