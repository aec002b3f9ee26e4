import numpy as np
import pytest
import scipy.io

from tests.helpers import assert_near
from tests.layouts import covariances, radar_signals, write_brooks, write_huang
from torchriem.data import load
from torchriem.data.internal import Guess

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


@pytest.mark.parametrize(
    "names",
    [
        "X_{}.npy y_{}.npy",
        "{}_data.npy {}_labels.csv",
        "x{}.npy y{}.txt",
        "X-{}.npy y-{}.npy",
        "{0}/X_{0}.npy {0}/y_{0}.npy",
    ],
)
def test_training_and_test_files(tmp_path, names):
    for part, rows in (("test", slice(4)), ("train", slice(4, 9)), ("val", slice(9, 12))):
        data, labels = (tmp_path / name.format(part) for name in names.split())
        data.parent.mkdir(exist_ok=True)
        np.save(data, X[rows])
        np.save(labels, Y[rows]) if labels.suffix == ".npy" else np.savetxt(labels, Y[rows])
    found = load(tmp_path)
    assert np.array_equal(found.X, X) and found.y.tolist() == Y.tolist() and found.groups is None
    assert found.split.tolist() == ["test"] * 4 + ["train"] * 5 + ["val"] * 3
    assert load(data).y.tolist() == Y[9:].tolist()
    (tmp_path / names.split()[1].format("val")).unlink()
    found = load(tmp_path)
    assert len(found) == 9 and "which has no labels" in str(found.notes)


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        ("al/x/1 al/y/1 bo/x/1 bo/x/2", "al al bo bo"),
        ("test/cy/x/1 train/al/x/1 train/al/y/1 train/bo/y/1", "cy al al bo"),
        ("x/al/1 x/al/2 x/bo/1 y/cy/1", "al al bo cy"),
        ("x/al x/bo y/al y/bo", "al bo al bo"),
        ("x/eeg-al-run1 x/eeg-al-run2 x/eeg-bo-run1 y/eeg-cy-run1", "al al bo cy"),
        ("x/01_1 x/01_2 x/02_1 y/03_1", "01 01 02 03"),
        ("x/x_1 x/x_2 y/y_1 y/y_2", "x/x_1 x/x_2 y/y_1 y/y_2"),
        ("x/ill_1 x/ill_2 y/well_1 y/well_2", "x/ill_1 x/ill_2 y/well_1 y/well_2"),
        ("x/1 x/2 y/1 y/2", "x/1 x/2 y/1 y/2"),
    ],
)
def test_a_subjects_recordings_are_one_group(tmp_path, names, groups):
    for name in names.split():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(tmp_path / name, np.random.default_rng(0).normal(size=(50, 3)))
    data = load(tmp_path, segment=50)
    assert data.groups.tolist() == groups.split() and set(data.y) == {"x", "y"}


