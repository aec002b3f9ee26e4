"""Formats that MNE cannot write, built here byte by byte; and files that state a huge size."""

import json
import struct
import subprocess
import sys

import numpy as np
import pytest
import scipy.io

from tests.helpers import ROOT
from torchriem.data import load
from torchriem.data.internal import Guess

mne = pytest.importorskip("mne")
NAMES = ["C3", "Cz", "C4"]
X = np.random.default_rng(0).integers(-999, 999, (3, 2000))
ONSETS, CODES = 100 + 150 * np.arange(12), np.arange(12) % 2 + 1
LINE = np.zeros(2000, int)
LINE[ONSETS] = CODES
EVENTS = list(zip(ONSETS, CODES, strict=True))
CUT = {"events": [1, 2], "tmax": 0.9}
TRIALS = np.stack([X[:, k : k + 90] for k in ONSETS])


def assert_trials(data, rows=slice(None)):
    """In whatever unit the format has."""
    expected = TRIALS[rows]
    assert np.allclose(data.signals / data.signals.std(), expected / expected.std(), atol=1e-5)
    assert data.y.tolist() == CODES[rows].tolist() and data.sfreq == 100


def persyst(folder):
    X.T.astype("<i2").tofile(folder / "a.dat")
    lines = (
        "[FileInfo] File=a.dat FileType=Interleaved SamplingRate=100 HeaderLength=0 Calibration=1"
    )
    lines += " WaveformCount=3 DataType=0 [Patient] Sex=m Hand=r BirthDate=01/02/90"
    lines += " TestDate=01/02/2020 TestTime=10:00:00 [ChannelMap] C3=1 Cz=2 C4=3 [Comments]"
    notes = [f"{onset / 100},0,0,0,{code}" for onset, code in EVENTS]
    (folder / "a.lay").write_text("\n".join(lines.split() + notes) + "\n")
    return "a.lay"


def nicolet(folder):
    np.vstack([X, LINE]).T.astype("<i2").tofile(folder / "a.data")
    (folder / "a.head").write_text(
        "start_ts=2020-01-02 10:00:00.000\nnum_samples=2000\nsample_freq=100\n"
        "conversion_factor=1\nnum_channels=4\nelec_names=[C3,Cz,C4,Marker]\n"
    )
    return "a.data"


def bci2000(folder):
    rest = "\n[ State Vector Definition ]\nStimulusCode 16 0 0 0\n[ Parameter Definition ]\n"
    head = f"HeaderLen= 200 SourceCh= 3 StatevectorLen= 2{rest}Source int SamplingRate= 100\n"
    body = np.vstack([X, LINE]).T.astype("<i2").tobytes()
    (folder / "a.dat").write_bytes(head.ljust(199).encode() + b"\n" + body)
    return "a.dat"


def egi(folder):
    head = struct.pack(">i6hi5hih", 2, 2020, 1, 2, 10, 0, 0, 0, 100, 3, 1, 0, 0, 2000, 2)
    body = np.vstack([X, LINE == 1, LINE == 2]).T.astype(">i2").tobytes()
    (folder / "a.raw").write_bytes(head + b"00010002" + body)
    return "a.raw"


def placed(size, fields):
    block = bytearray(size)
    for place, (form, *values) in fields.items():
        struct.pack_into(f"<{form}", block, place, *values)
    return bytes(block)


def neuroscan(folder):
    table = 900 + 75 * 3 + X.size * 2
    fields = {225: ("22s", b"01/02/20\0\x0010:00:00"), 370: ("H", 3), 376: ("H", 100)}
    fields |= {864: ("i", 2000), 886: ("i", table), 894: ("i", 1)}
    for k, name in enumerate(NAMES):
        own = {0: ("10s", name.encode()), 19: ("2f", k, k * k), 59: ("f", 1), 71: ("f", 1)}
        fields |= {900 + 75 * k + place: value for place, value in own.items()}
    events = [struct.pack("<HBBi", code, 0, 0, 1125 + 6 * (onset + 1)) for onset, code in EVENTS]
    tail = struct.pack("<Bii", 1, 8 * len(events), 0) + b"".join(events)
    (folder / "a.cnt").write_bytes(placed(1125, fields) + X.T.astype("<i2").tobytes() + tail)
    return "a.cnt"


