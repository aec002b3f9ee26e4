import io
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.signal

from tests.helpers import assert_near
from tests.layouts import covariances, signals, write_npz, write_v73
from torchriem.data import _limits, load

Y = np.arange(10) % 2
X = covariances(Y)


def write_mat(path, version, **variables):
    if version == "7.3":
        return write_v73(path, **variables)
    cells = {k: np.array(v, dtype=object) for k, v in variables.items() if isinstance(v, list)}
    scipy.io.savemat(path, variables | cells, do_compression=version == "7")


each_version = pytest.mark.parametrize("version", ["5", "7", "7.3"])


@each_version
@pytest.mark.parametrize("count", [10, 4])
@pytest.mark.parametrize("last", [False, True])
def test_matlab_stacks(tmp_path, version, count, last):
    stack = np.moveaxis(X[:count], 0, -1) if last else X[:count]
    write_mat(tmp_path / "a.mat", version, Covs=stack, LABELS=Y[:count] + 1.0, fs=250.0)
    data = load(tmp_path / "a.mat")
    assert np.array_equal(data.X, X[:count]) and data.y.tolist() == (Y[:count] + 1).tolist()
    assert data.y.dtype.kind == "i" and data.groups is None


@each_version
def test_matlab_structs_and_cells(tmp_path, version):
    names = ["left", "rechts ü"] * 5
    write_mat(tmp_path / "a.mat", version, study={"cov": X, "Subject": Y + 5.0}, labels=names)
    data = load(tmp_path / "a.mat")
    assert (
        np.array_equal(data.X, X)
        and data.y.tolist() == names
        and data.groups.tolist() == [5, 6] * 5
    )


def test_matlab_signals_need_their_sample_axis(tmp_path):
    raw = np.moveaxis(signals(Y), 0, -1)
    write_mat(tmp_path / "a.mat", "5", eeg=raw, y=Y)
    assert_near(load(tmp_path / "a.mat").X[3], np.cov(raw[..., 3]), 1e-13)
    write_mat(tmp_path / "b.mat", "5", eeg=raw)
    with pytest.raises(ValueError, match="first or the last axis.*--sample-axis"):
        load(tmp_path / "b.mat")
    assert load(tmp_path / "b.mat", sample_axis="last").X.shape == (10, 4, 4)


def test_variables_are_found_by_shape_or_listed(tmp_path):
    np.savez(tmp_path / "a.npz", X, Y)
    assert load(tmp_path / "a.npz").y.tolist() == Y.tolist()
    np.savez(tmp_path / "b.npz", before=X, after=2 * X, age=Y + 20, mood=Y)
    with pytest.raises(ValueError, match=r"before \(10 x 4 x 4\), after .*--x"):
        load(tmp_path / "b.npz")
    with pytest.raises(ValueError, match=r"age \(10\), mood .*--y"):
        load(tmp_path / "b.npz", x="after")
    data = load(tmp_path / "b.npz", x="AFTER", y="mood", groups="age")
    assert np.array_equal(data.X, 2 * X) and data.groups[0] == 20
    with pytest.raises(ValueError, match="unknown key 'group'.*'groups'"):
        load(tmp_path / "b.npz", group="age")


def test_class_names_byte_labels_and_odd_dtypes(tmp_path):
    np.savez(tmp_path / "a.npz", x=X.astype(">f8"), y=Y, classes=["rest", "move"])
    data = load(tmp_path / "a.npz")
    assert np.array_equal(data.X, X) and data.classes[data.y][:2].tolist() == ["rest", "move"]
    np.savez(tmp_path / "b.npz", X=X.astype(complex), y=np.array([b"a", b"b"])[Y])
    data = load(tmp_path / "b.npz")
    assert not data.X.is_complex() and data.y[:2].tolist() == ["a", "b"]


def test_labels_beside_an_npy_file(tmp_path):
    for name, array in (("X", X), ("y", Y), ("groups", Y + 3)):
        np.save(tmp_path / f"{name}.npy", array)
    for path in (tmp_path / "X.npy", tmp_path):
        data = load(path)
        assert data.y.tolist() == Y.tolist() and data.groups.tolist() == (Y + 3).tolist()


def test_filter_bank(tmp_path):
    time = np.arange(1024) / 128
    raw = signals(Y, 2, 1024) + 5 * np.sin(2 * np.pi * 17 * time)
    np.savez(tmp_path / "a.npz", X=raw, y=Y, sfreq=128)
    x = load(tmp_path / "a.npz", bands=[13, (16, 18)]).X
    sos = scipy.signal.butter(4, (16, 18), "bandpass", fs=128, output="sos")
    assert_near(x[0, 2:, 2:], np.cov(scipy.signal.sosfiltfilt(sos, raw[0])), 0.1)
    assert x.shape == (10, 4, 4) and x[0, 1, 1] < 0.02 * x[0, 3, 3]
    with pytest.raises(ValueError, match="half the sampling rate"):
        load(tmp_path / "a.npz", bands=[70])


class Bomb:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", X=X, y=np.array([Bomb()] * 10))
    np.save(tmp_path / "b.npy", np.full((2, 2, 2), Bomb()))
    for name in ("a.npz", "b.npy"):
        with pytest.raises(ValueError, match=f"{name}.*pickled"):
            load(tmp_path / name)


