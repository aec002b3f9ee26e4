"""Tables as devices and pipelines write them."""

import numpy as np
import pytest
import scipy.io

from torchriem.data import load

RANDOM = np.random.default_rng(0)
EEG, NOISE = (RANDOM.normal(size=(600, n)).round(3) * 40 for n in (8, 12))
ROWS = np.arange(600)
MARKERS = np.where(ROWS % 100 == 10, ROWS // 100 % 2 + 1, 0)
SITES = ["P3", "C3", "F3", "Fz"]


def lines_of(*columns, separator=","):
    parts = [np.reshape(own, (len(own), -1)).astype(str) for own in columns]
    return [separator.join(row) for row in np.hstack(parts)]


def written(path, *lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def clock(rate):
    return [f"11:02:{k / rate:06.3f}" for k in ROWS]


def assert_trials(path, count, rate, **options):
    data = load(path, **({"events": [1, 2], "tmax": 50 / rate} | options))
    assert np.array_equal(data.signals, [EEG[k : k + 50, :count].T for k in ROWS[MARKERS > 0]])
    assert data.y.tolist() == [1, 2] * 3 and data.sfreq == rate
    return data


@pytest.mark.parametrize("decimal", ".,")
@pytest.mark.parametrize("count", [4, 8])
def test_openbci_without_a_header(tmp_path, count, decimal):
    titles = ["%OpenBCI Raw EEG Data", "%Sample Rate = 250.0 Hz", "%First Column = SampleIndex"]
    columns = ROWS % 256, EEG[:, :count], NOISE[:, :3], clock(249), 1.5e12 + 4 * ROWS
    rows = [line.replace(".", decimal) for line in lines_of(*columns, separator=", ")]
    data = load(written(tmp_path / "a.txt", *titles, *rows), segment=600)
    assert np.array_equal(data.signals[0], EEG[:, :count].T) and data.sfreq == 250
    assert load(tmp_path / "a.txt", segment=600, sfreq=125).sfreq == 125


def test_brainflow_is_known_by_its_width_or_asks_for_the_channels(tmp_path):
    arrivals = 1.7e9 + ROWS // 10 / 25 + ROWS % 10 * 1e-5
    columns = [ROWS % 256, EEG, NOISE, 0 * ROWS, arrivals, MARKERS]
    path = written(tmp_path / "a.csv", *lines_of(*columns, separator="\t"))
    assert_trials(path, 8, 250, sfreq=250)
    assert_trials(path, 8, 250, sfreq=250, y="24", channels=range(2, 10))
    written(path, *lines_of(*columns[:3], *columns[4:], separator="\t"))
    with pytest.raises(ValueError, match=r"a.csv seems to be a device's export.*--channels"):
        load(path, segment=100)
    assert_trials(path, 8, 250, sfreq=250, channels=range(2, 10))


def test_dsi(tmp_path):
    titles = [
        "# Mains_Frequency_(Hz) =,60,,",
        "# Sample_Frequency_(Hz) =,300,,",
        "# Date =,1/5/2019",
    ]
    header = "Time,P3,C3,F3,Fz,CM,Trigger,Time_Offset,ADC_Status,ADC_Sequence,Event,Comments"
    columns = (ROWS / 300).round(4), EEG[:, :4], NOISE[:, 0], MARKERS, NOISE[:, 1], ROWS // 300
    rows = lines_of(*columns, ROWS % 256, 0 * ROWS, [""] * 600)
    assert (
        assert_trials(written(tmp_path / "a.csv", *titles, header, *rows), 4, 300).channels == SITES
    )


def test_emotiv_with_columns_that_are_mostly_empty(tmp_path):
    title = "title:a, start timestamp:1.6e9, sampling rate:eeg_128;mot_32;pow_8, samples:600"
    powers = [f"POW.{site}.{band}" for site in SITES for band in "ABCDEF"]
    names = ["Timestamp", "EEG.Counter", *(f"EEG.{site}" for site in SITES), "EEG.RawCq"]
    names += ["MarkerType", "MarkerValueInt", "CQ.P3", *powers]
    kinds, values = (np.where(MARKERS, own.astype(str), "") for own in (MARKERS * 0 + 1, MARKERS))
    sparse = np.where(ROWS[:, None] % 16 == 5, np.tile(NOISE, 2).astype(str), "")
    columns = 1.6e9 + ROWS / 128, ROWS % 128, EEG[:, :4], NOISE[:, 0], kinds, values, ROWS // 200
    path = written(tmp_path / "a.csv", title, ",".join(names), *lines_of(*columns, sparse))
    assert_trials(path, 4, 128)


def test_emotiv_with_its_names_in_the_title(tmp_path):
    title = (
        "title:a, recorded:01.02.13, sampling:128, labels:COUNTER P3 C3 F3 Fz GYROX MARKER, chan:7"
    )
    rows = lines_of(ROWS % 129, EEG[:, :4], NOISE[:, 0], MARKERS, separator=", ")
    assert_trials(written(tmp_path / "a.csv", title, *rows), 4, 128, sfreq=128)


def test_mind_monitor_events_stand_in_rows_of_their_own(tmp_path):
    header = "TimeStamp,Alpha_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,AUX_RIGHT,Gyro_X,Elements"
    times = [f"2020-01-01 {time}" for time in clock(256)]
    rows = lines_of(times, NOISE[:, 0], EEG[:, :4], NOISE[:, 1:3])
    for k in ROWS[MARKERS > 0][::-1]:
        rows[k:k] = [f"{times[k]},,,,,,,,{e}" for e in (f"/Marker/{MARKERS[k]}", "/muse/blink")]
    path = written(tmp_path / "a.csv", header, *[f"{times[0]},,,,,,,,/muse/connected"] * 4, *rows)
    assert_trials(path, 4, 256)
    assert np.array_equal(load(path, segment=600).signals[0], EEG[:, :4].T)


@pytest.mark.parametrize(
    ("kept", "others"),
    [
        ("acc_x acc_y gyro_x emg1", ""),
        ("ax ay az gx p1 p2 t1 t2", ""),
        ("Fp1 C3 Cz O2 EXG1 EXG2", "acc_x"),
        ("A1 A2 B1 EXG1 EXG2", ""),
        ("EEG1 EEG2 Cz", "aux"),
        ("C3 C4", "ax ay"),
        ("P1 P2 O1 O2", "ax"),
    ],
)
def test_other_sensors_are_signals_unless_there_are_electrodes(tmp_path, kept, others):
    names, count = [*kept.split(), *others.split()], len(kept.split())
    path = written(tmp_path / "a.csv", ",".join(names), *lines_of(EEG[:, : len(names)]))
    data = load(path, segment=600)
    assert data.channels == kept.split() and np.array_equal(data.signals[0], EEG[:, :count].T)


def test_lost_rows_drop_their_trial_and_a_lost_cell_is_named(tmp_path):
    cells = EEG[:, :4].astype(str)
    cells[150] = "NaN"
    path = written(tmp_path / "a.csv", "time,P3,C3,F3,Fz", *lines_of(ROWS / 100, cells))
    assert load(path, segment=100)._spans[:, 1].tolist() == [0, 200, 300, 400, 500]
    cells[450, 1] = ""
    written(path, "time,P3,C3,F3,Fz", *lines_of(ROWS / 100, cells))
    with pytest.raises(ValueError, match=r"a.csv, line 452: .* missing in column C3.*--channels"):
        load(path, segment=100)
    assert load(path, segment=100, channels="P3,Fz").X.shape == (5, 2, 2)


@pytest.mark.parametrize(
    ("times", "count"),
    [(ROWS % 75 / 100, 8), (ROWS // 20 / 5, 12), ([f"9:15:0{(k + 37) // 100}" for k in ROWS], 12)],
    ids=["starts again", "packets", "whole seconds"],
)
def test_uneven_times(tmp_path, times, count):
    path = written(tmp_path / "a.csv", "time,P3,C3,F3,Fz", *lines_of(times, EEG[:, :4]))
    data = load(path, segment=50)
    assert len(data) == count and data.sfreq == 100


def test_words_in_a_table_with_no_header(tmp_path):
    data = load(
        written(tmp_path / "a.csv", *lines_of(EEG, np.repeat(["a", "b"], 300))), segment=300
    )
    assert np.array_equal(np.hstack(data.signals), EEG.T) and data.y.tolist() == ["a", "b"]


def test_arff(tmp_path):
    names = [*(f"@ATTRIBUTE {site} NUMERIC" for site in SITES), "@attribute 'eye state' {'a, b',c}"]
    labels = np.repeat(["'a, b'", "?", "c"], 200)
    rows = lines_of(EEG[:, :4], labels)
    path = written(tmp_path / "a.arff", "% it's a note", "@RELATION x", *names, "@DATA", "%", *rows)
    data = load(path, segment=200)
    assert np.array_equal(data.signals, [EEG[:200, :4].T, EEG[400:, :4].T])
    assert data.y.tolist() == ["a, b", "c"] and data.channels == SITES
    written(path, "@RELATION x", *names, "@DATA", "{0 1.5, 4 c}")
    with pytest.raises(ValueError, match=r"a.arff, line 8: sparse ARFF"):
        load(path)


def test_a_pair_of_relational_arff_files(tmp_path):
    trials = EEG[:, :3].reshape(6, 100, 3).swapaxes(1, 2)
    head = ["@relation x", "@attribute input relational"]
    head += [*(f"@attribute t{k} numeric" for k in range(100)), "@end input", "@attribute c {a,b}"]
    rows = ["'" + "\\n".join(lines_of(x)) + "'," + "ab"[k % 2] for k, x in enumerate(trials)]
    written(tmp_path / "Moves_TRAIN.arff", *head, "@data", *rows[2:])
    written(tmp_path / "Moves_TEST.arff", *head, "@data", *rows[:2])
    data = load(tmp_path)
    assert np.array_equal(data.signals, trials) and "".join(data.y) == "ababab"
    assert data.split.tolist() == ["test"] * 2 + ["train"] * 4 and data.groups is None


def test_openvibe_counts_from_its_first_time(tmp_path):
    stims = np.c_[8 + ROWS / 125, MARKERS, 0 * ROWS][MARKERS > 0]
    content = {"samples": EEG, "sampleTime": 8 + ROWS[:, None] / 125, "samplingFreq": 125}
    scipy.io.savemat(tmp_path / "a.mat", content | {"stims": stims})
    assert_trials(tmp_path / "a.mat", 8, 125)


def test_options_state_what_the_values_would_decide(tmp_path):
    np.savez(path := tmp_path / "a.npz", eeg=EEG, fs=100, onset=[1, 4], type=[1, 2])
    for unit, starts in (("samples", [1, 4]), ("seconds", [100, 400]), (None, [100, 400])):
        assert load(path, events="1,2", tmax=0.02, onset_unit=unit)._spans[:, 1].tolist() == starts
    np.savez(path, X=[[1, 0.5, 1.0]] * 4)
    stated = {"triangle": "upper", "diagonal": "omitted"}
    assert load(path, triangle="upper").X[0].tolist() == [[1, 0.5], [0.5, 1]]
    with pytest.raises(ValueError, match="sample 0 is not a covariance"):
        load(path, **stated)


@pytest.mark.parametrize("count", [6, 8, 40], ids=["wide", "square", "long"])
@pytest.mark.parametrize("name", ["#{}", "ROI_{}"])
def test_regions_are_the_columns(tmp_path, count, name):
    header = "\t".join(name.format(2001 + k) for k in range(8))
    ids = ["Pitt_0050003", "CMU_a_0050642", "CMU_a_0050643"]
    for k, own in enumerate(ids):
        rows = lines_of(EEG[50 * k :][:count], separator="\t")
        written(tmp_path / "d" / f"{own}_rois_aal.1D", header, *rows)
    rows = ["1,no_filename,7", "2,no_filename,7", *(f"{i[-5:]},{i},{k}" for k, i in enumerate(ids))]
    table = written(tmp_path / "d" / "Phenotypic.csv", "SUB_ID,FILE_ID,DX_GROUP", *rows)
    data = load(tmp_path / "d", kind="signals", labels=table, y="DX_GROUP")
    assert np.array_equal(data.signals, [EEG[50 * k :][:count].T for k in (1, 2, 0)])
    assert data.y.tolist() == [1, 2, 0] and data.groups.tolist() == [50642, 50643, 50003]


@pytest.mark.parametrize("first", [range(5), ["rest.nii"] * 5])
def test_a_first_column_that_names_no_regions(tmp_path, first):
    path = written(tmp_path / "a.csv", "index,A,B,C,D,E,F,G,H", *lines_of(first, EEG[:5]))
    assert np.array_equal(load(path, kind="signals").signals[0], EEG[:5].T)


@pytest.mark.parametrize("gap", ["n/a", ""])
@pytest.mark.parametrize("lost", [0, 2, 3])
def test_a_missing_parcel(tmp_path, gap, lost):
    matrix = np.corrcoef(EEG[:, :4].T)
    cells, kept = matrix.astype(str), np.delete(np.arange(4), lost)
    cells[lost], cells[:, lost] = gap, gap
    path = written(
        tmp_path / "a.tsv", "\t".join(["Node", *SITES]), *lines_of(SITES, cells, separator="\t")
    )
    with pytest.raises(ValueError, match=rf"a.tsv, line 2: .* column {SITES[lost]}.*--channels"):
        load(path)
    assert np.array_equal(load(path, channels=np.array(SITES)[kept]).X[0], matrix[kept][:, kept])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x: x - np.eye(4), "diagonal is zero .* Fisher"),
        (lambda x: np.where(np.eye(4), np.inf, x), "diagonal is zero or not finite"),
        (lambda x: x * np.outer(*[[1, np.nan, 1, 1]] * 2), "no values for channel 2.*--channels"),
    ],
)
def test_a_connectome_is_refused_with_its_cause(tmp_path, spoil, message):
    np.save(tmp_path / "a.npy", [spoil(np.corrcoef(EEG[:, :4].T))] * 3)
    with pytest.raises(ValueError, match=f"a.npy: sample 0 .*{message}"):
        load(tmp_path / "a.npy")


@pytest.mark.parametrize("prefix", ["", "scan "])
def test_ids_match_rows_to_their_labels(tmp_path, prefix):
    matrices = np.array([np.corrcoef(x.T) for x in EEG[:, :4].reshape(6, 100, 4)])
    ids, vectors = [f"{prefix}{100 + k * k}" for k in range(6)], matrices[:, *np.triu_indices(4, 1)]
    path = written(tmp_path / "a.csv", "Id,a,b,c,d,e,f", *lines_of(ids, vectors))
    rows = lines_of(ids, list("aaabbc"))[::-1]
    data = load(
        path,
        kind="vectors",
        triangle="upper",
        labels=written(tmp_path / "b.csv", "Id,Class", *rows),
    )
    assert np.allclose(data.X, matrices) and "".join(data.y) == "aaabbc" and data.names == ids
    with pytest.raises(ValueError, match=f"b.csv has no row for {ids[-1]}"):
        load(
            path,
            kind="vectors",
            triangle="upper",
            labels=written(tmp_path / "b.csv", "Id,Class", "7,a", *rows[1:]),
        )


def test_a_column_of_repetitions(tmp_path):
    labels, numbers = np.repeat([1, 0, 2, 0, 1, 1], 100), np.repeat([1, 0, 1, 0, 1, 2], 100)
    rows = lines_of(EEG[:, :2], labels, numbers)
    found = load(
        written(tmp_path / "a.csv", "a,b,label,repetition", *rows), segment=100
    )._repetitions
    assert found[0] == found[4] and len(set(found)) == 5
    x, columns = (
        np.tile(np.eye(2), (6, 1, 1)),
        ([1, 1, 2, 1, 1, 1], [1, 1, 1, 1, 2, 2], [1, 1, 1, 2, 1, 1]),
    )
    np.savez(tmp_path / "b.npz", X=x, **dict(zip(("y", "subject", "trial"), columns, strict=True)))
    np.save(tmp_path / "c.npy", x)
    written(tmp_path / "c.csv", "label,subject,trial", *lines_of(*columns))
    for name in ("b.npz", "c.npy"):
        assert load(tmp_path / name)._repetitions.tolist() == [0, 0, 1, 3, 2, 2]


@pytest.mark.parametrize("names", ["x,y,z", "X,Y,Z", "x,y,pressure", "a,movement,b"])
def test_a_continuous_column_is_a_signal_unless_it_is_the_target(tmp_path, names):
    rows = lines_of(EEG[:, :3], np.repeat(["walk", "sit"], 300))
    path = written(tmp_path / "a.csv", names + ",activity", *rows)
    for options in ({}, {"y": "activity"}):
        data = load(path, segment=300, **options)
        assert np.array_equal(np.hstack(data.signals), EEG[:, :3].T)
        assert data.y.tolist() == ["walk", "sit"]
    data = load(path, segment=600, y=names.split(",")[1], numeric_y=True)
    assert np.array_equal(data.signals[0], EEG[:, [0, 2]].T) and np.isclose(
        data.y, EEG[:, 1].mean()
    )
    for k, x in enumerate(np.split(EEG[:, :3], 4)):
        written(tmp_path / "d" / "ab"[k // 2] / f"{k}.csv", names, *lines_of(x))
    for options in ({}, {"segment": 150}):
        data = load(tmp_path / "d", **options)
        assert np.array_equal(np.hstack(data.signals), EEG[:, :3].T) and "".join(data.y) == "aabb"


def test_coarse_axes_are_signals_and_a_noisy_trigger_is_none(tmp_path):
    axes, trigger = (EEG[:, :3] / 40).round(), MARKERS + NOISE[:, 0] / 1e3
    rows = lines_of(axes, trigger, ROWS // 300 + 1)
    data = load(written(tmp_path / "a.csv", "x,y,z,trigger,label", *rows), segment=300, y="label")
    assert np.array_equal(np.hstack(data.signals), axes.T)


def test_no_window_spans_two_subjects_of_one_table(tmp_path):
    rows = lines_of(EEG[:, :2], ROWS // 250 + 1, 0 * ROWS + 1)
    data = load(written(tmp_path / "a.csv", "a,b,subject,label", *rows), segment=100)
    assert data._spans[:, 1].tolist() == [0, 100, 250, 350, 500]
    assert data.groups.tolist() == [1, 1, 2, 2, 3]
