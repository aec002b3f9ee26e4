"""Two real gloo processes against one process on the joined batch."""

import contextlib
import copy
import datetime
import gc
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
import yaml

from tests.helpers import F64, ROOT, assert_near, random_spd
from tests.layouts import write_npz
from tests.training.test_models import OWN
from torchriem import karcher_mean, manifolds, nn
from torchriem.cli import main
from torchriem.optim import RiemannianAdam
from torchriem.stats import point_cloud

pytestmark = [
    pytest.mark.integration,
    pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface"),
]


@contextlib.contextmanager
def two_ranks(*arguments):
    environment = os.environ | {
        "WORLD_SIZE": "2",
        "GLOO_SOCKET_IFNAME": "lo",
        "OMP_NUM_THREADS": "1",
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "cwd": ROOT}
    command = [sys.executable, "-m", *map(str, arguments)]
    ranks = [subprocess.Popen(command, env=environment | {"RANK": rank}, **pipes) for rank in "01"]
    try:
        yield ranks
    finally:
        for process in ranks:
            process.kill()
            process.communicate()


def outputs_of(ranks):
    printed = [process.communicate(timeout=200) for process in ranks]
    assert [process.returncode for process in ranks] == [0, 0], printed
    return printed


def gloo_threads():
    """Those that stay: Linux can list a thread for a moment after it was joined."""
    for _ in range(100):
        names = []
        for path in Path("/proc/self/task").glob("*/comm"):
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                names.append(path.read_text())
        if not (left := [name for name in names if "gloo" in name]):
            break
        time.sleep(0.02)
    return left


def check_sharded_means(rank):
    spaces = [
        (manifolds.SPD(), (4, 4)),
        (manifolds.Sphere(), (3,)),
        (manifolds.Grassmann(), (4, 2)),
    ]
    for (manifold, shape), cut in ((space, cut) for space in spaces for cut in (0, 3)):
        points = point_cloud(
            manifold.random(2, *shape, dtype=F64), 8, 0.5, manifold
        ).requires_grad_()
        weights = torch.rand(8, dtype=F64, requires_grad=True)
        own = (slice(cut), slice(cut, 8))[rank]
        whole = karcher_mean(points, manifold, weights=weights)
        part = karcher_mean(
            points[own], manifold, weights=weights[own], process_group=dist.group.WORLD
        )
        assert_near(part, whole, 1e-9)
        gradients = []
        for loss in (part.sin().sum(), 2 * whole.sin().sum()):
            first = torch.autograd.grad(loss, (points, weights), retain_graph=True)
            (slope,) = torch.autograd.grad(loss, points, create_graph=True)
            gradients.append(first + torch.autograd.grad(slope.square().sum(), (points, weights)))
        for ours, expected in zip(*gradients, strict=True):
            dist.all_reduce(ours)
            assert_near(ours, expected, 1e-9)


def check_twenty_steps(rank, options):
    whole = nn.SPDNet((5, 4, 3), 2, batch_norm=True, dtype=F64, **options)
    synced = nn.SyncSPDBatchNorm.convert_sync_batchnorm(copy.deepcopy(whole))
    parallel = torch.nn.parallel.DistributedDataParallel(synced)
    optimizers = [RiemannianAdam(model.parameters(), 0.02, eps=1e-4) for model in (whole, synced)]
    for step in range(20):
        x, cut = random_spd(9, 5), (3, 0, 8, 5)[step % 4]
        own = (slice(cut), slice(cut, 9))[rank]
        for optimizer in optimizers:
            optimizer.zero_grad()
        expected, ours = whole(x), parallel(x[own])
        torch.testing.assert_close(ours, expected[own], atol=1e-9, rtol=0)
        expected.sin().sum().backward()
        (2 * ours.sin().sum()).backward()
        for mine, theirs in zip(synced.parameters(), whole.parameters(), strict=True):
            torch.testing.assert_close(mine.grad, theirs.grad, atol=1e-9, rtol=0)
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(synced.state_dict(), whole.state_dict(), atol=1e-9, rtol=0)


def check_a_step_that_rounding_spoils_on_one_rank(rank):
    x, options = random_spd(8, 5), {"steps": 1, "detach_mean": True, "dtype": F64}
    units = torch.logspace(-3, 3, 5, dtype=F64)
    x[:4] *= units * units[:, None]
    whole, synced = nn.SPDBatchNorm(5, **options), nn.SyncSPDBatchNorm(5, **options)
    whole(x), synced(x.chunk(2)[rank])
    torch.testing.assert_close(synced.running_mean, whole.running_mean, rtol=1e-6, atol=0)


