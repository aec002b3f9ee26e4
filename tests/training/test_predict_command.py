import csv

import numpy as np
import pytest
import torch

from tests.layouts import covariances, signals, write_npz
from torchriem.training import load_model

Y = np.arange(90) % 3


@pytest.fixture
def predict(command, tmp_path):
    def run(data, *flags):
        printed = command(
            "predict", tmp_path / "run" / "model.pt", data, "--out", tmp_path / "p.csv", *flags
        )
        with (tmp_path / "p.csv").open(encoding="utf-8-sig", newline="") as stream:
            return list(csv.reader(stream)), printed.err

    return run


@pytest.fixture
def trained(command, tmp_path):
    def run(*flags, **arrays):
        data = write_npz(tmp_path / "d.npz", **arrays)
        command("train", data, "--out", tmp_path / "run", "--epochs", 30, *flags)
        return data

    return run


@pytest.mark.parametrize(
    ("arrays", "names"),
    [
        ({"y": 10 * Y - 5}, ["-5", "5", "15"]),
        ({"names": ["left, hand", "füße", 'say "a"']}, ["left, hand", "füße", 'say "a"']),
        ({"classes": ["rest", "13", "21"]}, ["rest", "13", "21"]),
        ({"names": ["=1+1", "007", "1-2"]}, ["'=1+1", "'007", "'1-2"]),
    ],
)
def test_the_users_own_labels_and_probabilities(trained, predict, tmp_path, arrays, names):
    trained(**arrays)
    np.save(tmp_path / "new.npy", covariances(Y[:6], seed=5))
    (header, *rows), printed = predict(tmp_path / "new.npy")
    assert [row[0] for row in rows] == names * 2 and header[0] == "label" and not printed
    probabilities = np.array([row[1:] for row in rows], float)
    assert np.allclose(probabilities.sum(1), 1)
    assert header[1 + probabilities[1].argmax()] == f"p({names[1].lstrip(chr(39))})"
    assert predict(tmp_path / "new.npy", "--verbatim")[0][1][0] == names[0].lstrip("'")


def test_other_units_warn_and_adapt_mends_them(trained, predict, tmp_path):
    trained()
    data = write_npz(tmp_path / "volts.npz", scale=1e-12)
    assert "scale is 1.0e-12 times the training data's" in predict(data)[1]
    rows, printed = predict(data, "--adapt")
    assert [int(row[0]) for row in rows[1:]] == Y.tolist() and not printed


def test_signals_go_through_the_models_own_filter_bank(trained, predict):
    data = trained("--bands", "5-20,20-40", "--sfreq", 100, X=signals(Y, length=200))
    assert [int(row[0]) for row in predict(data)[0][1:]] == Y.tolist()


def test_bad_input(trained, command, tmp_path):
    data, model, out = trained(), tmp_path / "run" / "model.pt", tmp_path / "p.csv"
    np.save(tmp_path / "five.npy", covariances(Y, n=5))
    assert (
        "takes 4 x 4"
        in command("predict", model, tmp_path / "five.npy", "--out", out, fails=True).err
    )
    assert "overwrite an input" in command("predict", model, data, "--out", data, fails=True).err
    stored = torch.load(model)
    torch.save(stored | {"format_version": 99}, model)
    assert "upgrade torchriem" in command("predict", model, data, "--out", out, fails=True).err
    model.write_bytes(model.read_bytes()[:500])
    with pytest.raises(ValueError, match="model.pt is truncated"):
        load_model(model)
    assert not out.exists()
