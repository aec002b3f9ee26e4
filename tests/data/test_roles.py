"""Numeric targets, splits, sample weights and filter banks, as files hold them."""

import json

import numpy as np
import pytest
import scipy.io

from tests.helpers import random_spd
from tests.layouts import covariances, write_v73
from torchriem.data import load

CODES = np.arange(10) % 2
X = covariances(CODES)
BANK = np.stack([X, 2 * X, 3 * X], 1)
FORCE, ANGLE = np.linspace(0.25, 9.25, 10), 1000 + np.arange(10) ** 2 / 8


@pytest.mark.parametrize(
    "axes", [(0, 1, 2, 3), (1, 0, 2, 3), (2, 3, 1, 0), (2, 3, 0, 1), (1, 2, 3, 0)]
)
@pytest.mark.parametrize("form", ["npz", "mat", "v73"])
def test_a_filter_bank_in_any_order_of_axes(tmp_path, axes, form):
    path = tmp_path / ("d.npz" if form == "npz" else "d.mat")
    write = {"npz": np.savez, "mat": lambda p, **v: scipy.io.savemat(p, v), "v73": write_v73}[form]
    write(path, X=BANK.transpose(axes), y=CODES)
    assert np.array_equal(load(path).X, BANK)


def test_a_bad_band_is_named(tmp_path):
    bank = BANK.copy()
    bank[7, 2, 0, 0] = np.nan
    np.savez(tmp_path / "d.npz", X=bank, y=CODES)
    with pytest.raises(ValueError, match="sample 7, band 2, is not finite"):
        load(tmp_path / "d.npz")


@pytest.mark.parametrize(
    "y", [np.stack([FORCE, ANGLE]), np.stack([FORCE, ANGLE], 1), np.eye(2)[CODES]]
)
def test_a_table_of_targets_is_no_one_hot_code(tmp_path, y):
    np.savez(tmp_path / "d.npz", X=X, y=y)
    assert np.array_equal(load(tmp_path / "d.npz", numeric_y=True).y, y if len(y) == 10 else y.T)


@pytest.mark.parametrize("place", ["variables", "commas", "semicolons"])
def test_named_targets_split_and_weights(tmp_path, place):
    columns = {"force": FORCE, "angle": ANGLE, "held": np.arange(10) > 6, "trust": FORCE / 2}
    np.savez(tmp_path / "d.npz", X=X, **(columns if place == "variables" else {}))
    text = "\n".join(
        ";".join(map(str, row)) for row in [columns, *zip(*columns.values(), strict=True)]
    )
    if place != "variables":
        (tmp_path / "d.csv").write_text(
            text.replace(";", ",") if place == "commas" else text.replace(".", ",")
        )
    options = {"y": "force,angle", "split": "held", "sample_weight": "trust", "numeric_y": True}
    if place == "semicolons":  # 1000,125 is a decimal, and so is 0,125
        assert np.array_equal(load(tmp_path / "d.npz", y="force", numeric_y=True).y, FORCE)
    data = load(tmp_path / "d.npz", **options)
    assert np.array_equal(data.y.T, [FORCE, ANGLE]) and data.target_names == ["force", "angle"]
    assert data.split.tolist() == ["train"] * 7 + ["test"] * 3
    assert np.array_equal(data.sample_weight, FORCE / 2)


def test_thousands_or_decimals_are_never_guessed(tmp_path):
    np.savez(tmp_path / "d.npz", X=X)
    (tmp_path / "d.csv").write_text("trial;y\n" + "".join(f"{k};{k + 1},250\n" for k in range(10)))
    with pytest.raises(ValueError, match="decimals or thousands.*--decimal"):
        load(tmp_path / "d.npz", numeric_y=True)
    assert load(tmp_path / "d.npz", numeric_y=True, decimal=",").y[1] == 2.25


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        (np.arange(10), "it holds '2'"),
        (np.zeros(10), "marks no sample"),
        (None, "no variable or column"),
    ],
)
def test_a_bad_split(tmp_path, marks, message):
    np.savez(tmp_path / "d.npz", X=X, y=CODES, **({} if marks is None else {"fold": marks}))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "d.npz", split="fold")


def test_the_command_follows_a_split_and_names_the_task_flag(command, tmp_path):
    part = np.array(["train"] * 6 + ["val", "val", "test", "test"])
    np.savez(tmp_path / "d.npz", X=X, y=FORCE, part=part)
    flags = "train", tmp_path / "d.npz", "--out", tmp_path / "run", "--split", "part", "--epochs", 1
    assert "--task regression" in command(*flags, fails=True).err
    assert "test R2" in command(*flags, "--task", "regression").out
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert (
        metrics["samples"] == {"train": 6, "validation": 2, "test": 2} and metrics["test_mae"] > 0
    )


def numbered_folder(folder, count=12):
    folder.mkdir()
    for k, matrix in enumerate(random_spd(count, 3).numpy()):
        np.save(folder / f"{k + 1}.npy", matrix)
    return folder


@pytest.mark.parametrize("header", ["y\n", "force\n", ""])
def test_one_column_of_decimal_commas(tmp_path, header):
    np.save(tmp_path / "d.npy", random_spd(4, 3).numpy())
    (tmp_path / "d.csv").write_text(header + "2,27\n-1,5\n3\n0,08\n")
    dataset = load(tmp_path / "d.npy", numeric_y=True, decimal=None if header else ",")
    assert dataset.y.tolist() == [2.27, -1.5, 3, 0.08]


@pytest.mark.parametrize("scores", [range(12, 0, -1), [3] * 12, np.arange(12) + 1.25])
def test_a_target_is_never_taken_for_the_files_names(tmp_path, scores):
    folder = numbered_folder(tmp_path / "d")
    rows = [f"{score},{k + 1}.npy" for k, score in enumerate(scores)]
    (folder / "labels.csv").write_text("\n".join(["score,file", *rows[::-1]]))
    assert load(folder, y="score", numeric_y=True).y.tolist() == list(scores)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (None, {"y": "force"}, "no variable or column is named 'force'"),
        ("condition,force", {}, "condition, force could each be y"),
        ("is_train,force", {"y": "force", "split": "is_train"}, "mark the training samples"),
    ],
)
def test_doubtful_columns_are_refused(tmp_path, table, options, message):
    folder = numbered_folder(tmp_path / "d")
    if table:
        rows = (f"{k % 2},{k + 100.5}" for k in range(12))
        (folder / "labels.csv").write_text("\n".join([table, *rows]))
    with pytest.raises(ValueError, match=message):
        load(folder, numeric_y=True, **options)


def test_a_stray_folder_does_not_undo_the_split(tmp_path):
    for name in ("train", "val", "extra"):
        numbered_folder(tmp_path / name, 3)
    with pytest.raises(ValueError, match="extra lies beside"):
        load(tmp_path)


def test_filter_banks_in_a_folder_and_with_as_many_targets_as_bands(tmp_path):
    x, y = random_spd(7, 3, 4).numpy(), np.random.default_rng(0).random((7, 3))
    np.savez(tmp_path / "d.npz", X=x.transpose(2, 3, 0, 1), y=y)
    (tmp_path / "folder").mkdir()
    for k, bank in enumerate(x):
        np.save(tmp_path / "folder" / f"{k}.npy", bank)
    for name in ("d.npz", "folder"):
        assert np.array_equal(load(tmp_path / name, numeric_y=True).X, x)
    np.save(tmp_path / "three.npy", x[:3].transpose(2, 3, 0, 1))
    with pytest.raises(ValueError, match="cannot be told apart"):
        load(tmp_path / "three.npy")