def check_failures(rank):
    layer, x = nn.SyncSPDBatchNorm(3, dtype=F64), random_spd(4, 3)
    with pytest.raises(ValueError, match="matrix 0 .*is not finite" if rank else "another rank"):
        layer(x * torch.nan if rank else x)
    with pytest.raises(ValueError, match="more than 1"):
        layer(x[:rank])
    if rank:
        return  # and so leaves the other rank alone
    with pytest.raises(RuntimeError, match="[Cc]onnection"):
        layer(x)


def test_layers_and_means_equal_one_process(tmp_path):
    with two_ranks("tests.test_distributed", f"file://{tmp_path}/rendezvous") as ranks:
        outputs_of(ranks)


def training(tmp_path, epochs, *flags, weights=2):
    settings = {"data": str(write_npz(tmp_path / "d.npz")), "model": {"batch_norm": bool(weights)}}
    settings["training"] = {
        "epochs": epochs,
        "batch_size": 19,
        "dtype": "float64",
        "class_weights": weights and {"0": weights},
    }
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(settings))
    rendezvous = f"file://{tmp_path}/rendezvous"
    return two_ranks(
        "tests.test_distributed",
        "train",
        tmp_path / "c.yaml",
        "--out",
        tmp_path / "two",
        "--init-method",
        rendezvous,
        *flags,
    )


def test_training_equals_one_process(command, tmp_path):
    with training(tmp_path, epochs=5) as ranks:
        command("train", tmp_path / "c.yaml", "--out", tmp_path / "one")
        first, second = outputs_of(ranks)
    assert "test accuracy" in first[0] and not second[0] and "training" not in second[1]
    one, two = (torch.load(tmp_path / name / "model.pt")["state_dict"] for name in ("one", "two"))
    torch.testing.assert_close(two, one, atol=1e-9, rtol=0)
    one, two = (
        json.loads((tmp_path / name / "metrics.json").read_text()) for name in ("one", "two")
    )
    assert two["history"][-1] == pytest.approx(one["history"][-1])


def test_regression_with_the_users_own_network_equals_one_process(command, tmp_path):
    (tmp_path / "net.py").write_text(OWN.replace("Dropout(0.05)", "Identity()"))
    flags = "--task", "regression", "--model", f"{tmp_path}/net.py:Stranger"
    with training(tmp_path, 3, *flags, weights=None) as ranks:
        command("train", tmp_path / "c.yaml", "--out", tmp_path / "one", *flags)
        outputs_of(ranks)
    one, two = (torch.load(tmp_path / name / "model.pt")["state_dict"] for name in ("one", "two"))
    torch.testing.assert_close(two, one, atol=1e-9, rtol=0)


def test_a_dead_rank_gives_an_error_and_the_same_commands_resume(tmp_path):
    with training(tmp_path, 20) as (first, second):
        while not (tmp_path / "two" / "checkpoint.pt").exists() and first.poll() is None:
            time.sleep(0.01)
        second.kill()
        assert "another rank died" in first.communicate(timeout=100)[1] and first.returncode == 1
    assert (tmp_path / "rendezvous").exists()
    (tmp_path / ".rendezvous.rank1").touch()  # as a rank leaves it that is killed while it waits
    with training(tmp_path, 20, "--resume") as ranks:
        outputs_of(ranks)


@pytest.mark.parametrize("rank", "01")
def test_a_rank_that_nobody_joins_gives_an_error(command, tmp_path, monkeypatch, rank):
    for name, value in {"RANK": rank, "WORLD_SIZE": "2", "GLOO_SOCKET_IFNAME": "lo"}.items():
        monkeypatch.setenv(name, value)
    flags = "--timeout", 0.5, "--init-method", f"file://{tmp_path}/rendezvous"
    printed = command("train", "d.npz", "--out", tmp_path, *flags, fails=True)
    assert "did not all meet" in printed.err


if __name__ == "__main__" and sys.argv[1] == "train":
    status = main(sys.argv[1:])
    sys.exit(3 if gloo_threads() else status)
if __name__ == "__main__":
    own_rank = int(os.environ["RANK"])
    dist.init_process_group("gloo", sys.argv[1], datetime.timedelta(seconds=100), 2, own_rank)
    torch.manual_seed(0)
    check_sharded_means(own_rank)
    for settings in (
        {},
        {"method": "newton", "dispersion": True},
        {"steps": 2},
        {"steps": 1, "detach_mean": True},
    ):
        check_twenty_steps(own_rank, settings)
    check_a_step_that_rounding_spoils_on_one_rank(own_rank)
    check_failures(own_rank)
    gc.collect()
    dist.destroy_process_group()
    assert not gloo_threads()
