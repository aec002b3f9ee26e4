"""Random recordings, whose trials must equal those of mne.Epochs, and of mne-bids."""

import numpy as np
import pytest

from torchriem.data import load
from torchriem.data._readers import _mne

mne = pytest.importorskip("mne")
pytestmark = pytest.mark.filterwarnings("ignore")
NAMES = ["C3", "Cz", "C4", "Pz", "Oz"]
TAGS = {"seen/left": 1, "seen/right": 2, "heard/loud/left": 3, "heard/right": 4}
WRITERS = {"vhdr": "pybv", "set": "eeglabio", "edf": "edfio", "bdf": "edfio"}


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("ERROR"):
        yield


def random_raw(random, triggers, is_fif):
    """Of two runs with a break between them. Triggers are "pulses", "held" or annotations."""
    rate, runs = int(random.choice([100, 128, 250])), []
    for _ in range(2):
        length, line = 12 * rate, np.zeros(12 * rate)
        onsets = np.cumsum(random.integers(20, rate, 40))
        onsets = onsets[onsets < length - 20]
        codes = np.cumsum(random.integers(1, 4, len(onsets))) % 4 + 1
        for onset, code in zip(onsets, codes, strict=True) if triggers else ():
            line[onset : None if triggers == "held" else onset + random.integers(1, 15)] = code
        info = mne.create_info([*NAMES, "Status"], rate, ["eeg"] * 5 + ["stim"])
        x = np.vstack([1e-5 * random.normal(size=(5, length)), line])
        raw = mne.io.RawArray(x, info, random.integers(5000) * is_fif)
        raw.set_meas_date(1e9 if random.random() < 0.5 else None)
        notes = mne.Annotations(random.uniform(0, 11, 2), random.uniform(0, 0.7, 2), "BAD_blink")
        if not triggers:
            notes.append(onsets / rate, 0, np.array(list(TAGS))[codes - 1])
        runs.append(raw.set_annotations(notes))
    raw = mne.concatenate_raws(runs)
    if is_fif:
        raw.info["bads"] = list(random.choice(NAMES, random.integers(2)))
        vector = {"nrow": 1, "ncol": 5, "row_names": None, "col_names": NAMES}
        raw.add_proj(
            mne.Projection(desc="blink", data=vector | {"data": random.normal(size=(1, 5))})
        )
        raw.set_eeg_reference(projection=True)
    return raw if triggers else raw.drop_channels("Status")


@pytest.mark.parametrize("triggers", [None, "pulses", "held"])
@pytest.mark.parametrize("suffix", ["fif", "fif.gz", *WRITERS])
@pytest.mark.parametrize("seed", range(2))
def test_trials_equal_mnes(tmp_path, monkeypatch, suffix, triggers, seed):
    monkeypatch.setattr(_mne, "_PRELOADED_BYTES", seed << 30)  # 0 reads trial by trial
    random = np.random.default_rng([seed, *f"{suffix}{triggers}".encode()])
    raw, path = random_raw(random, triggers, "fif" in suffix), tmp_path / f"a_raw.{suffix}"
    held = {"consecutive": True, "shortest_event": 1} if triggers == "held" else {}
    events = mne.find_events(raw, **held) if triggers else None
    if suffix in WRITERS:
        pytest.importorskip(WRITERS[suffix])
        raw.export(path)
    else:
        raw.save(path)
    raw, rate = mne.io.read_raw(path), raw.info["sfreq"]
    # BrainVision's writer files every annotation as a comment.
    raw.annotations.rename({n: n.removeprefix("Comment/") for n in raw.annotations.description})
    names = {str(code): code for code in TAGS.values()} if triggers else TAGS
    wanted = ["1", "3", "4"] if triggers else ["left", "heard/right"]
    events = events if triggers else mne.events_from_annotations(raw, TAGS)[0]
    tmin, tmax = random.uniform(-0.5, 0.2), random.uniform(0.4, 1.5)
    picks = [name for name in NAMES if name not in raw.info["bads"]]
    epochs = mne.Epochs(raw, events, names, tmin, (round(tmax * rate) - 1) / rate, None)[wanted]
    expected = epochs.get_data(picks)
    data = load(path, events=wanted, tmin=tmin, tmax=tmax)
    assert data.channels == picks and len(expected) > 5
    np.testing.assert_allclose(data.signals, expected, rtol=0, atol=1e-15)
    labels = {code: name for name in wanted for code in epochs[name].events[:, 2]}
    assert data.y.astype(str).tolist() == [labels[code] for code in epochs.events[:, 2]]
    starts = epochs.events[:, 0] - raw.first_samp + round(tmin * rate)
    assert np.array_equal(data._spans, starts[:, None] * [0, 1, 1] + [0, 0, len(epochs.times)])


