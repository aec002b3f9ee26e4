"""Numeric targets, splits, sample weights and filter banks, as files hold them."""

import json

import numpy as np
import pytest
import scipy.io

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
