"""Forks, a missing kernel, and running out of memory."""

import subprocess
import sys

import pytest
import torch

from tests.layouts import write_npz
from torchriem import linalg
from torchriem.linalg import _kernel
from torchriem.nn import ChannelScale

pytestmark = pytest.mark.integration
FORKING = """
import os, signal, sys, torch
torch.set_num_threads(2)
a = torch.randn(64, 16, 16)
x = a @ a.mT
torch.ones(1 << 20).exp()  # starts torch's pool, which a fork kills
if sys.argv[1] == "before":
    import torchriem
if not (child := os.fork()):
    signal.alarm(60)
    import torchriem
    torchriem.linalg.eigh(x)
    sys.exit()
sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("imported", ["before", "after"])
def test_the_first_kernel_call_may_come_in_a_forked_child(imported):
    assert subprocess.run([sys.executable, "-c", FORKING, imported]).returncode == 0


def test_a_missing_kernel_is_reported_once(monkeypatch, recwarn):
    monkeypatch.setattr(_kernel, "_import", lambda name: None)
    _kernel._report_missing_kernel.cache_clear()
    for forced, expected in (("torch", 0), ("", 1), ("", 1)):
        monkeypatch.setenv("TORCHRIEM_BACKEND", forced)
        _kernel._selection.cache_clear()
        linalg.logm(torch.eye(3))
        assert (
            sum("without its compiled kernel" in str(each.message) for each in recwarn) == expected
        )
    _kernel._selection.cache_clear()


def test_running_out_of_memory_is_one_line(command, tmp_path, monkeypatch):
    monkeypatch.setattr(ChannelScale, "fit", lambda *_: torch.empty(2**48))
    printed = command("train", write_npz(tmp_path / "d.npz"), "--out", tmp_path / "run", fails=True)
    assert printed.err.splitlines()[-1].startswith("error: out of memory for 1.05e+06 GiB")