def test_a_split_file_is_one_recording_and_by_products_are_none(tmp_path):
    x = np.random.default_rng(0).normal(size=(5, 80_000))
    raw = mne.io.RawArray(x, mne.create_info(NAMES, 100, "eeg"), 300)
    events = np.column_stack(
        [400 + 790 * np.arange(100), np.zeros(100, int), np.arange(100) % 2 + 1]
    )
    epochs = mne.Epochs(raw, events, tmin=0, tmax=7.99, baseline=None, preload=True)
    for name, whole in (("a_raw.fif", raw), ("a-epo.fif", epochs)):
        (folder := tmp_path / name[2:5]).mkdir()
        assert len(whole.save(folder / name, split_size="2MB")) > 1
        mne.write_events(folder / "a-eve.fif", events)
        epochs.average().save(folder / "a-ave.fif")
        data = load(folder, events=[1, 2], tmax=8)
        assert np.allclose(data.signals, epochs.get_data(), atol=1e-6) and data.groups is None
    with pytest.raises(ValueError, match="another kind of FIF"):
        load(folder / "a-ave.fif")
    (tmp_path / "raw/a_raw-1.fif").unlink()
    with pytest.raises(ValueError, match=r"(?s)needs a file.*a_raw-1\.fif"):
        load(tmp_path / "raw", events=[1, 2], tmax=8)


@pytest.fixture
def bids(tmp_path):
    mne_bids = pytest.importorskip("mne_bids")
    pytest.importorskip("pybv")
    raw = random_raw(np.random.default_rng(0), None, False)
    raw.set_channel_types({"Oz": "resp"}).info["bads"] = ["Cz"]
    path = mne_bids.BIDSPath("01", "a", "x", run=1, datatype="eeg", root=tmp_path)
    path = mne_bids.write_raw_bids(raw, path, allow_preload=True, format="BrainVision")
    return path, mne_bids.read_raw_bids(path)


def test_bids_equals_mne_bids_also_with_inherited_tables(bids):
    path, raw = bids
    events = mne.events_from_annotations(raw, TAGS)[0]
    last = 1 - 1 / raw.info["sfreq"]
    expected = mne.Epochs(raw, events, TAGS, 0, last, None)["left"].get_data(["C3", "C4", "Pz"])
    assert np.array_equal(load(path.root, events="left", tmax=1).signals, expected)
    path.find_matching_sidecar("events", ".tsv").rename(path.root / "task-x_events.tsv")
    above = path.root / "sub-01/ses-a/sub-01_ses-a_channels.tsv"
    path.find_matching_sidecar("channels", ".tsv").rename(above)
    (path.root / "task-y_events.tsv").write_text("onset\tduration\ttrial_type\n1\t0\tleft\n")
    for place in (path.root, path.fpath):
        assert np.array_equal(load(place, events="left", tmax=1).signals, expected)


