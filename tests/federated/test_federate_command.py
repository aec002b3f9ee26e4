import json

import numpy as np
import pytest
import torch
import yaml

from tests.helpers import ROOT
from tests.layouts import write_npz
from torchriem.federated._run import RunFolder
from torchriem.training import load_model


def config_file(folder, **sections):
    settings = {
        "data": str(write_npz(folder / "d.npz", scale=1e-9)),
        "federation": {"rounds": 6, "batch_size": 8},
    }
    (folder / "c.yaml").write_text(yaml.safe_dump(settings | sections))
    return folder / "c.yaml"


def test_a_federation_learns_and_its_model_predicts(command, tmp_path):
    command("federate", config_file(tmp_path), "--out", tmp_path / "run")
    metrics = json.loads((tmp_path / "run" / "metrics.json").read_text())
    assert (
        metrics["test_accuracy"] == 1
        and len(metrics["clients"]) == 5
        and len(metrics["history"]) == 6
    )
    assert (tmp_path / "run" / "learning_curve.png").exists()
    command(
        "predict", tmp_path / "run" / "model.pt", tmp_path / "d.npz", "--out", tmp_path / "p.csv"
    )
    assert [line[0] for line in (tmp_path / "p.csv").read_text().splitlines()[1:4]] == [
        "0",
        "1",
        "2",
    ]


def test_an_interrupted_federation_resumes(command, tmp_path, monkeypatch):
    config, save = config_file(tmp_path, model={"batch_norm": True}), RunFolder.save_checkpoint
    command("federate", config, "--out", tmp_path / "whole")

    def interrupt(folder):
        if len(folder.server.history) == 4:
            raise KeyboardInterrupt
        save(folder)

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "save_checkpoint", interrupt)
        command("federate", config, "--out", tmp_path / "broken", fails=True)
    command("federate", config, "--out", tmp_path / "broken", "--resume")
    whole, broken = (
        torch.load(tmp_path / name / "model.pt")["state_dict"] for name in ("whole", "broken")
    )
    torch.testing.assert_close(broken, whole, atol=0, rtol=0)


def test_a_private_federation_fits_nothing(command, tmp_path):
    pytest.importorskip("dp_accounting")
    sections = {"federation": {"algorithm": "prifed", "rounds": 2}, "privacy": {"epsilon": 1}}
    printed = command(
        "federate", config_file(tmp_path, **sections), "--out", tmp_path / "run", fails=True
    )
    assert "needs public.scale and public.classes" in printed.err
    config = config_file(tmp_path, public={"scale": 1e-9, "classes": [0, 1, 2]}, **sections)
    assert "epsilon 0.99" in command("federate", config, "--out", tmp_path / "run").out
    scale, shrinkage = load_model(tmp_path / "run" / "model.pt")._preprocessing
    assert scale.scale.square().item() == pytest.approx(1e-9, abs=0, rel=1e-9)
    assert shrinkage.amount == 0 and not scale.offset.any()
    assert len(list((tmp_path / "run" / "ledgers").glob("*.json"))) == 5


def test_dynamic_earth_net_by_area(command, earth, tmp_path):
    config = ROOT / "configs" / "dynamic_earth_net_federated.yaml"
    command(
        "federate",
        config,
        "--data",
        earth[0],
        "--rounds",
        8,
        "--test-groups",
        "1002_2000_13",
        "--out",
        tmp_path,
    )
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["clients"] == ["1000_2000_13", "1001_2000_13"] and metrics["test_mean_iou"] > 0.6


@pytest.mark.parametrize("is_private", [False, True])
def test_no_folder_is_in_what_may_be_shared(command, tmp_path, is_private):
    pytest.importorskip("dp_accounting")
    for name in ("clinic/data", "clinic/tables", "clinic/code"):
        (tmp_path / name).mkdir(parents=True)
    write_npz(tmp_path / "clinic/data/d.npz", count=12)
    (tmp_path / "clinic/tables/t.csv").write_text("label\n" + "a\nb\n" * 6)
    (tmp_path / "clinic/code/net.py").write_text(
        "from torchriem import nn\ndef build(shape, outputs): return nn.SPDNet((4, 2), outputs)"
    )
    sections = {
        "data": {"path": "clinic/data/d.npz", "labels": "clinic/tables/t.csv"},
        "model": "clinic/code/net.py:build",
        "public": {"scale": 1, "classes": ["a", "b"]},
        "federation": {"rounds": 1, "algorithm": "prifed" if is_private else "fedavg"},
        "privacy": {"noise_multiplier": 0} if is_private else None,
    }
    run = tmp_path / "run"
    command("federate", config_file(tmp_path, **sections), "--out", run)
    command("federate", "--out", run, "--resume", "--rounds", 2)
    assert torch.load(run / "model.pt")["config"]["model"]["name"] == "net.py:build"
    shared = [*run.glob("*.pt"), *run.rglob("*.json")]
    assert len(shared) > 2 and not any(b"clinic" in file.read_bytes() for file in shared)


def test_clients_that_match_no_group_are_told_the_groups(command, tmp_path):
    pytest.importorskip("dp_accounting")
    x, rows = np.random.default_rng(0).normal(size=(12, 3, 20)), np.arange(12)
    np.savez(tmp_path / "d.npz", X=x @ x.mT, y=rows % 2, groups=np.repeat(["S1", "S2"], 6))
    values = {
        "data": {"path": str(tmp_path / "d.npz")},
        "federation": {"algorithm": "prifed"},
        "privacy": {"epsilon": 4},
        "public": {"scale": 1, "classes": [0, 1], "clients": {"a": 6, "b": 6}},
    }
    (tmp_path / "c.yaml").write_text(json.dumps(values))
    printed = command("federate", tmp_path / "c.yaml", "--out", tmp_path / "run", fails=True)
    assert "must name the training groups S1, S2, not a, b" in printed.err
