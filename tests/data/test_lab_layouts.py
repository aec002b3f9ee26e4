"""Layouts that could be read as something else."""

import struct

import numpy as np
import pytest
import scipy.io

from tests.layouts import signals, write_v73
from torchriem.data import load

Y = np.arange(24) % 2
X = signals(Y, 5, 80)
MIXED = np.random.default_rng(1).normal(size=(5, 5)) @ X
COVARIANCES, CORRELATIONS = (np.stack([f(x) for x in MIXED]) for f in (np.cov, np.corrcoef))


def cell(items):
    result = np.empty((1, len(items)), object)
    for k, item in enumerate(items):
        result[0, k] = item
    return result


@pytest.mark.parametrize("names", ["X_{} y_{}", "{}_data {}Labels", "X{} y{}"])
def test_training_and_test_parts_in_one_file(tmp_path, names):
    x, y = names.split()
    parts = {"train": slice(16), "test": slice(16, None)}
    np.savez(
        tmp_path / "d.npz",
        **{k.format(p): v[s] for p, s in parts.items() for k, v in ((x, X), (y, Y))},
    )
    data = load(tmp_path / "d.npz")
    assert np.array_equal(data.signals, X) and np.array_equal(data.y, Y)
    assert data.split.tolist() == ["train"] * 16 + ["test"] * 8


@pytest.mark.parametrize("layout", ["{}.npz", "{}/data.mat", "{}/X.npy", "{}/{}/{}.npy"])
@pytest.mark.parametrize("samples", [X, COVARIANCES], ids=["signals", "covariances"])
def test_a_file_or_a_folder_for_each_subject(tmp_path, layout, samples):
    order = np.arange(24).reshape(3, 4, 2).swapaxes(1, 2).ravel()
    x, y = samples[order], Y[order]
    for subject, rows in zip(("anna", "bo", "cy"), np.split(np.arange(24), 3), strict=True):
        for k in rows if layout.count("{") > 1 else rows[:1]:
            path = tmp_path / layout.format(subject, y[k], k)
            path.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix != ".npy":
                save = np.savez if path.suffix == ".npz" else lambda p, **v: scipy.io.savemat(p, v)
                save(path, X=x[rows], y=y[rows], session=rows % 2)
            elif path.stem == "X":
                np.save(path, x[rows]), np.save(path.with_name("y.npy"), y[rows])
            else:
                np.save(path, x[k])
    data = load(tmp_path)
    assert np.allclose(data.X if data.signals is None else data.signals, x) and np.array_equal(
        data.y, y
    )
    assert data.groups.tolist() == ["anna"] * 8 + ["bo"] * 8 + ["cy"] * 8


@pytest.mark.parametrize("suffix", ["tsv", "xlsx"])
def test_labels_follow_the_subject_and_not_the_row(tmp_path, suffix):
    for k, x in enumerate(CORRELATIONS):
        np.savetxt(tmp_path / f"sub-{k:02d}_task-rest_relmat.tsv", x, delimiter="\t")
    rows = [["participant_id", "group"], *([f"sub-{k:02d}", "ab"[k % 2]] for k in np.argsort(Y))]
    if suffix == "tsv":
        (tmp_path / "participants.tsv").write_text("\n".join(map("\t".join, rows)))
    else:
        book = pytest.importorskip("openpyxl").Workbook()
        for row in [["Study 7"], [], *rows]:
            book.active.append(row)
        book.save(tmp_path / "participants.xlsx")
    for options in ({}, {"y": "group"}):
        data = load(tmp_path, **options)
        assert data.y.tolist() == ["a", "b"] * 12 and data.groups[3] == "sub-03"
    np.savetxt(tmp_path / "sub-99_task-rest_relmat.tsv", x, delimiter="\t")
    with pytest.raises(ValueError, match="no row for sub-99"):
        load(tmp_path)


@pytest.mark.parametrize("lengths", [[80] * 24, list(range(56, 80))], ids=["equal", "unequal"])
def test_fieldtrip(tmp_path, lengths):
    trials = [x[:, :n] for x, n in zip(X, lengths, strict=True)]
    times = cell([np.arange(n)[None] / 200 for n in lengths])
    fields = {"trial": cell(trials), "label": cell(list("ABCDE")).T, "time": times, "fsample": 200}
    scipy.io.savemat(tmp_path / "d.mat", {"data": fields | {"trialinfo": Y[:, None] + 1.0}})
    data = load(tmp_path / "d.mat")
    assert all(map(np.array_equal, data.signals, trials, strict=True))
    assert np.array_equal(data.y, Y + 1)
    assert data.channels == list("ABCDE") and data.sfreq == 200
    scipy.io.savemat(tmp_path / "d.mat", {"data": fields | {"trialinfo": np.c_[0 * Y, Y]}})
    with pytest.raises(ValueError, match=r"trialinfo1 .*trialinfo2 .* could each be y"):
        load(tmp_path / "d.mat")
    assert np.array_equal(load(tmp_path / "d.mat", y="trialinfo2").y, Y)


