"""A run's folder is never overwritten, mixed or given away."""

import errno
import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.layouts import covariances, write_npz
from torchriem._runs import Design, claimed
from torchriem.training import train

pytestmark = pytest.mark.integration
QUICK = "--model", "tangent", "--weight-decay", 0.01
LENGTHS = {"train": "--epochs", "federate": "--rounds"}


@pytest.mark.parametrize("name", LENGTHS)
def test_a_folder_in_use_is_refused(command, tmp_path, name):
    data, out = write_npz(tmp_path / "d.npz"), tmp_path / "run"
    with claimed(out, False):
        for resume in ([], ["--resume"]):
            assert "another run" in command(name, data, "--out", out, *resume, fails=True).err
    command(name, data, "--out", out, LENGTHS[name], 1, *QUICK)


def test_a_run_that_fails_early_leaves_nothing(command, tmp_path):
    command("train", tmp_path / "none.npz", "--out", tmp_path / "a" / "b", fails=True)
    assert not list(tmp_path.iterdir())


def test_a_run_resumes_from_before_its_first_checkpoint(command, tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    data = write_npz(tmp_path / "d.npz")
    command("train", data, "--out", tmp_path / "whole", "--epochs", 2, *QUICK)
    with monkeypatch.context() as patch:
        patch.setattr("torchriem.training._run.load_data", interrupt)
        command("train", data, "--out", tmp_path / "run", "--epochs", 2, *QUICK, fails=True)
    command("train", "--out", tmp_path / "run", "--resume")
    for name in ("config.yaml", "predictions.csv"):
        assert (tmp_path / "run" / name).read_text() == (tmp_path / "whole" / name).read_text()


@pytest.mark.parametrize("name", LENGTHS)
def test_changed_test_marks_are_refused(command, tmp_path, name):
    data = write_npz(tmp_path / "d.npz", test=np.arange(90) % 15 < 3)
    flags = name, data, "--out", tmp_path / "run", "--split", "test", LENGTHS[name], 1, *QUICK
    command(*flags)
    write_npz(data, test=np.arange(90) % 15 > 11)
    assert "marks of train and test" in command(*flags, "--resume", fails=True).err


def test_a_run_of_an_earlier_version_keeps_its_split_and_tells_of_its_leak(
    command, tmp_path, monkeypatch
):
    y, out = np.arange(60) % 2, tmp_path / "run"
    np.savez(tmp_path / "d.npz", X=np.tile(covariances(y[:30]), (2, 1, 1)), y=y)
    with monkeypatch.context() as patch:
        patch.setattr("torchriem.training._run.Design", type("Old", (), {"of": Design.as_read}))
        command("train", tmp_path / "d.npz", "--out", out, "--epochs", 2, *QUICK)
    stored, before = torch.load(out / "checkpoint.pt"), (out / "predictions.csv").read_text()
    del stored["split"]
    torch.save(stored, out / "checkpoint.pt")
    assert "have a copy" in command("train", "--out", out, "--resume").out
    assert (out / "predictions.csv").read_text() == before


@pytest.mark.parametrize("damage", ["", "[1]", "{}", '[{"split": 3, "accuracy": 0.0}]'])
def test_damaged_folds_are_done_again(command, tmp_path, damage):
    def folds():
        return json.loads((tmp_path / "metrics.json").read_text())["cross_validation"]

    data = write_npz(tmp_path / "d.npz")
    command("train", data, "--out", tmp_path, "--folds", 2, "--epochs", 1, *QUICK)
    before = folds()
    (tmp_path / "folds.json").write_text(damage)
    command("train", "--out", tmp_path, "--resume")
    assert folds() == before


def test_a_full_disk_names_the_file(command, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    data = write_npz(tmp_path / "d.npz")
    monkeypatch.setattr(os, "fsync", full)
    printed = command("train", data, "--out", tmp_path / "run", fails=True).err
    assert f"config.yaml: {os.strerror(errno.ENOSPC)}" in printed


@pytest.mark.parametrize("start", ["", "./", "absolute"])
def test_the_report_shows_no_folder(tmp_path, monkeypatch, start):
    monkeypatch.chdir(tmp_path)
    for folder in ("jane/eeg", "john", "joan"):
        Path(folder).mkdir(parents=True)
    np.savez("jane/eeg/x.npz", X=covariances(np.arange(40) % 2))
    Path("john/table.csv").write_text("label\n" + "a\nb\n" * 20)
    Path("joan/net.py").write_text(
        "from torchriem import nn\ndef build(shape, k): return nn.SPDNet((shape[0], 3), k)"
    )
    start = f"{tmp_path}/" if start == "absolute" else start
    data = {"path": f"{start}jane/eeg/x.npz", "labels": f"{start}john/table.csv"}
    config = {"data": data, "model": f"{start}joan/net.py:build", "training": {"epochs": 1}}
    train(config, "run", progress=False)
    page = Path("run/report.html").read_text()
    assert all(name in page for name in ("x.npz", "table.csv", "net.py:build"))
    assert not any(name in page for name in ("jane", "john", "joan", tmp_path.name))


def test_a_run_of_an_earlier_version_keeps_its_groups(command, tmp_path):
    for k, x in enumerate(covariances(np.arange(24) // 12)):
        (folder := tmp_path / "data" / "ab"[k // 12]).mkdir(parents=True, exist_ok=True)
        np.save(folder / f"patient{k // 2}_epoch{k % 2}.npy", x)
    out, data = tmp_path / "run", {"path": str(tmp_path / "data"), "groups_from_names": False}
    before = train({"data": data, "model": "tangent"}, out, progress=False)
    stored = torch.load(out / "checkpoint.pt")
    del stored["split"]
    stored["config"]["data"]["groups_from_names"] = True
    torch.save(stored | {"format_version": 2}, out / "checkpoint.pt")
    with pytest.warns(UserWarning, match="one subject's files"):
        after = train(stored["config"], out, resume=True, progress=False)
    assert after["test_set"] == before["test_set"] and after["samples"] == before["samples"]
