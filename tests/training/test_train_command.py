import json
import subprocess
import sys

import numpy as np
import pytest
import torch
import yaml

from tests.helpers import ROOT, assert_near
from tests.layouts import covariances, radar_signals, write_brooks, write_huang, write_npz
from torchriem.data import _limits
from torchriem.training import load_model


@pytest.fixture
def train(command, tmp_path):
    """Trains briefly, and returns the metrics, the weights and what went to standard error."""

    def run(source, *flags, name=None):
        out = tmp_path / (name or f"run{len(list(tmp_path.glob('run*')))}")
        printed = command("train", source, "--out", out, "--epochs", 6, *flags)
        stored = torch.load(out / "model.pt", weights_only=True)
        return json.loads((out / "metrics.json").read_text()), stored["state_dict"], printed.err

    return run


def config_file(folder, **sections):
    (folder / "config.yml").write_text(
        yaml.safe_dump({"data": write_npz(folder / "d.npz").name} | sections)
    )
    return folder / "config.yml"


def same(first, second):
    return all(torch.equal(first[key], second[key]) for key in first)


def test_a_run_writes_its_folder_and_repeats_from_its_config(train, tmp_path):
    data = write_npz(tmp_path / "d.npz", names=["a", "b", "c"])
    metrics, weights, printed = train(data, "--epochs", 30)
    assert (
        metrics["test_accuracy"] == 1
        and metrics["test_set"].startswith("groups")
        and "100%" in printed
    )
    assert {"config.yaml", "learning_curve.png", "confusion_matrix.png"} <= {
        p.name for p in (tmp_path / "run0").iterdir()
    }
    assert same(weights, train(tmp_path / "run0" / "config.yaml", "--epochs", 30)[1])
    assert not same(weights, train(data, "--epochs", 30, "--seed", 1)[1])


@pytest.mark.parametrize("scale", [1e-26, 1e-12, 1e11])
def test_results_do_not_depend_on_units(train, tmp_path, scale):
    y = np.arange(90) % 3
    plain, scaled = (
        train(write_npz(tmp_path / f"{c}.npz", X=(c * covariances(y, length=6)).astype("float32")))
        for c in (1, scale)
    )
    assert plain[0]["test_accuracy"] == scaled[0]["test_accuracy"]
    assert_near(scaled[1]["classifier.weight"], plain[1]["classifier.weight"], 1e-3)


@pytest.mark.parametrize("flags", [[], ["--adapt"], ["--patience", 2]])
def test_test_groups_reach_no_choice_or_statistic(train, tmp_path, flags):
    y, runs = np.arange(90) % 3, []
    for name in ("a", "b"):
        data = (
            write_npz(
                tmp_path / f"{name}.npz",
                X=np.r_[covariances(y)[:60], 1e5 * covariances(y[60:], length=2)],
                y=np.r_[y[:60], y[60:] + 7],
            )
            if name == "b"
            else write_npz(tmp_path / "a.npz")
        )
        runs.append(train(data, "--test-groups", "4,5", *flags, name=name))
    assert same(runs[0][1], runs[1][1])
    assert runs[1][0]["test_accuracy"] == 0 and "no training samples" in runs[1][2]


def test_singular_covariances_are_shrunk_and_it_says_so(train, tmp_path):
    data = write_npz(tmp_path / "d.npz", X=covariances(np.arange(90) % 3, n=5, length=3))
    metrics, _, printed = train(data)
    assert "are singular" in printed and "shrinkage" in metrics["notes"][0]


def test_adapt_removes_a_shift_between_groups_and_says_so(train, tmp_path):
    y, groups = np.arange(180) % 3, np.arange(180) // 30
    gains = np.exp(1.5 * np.random.default_rng(0).standard_normal((6, 4)))[groups]
    data = write_npz(tmp_path / "d.npz", 180, X=gains[:, None] * covariances(y) * gains[..., None])
    plain, adapted = (
        train(data, "--test-groups", "3-5", "--epochs", 20, *f)[0] for f in ([], ["--adapt"])
    )
    assert adapted["test_accuracy"] > 0.95 > plain["test_accuracy"]
    assert adapted["used_unlabelled_test_data"] and "unlabelled test data" in adapted["notes"][0]


def test_a_last_batch_of_one_with_batch_norm(train, tmp_path):
    config = config_file(
        tmp_path,
        model={"batch_norm": True},
        training={"batch_size": 30},
        split={"test_fraction": 0},
    )
    write_npz(tmp_path / "d.npz", 31)
    metrics = train(config)[0]
    assert metrics["samples"]["train"] == 31 and metrics["test_accuracy"] is None