def test_struct_arrays_and_objects(tmp_path):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    trials = np.array([list(zip(COVARIANCES, Y, strict=True))], [("cov", "O"), ("label", "O")])
    scipy.io.savemat(path := tmp_path / "d.mat", {"trials": trials})
    names = b"".join(element(1, name) for name in (b"remark", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    path.write_bytes(path.read_bytes() + opaque)
    data = load(path)
    assert (
        np.allclose(data.X, COVARIANCES)
        and np.array_equal(data.y, Y)
        and "skipped" in data.notes[0]
    )


def test_plain_hdf5_keeps_its_axes(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "d.h5", "w") as file:
        file["eeg/data"], file["labels"], file["channels"] = X, ["l\u00e9", "r"] * 12, list("ABCDE")
        file.attrs["sfreq"] = 250
    data = load(tmp_path / "d.h5", channels="E,A")
    assert (
        np.array_equal(data.signals, X[:, [4, 0]]) and data.y[0] == "l\u00e9" and data.sfreq == 250
    )
    write_v73(tmp_path / "d.mat", X=X, y=Y)
    assert np.array_equal(load(tmp_path / "d.mat").signals, X)


@pytest.mark.parametrize("indices", [np.tril_indices, np.triu_indices])
@pytest.mark.parametrize("form", ["diagonal", "no diagonal", "nilearn"])
def test_vectorised_connectomes(tmp_path, indices, form):
    x, offset = (
        (COVARIANCES, 0) if form == "diagonal" else (CORRELATIONS, int(form == "no diagonal"))
    )
    stored = x / np.where(np.eye(5), 2**0.5, 1) if form == "nilearn" else x
    vectors = stored[:, *indices(5, -offset if indices is np.tril_indices else offset)]
    np.savez(tmp_path / "d.npz", X=vectors, y=Y)
    header = ",".join(["subject", "label", *(f"edge{k}" for k in range(vectors.shape[1]))])
    np.savetxt(
        tmp_path / "t.csv",
        np.c_[np.arange(24), Y, vectors],
        delimiter=",",
        header=header,
        comments="",
    )
    for data in (load(tmp_path / "d.npz"), load(tmp_path / "t.csv")):
        assert np.allclose(data.X, x) and np.array_equal(data.y, Y) and "triangle" in data.notes[0]


def test_doubtful_arrays_are_refused_with_their_option(tmp_path):
    np.savez(path := tmp_path / "d.npz", X=X.swapaxes(1, 2), y=Y)
    with pytest.raises(ValueError, match="--channels-last"):
        load(path)
    assert load(path, channels_last=False).X.shape[1] == 80
    leaky = np.concatenate([X, np.zeros((24, 1, 80))], 1)
    leaky[:, 5, 0] = Y + 1
    np.savez(path, X=leaky, y=Y)
    assert load(path).notes == ["left out the stimulus channel(s) 6"]
    assert np.array_equal(load(path, channels="1,2,3,4,5").signals, X)
    np.savez(path, X=leaky, y=Y, ch_names=list("ABCDEF"))
    assert np.array_equal(load(path).signals, X)


def test_text_trials_lose_their_time_and_match_their_columns(tmp_path):
    for k, x in enumerate(X):
        order = np.roll(np.arange(5), k * (k > 0))
        (tmp_path / f"c{k // 12}").mkdir(exist_ok=True)
        header = ",".join(["", "time", *np.array(list("ABCDE"))[order]])
        columns = np.c_[np.arange(80), np.arange(80) / 50, x[order].T]
        np.savetxt(
            tmp_path / f"c{k // 12}" / f"{k}.csv",
            columns,
            delimiter=",",
            header=header,
            comments="",
        )
    data = load(tmp_path)
    assert np.allclose(data.signals, X) and data.sfreq == 50 and data.channels == list("ABCDE")


def test_flattened_matrices_with_one_hot_labels(tmp_path):
    np.savez(tmp_path / "d.npz", X=COVARIANCES.reshape(24, 25), y=np.eye(2)[Y])
    data = load(tmp_path / "d.npz")
    assert np.array_equal(data.X, COVARIANCES) and np.array_equal(data.y, Y)


def test_a_triangle_in_each_file(tmp_path):
    for k, x in enumerate(COVARIANCES):
        np.save(tmp_path / f"m_{k}_{Y[k]}.npy", x[np.triu_indices(5)])
    data = load(tmp_path)
    assert np.allclose(data.X, COVARIANCES) and np.array_equal(data.y, Y)
