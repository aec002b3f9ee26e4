"""Runs that are really killed."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
import yaml

from tests.layouts import signals, write_npz

pytestmark = pytest.mark.integration
# Dies by SIGKILL at the n-th write, with half of that file on disk.
KILLED_WHILE_WRITING = """
import os, signal, sys
from torchriem.cli import main
writes = iter(range(int(sys.argv[1]), -1, -1))
def fsync(descriptor):
    if not next(writes):
        os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)
os.fsync = fsync
main(sys.argv[2:])
"""


def test_resuming_ends_with_the_weights_of_an_unbroken_run(command, tmp_path):
    config = tmp_path / "c.yaml"
    settings = {"model": {"batch_norm": True, "dispersion": True}, "split": {"folds": 2}}
    settings |= {
        "data": str(write_npz(tmp_path / "d.npz")),
        "training": {"epochs": 30, "patience": 30, "batch_size": 25},
    }
    config.write_text(yaml.safe_dump(settings))
    command("train", config, "--out", tmp_path / "whole")
    arguments = ["train", str(config), "--out", str(tmp_path / "broken"), "--resume"]

    for writes in (1, 4):  # during the very first checkpoint, then during a later one
        killed = subprocess.run(
            [sys.executable, "-c", KILLED_WHILE_WRITING, str(writes), *arguments]
        )
        assert killed.returncode == -signal.SIGKILL
    checkpoint = tmp_path / "broken" / "checkpoint.pt"
    before = checkpoint.stat().st_mtime_ns
    with subprocess.Popen([sys.executable, "-m", "torchriem", *arguments]) as process:
        while checkpoint.stat().st_mtime_ns == before and process.poll() is None:
            pass
        process.kill()  # somewhere in the next epoch
    assert not (tmp_path / "broken" / "model.pt").exists()
    command("train", "--out", tmp_path / "broken", "--resume")

    whole, broken = (
        torch.load(tmp_path / name / "model.pt")["state_dict"] for name in ("whole", "broken")
    )
    assert all(torch.equal(whole[key], broken[key]) for key in whole)
    whole, broken = (
        json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("whole", "broken")
    )
    assert whole | {"seconds": 0} == broken | {"seconds": 0}


def test_folds_score_the_same_when_resumed_and_from_the_written_config(command, tmp_path):
    y = np.arange(120) % 3
    np.savez(tmp_path / "d.npz", X=signals(y, n=8, length=3), y=y)
    command("train", tmp_path / "d.npz", "--out", tmp_path / "a", "--folds", 2, "--epochs", 5)
    (tmp_path / "b").mkdir()
    for name in ("config.yaml", "checkpoint.pt"):
        shutil.copy(tmp_path / "a" / name, tmp_path / "b")
    command("train", "--out", tmp_path / "b", "--resume")
    command("train", tmp_path / "a" / "config.yaml", "--out", tmp_path / "c")
    a, b, c = (
        json.loads((tmp_path / name / "metrics.json").read_text()) | {"seconds": 0}
        for name in "abc"
    )
    assert a == b == c
