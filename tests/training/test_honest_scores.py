"""What a run says beside its score."""

import json
import re

import numpy as np
import pytest
from sklearn.metrics import r2_score, silhouette_score

from tests.layouts import covariances
from torchriem.training import train

pytestmark = pytest.mark.integration
QUICK = {"model": "tangent", "training": {"epochs": 8, "weight_decay": 0.01}}
Y, GROUPS = np.arange(120) % 2, np.arange(120) // 20


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr("torchriem.training._run.can_plot", bool)

    def run(config=(), **arrays):
        np.savez(tmp_path / "d.npz", **arrays)
        out = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        config = QUICK | {"data": str(tmp_path / "d.npz")} | dict(config)
        return train(config, out, progress=False) | {"page": (out / "report.html").read_text()}

    return run


def noise(channels=6, length=50):
    return np.random.default_rng(0).normal(size=(120, channels, length))


@pytest.mark.parametrize("task", ["classification", "regression"])
@pytest.mark.parametrize("leak", ["gain", "offset"])
def test_a_channel_that_gives_the_labels_away_is_named(run, leak, task):
    x, y = noise(), (Y if task == "classification" else np.arange(120) % 7 / 3)
    x[:, 4] = x[:, 4] * 4.0 ** y[:, None] if leak == "gain" else x[:, 4] + 3 * y[:, None]
    metrics = run({"task": task}, X=x, y=y, channels=list("abcdef"))
    assert [line[:21] for line in metrics["cautions"]] == ["channel e alone gives"]
    assert metrics["cautions"][0] in metrics["page"] and metrics["cautions"][0] in metrics["notes"]


def test_a_tie_that_has_no_rule_is_told_by_its_closeness(run):
    whole, order = noise(8, 300)[:30], np.random.default_rng(0).permutation(120)
    crops = np.concatenate([whole[..., k : k + 200] for k in (0, 33, 66, 99)])[order]
    metrics = run(X=crops @ crops.swapaxes(1, 2), y=order % 30 % 2)
    assert "closer to training samples" in metrics["cautions"][0]


def test_a_class_that_shows_in_every_channel_gets_no_caution(run):
    metrics = run(X=noise() * (1 + 2 * Y[:, None, None]), y=Y)
    assert metrics["test_accuracy"] == 1 and not metrics["cautions"]


@pytest.mark.parametrize("command_name", ["train", "federate"])
def test_a_channel_that_is_flat_in_the_test_is_told_beside_the_score(
    command, tmp_path, command_name
):
    x = noise()
    x[GROUPS == 5, 2] = 0
    np.savez(tmp_path / "d.npz", X=x @ x.swapaxes(1, 2), y=Y, groups=GROUPS)
    length = "--epochs" if command_name == "train" else "--rounds"
    flags = "--test-groups", 5, length, 2, "--quiet", "--model", "tangent"
    lines = command(command_name, tmp_path / "d.npz", "--out", tmp_path, *flags).out.splitlines()
    assert lines[0].startswith("test accuracy") and lines[1].startswith("95% interval")
    assert lines[2].startswith("caution: channel 3 (counting from 1) is flat in 20 of the 20")


def test_one_age_has_no_r2_and_folds_of_one_age_are_pooled(run, tmp_path):
    ages = np.array([20.1, 31.7, 45.3, 52.9, 60.1, 70.3])[GROUPS]
    metrics = run({"task": "regression", "split": {"folds": 5}}, X=noise(), y=ages, groups=GROUPS)
    assert metrics["test_r2"] is None and "has no R2" in metrics["cautions"][0]
    assert -2 < metrics["cross_validation"]["r2"] < 0
    config = {"task": "regression", "split": {"folds": "groups"}}
    metrics = run(config, X=noise(), y=ages, groups=GROUPS)
    table = np.genfromtxt(tmp_path / "run1/predictions.csv", delimiter=",", names=True)
    expected = pytest.approx(r2_score(table["truth"], table["prediction"]))
    assert metrics["cross_validation"]["r2"] == expected and metrics["test_r2"] == expected


@pytest.mark.parametrize("classes", [2, 3])
def test_the_map_of_folds_shows_no_clusters_in_noise(run, classes):
    x, y = noise(12), np.arange(120) % classes
    config = {"split": {"folds": "groups"}, "model": "auto", "training": {}}
    page = run(config, X=x @ x.swapaxes(1, 2), y=y, groups=GROUPS // 3)["page"]
    series = page.split('id="plane"')[1].split("</svg>")[0].split("<g fill")[1:]
    points = [np.array(re.findall(r'cx="(.+?)" cy="(.+?)"', own), float) for own in series]
    labels = np.repeat(np.arange(classes), [len(own) for own in points])
    assert len(labels) == 120 and silhouette_score(np.concatenate(points), labels) < 0.05


@pytest.mark.parametrize("split", [{}, {"folds": 2, "test_fraction": 0}])
def test_permutations_tell_signal_from_noise(run, split):
    config = {"permutations": 9, "split": split}
    metrics = run(config, X=covariances(Y), y=Y, groups=GROUPS)
    assert metrics["p_value"] == 0.1 and "9 shuffles" in metrics["page"]
    # Two subjects of each label, whom anything tells apart, are no evidence.
    four = np.arange(120) % 4
    config["split"] = {"folds": "groups"} if split else {}
    assert run(config, X=covariances(four % 2), y=four % 2, groups=four)["p_value"] > 0.1


def test_permutations_can_be_added_to_a_finished_run(command, tmp_path):
    np.savez(tmp_path / "d.npz", X=covariances(Y), y=Y)
    command("train", tmp_path / "d.npz", "--out", tmp_path, "--epochs", 20)
    printed = command("train", "--out", tmp_path, "--resume", "--permutations", 99)
    assert "p = 0.01, from 99 shuffles" in printed.out
    assert json.loads((tmp_path / "metrics.json").read_text())["p_value"] == 0.01
