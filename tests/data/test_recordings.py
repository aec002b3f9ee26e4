"""Recordings, whose trials must equal those cut with NumPy or MNE directly."""

import numpy as np
import pytest
import scipy.io

from torchriem._runs import Design, SplitConfig, make_split
from torchriem.cli import main
from torchriem.data import _limits, load

NAMES = ["C3", "Cz", "C4", "Pz"]
SIGNALS = np.random.default_rng(0).normal(size=(4, 2000)).round(3)
ONSETS, CODES = np.arange(10, 2000, 110), np.arange(19) % 3 + 1
MARKERS = np.zeros(2000)
MARKERS[ONSETS] = CODES
CUT = {"events": [1, 2], "tmin": -0.2, "tmax": 0.5}
# The first trial starts before the recording does, and the last ends after it.
KEPT = [k for k in range(1, 18) if CODES[k] < 3]
TRIALS = np.stack([SIGNALS[:, ONSETS[k] - 20 : ONSETS[k] + 50] for k in KEPT])


@pytest.fixture
def mne():
    module = pytest.importorskip("mne")
    with module.use_log_level("ERROR"):
        yield module


def raw_of(mne, order=range(4), first=0):
    raw = mne.io.RawArray(
        1e-5 * SIGNALS[order], mne.create_info([NAMES[k] for k in order], 100, "eeg"), first
    )
    return raw.set_annotations(mne.Annotations(ONSETS / 100, 0.6, CODES.astype(str)))


def assert_cut(data, unit=1):
    assert np.allclose(data.signals / unit, TRIALS, atol=1e-3) and data.sfreq == 100
    assert data.y.tolist() == CODES[KEPT].tolist()
    assert "dropped 2 trial(s) that reach past the recording's ends" in data.notes


@pytest.mark.parametrize("suffix", ["edf", "bdf", "vhdr", "set", "fif"])
@pytest.mark.filterwarnings("ignore")
def test_raw_formats(mne, tmp_path, suffix):
    path = tmp_path / f"a_raw.{suffix}"
    if suffix == "fif":
        raw_of(mne, first=777).save(path)
    else:
        pytest.importorskip({"vhdr": "pybv", "set": "eeglabio"}.get(suffix, "edfio"))
        raw_of(mne).export(path)
    data = load(path, **CUT)
    assert_cut(data, 1e-5)
    assert data.channels == NAMES
    with pytest.raises(ValueError, match=r"events are .*1 \(7\), .*2 \(6\), .*3 \(6\).*--events"):
        load(path)
    with pytest.raises(ValueError, match="no trial at the event 9"):
        load(path, events="1,9", tmax=0.5)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(ValueError, match="damaged"):
        load(path, **CUT)


def test_stimulus_bad_and_other_channels_and_bad_spans(mne, tmp_path):
    info = mne.create_info([*NAMES, "F7", "STI", "eye"], 100, ["eeg"] * 5 + ["stim", "eog"])
    info["bads"] = ["F7"]
    raw = mne.io.RawArray(np.vstack([SIGNALS, SIGNALS[0], MARKERS, SIGNALS[1]]), info)
    raw.save(tmp_path / "a_raw.fif")
    data = load(tmp_path / "a_raw.fif", **CUT)
    assert_cut(data)
    assert data.channels == NAMES and all(name in str(data.notes) for name in ("F7", "STI", "eye"))
    assert np.allclose(
        load(tmp_path / "a_raw.fif", channels="pz,C3", **CUT).signals, TRIALS[:, [3, 0]]
    )
    raw.set_annotations(mne.Annotations([1.3], [0.1], ["BAD_blink"])).save(tmp_path / "b_raw.fif")
    assert np.allclose(load(tmp_path / "b_raw.fif", **CUT).signals, TRIALS[1:])


@pytest.mark.parametrize("name", ["a-epo.fif", "a.set"])
@pytest.mark.filterwarnings("ignore")
def test_epoched_formats(mne, tmp_path, name):
    events = np.column_stack([100 * np.arange(len(KEPT)), 0 * CODES[KEPT], CODES[KEPT]])
    epochs = mne.EpochsArray(
        1e-5 * TRIALS, mne.create_info(NAMES, 100, "eeg"), events, -0.2, {"left": 1, "right": 2}
    )
    if name.endswith("set"):
        pytest.importorskip("eeglabio")
    (epochs.export if name.endswith("set") else epochs.save)(tmp_path / name)
    assert load(tmp_path / name).y.tolist() == [["left", "right"][k - 1] for k in CODES[KEPT]]
    data = load(tmp_path / name, events="right", tmin=0, tmax=0.3)
    assert np.allclose(1e5 * data.signals, TRIALS[CODES[KEPT] == 2, :, 20:50], atol=1e-4)


