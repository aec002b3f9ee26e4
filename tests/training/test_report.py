"""What a run says of its data and its results, also in a real browser."""

import csv
import json
import shutil

import numpy as np
import pytest
import torch
from sklearn.metrics import cohen_kappa_score, roc_auc_score
from sklearn.model_selection import cross_val_score

from tests.layouts import covariances, rhythms, signals
from torchriem import SPDClassifier
from torchriem._runs import Design, Split
from torchriem.cli._parser import build_parser
from torchriem.data import Dataset
from torchriem.training._report._intervals import intervals
from torchriem.training._tasks._classification import Classification

pytestmark = pytest.mark.integration
CODES, GROUPS = np.arange(90) % 3, np.arange(90) // 30
LABELS = np.array(["<script>document.title='x'</script>", "=1+1", "a & b  $c$"])
NAMES = ["C3", "Cz", "C4", "<b>O1"]


def results(run):
    with (run / "predictions.csv").open(encoding="utf-8-sig") as file:
        return json.loads((run / "metrics.json").read_text()), list(csv.DictReader(file))


@pytest.fixture
def run(command, tmp_path):
    data = tmp_path / "<img src=x>.npz"
    np.savez(
        data, X=signals(CODES, length=8), y=LABELS[CODES], subject=GROUPS, channels=NAMES, fs=9
    )
    printed = command("train", data, "--out", tmp_path / "run", "--folds", "groups", "--epochs", 8)
    assert printed.err.startswith(command("inspect", data).out)
    assert "90 signals of 4 channels x 8 time points at 9 Hz" in printed.err
    return tmp_path / "run"


def test_leaving_each_subject_out(run):
    metrics, rows = results(run)
    assert [int(row["sample"]) for row in rows] == list(range(90))
    assert [row["truth"] for row in rows[:3]] == [LABELS[0], "'=1+1", LABELS[2]]
    p = np.array([[float(row[f"p({label})"]) for label in LABELS] for row in rows])
    assert metrics["test_auc"] == pytest.approx(roc_auc_score(CODES, p, multi_class="ovr"))
    assert metrics["test_kappa"] == pytest.approx(cohen_kappa_score(CODES, p.argmax(1)))
    right = (p.argmax(1) == CODES).reshape(3, 30).mean(1)
    assert metrics["test_by_group"] == pytest.approx(dict(zip("012", right, strict=True)))
    assert metrics["baseline"]["accuracy"] > 0.6 and metrics["chance"]["accuracy"] == 1 / 3


def test_the_page_in_a_browser(run):
    api, browser = pytest.importorskip("playwright.sync_api"), shutil.which("chromium")
    if browser is None:
        pytest.skip("chromium is not on the path")
    pytest.importorskip("mne")
    quiet = ["background-networking", "component-update", "sync", "quic"]
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=browser, args=[f"--disable-{name}" for name in quiet]
        )
        page, events = chromium.new_page(viewport={"width": 420, "height": 800}), []
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto((run / "report.html").as_uri())
        assert events == [page.url] and page.title() == "<img src=x>.npz: report"
        assert page.locator("script, img, th b").count() == 0
        assert page.locator("#confusion tr:first-child bdi").all_inner_texts() == LABELS.tolist()
        assert f"{results(run)[0]['test_accuracy']:.1%}" in page.inner_text("#scores")
        assert (
            page.locator("#groups tr").count() == 4 and page.locator("#plane circle").count() == 90
        )
        assert page.locator("#scalp title").count() == 3 and page.locator(".curve polyline").count()
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
        assert str(run.parent) not in page.content()


@pytest.mark.parametrize("front_end", [[], ["--front-end", "bands:4-20/4"]])
def test_reliance_finds_the_channel_and_the_band(command, tmp_path, front_end):
    y = np.arange(200) % 2
    x = np.random.default_rng(0).normal(size=(200, 4, 64))
    x[y == 1, 2] += (
        0.6 * rhythms(0 * y)[y == 1, 0]
        if not front_end
        else np.sin(np.arange(64) * np.pi * 10 / 32)
    )
    np.savez(
        tmp_path / "d.npz", X=x * np.array([[1e3], [1], [1e-4], [1]]), y=y, channels=NAMES, fs=64
    )
    command(
        "train",
        tmp_path / "d.npz",
        "--out",
        tmp_path,
        "--model",
        "tangent",
        "--epochs",
        20,
        *front_end,
    )
    reliance = results(tmp_path)[0]["reliance"]
    assert reliance["channels"].pop("C4") > 1.5 * max(reliance["channels"].values())
    assert not front_end or max(reliance["bands"], key=reliance["bands"].get) == "8-13 Hz"


