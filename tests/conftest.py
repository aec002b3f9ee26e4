import functools
import os
from pathlib import Path

import pytest
import torch

from tests.foreign.remote import RemoteKernel
from tests.layouts import write_dynamic_earth_net
from torchriem.cli import main
from torchriem.linalg import _kernel

DRIVER = os.environ.get("TORCHRIEM_TEST_DRIVER")  # the command that starts tests/foreign/driver.cpp


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture(scope="session")
def foreign_kernel():
    remote = RemoteKernel(DRIVER)
    yield remote
    remote.close()


@pytest.fixture(params=["foreign"] if DRIVER else _kernel.available_backends())
def backend(request, monkeypatch):
    """Each back end that this machine runs, or the kernel of another system."""
    if DRIVER:
        selection = request.param, request.getfixturevalue("foreign_kernel")
        monkeypatch.setattr(_kernel, "_selection", functools.cache(lambda: selection))
    monkeypatch.setenv("TORCHRIEM_BACKEND", request.param)
    _kernel._selection.cache_clear()
    yield request.param
    _kernel._selection.cache_clear()


@pytest.fixture(params=[1, 3], ids=["1 thread", "3 threads"])
def threads(request, monkeypatch):
    monkeypatch.setattr(_kernel, "_WORK_PER_THREAD", 1)  # so that small batches are shared out too
    _kernel._pieces.cache_clear()
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield request.param
    torch.set_num_threads(before)
    _kernel._pieces.cache_clear()


@pytest.fixture
def real_data():
    """Maps a data set's name to its file."""
    folder = os.environ.get("TORCHRIEM_TEST_DATA")
    if not folder:
        pytest.skip("TORCHRIEM_TEST_DATA does not name a folder of real data")
    return lambda name: Path(folder) / f"{name}.npz"


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and returns what it printed: (out, err)."""

    def run(*arguments, fails=False):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        assert bool(status) == fails, printed.err
        return printed

    return run


@pytest.fixture
def interrupted(command, monkeypatch):
    """Runs the command line until its third write of a checkpoint, as if Ctrl-C came then."""

    def run(*arguments):
        save, calls = torch.save, iter(range(2))

        def interrupt(*values):
            if next(calls, None) is None:
                raise KeyboardInterrupt
            save(*values)

        with monkeypatch.context() as patch:
            patch.setattr(torch, "save", interrupt)
            command(*arguments, fails=True)

    return run


@pytest.fixture(scope="session")
def earth(tmp_path_factory):
    """A folder in DynamicEarthNet's layout, and each area's images."""
    root = tmp_path_factory.mktemp("earth")
    return root, write_dynamic_earth_net(root)