def test_subjects_with_channels_in_other_orders_and_bids_tables(mne, tmp_path):
    for subject, order in (("02", [0, 1, 2, 3]), ("10", [2, 0, 1])):
        (folder := tmp_path / f"sub-{subject}" / "eeg").mkdir(parents=True)
        raw_of(mne, order).set_annotations(None).save(folder / f"sub-{subject}_task-a_eeg.fif")
        rows = "".join(f"{t / 100}\tn/a\t{code}\n" for t, code in zip(ONSETS, CODES, strict=True))
        (folder / f"sub-{subject}_task-a_events.tsv").write_text(
            "onset\tduration\ttrial_type\n" + rows
        )
    (tmp_path / "participants.tsv").write_text(
        "participant_id\tgroup\tage\nsub-10\till\t7\nsub-02\twell\t8\n"
    )
    data = load(tmp_path, **CUT)
    assert np.allclose(1e5 * data.signals, np.tile(TRIALS[:, :3], (2, 1, 1)), atol=1e-4)
    assert data.groups.tolist() == ["sub-02"] * len(KEPT) + ["sub-10"] * len(KEPT)
    assert data.y.tolist() == 2 * CODES[KEPT].tolist() and "Pz, which not all" in str(data.notes)
    resting = load(tmp_path, segment=1000, y="group")
    assert resting.y.tolist() == ["well", "well", "ill", "ill"] and len(set(resting.groups)) == 2


def table(separator=",", decimal=".", markers=None):
    markers = [f"{code:g}" for code in MARKERS] if markers is None else markers
    lines = [separator.join(["", "Time (s)", *NAMES, "Marker"])]
    for k, row in enumerate(SIGNALS.T):
        numbers = [f"{value:g}".replace(".", decimal) for value in (k, 5 + k / 100, *row)]
        lines.append(separator.join([*numbers, markers[k]]))
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        table().encode(),
        table(";", ",").encode("utf-16"),
        ("Sitzung 3 \u2013 M\u00fcller\n\n" + table("\t").replace("\n", "\r\n\r\n")).encode(
            "cp1252"
        ),
        table(markers=[f"{code:.1f}" if code else "" for code in MARKERS]).encode("utf-8-sig"),
    ],
    ids=["plain", "German", "title and empty rows", "gaps"],
)
def test_continuous_text(tmp_path, content):
    (tmp_path / "r.csv").write_bytes(content)
    data = load(tmp_path / "r.csv", **CUT)
    assert_cut(data)
    assert data.channels == NAMES


@pytest.mark.parametrize(
    "content",
    [
        {"y": SIGNALS.T, "trig": MARKERS},
        {"data": np.vstack([np.arange(2000) / 100, SIGNALS, MARKERS])},
        {"cnt": SIGNALS.T, "mrk": {"pos": ONSETS + 1, "y": CODES}},
    ],
    ids=["beside", "within", "listed"],
)
def test_continuous_matlab(tmp_path, content):
    scipy.io.savemat(tmp_path / "r.mat", content | {"fs": 100})
    assert_cut(load(tmp_path / "r.mat", **CUT))
    with pytest.raises(ValueError, match="Its events are 1"):
        load(tmp_path / "r.mat")


def test_segments_stay_within_runs_and_blocks_are_tested(tmp_path):
    labels = np.repeat(["rest", "fist", "rest", "fist", "rest"], [450, 330, 40, 600, 580])
    labels[780:820] = "pinch"
    (tmp_path / "r.csv").write_text(table(markers=labels).replace("Marker", "gesture"))
    data = load(tmp_path / "r.csv", segment=100)
    starts = [*range(0, 400, 100), 450, 550, 650, *range(820, 1400, 100), *range(1420, 1900, 100)]
    assert np.array_equal(data.signals, [SIGNALS[:, k : k + 100] for k in starts])
    assert data.y.tolist() == labels[starts].tolist() and "dropped 1 run" in str(data.notes)
    split = make_split(Design.of(data, data.y), None, SplitConfig(), 0)
    assert split.test.tolist() == list(range(7, 18))  # each class's last repetition


def test_the_trials_size_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits.check_bytes, "__defaults__", (10_000,))
    (tmp_path / "r.csv").write_text(table())
    with pytest.raises(ValueError, match=r"the array of trials takes .* over the limit"):
        load(tmp_path / "r.csv", **CUT)