@pytest.mark.parametrize("kind", ["npz", "npy", "5", "7", "7.3"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.97])
def test_truncated_files_are_named(tmp_path, kind, kept):
    path = tmp_path / ("cut." + (kind if kind.startswith("np") else "mat"))
    if kind.startswith("np"):
        write_npz(path) if kind == "npz" else np.save(path, X)
    else:
        write_mat(path, kind, X=X, y=Y)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cut\.\w+ is (empty|truncated)"):
        load(path)


@pytest.mark.parametrize(
    ("sample", "cause"),
    [
        (X[0] * np.nan, "is not finite"),
        (X[0] * 0, "is zero"),
        (np.triu(X[0]), "is not symmetric"),
        (X[0] - 2 * np.eye(4), "is not a covariance"),
    ],
)
@pytest.mark.parametrize("scale", [1e-26, 1e11])
def test_a_bad_sample_is_named(tmp_path, sample, cause, scale):
    np.savez(
        tmp_path / "a.npz", X=(scale * np.r_[X[:7], sample[None], X[8:]]).astype("float32"), y=Y
    )
    with pytest.raises(ValueError, match=f"a.npz.*sample 7 {cause}"):
        load(tmp_path / "a.npz")


def test_mismatched_and_missing_labels(tmp_path):
    np.savez(tmp_path / "a.npz", X=X, y=Y[:9])
    with pytest.raises(ValueError, match="y has 9 values for 10 samples"):
        load(tmp_path / "a.npz")
    y, kept = np.where(np.arange(10) == 3, np.nan, Y), np.delete(np.arange(10), 3)
    np.savez(tmp_path / "b.npz", X=X, y=y, classes=["a", "b"], trial=np.arange(10))
    np.save(tmp_path / "groups.npy", np.arange(10))
    data = load(tmp_path / "b.npz")
    assert np.array_equal(data.X, X[kept]) and data.groups.tolist() == kept.tolist()
    assert "".join(data.classes[data.y]) == "abaababab" and len(data._repetitions) == 9
    assert data.notes[-1].endswith("b.npz: sample 3")
    np.savez(tmp_path / "c.npz", X=X, y=Y * np.nan)
    with pytest.raises(ValueError, match="c.npz: y has no value for any sample"):
        load(tmp_path / "c.npz")


@pytest.mark.parametrize(("shape", "limit"), [((3, 50000, 50000), "4096"), ((10**9, 64, 64), "iB")])
def test_limits_are_enforced_from_the_header(tmp_path, shape, limit):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    with pytest.importorskip("h5py").File(tmp_path / "c.mat", "w") as file:
        file.create_dataset("X", shape, "f8", chunks=(1, 8, 8))
    for name in ("a.npy", "b.npz", "c.mat"):
        with pytest.raises(ValueError, match=f"{name}.*over the limit of .*{limit}"):
            load(tmp_path / name)


def test_a_large_npy_file_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "MAPPED_FROM_BYTES", 100)
    np.save(tmp_path / "a.npy", X)
    data = load(tmp_path / "a.npy")
    on_disk = np.load(tmp_path / "a.npy", mmap_mode="r+")
    on_disk[5] = 7
    on_disk.flush()
    assert (data.X[5] == 7).all()


@pytest.mark.parametrize("axis", [0, 2])
def test_a_model_settles_the_axis_of_matlab_signals(command, tmp_path, axis):
    raw = np.moveaxis(signals(Y), 0, axis)
    for folder, labels in (("known", {"y": Y}), ("new", {})):
        (tmp_path / folder).mkdir()
        for name in ("S1.mat", "S2.mat"):
            write_mat(tmp_path / folder / name, "5", X=raw + (name == "S2.mat") * raw**2, **labels)
    command("train", tmp_path / "known", "--out", tmp_path / "run", "--epochs", 1, "--quiet")
    tables = []
    for folder, *flags in (
        ["known"],
        ["new"],
        ["new", "--sample-axis", "last" if axis else "first"],
    ):
        out = tmp_path / f"{len(tables)}.csv"
        command("predict", tmp_path / "run" / "model.pt", tmp_path / folder, "--out", out, *flags)
        tables.append(out.read_text().splitlines())
    assert tables[0] == tables[1] == tables[2] and len(tables[0]) == 1 + 2 * len(Y)


@pytest.mark.parametrize("estimator", ["sample", "oas"])
def test_a_finite_trial_whose_covariance_overflows(tmp_path, estimator):
    x, y = np.random.default_rng(0).normal(size=(8, 3, 50)), np.arange(8) % 2
    x[5] *= 1e25
    np.savez(tmp_path / "single.npz", X=x.astype(np.float32), y=y)
    with pytest.raises(ValueError, match=r"sample 5 reaches .*e\+25, .* overflows float32"):
        load(tmp_path / "single.npz", estimator=estimator, shrinkage_target="diagonal")
    np.savez(tmp_path / "double.npz", X=x, y=y)
    assert load(tmp_path / "double.npz", estimator=estimator).X.isfinite().all()
