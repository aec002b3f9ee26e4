import numpy as np
import pytest
import scipy.io

from tests.helpers import assert_near
from tests.layouts import covariances, radar_signals, write_brooks, write_huang
from torchriem.data import load

Y = np.arange(12) % 3
X = covariances(Y)


def litter(folder):
    for name in (".DS_Store", "._0_1_2.npy", "Thumbs.db", "README.txt", "__MACOSX/3_1_2.npy"):
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(b"\x00junk")


def test_flat_npy_release(tmp_path):
    write_brooks(tmp_path / "hdm05", X.astype(complex), Y)
    litter(tmp_path / "hdm05")
    data = load(tmp_path / "hdm05")
    assert np.array_equal(data.X, X) and not data.X.is_complex()
    assert data.y.tolist() == Y.tolist() and data.split is None


def test_release_with_train_and_val(tmp_path):
    write_brooks(tmp_path / "train", X[:9], Y[:9])
    write_brooks(tmp_path / "val", X[9:], Y[9:])
    data = load(tmp_path)
    assert data.split.tolist() == ["train"] * 9 + ["val"] * 3 and data.y.tolist() == Y.tolist()


@pytest.mark.parametrize("names", [[1, 2, 3], ["clap", "kick", "walk"]])
def test_class_folders_of_mat_files(tmp_path, names):
    order = np.argsort(Y, kind="stable")
    write_huang(tmp_path / "train", X, np.array(names)[Y])
    write_huang(tmp_path / "val", X[:3], names)
    scipy.io.savemat(tmp_path / "spddb_index.mat", {"spd_train": {"label": [1, 2]}})
    litter(tmp_path / "train")
    data = load(tmp_path)
    assert (
        np.array_equal(data.X[:12], X[order])
        and data.y[:12].tolist() == np.array(names)[Y[order]].tolist()
    )
    assert (data.split == "val").sum() == 3


def test_radar_signals_become_hermitian(tmp_path):
    raw = radar_signals(Y)
    write_brooks(tmp_path / "radar", raw, Y)
    windows = np.stack([raw[4, start : start + 20] for start in range(0, 381, 10)], 1)
    assert_near(load(tmp_path / "radar", hop=10).X[4], np.cov(windows), 1e-13)


def test_csv_matrices_are_matched_to_their_labels_by_name(tmp_path):
    for index, matrix in enumerate(X):
        np.savetxt(tmp_path / f"trial{index}.csv", matrix, delimiter=",")
    rows = [f"trial{index}.csv,{'abc'[Y[index]]},s{index // 4}" for index in reversed(range(12))]
    (tmp_path / "labels.csv").write_text("\n".join(["File,Label,Subject", *rows]))
    data = load(tmp_path)
    assert np.array_equal(data.X, X) and "".join(data.y) == "abc" * 4 and data.groups[4] == "s1"
    (tmp_path / "labels.csv").write_text("\n".join(["File,Label,Subject", *rows[1:]]))
    with pytest.raises(ValueError, match="labels.csv has no row for trial11.csv"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.eye(5), "gives a 5 x 5 matrix"),
        (np.full((4, 4), np.nan), "is not finite"),
        (None, "is empty"),
    ],
)
def test_one_bad_file_is_named(tmp_path, content, message):
    write_brooks(tmp_path / "set", X, Y)
    path = tmp_path / "set" / "7_107_1.npy"
    path.write_bytes(b"") if content is None else np.save(path, content)
    with pytest.raises(ValueError, match=f"7_107_1.npy.* {message}"):
        load(tmp_path / "set")


def test_no_sample_is_dropped_in_silence(tmp_path):
    write_brooks(tmp_path / "set", X, np.array(["target", "other", "other"])[Y])
    np.savetxt(tmp_path / "set" / "12_112_other.csv", X[0])
    data = load(tmp_path / "set")
    assert data.y.tolist() == ["target", "other", "other"] * 4
    assert "skipped 1 file(s) unlike the samples, such as 12_112_other.csv" in data.notes


def test_an_empty_folder(tmp_path):
    litter(tmp_path)
    with pytest.raises(ValueError, match="holds no .npy"):
        load(tmp_path)