def test_real_recordings(mne, real_data):
    folder = real_data("any").parent / "recordings"
    raw = mne.io.read_raw(folder / "physionet/S003/S003R08.edf")
    events = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})[0]
    expected = mne.Epochs(raw, events, tmin=0.5, tmax=2.5, baseline=None).get_data()[..., :-1]
    data = load(folder / "physionet", events="T1,T2", tmin=0.5, tmax=2.5)
    assert np.array_equal(data.signals[-15:], expected) and data.groups[-1] == "S003"
    muse = np.loadtxt(folder / "muse_p300.csv", delimiter=",", skiprows=1)
    expected = [muse[k : k + 128, 1:6].T for k in np.flatnonzero(muse[:, 6])]
    assert np.array_equal(load(folder / "muse_p300.csv", events="1,2", tmax=0.5).signals, expected)
    p300 = scipy.io.loadmat(folder / "p300_S1.mat")
    expected = [p300["y"][k : k + 200].T for k in np.flatnonzero(p300["trig"])]
    assert np.array_equal(load(folder / "p300_S1.mat", events="1,-1", tmax=0.8).signals, expected)


def test_a_recorders_export_with_spare_columns_and_a_pause(tmp_path):
    names = [f"EXG Channel {k}" for k in range(4)]
    lines = [
        "%Board = x",
        ", ".join(
            ["Sample Index", *names, "Other", "Other", "Timestamp", "Marker Channel", "Event Date"]
        ),
    ]
    for k, row in enumerate(SIGNALS.T):
        cells = [
            k % 256,
            *row,
            192,
            k % 7,
            1e9 + k / 100 + 60 * (k > 130),
            MARKERS[k],
            k if MARKERS[k] else "",
        ]
        lines.append(", ".join(map(str, cells)))
    (tmp_path / "r.txt").write_text("\n".join(lines))
    data = load(tmp_path / "r.txt", **CUT)
    assert np.array_equal(data.signals, TRIALS[1:]) and data.channels == names and data.sfreq == 100


def test_a_cell_array_of_runs_with_events_in_seconds(tmp_path):
    runs = np.empty((1, 3), object)
    for k, onsets in enumerate((ONSETS[:0], ONSETS + 1, ONSETS / 100)):
        runs[0, k] = {"X": SIGNALS.T, "trial": onsets, "y": CODES[: len(onsets)], "fs": 100}
    scipy.io.savemat(tmp_path / "r.mat", {"data": runs})
    assert np.array_equal(load(tmp_path / "r.mat", **CUT).signals, np.tile(TRIALS, (2, 1, 1)))


def test_a_changing_target_is_averaged_over_each_window(tmp_path):
    force = np.sin(np.arange(2000) / 90).round(4)
    (tmp_path / "r.csv").write_text(table(markers=force.astype(str)).replace("Marker", "force"))
    data = load(tmp_path / "r.csv", segment=100, y="force", numeric_y=True)
    assert np.allclose(data.y, force.reshape(20, 100).mean(1)) and data.channels == NAMES


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        ("anna/s1 anna/s2 bo/s1", "anna anna bo"),
        ("day1/S1 day1/S2 day2/S1", "S1 S2 S1"),
        ("A01E A01T A02T", "A01 A01 A02"),
    ],
)
def test_which_name_is_the_subject(tmp_path, names, groups):
    for name in names.split():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.savez(tmp_path / f"{name}.npz", eeg=SIGNALS, trigger=MARKERS, fs=100)
    assert load(tmp_path, **CUT).groups[:: len(KEPT)].tolist() == groups.split()
    with pytest.raises(ValueError, match="'nonsense'"):
        load(tmp_path, groups="nonsense", **CUT)


def test_windows_of_one_run_of_a_label_share_a_repetition(tmp_path):
    labels = np.repeat([1, 2, 1], [300, 200, 100])
    for name in ("a", "b"):
        signals = np.random.default_rng(0).normal(size=(600, 3))
        np.savez(tmp_path / f"{name}.npz", emg=signals, label=labels)
    expected = [0, 0, 0, 1, 1, 2, 3, 3, 3, 4, 4, 5]
    assert load(tmp_path, segment=100)._repetitions.tolist() == expected


def test_predict_tells_of_a_projector(mne, tmp_path, capsys):
    raw_of(mne).save(tmp_path / "a_raw.fif")
    raw_of(mne).set_eeg_reference(projection=True).save(tmp_path / "b_raw.fif")
    train = f"train {tmp_path}/a_raw.fif --events 1,2 --tmax 0.5 --epochs 1 --out {tmp_path}/run"
    assert main(train.split()) == 0 and "projector(s)" not in capsys.readouterr().out
    main(f"predict {tmp_path}/run/model.pt {tmp_path}/b_raw.fif --out {tmp_path}/p.csv".split())
    assert "note: applied the projector(s) Average EEG" in capsys.readouterr().out