def gdf(folder):
    head = b"GDF 1.25".ljust(168) + b"2020010210000000" + struct.pack("<q44xq3I", 1024, 20, 1, 1, 3)
    head += b"".join(name.encode().ljust(16) for name in NAMES) + b" " * 240 + b"uV      " * 3
    ends = [-32768] * 3 + [32767] * 3
    head += struct.pack("<6d6q240x6i96x", *ends, *ends, *[100] * 3, *[3] * 3)
    body = X.reshape(3, 20, 100).swapaxes(0, 1).astype("<i2").tobytes()
    tail = struct.pack("<BHxI12I12H", 1, 100, 12, *ONSETS + 1, *CODES)
    (folder / "a.gdf").write_bytes(head + body + tail)
    return "a.gdf"


def snirf(folder):
    h5py = pytest.importorskip("h5py")
    tags = {"SubjectID": "a", "MeasurementDate": "2020-01-02", "MeasurementTime": "10:00:00Z"}
    tags |= {"LengthUnit": "m", "TimeUnit": "s", "FrequencyUnit": "Hz"}
    with h5py.File(folder / "a.snirf", "w") as file:
        for key, value in tags.items():
            file[f"nirs/metaDataTags/{key}"] = [value.encode()]
        file["nirs/data1/dataTimeSeries"] = np.vstack([X, X[0]]).T.astype(float)
        file["nirs/data1/time"] = np.arange(2000) / 100
        for k in range(4):
            own = {"sourceIndex": 1, "detectorIndex": k // 2 + 1, "wavelengthIndex": k % 2 + 1}
            for key, value in (own | {"dataType": 1}).items():
                file[f"nirs/data1/measurementList{k + 1}/{key}"] = [value]
        file["nirs/probe/wavelengths"] = [760.0, 850.0]
        file["nirs/probe/sourcePos3D"], file["nirs/probe/detectorPos3D"] = (
            [[0, 0, 0.1]],
            0.1 * np.eye(3)[:2],
        )
        for code in (1, 2):
            file[f"nirs/stim{code}/name"] = [b"%d" % code]
            file[f"nirs/stim{code}/data"] = [[t / 100, 0, 1] for t in ONSETS[code - 1 :: 2]]
    return "a.snirf"


@pytest.mark.parametrize("write", [persyst, nicolet, bci2000, egi, neuroscan, gdf, snirf])
def test_formats_alone_and_in_a_folder(tmp_path, write):
    name = write(tmp_path)
    if write is bci2000 and not hasattr(mne.io, "read_raw_bci2k"):
        pytest.skip("this MNE does not read BCI2000")
    for path in (tmp_path / name, tmp_path):
        assert_trials(load(path, channels="1,2,3" if write is snirf else None, **CUT))


def test_a_recorders_file_is_left_for_its_conversion(tmp_path):
    raw = mne.io.read_raw(tmp_path / persyst(tmp_path), verbose=False)
    raw.save(tmp_path / "a_clean_raw.fif", verbose=False)
    (tmp_path / "gaze.asc").write_text("** CONVERTED FROM gaze.edf")
    edf(tmp_path / "stages.edf", {}, [b"+0\x14\x14\0+1\x14W\x14\0"] * 20)
    data = load(tmp_path, **CUT)
    assert_trials(data)
    assert "stages.edf holds annotations, but no signals" in str(data.notes)
    (tmp_path / gdf(tmp_path)).rename(tmp_path / "b.gdf")
    (tmp_path / neuroscan(tmp_path)).rename(tmp_path / "c.cnt")
    assert len(load(tmp_path, **CUT)) == 36


def test_nihon_kohden_is_told_from_brainvision(tmp_path):
    version = ("16s", b"EEG-1100A V01.00")
    fields = {0: version, 0x81: version, 0x91: ("BI", 1, 0x400), 0x411: ("BI", 1, 0x17FE)}
    fields |= {0x17FE: ("B", 1), 0x1818: ("HI", 100, 200), 0x1824: ("BB9xB9xB", 3, 0, 1, 2)}
    body = (np.vstack([X, LINE]) + 0x8000).T.astype("<u2").tobytes()
    (tmp_path / "a.EEG").write_bytes(placed(0x1825 + 30, fields) + body)
    with mne.use_log_level("ERROR"):
        expected = mne.io.read_raw_nihon(tmp_path / "a.EEG").get_data()
    assert np.array_equal(load(tmp_path, segment=2000).signals[0], expected[:3])
    (tmp_path / "b.eeg").write_bytes(body)
    with pytest.raises(ValueError, match=r"name the \.vhdr"):
        load(tmp_path / "b.eeg")


def test_a_folder_that_is_a_recording(tmp_path, monkeypatch):
    raw = mne.io.RawArray(
        np.vstack([X, LINE]), mne.create_info([*NAMES, "STI"], 100, "eeg"), verbose=False
    )
    opened = []
    monkeypatch.setattr(mne.io, "read_raw", lambda path: opened.append(path.name) or raw.copy())
    for subject in ("sub-1", "sub-2"):
        (folder := tmp_path / subject / "ses-1/meg" / f"{subject}_meg.ds" / "hz.ds").mkdir(
            parents=True
        )
        (folder.parent / "ClassFile.txt").write_text("1 2\n")
        (folder.parents[1] / f"{subject}_meg.json").write_text("{}")
    assert_trials(load(folder.parent, **CUT))
    assert load(tmp_path, **CUT).groups.tolist() == ["sub-1"] * 12 + ["sub-2"] * 12
    assert opened == ["sub-2_meg.ds", "sub-1_meg.ds", "sub-2_meg.ds"]


def edf(path, rows, notes, kind="EDF+C"):
    """Of 20 records, each with its own bytes of annotations."""
    count, sizes = len(rows) + 1, [len(row) // 20 for row in rows.values()]
    fields = [
        (8, 0),
        (80, "X X X X", "Startdate X X X X"),
        (8, "01.01.20", "00.00.00", 256 * (count + 1)),
    ]
    fields += [(44, kind), (8, 20, 1), (4, count), (16, *rows, "EDF Annotations"), (80 * count, "")]
    fields += [(8, *["uV"] * count, *([-32768] * count + [32767] * count) * 2), (80 * count, "")]
    fields += [(8, *sizes, 40), (32 * count, "")]
    head = "".join(str(value).ljust(width) for width, *values in fields for value in values)
    body = np.hstack([np.zeros((20, 0)), *(row.reshape(20, -1) for row in rows.values())]).astype(
        "<i2"
    )
    records = (own.tobytes() + note.ljust(80, b"\0") for own, note in zip(body, notes, strict=True))
    path.write_bytes(head.encode() + b"".join(records))
    return path


def test_an_edf_with_a_pause_and_latin1_names(tmp_path):
    clock = np.arange(2000) / 100 + 0.25 + 30 * (np.arange(2000) >= 600)
    notes = [b"+%g\x14\x14\0" % time for time in clock[::100]]
    for onset, code in EVENTS:
        notes[onset // 100] += b"+%g\x14%d\x14F\xfc\xdfe\x14\0" % (clock[onset], code)
    notes[5] += b"+20\x141\x14\0"
    data = load(edf(tmp_path / "a.edf", dict(zip(NAMES, X, strict=True)), notes, "EDF+D"), **CUT)
    assert_trials(data, np.arange(12) != 3)
    assert all(text in str(data.notes) for text in ("Füße", "dropped 1 trial", "1 event(s) lie"))


def test_an_edf_whose_codes_have_a_lower_rate(tmp_path):
    rows = dict(zip(NAMES, X, strict=True)) | {"DC01": LINE[::10], "Resp": X[0, :20]}
    notes = [b"+%d\x14\x14\0" % k for k in range(20)]
    assert_trials(load(edf(tmp_path / "a.edf", rows, notes), **CUT))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ends", [b"-83886088388607 ", b"-262144 262143  "])
def test_biosemis_status_whatever_scale_its_header_states(tmp_path, ends):
    edfio, full = pytest.importorskip("edfio"), (-(1 << 23), (1 << 23) - 1)
    rows = zip([*NAMES, "Status"], [*X, LINE + 0x130000 + 0xFF00], strict=True)
    signals = [edfio.BdfSignal(1.0 * x, 100, label=name, physical_range=full) for name, x in rows]
    edfio.Bdf(signals).write(path := tmp_path / "a.bdf")
    content = bytearray(path.read_bytes())
    content[696:704], content[728:736] = ends[:8], ends[8:]
    path.write_bytes(content)
    assert_trials(load(path, **CUT))


def test_eeglab_epochs_belong_to_the_event_at_zero(tmp_path):
    names, cells = ["left", "right"] * 6, lambda *values: np.array(values, object)
    epochs = [
        (cells(names[k - 1], names[k]), cells(-100.0, 0.0), cells(k, k + 1)) for k in range(12)
    ]
    events = [(names[k - 1 + j], 90.0 * k + 11 + 10 * j) for k in range(12) for j in (0, 1)]
    eeg = {"data": TRIALS.transpose(1, 2, 0), "nbchan": 3, "trials": 12, "pnts": 90, "srate": 100.0}
    eeg |= {"xmin": -0.2, "xmax": 0.69, "chanlocs": np.array(NAMES, [("labels", "O")])}
    eeg["event"] = np.array(events, [("type", "O"), ("latency", "O")])
    eeg["epoch"] = np.array(
        epochs, [(f"event{key}", "O") for key in ("type", "latency", "urevent")]
    )
    eeg["urevent"] = np.array([(100.0 + 10 * k,) for k in range(12)], [("latency", "O")])
    scipy.io.savemat(tmp_path / "a.set", {"EEG": eeg})
    data = load(tmp_path / "a.set")
    assert data.y.tolist() == names and data._spans[:, 1].tolist() == list(range(80, 200, 10))


def xdf(path, *streams):
    """Each stream is (name, type, rate, times, values, seconds by which its clock is behind)."""

    def chunk(tag, content):
        return struct.pack("<BIH", 4, len(content) + 2, tag) + content

    parts = [b"XDF:", chunk(1, b"<info><version>1.0</version></info>")]
    for k, (name, kind, rate, times, values, lag) in enumerate(streams):
        key, labels = struct.pack("<I", k + 1), NAMES if rate else ["code"]
        fields = {"name": name, "type": kind, "nominal_srate": rate, "channel_count": len(labels)}
        fields["channel_format"] = "float32" if rate else "string"
        own = "".join(f"<channel><label>{label}</label></channel>" for label in labels)
        fields["desc"] = f"<channels>{own}</channels>"
        head = "".join(f"<{tag}>{text}</{tag}>" for tag, text in fields.items())
        rows = [v.astype("<f4").tobytes() if rate else b"\1\1%d" % v for v in values]
        body = b"".join(
            struct.pack("<Bd", 8, t - lag) + row for t, row in zip(times, rows, strict=True)
        )
        parts += [chunk(2, key + f"<info>{head}</info>".encode())]
        parts += [chunk(3, key + struct.pack("<BI", 4, len(rows)) + body)]
        parts += [chunk(4, key + struct.pack("<2d", time - lag, lag)) for time in (500, 510, 520)]
    path.write_bytes(b"".join(parts))
    return path


def test_xdf_with_two_clocks_a_dropout_and_several_streams(tmp_path):
    pytest.importorskip("pyxdf")
    clock = 500 + np.arange(2000) / 100.1 + 0.6 * (np.arange(2000) >= 600)
    jitter = np.random.default_rng(0).normal(0, 0.004, 2000)
    eeg, cues = (
        ("amp", "EEG", 100, clock + jitter, X.T, 0),
        ("cues", "Markers", 0, clock[ONSETS], CODES, 77),
    )
    others = ("hand", "Mocap", 100, clock, -X.T, 0), ("idle", "Markers", 0, [], [], 0)
    data, kept = load(xdf(tmp_path / "a.xdf", cues, *others, eeg), **CUT), np.arange(12) != 3
    assert_trials(data, kept)
    assert data.channels == NAMES
    path = xdf(tmp_path / "a.xdf", eeg, cues, *others, ("keys", "Markers", 0, [501], [1], 0))
    with pytest.raises(ValueError, match="--y.*cues, keys"):
        load(path, **CUT)
    assert np.array_equal(load(path, x="hand", y="cues", **CUT).signals, -TRIALS[kept])


@pytest.mark.parametrize(
    ("packet", "is_shared", "jitter", "lost"),
    [(1, False, 0, 1), (1, False, 0, 18), (1, False, 0.004, 10), (10, False, 0.003, 10),
     (10, True, 0.002, 10), (1, False, 0.02, 0), (10, False, 0.01, 0), (25, True, 0.005, 0)],
)  # fmt: skip
def test_xdf_dropouts_are_breaks_and_jitter_is_none(tmp_path, packet, is_shared, jitter, lost):
    pytest.importorskip("pyxdf")
    clock = (
        500
        + (np.arange(2000) + lost * np.searchsorted([200, 600, 900], range(2000), "right")) / 100
    )
    stamps = clock.reshape(-1, packet).mean(1).repeat(packet) if is_shared else clock
    stamps = stamps + np.random.default_rng(0).normal(0, jitter, 2000 // packet).repeat(packet)
    cues = "cues", "Markers", 0, clock[ONSETS], CODES, 0
    data = load(xdf(tmp_path / "a.xdf", cues, ("amp", "EEG", 100, stamps, X.T, 0)), **CUT)
    assert_trials(data, ~np.isin(ONSETS, [550, 850] if lost else []))
    guesses = [note for note in data.notes if isinstance(note, Guess)]
    assert guesses == ["the time stamps have 3 gap(s)"] * bool(lost)


def test_xdf_tells_of_losses_that_jitter_hides_and_of_a_wrong_rate(tmp_path):
    pytest.importorskip("pyxdf")
    clock = 500 + np.arange(2000) / 100
    hidden = 0.2 * (clock > 510) + np.random.default_rng(0).normal(0, 0.05, 2000)
    for stamps, text in ((clock + hidden, "may be lost"), (2 * clock, "suggest 50 Hz")):
        path = xdf(tmp_path / "a.xdf", ("amp", "EEG", 100, stamps, X.T, 0))
        assert text in str(load(path, segment=100).notes)


def brainvision(path, count, size):
    with path.with_suffix(".eeg").open("wb") as file:
        file.truncate(size)  # it takes no room on the disk
        file.write(X.T.astype("<f4").tobytes())
    lines = ["Brain Vision Data Exchange Header File Version 1.0", "[Common Infos]"]
    lines += [f"DataFile={path.stem}.eeg", f"MarkerFile={path.stem}.vmrk", "DataFormat=BINARY"]
    lines += ["DataOrientation=MULTIPLEXED", f"NumberOfChannels={count}", "SamplingInterval=10000"]
    lines += ["[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32", "[Channel Infos]"]
    path.write_text("\n".join(lines + [f"Ch{k + 1}={name},,1,uV" for k, name in enumerate(NAMES)]))
    marks = [f"Mk{k + 1}=Stimulus,S  {code},{t + 1},1,0" for k, (t, code) in enumerate(EVENTS)]
    marks += ["Mk13=New Segment,,601,1,0"]
    lines[0] = "Brain Vision Data Exchange Marker File, Version 1.0"
    path.with_suffix(".vmrk").write_text("\n".join([*lines[:3], "[Marker Infos]", *marks, ""]))


CAPPED = """
import json, resource, sys, time
import mne.io.brainvision, mne.io.edf, mne.io.eeglab, mne.io.nicolet, mne.event, pandas
from torchriem.data import load
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (1 << 30)
resource.setrlimit(resource.RLIMIT_AS, (size, size))
for path in sys.argv[1:]:
    start = time.process_time()
    try:
        said = f"{len(load(path, events=[1, 2], tmax=0.9))} trials"
    except ValueError as error:
        said = str(error)
    print(json.dumps([said, time.process_time() - start]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps memory as Linux does")
def test_size_limits_under_a_memory_cap(tmp_path):
    brainvision(tmp_path / "sound.vhdr", 3, 24_000)
    brainvision(tmp_path / "endless.vhdr", 3, 1 << 36)
    brainvision(tmp_path / "wide.vhdr", 10**9, 24_000)
    X.T.astype("<f4").tofile(tmp_path / "short.fdt")
    eeg = {
        "data": "short.fdt",
        "nbchan": 3,
        "trials": 1,
        "srate": 100.0,
        "chanlocs": [],
        "event": [],
    }
    for name, fields in (("short", {"pnts": 1e9}), ("many", {"pnts": 2000, "nbchan": 1e9})):
        scipy.io.savemat(tmp_path / f"{name}.set", eeg | fields)
    header = tmp_path / nicolet(tmp_path).replace("data", "head")
    header.write_text(header.read_text().replace("2000", "10" + "0" * 12))
    path = edf(tmp_path / "a.edf", {"C3": X[0], "Cz": X[1], "Marker": LINE}, [b"+0\x14\x14\0"] * 20)
    path.write_bytes(path.read_bytes().replace(b"20      1 ", b"999999991 "))
    for name in ("big.set", "big.xdf", "big_raw.fif.gz"):
        with (tmp_path / name).open("wb") as file:
            file.truncate(1 << 34)
    expected = dict.fromkeys(
        ("endless.vhdr", "a.data", "big.set", "big.xdf", "big_raw.fif.gz"), "over the limit"
    )
    expected |= dict.fromkeys(("wide.vhdr", "many.set"), "1000000000 matrices, over the limit")
    expected |= {
        "sound.vhdr": "11 trials",
        "a.edf": "12 trials",
        "short.set": "1000000000 time points",
    }
    command = [sys.executable, "-c", CAPPED, *(str(tmp_path / name) for name in expected)]
    lines = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout
    print(lines)
    for name, (said, seconds) in zip(expected, map(json.loads, lines.splitlines()), strict=True):
        assert expected[name] in said and (name in said or "trials" in said) and seconds < 3, name