def test_a_variable_of_subjects_holds_across_files(tmp_path):
    for name in ("day1", "day2"):
        np.savez(tmp_path / name, X=X, y=Y, subject=np.arange(12) // 6)
    assert load(tmp_path).groups.tolist() == ([0] * 6 + [1] * 6) * 2


def test_a_file_with_no_label_is_left_out_of_everything(tmp_path):
    for name in ("a", "b", "c"):
        np.save(tmp_path / name, np.random.default_rng(0).normal(size=(100, 3)))
    (tmp_path / "labels.csv").write_text("file,label\nc,y\nb,\na,x\n")
    data = load(tmp_path, segment=50, y="label")
    assert data.y.tolist() == list("xxyy") and data.groups.tolist() == list("aacc")
    assert len(data.signals) == len(data.names) == len(data._spans) == 4
    assert data._repetitions.tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("has_table", [False, True])
@pytest.mark.parametrize(
    ("folders", "groups"),
    [
        ("al/may al/june bo/july cy/april", "al al bo cy"),
        ("ill/al ill/bo well/cy well/di", "al bo cy di"),
    ],
)
def test_labels_from_elsewhere_tell_which_folders_are_subjects(
    tmp_path, has_table, folders, groups
):
    labels = dict(zip(folders.split(), "xxyy", strict=True))
    for folder, label in labels.items():
        (tmp_path / folder).mkdir(parents=True)
        own = {} if has_table else {"y": [label] * 50}
        np.savez(tmp_path / folder / "1", eeg=np.random.default_rng(0).normal(size=(50, 3)), **own)
    if has_table:
        rows = (f"{folder}/1,{label}" for folder, label in labels.items())
        (tmp_path / "labels.csv").write_text("\n".join(["file,label", *rows]))
    data = load(tmp_path, segment=50, y="label" if has_table else None)
    assert data.groups.tolist() == groups.split() and "".join(data.y) == "xxyy"


@pytest.mark.parametrize("name", ["{0}_{1}.npz", "{1}_{0}.npz", "{0}/{1}.npz", "{0}_X_{1}.npy"])
@pytest.mark.parametrize("subjects", [("S1", "S2"), ("al", "bo")])
def test_each_subject_has_a_training_and_a_test_file(tmp_path, name, subjects):
    places = [(subject, part) for subject in subjects for part in ("train", "test")]
    for place, x in zip(places, np.split(X, 4), strict=True):
        (path := tmp_path / name.format(*place)).parent.mkdir(exist_ok=True)
        if path.suffix == ".npz":
            np.savez(path, X=x, y=Y[:3])
        else:
            np.save(path, x), np.save(path.with_name(path.name.replace("X", "y")), Y[:3])
    data = load(tmp_path)
    found = [places[(x.numpy() == X).all((1, 2)).argmax() // 3] for x in data.X]
    assert list(zip(data.groups, data.split, strict=True)) == found and len(found) == 12


def test_a_split_that_only_some_names_give_is_pointed_out(tmp_path):
    for name in ("S1_train", "S1_test", "S2"):
        np.savez(tmp_path / name, X=X, y=Y)
    data = load(tmp_path)
    assert data.split is None and "only some files are named train or test" in data.notes[0]


def write_sets(root, names, y):
    for name in names.split():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        np.savez(root / name, X=X[:2], y=y)


def test_folders_are_the_classes_if_the_files_have_one_label(tmp_path):
    write_sets(tmp_path, "ill/al ill/bo well/cy well/di", [1, 1])
    for options in ({}, {"y": "folders"}):
        data = load(tmp_path, **options)
        assert data.y.tolist() == ["ill"] * 4 + ["well"] * 4 and len(set(data.groups)) == 4
        assert [type(note) for note in data.notes] == [Guess] * (not options)
    data = load(tmp_path, groups="folders")
    assert set(data.y) == {1} and set(data.groups) == {"ill", "well"}


def test_class_folders_of_epochs_and_of_one_event(tmp_path):
    mne, random = pytest.importorskip("mne"), np.random.default_rng(0)
    for name in ("controls/al", "controls/bo", "patients/cy", "patients/di"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        epochs = mne.EpochsArray(random.normal(size=(2, 3, 50)), mne.create_info(3, 50, "eeg"))
        epochs.save(tmp_path / f"{name}-epo.fif")
    for options in ({}, {"events": [1]}):
        data = load(tmp_path, **options)
        assert data.y.tolist() == ["controls"] * 4 + ["patients"] * 4 and len(set(data.groups)) == 4


@pytest.mark.parametrize(
    ("names", "groups"),
    [
        ("al/1 al/2 bo/1 bo/2", "al al bo bo"),
        ("HC/HC_S1 HC/HC_S2 MDD/MDD_S1 MDD/MDD_S2", "HC/HC_S1 HC/HC_S2 MDD/MDD_S1 MDD/MDD_S2"),
        ("HC/H_S1_a HC/H_S1_b MDD/MDD_S1_a MDD/MDD_S2_a", "HC/S1 HC/S1 MDD/S1 MDD/S2"),
        ("controls/al/1 controls/al/2 patients/bo/1 patients/cy/1", "al al bo cy"),
    ],
)
def test_folders_that_may_be_classes_or_subjects(tmp_path, names, groups):
    write_sets(tmp_path, names, [1, 2])
    data, tops = load(tmp_path), [name.split("/")[0] for name in names.split()]
    assert data.groups[::2].tolist() == groups.split() and data.y.tolist() == [1, 2] * 4
    assert isinstance(data.notes[0], Guess) and "set groups to folders" in data.notes[0]
    for option, expected in (("folders", tops), ("files", names.split())):
        data = load(tmp_path, groups=option)
        assert data.groups[::2].tolist() == expected and not data.notes
    assert load(tmp_path, y="folders").y[::2].tolist() == tops


def test_a_column_of_bids_events_comes_before_one_of_the_participants(tmp_path):
    mne, _ = pytest.importorskip("mne"), pytest.importorskip("mne_bids")
    for subject in ("sub-1", "sub-2"):
        (folder := tmp_path / subject / "eeg").mkdir(parents=True)
        x = np.random.default_rng(0).normal(size=(3, 300))
        mne.io.RawArray(x, mne.create_info(3, 50, "eeg")).save(folder / f"{subject}_task-a_eeg.fif")
        rows = "onset\tduration\ttrial_type\thand\n1\t1\tgo\tL\n3\t1\tgo\tR\n"
        (folder / f"{subject}_task-a_events.tsv").write_text(rows)
    (table := tmp_path / "participants.tsv").write_text("participant_id\thand\nsub-1\tR\nsub-2\tL")
    assert "".join(load(tmp_path, events="L,R", tmax=1, y="hand").y) == "LRLR"
    assert "".join(load(tmp_path, events="go", tmax=1, y="hand", labels=table).y) == "RRLL"


def test_stated_class_folders_come_before_the_names(tmp_path):
    write_sets(tmp_path, "S1/a_x S1/a_y S2/a_x S2/a_y", [1, 2])
    assert load(tmp_path, y="folders").y[::2].tolist() == ["S1", "S1", "S2", "S2"]