def test_early_stopping_keeps_the_best_epoch(train, tmp_path):
    config = config_file(tmp_path, training={"patience": 3, "weight_decay": 0, "lr": 0.3})
    write_npz(tmp_path / "d.npz", y=np.random.default_rng(0).integers(0, 3, 90))
    metrics, weights, _ = train(config, "--epochs", 200)
    losses = [record["validation_loss"] for record in metrics["history"]]
    assert len(losses) == metrics["kept_epoch"] + 3 < 200 and metrics["validation_loss"] == min(
        losses
    )
    assert not same(weights, load_model(tmp_path / "run0" / "checkpoint.pt").network.state_dict())


def test_class_weights_lift_the_rare_class(train, tmp_path):
    y = (np.arange(600) % 12 == 0).astype(int)
    scores = []
    for weights in (None, "balanced"):
        config = config_file(
            tmp_path, training={"class_weights": weights}, split={"test_groups": "3-5"}
        )
        write_npz(
            tmp_path / "d.npz",
            600,
            X=covariances(y, length=5) + 5 * covariances(0 * y, length=4, seed=1),
            y=y,
        )
        scores.append(train(config, "--epochs", 30)[0])
    plain, weighted = (run["test_confusion"]["counts"] for run in scores)
    assert weighted[1][1] > plain[1][1] and weighted[0][1] > plain[0][1]
    counts = np.array(scores[0]["test_confusion"]["counts"])
    assert scores[0]["test_balanced_accuracy"] == pytest.approx(
        np.mean(counts.diagonal() / counts.sum(1))
    )


def test_cross_validation_is_grouped_and_leaves_the_test_set_out(train, tmp_path):
    metrics = train(
        write_npz(tmp_path / "d.npz"), "--folds", 2, "--test-groups", "0,1", "--epochs", 30
    )[0]
    folds = metrics["cross_validation"]["folds"]
    assert sorted(folds[0]["groups"] + folds[1]["groups"]) == [2, 3, 4, 5]
    assert metrics["cross_validation"]["accuracy"] > 0.9


def test_a_mapped_file_trains_to_the_same_weights(train, tmp_path, monkeypatch):
    y = np.arange(60) % 3
    np.save(tmp_path / "X.npy", covariances(y))
    np.save(tmp_path / "y.npy", y)
    in_memory = train(tmp_path / "X.npy")[1]
    monkeypatch.setattr(_limits, "MAPPED_FROM_BYTES", 100)
    assert same(in_memory, train(tmp_path / "X.npy")[1])


def test_an_earlier_run_is_never_overwritten(train, command, tmp_path):
    data, out = write_npz(tmp_path / "d.npz"), tmp_path / "run0"
    train(data)
    before = (out / "model.pt").read_bytes()
    assert "holds an earlier run" in command("train", data, "--out", out, fails=True).err
    printed = command("train", data, "--out", out, "--resume", "--epochs", 5, fails=True)
    assert "training.epochs was 6 and is now 5" in printed.err
    write_npz(data, scale=1.001)
    assert "data has changed" in command("train", "--out", out, "--resume", fails=True).err
    assert (out / "model.pt").read_bytes() == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("training:\n  epocs: 3", "unknown key 'training.epocs' (did you mean 'training.epochs'?)"),
        ("epochs: 3", "did you mean 'training.epochs'"),
        ("training:\n  lr: -1", "training.lr: input should be greater than 0"),
        ("model:\n  dims: [5, 3]", "model.dims starts with 5, but the data is 4 x 4"),
        ("model:\n  dims: [4, 99999]", "less than or equal to 4096"),
        ("split:\n  test_groups: [77]", "no group 77; its groups are 0, 1, 2, 3, 4, 5"),
        ("split:\n  test_groups: 0-5", "at least two classes"),
        ("training:\n  device: abacus", "device 'abacus' cannot be used"),
        ("seed: 1\nseed: 2", "line 2: repeated"),
        ("seed: [1", "not valid YAML"),
        ("a: &a [1]\nb: [*a, *a]", "aliases"),
        ("#" * 2**20 + "\n", "over the limit of 1 MiB"),
    ],
    ids=range(12),
)
def test_a_bad_config_gives_one_line_and_no_folder(command, tmp_path, text, message):
    (tmp_path / "c.yaml").write_text(text)
    data = write_npz(tmp_path / "d.npz")
    printed = command(
        "train", tmp_path / "c.yaml", "--data", data, "--out", tmp_path / "run", fails=True
    )
    assert (
        message in printed.err
        and printed.err[printed.err.index("error: ") :].count("\n") == 1
        and not (tmp_path / "run").exists()
    )