def test_regression(command, tmp_path):
    np.savez(tmp_path / "d.npz", X=covariances(CODES), y=np.c_[5.0 * CODES, -CODES], groups=GROUPS)
    command(
        "train",
        tmp_path / "d.npz",
        "--out",
        tmp_path,
        "--task",
        "regression",
        "--folds",
        "groups",
        "--epochs",
        30,
    )
    metrics, rows = results(tmp_path)
    assert np.mean([abs(float(row["truth(y0)"]) - float(row["y0"])) for row in rows]) < 1.5
    assert metrics["chance"]["r2"] == pytest.approx(0, abs=1e-6)
    assert metrics["baseline"]["r2"] > 0.8 and metrics["intervals"]["r2"][0] < metrics["test_r2"]


def test_the_interval_covers_the_truth_when_groups_differ():
    random, task, covered = np.random.default_rng(0), Classification([0, 1]), []
    truth, groups = np.arange(400) % 2, np.arange(400) // 80
    data = Dataset(torch.ones(400, 1, 1), truth, groups)
    design, split = Design.as_read(data, truth), Split(truth[:0], truth[:0], np.arange(400))
    for _ in range(100):
        is_right = random.random(400) < random.uniform(0.5, 0.9, 5)[groups]
        outputs = torch.eye(2)[np.where(is_right, truth, 1 - truth)]
        low, high = intervals(task, truth, outputs, design, [split]).bounds["accuracy"]
        covered.append(low < 0.7 < high)
    assert np.mean(covered) > 0.88


def test_channels_are_matched_by_name_in_prediction(command, tmp_path):
    x = signals(CODES)
    np.savez(tmp_path / "a.npz", X=x.swapaxes(1, 2), y=CODES, channels=NAMES)
    np.savez(
        tmp_path / "b.npz", X=x[:, [3, 1, 1, 0, 2]], channels=[NAMES[3], "cz.", "T7", "C3", "C4"]
    )
    np.savez(tmp_path / "c.npz", X=x, channels=["Fz", *NAMES[1:]])
    command(
        "train",
        tmp_path / "a.npz",
        "--out",
        tmp_path,
        "--epochs",
        3,
        "--dims",
        "4,3",
        "--batch-norm",
    )
    for name in "ab":
        command(
            "predict", tmp_path / "model.pt", tmp_path / f"{name}.npz", "--out", tmp_path / name
        )
    assert (tmp_path / "a").read_text() == (tmp_path / "b").read_text()
    printed = command(
        "predict", tmp_path / "model.pt", tmp_path / "c.npz", "--out", tmp_path / "c", fails=True
    )
    assert "has no channel 'C3'" in printed.err


def test_epochs_bring_their_rate_and_leave_their_stimulus_channel():
    mne, y = pytest.importorskip("mne"), np.arange(40) % 2
    x = np.concatenate([rhythms(y), np.broadcast_to(y[:, None, None], (40, 1, 64))], 1)
    epochs = mne.EpochsArray(x, mne.create_info(4, 64, ["eeg"] * 3 + ["stim"]), verbose="ERROR")
    model = SPDClassifier("tangent", front_end="bands:6-18/4", epochs=15, random_state=0)
    assert cross_val_score(model, epochs, y, cv=2, error_score="raise").min() > 0.9
    expected = model.fit(epochs, y).predict_proba(x[:, :3])
    assert np.array_equal(
        model.predict_proba(epochs.reorder_channels(["2", "3", "0", "1"])), expected
    )
    with pytest.raises(ValueError, match="at 64 Hz, and these are at 32 Hz"):
        model.predict(epochs.decimate(2, verbose="ERROR"))


def test_every_flag_has_help_and_every_command_an_example():
    parser = build_parser()
    for name, own in parser._subparsers._group_actions[0].choices.items():
        assert all(action.help for action in own._actions), name
        for example in own.epilog.splitlines()[1:]:
            assert parser.parse_args(example.split()[1:]).command == name