@pytest.mark.parametrize(
    ("options", "labels"),
    [
        ({"events": "go,stop"}, ["go", "go", "stop"]),
        ({"events": "11,13"}, [11, 13]),
        ({"events": "go/12,stop"}, ["go/12", "stop"]),
        ({"events": "go,14"}, ["go", "go", "14"]),
        ({"events": "l,r", "y": "hand"}, ["l", "r"]),
        ({"segment": 100, "tmax": None}, ["go", "go", "stop"]),
    ],
)
def test_bids_events_by_type_value_or_column(tmp_path, options, labels):
    pytest.importorskip("mne_bids")
    x = np.random.default_rng(0).normal(size=(5, 1000))
    mne.io.RawArray(x, mne.create_info(NAMES, 100, "eeg"), 50).save(tmp_path / "sub-1_eeg.fif")
    rows = "onset duration trial_type value hand;1 1 go 11 l;3 1 go 12 n/a;5 1 stop 13 r"
    rows += ";n/a n/a go 11 l;7 n/a n/a 14 n/a"
    (tmp_path / "sub-1_events.tsv").write_text(rows.replace(" ", "\t").replace(";", "\n"))
    data = load(tmp_path, **{"tmax": 1} | options)
    assert data.y.tolist() == labels and np.allclose(
        data.signals[-1], x[:, data._spans[-1, 1] :][:, :100]
    )
    assert set(data._spans[:, 1]) <= {100, 300, 500, 700}


def test_a_bids_value_does_not_override_a_name(tmp_path):
    mne.io.RawArray(
        np.random.default_rng(0).normal(size=(5, 500)), mne.create_info(NAMES, 100, "eeg")
    ).save(tmp_path / "sub-1_eeg.fif")
    rows = "onset;duration;trial_type;value\n1;0;Stimulus/S  1 ;2\n2;0;Füße;1\n3;0\n"
    (tmp_path / "sub-1_events.tsv").write_text(rows.replace(";", "\t"), "utf-8-sig")
    assert load(tmp_path, events="1", tmax=1)._spans[:, 1].tolist() == [100]
    assert load(tmp_path, events="Füße", tmax=1)._spans[:, 1].tolist() == [200]


@pytest.mark.parametrize("step", [1, 2])
def test_overlapping_epochs_have_their_true_spans(tmp_path, step):
    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(size=(5, 900)), mne.create_info(NAMES, 100, "eeg")
    )
    events = np.array([[100 + 40 * k, 0, 1 + k % 2] for k in range(12)])
    mne.Epochs(raw, events, None, -0.2, 0.8, None, decim=step).save(tmp_path / "a-epo.fif")
    spans = load(tmp_path / "a-epo.fif", events=2, tmax=0.7)._spans
    assert np.array_equal(spans[:, 1:] * step, events[1::2, :1] + [-20, 70])
    # These events only count the epochs.
    mne.EpochsArray(raw.get_data().reshape(9, 5, 100), raw.info).save(tmp_path / "b-epo.fif")
    assert load(tmp_path / "b-epo.fif")._spans[:, 1].tolist() == list(range(0, 900, 100))


@pytest.mark.parametrize(
    ("events", "y"), [("1,2", None), ("cue/1,cue/2", None), ("1,2", "value"), ("l,r", "hand")]
)
def test_bids_bad_rows_and_decimal_values_under_each_way_to_name_events(tmp_path, events, y):
    x = np.random.default_rng(0).normal(size=(5, 1000))
    mne.io.RawArray(x, mne.create_info(NAMES, 100, "eeg"), 50).save(tmp_path / "sub-1_eeg.fif")
    rows = "onset duration trial_type value hand;1 0 cue 1.0 l;3 0 cue 2.0 r;5 0 cue 1.0 l"
    rows += ";7 0 cue 2.0 r;2.5 1 BAD_move 99.0 n/a;5.5 n/a n/a boundary n/a"
    (tmp_path / "sub-1_events.tsv").write_text(rows.replace(" ", "\t").replace(";", "\n"))
    data = load(tmp_path, events=events, y=y, tmax=1)
    assert data._spans[:, 1].tolist() == [100, 700] and ",".join(map(str, data.y)) == events