def test_missing_data_or_labels(command, tmp_path):
    assert (
        "nowhere.npz: No such file"
        in command("train", "nowhere.npz", "--out", tmp_path, fails=True).err
    )
    np.save(tmp_path / "X.npy", covariances([0, 1]))
    assert (
        "has no labels" in command("train", tmp_path / "X.npy", "--out", tmp_path, fails=True).err
    )


def test_a_diverging_run_stops_and_keeps_its_checkpoint(command, tmp_path):
    config = config_file(tmp_path, training={"optimizer": "sgd", "lr": 1e30})
    printed = command("train", config, "--out", tmp_path / "run", fails=True)
    assert "diverged in epoch" in printed.err and "learning rate" in printed.err
    assert all(
        p.isfinite().all()
        for p in load_model(tmp_path / "run" / "checkpoint.pt").network.parameters()
    )
    assert not (tmp_path / "run" / "model.pt").exists()


def test_published_configs_on_their_layouts(train, tmp_path):
    y = np.arange(24) % 3
    write_brooks(tmp_path / "radar", radar_signals(y), y)
    write_brooks(tmp_path / "hdm05", covariances(y, 93, 40).astype(complex), y)
    for part, count in (("train", 6), ("val", 3)):
        write_huang(tmp_path / "afew" / part, covariances(y[:count], 400, 50), y[:count] + 1)
    raw = np.random.default_rng(0).standard_normal((48, 2, 256))
    raw += np.sin(
        2 * np.pi * np.array([13, 17, 21])[np.arange(48) % 3, None, None] * np.arange(256) / 128
    )
    np.savez(
        tmp_path / "eeg_ssvep.npz",
        X=raw,
        y=np.arange(48) % 3,
        groups=np.arange(48) // 6 + 5,
        sfreq=128,
    )
    for name, width in (("radar", 144), ("hdm05", 465), ("afew", 1275), ("eeg_ssvep", 21)):
        data = next(tmp_path.glob(f"{name}*"))
        metrics, weights, _ = train(
            ROOT / "configs" / f"{name}.yaml",
            "--data",
            data,
            "--epochs",
            2 if name == "afew" else 30,
        )
        assert weights["classifier.weight"].shape == (3, width)
        assert name != "afew" or metrics["test_set"] == "the data's own val split"
        assert name not in ("radar", "eeg_ssvep") or metrics["test_accuracy"] > 0.9


def test_dynamic_earth_net_config(train, earth, tmp_path):
    config = ROOT / "configs" / "dynamic_earth_net.yaml"
    metrics = train(config, "--data", earth[0], "--test-groups", "1002_2000_13", "--epochs", 15)[0]
    assert metrics["test_mean_iou"] > 0.7 and (tmp_path / "run0" / "land_cover.png").exists()


def test_demo_and_info(command):
    assert float(command("demo").out.split()[2].rstrip("%")) > 96
    assert "backend" in command("info").out


def test_importing_loads_no_extra():
    heavy = {"sklearn", "matplotlib", "h5py", "rasterio", "flwr", "dp_accounting", "pydantic"}
    code = f"import sys, torchriem; print({heavy} & set(sys.modules))"
    assert (
        subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True) == "set()\n"
    )


@pytest.mark.parametrize(
    ("name", "groups", "flags", "least"),
    [
        ("ssvep_exo_cov24", "9-12", [], 0.55),
        ("hdm05_11class_cov93", "3,4", [], 0.97),
        ("myo_emg_cov8", "0-17", [], 0.70),
        ("ssvep_exo_cov24", "9-12", ["--adapt"], 0.62),
        ("myo_emg_cov8", "0-17", ["--adapt"], 0.81),
        ("ssvep_exo_signals", "9-12", ["--bands", "13,17,21"], 0.53),
    ],
)
@pytest.mark.slow
def test_accuracy_on_real_data(command, real_data, tmp_path, name, groups, flags, least):
    accuracies = []
    for seed in range(3):
        out = tmp_path / str(seed)
        command(
            "train", real_data(name), "--out", out, "--test-groups", groups, "--seed", seed, *flags
        )
        accuracies.append(json.loads((out / "metrics.json").read_text())["test_accuracy"])
    assert np.mean(accuracies) >= least
