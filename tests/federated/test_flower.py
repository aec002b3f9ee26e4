"""A real SuperLink and two SuperNodes on loopback."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml

from tests.layouts import write_npz

pytestmark = [
    pytest.mark.flower,
    pytest.mark.skipif(sys.platform != "linux", reason="finds its processes through /proc"),
]
pytest.importorskip("flwr")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.2)


class Deployment:
    def __init__(self, folder):
        self.folder, self.port, self.tag, self.started = folder, free_port(), uuid.uuid4().hex, []
        (folder / "home").mkdir()
        connection = f'[superlink.test]\naddress = "127.0.0.1:{self.port}"\ninsecure = true\n'
        (folder / "home" / "config.toml").write_text(f'[superlink]\ndefault = "test"\n{connection}')
        self.environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "FLWR_HOME": str(folder / "home"),
            "FLWR_TELEMETRY_ENABLED": "0",
            "FLWR_DISABLE_UPDATE_CHECK": "1",
            "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
            "OMP_NUM_THREADS": "1",
        }

    def start(self, name, *command):
        """Every process that this one starts inherits its mark, so all can be found again."""
        environment = self.environment | {"TORCHRIEM_TEST_MARK": f"{self.tag}-{name}"}
        with (self.folder / f"{name}.log").open("w") as log:
            self.started.append(
                subprocess.Popen(command, env=environment, stdout=log, stderr=log, cwd=self.folder)
            )

    def processes(self, name=""):
        found = []
        for entry in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                if (
                    f"TORCHRIEM_TEST_MARK={self.tag}-{name}".encode()
                    in (entry / "environ").read_bytes()
                ):
                    found.append(int(entry.name))
        return found

    def kill(self, name=""):
        def all_gone():
            for process in (found := self.processes(name)):
                with contextlib.suppress(ProcessLookupError):
                    os.kill(process, signal.SIGKILL)
            return not found

        wait_until(all_gone)

    def is_listening(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def start_all(self, node_config=lambda name: ""):
        self.start(
            "link",
            "flower-superlink",
            "--insecure",
            "--host",
            "127.0.0.1",
            "--port",
            str(self.port),
        )
        wait_until(self.is_listening)
        arrays = np.load(self.folder / "d.npz")
        for name in "ab":
            own = arrays["groups"] == name
            np.savez(self.folder / f"{name}.npz", X=arrays["X"][own], y=arrays["y"][own])
            settings = f'client="{name}" data="{self.folder}/{name}.npz" {node_config(name)}'
            self.start(
                name, "flower-supernode", "--insecure", "--superlink", f"127.0.0.1:{self.port}",
                "--host", "127.0.0.1", "--port", str(free_port()),
                "--node-config", settings,
            )  # fmt: skip

    def submit(self, app, out):
        self.start(
            "run", "flwr", "run", str(app), "test", "--stream", "--run-config", f'out="{out}"'
        )
        return self.started[-1]

    def status(self):
        """`flwr run` exits with 0 even when the server app has crashed."""
        listing = subprocess.check_output(
            ["flwr", "list", "test", "--format", "json"], env=self.environment
        )
        return json.loads(listing)["runs"][0]["status"]

    def log(self):
        return (self.folder / "run.log").read_text()


@pytest.fixture
def deployment(tmp_path):
    write_npz(tmp_path / "d.npz", 50, groups=np.array(["a"] * 20 + ["b"] * 30))
    running = Deployment(tmp_path)
    yield running
    running.kill()
    for process in running.started:
        process.wait()
    assert not running.processes() and not running.is_listening()


def write_app(command, folder, **sections):
    """From the resolved config of an in-process run, which is also the result to match."""
    settings = {"data": "d.npz", "split": {"test_fraction": 0}} | sections
    (folder / "c.yaml").write_text(yaml.safe_dump(settings))
    command("federate", folder / "c.yaml", "--out", folder / "simulated")
    command("flower-app", folder / "simulated" / "config.yaml", "--out", folder / "app")
    return folder / "app"


@pytest.mark.parametrize(
    ("model", "federation"),
    [({"batch_norm": True}, {"algorithm": "rfedsvrg", "rounds": 2, "batch_size": 8}), ("auto", {})],
    ids=["rounds", "sums"],
)
def test_matches_the_in_process_result(deployment, command, tmp_path, model, federation):
    app = write_app(command, tmp_path, federation=federation | {"dtype": "float64"}, model=model)
    deployment.start_all()
    deployment.submit(app, tmp_path / "deployed").wait(300)
    assert deployment.status() == "finished:completed", deployment.log()
    simulated, deployed = (
        torch.load(tmp_path / name / "model.pt")["state_dict"] for name in ("simulated", "deployed")
    )
    torch.testing.assert_close(deployed, simulated, atol=1e-10, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("quorum", [1, 2])
def test_a_killed_node(deployment, command, tmp_path, quorum):
    app = write_app(command, tmp_path, federation={"rounds": 2, "quorum": quorum, "timeout": 30})
    deployment.start_all()
    run = deployment.submit(app, tmp_path / "deployed")
    checkpoint = tmp_path / "deployed" / "checkpoint.pt"
    wait_until(
        lambda: (
            run.poll() is not None
            or (checkpoint.exists() and torch.load(checkpoint)["server"]["history"])
        )
    )
    deployment.kill("b")
    run.wait(200)
    history = torch.load(checkpoint)["server"]["history"]
    if quorum == 1:
        assert deployment.status() == "finished:completed", deployment.log()
        assert history[1]["clients"] == [0] and history[1]["rejected"] == {1: "it did not answer"}
    else:
        assert deployment.status() == "finished:failed" and "the quorum is 2" in deployment.log()
        assert len(history) == 1 and not (tmp_path / "deployed" / "model.pt").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "steps"), [("spdnet", 10), ("auto", 1)])
def test_private_nodes_keep_their_ledgers_and_their_errors(
    deployment, command, tmp_path, model, steps
):
    app = write_app(
        command, tmp_path, model=model, federation={"algorithm": "prifed", "rounds": 2},
        privacy={"epsilon": 1}, public={"scale": 1, "classes": [0, 1, 2]},
    )  # fmt: skip
    deployment.start_all(lambda name: f'epsilon=1.0 ledger="{tmp_path}/{name}.json"')
    np.savez(tmp_path / "b.npz", X=np.eye(4)[None], y=["confidential"])
    deployment.submit(app, tmp_path / "deployed").wait(200)
    assert deployment.status() == "finished:completed", deployment.log()
    assert json.loads((tmp_path / "a.json").read_text())["releases"][0]["steps"] == steps
    assert "confidential" in (tmp_path / "b.json.log").read_text()
    assert "confidential" not in deployment.log() + (tmp_path / "link.log").read_text()
