"""What differs on Windows, as far as it can be shown elsewhere."""

import ast
import os
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ROOT
from torchriem import _atomic

POSIX_MODULES = {"fcntl", "grp", "pwd", "resource", "termios", "pty", "syslog"}
POSIX_CALLS = {"fork", "getuid", "geteuid", "setsid", "killpg", "mkfifo", "sched_getaffinity"}
POSIX_CALLS |= {"fchmod", "uname", "sysconf", "statvfs", "pread", "O_DIRECTORY", "SIGKILL"}


def faults_in(node):
    if isinstance(node, ast.Import | ast.ImportFrom):
        yield from POSIX_MODULES & {getattr(node, "module", ""), *(n.name for n in node.names)}
    if isinstance(node, ast.Attribute) and node.attr in POSIX_CALLS:
        yield node.attr
    if isinstance(node, ast.Call) and not any(word.arg == "encoding" for word in node.keywords):
        name = getattr(node.func, "attr", getattr(node.func, "id", ""))
        modes = [arg.value for arg in node.args if isinstance(arg, ast.Constant)]
        is_text = name == "open" and (not node.args or any("b" not in mode for mode in modes))
        is_method = isinstance(node.func, ast.Attribute)
        if is_text or (is_method and name in ("read_text", "write_text")):
            yield f"{name} in the system's encoding, line {node.lineno}"


def test_nothing_needs_posix_or_the_systems_encoding():
    for path in (ROOT / "torchriem").rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_bytes()))
        assert not [fault for node in nodes for fault in faults_in(node)], path


def test_a_write_waits_for_a_reader_of_its_target(tmp_path, monkeypatch):
    replace, refusals = os.replace, iter(range(2))

    def as_on_windows(*paths):
        if next(refusals, None) is not None:
            raise PermissionError("the file is in use")
        replace(*paths)

    monkeypatch.setattr(os, "replace", as_on_windows)
    _atomic.write_atomically(tmp_path / "ledger", b"spent")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"spent"]


@pytest.mark.integration
def test_output_in_a_code_page_that_lacks_the_labels(tmp_path):
    np.savez(tmp_path / "d.npz", X=np.tile(np.eye(2), (2, 1, 1)), y=["左", "é"])
    result = subprocess.run(
        [sys.executable, "-m", "torchriem", "inspect", tmp_path / "d.npz"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True, check=True, cwd=ROOT,
    )  # fmt: skip
    assert "é (1), \\u5de6 (1)" in result.stdout.decode("cp1252")
