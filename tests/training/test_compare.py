"""`compare` against `train`, scikit-learn and SciPy."""

import csv
import json
import os

import numpy as np
import pytest
import scipy.stats
import torch
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    GroupKFold,
    LeaveOneGroupOut,
    cross_val_predict,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC

from torchriem.training import compare, train
from torchriem.training._comparison._problems import Problem
from torchriem.training._comparison._statistics import rows_of_set

BY_GROUP = {"split": {"folds": "groups"}}
BRIEF = "--epochs", 2, "--weight-decay", 0.01


def trials(seed=0, subjects=6, each=30):
    random, count = np.random.default_rng(seed), subjects * each
    x, y = random.normal(size=(count, 3, 12)), random.permutation(count) % 2
    x[y == 1, 0] *= 1.5
    return x, y, np.arange(count) // each


def peer(head=None, channels=slice(None)):
    powers = FunctionTransformer(lambda x: np.log(x[:, channels].var(-1)))
    return make_pipeline(powers, head or LogisticRegression(random_state=0))


def quietly(*arguments, **options):
    return compare(*arguments, progress=False, **options)


def stamps(out):
    return {path: path.stat().st_mtime_ns for path in (out / "fits").iterdir()}


class Dying(ClassifierMixin, BaseEstimator):
    def fit(self, x, y):
        os._exit(1)

    def predict(self, x):
        return x


@pytest.fixture
def data(tmp_path):
    x, y, groups = trials()
    np.savez(tmp_path / "d.npz", X=x, y=y, groups=groups)
    return tmp_path / "d.npz"


@pytest.fixture(autouse=True)
def without_plots(monkeypatch):
    for module in ("_run", "_comparison._table", "_comparison._compare"):
        monkeypatch.setattr(f"torchriem.training.{module}.can_plot", lambda: False)


@pytest.mark.parametrize(
    "settings",
    [{"split": {"folds": 2, "test_fraction": 0}}, {"training": {"patience": 1, "epochs": 3}}],
)
def test_a_model_scores_as_it_does_under_train(data, tmp_path, settings):
    config = {"model": {"dims": [3, 2]}, "training": {"epochs": 2}} | settings | {"seed": 3}
    config["training"] |= {"weight_decay": 0.01, "lr": 0.1}  # train's folds take its own rate
    metrics = train(config | {"data": str(data)}, tmp_path / "run", progress=False)
    result = quietly(data, {"net": config}, score="auc")
    with (tmp_path / "run" / "predictions.csv").open() as stream:
        rows = {int(row["sample"]): row for row in csv.DictReader(stream)}
    rows = [rows[sample] for sample in result.samples["d"]]
    assert result.predictions["d", "net"][0].tolist() == [int(row["label"]) for row in rows]
    auc = roc_auc_score([int(row["truth"]) for row in rows], [float(row["p(1)"]) for row in rows])
    assert result.scores["d", "net"] == pytest.approx([auc])
    assert [result.table[0]["low"], result.table[0]["high"]] == pytest.approx(
        metrics["intervals"]["auc"]
    )


def test_differences_are_scipys_paired_test_over_subjects_with_holms_correction():
    x, y, groups = trials(subjects=10)
    models = {"all": peer(), "noise": peer(channels=[1]), "guess": DummyClassifier(random_state=0)}
    result = quietly((x, y, groups), models, settings={"split": {"test_groups": "2-9"}}, seeds=3)
    by_subject = {
        label: (model.fit(x[:60], y[:60]).predict(x[60:]) == y[60:]).reshape(8, -1).mean(1)
        for label, model in models.items()
    }
    tests = [scipy.stats.ttest_rel(by_subject[k], by_subject["all"]) for k in ("noise", "guess")]
    for row, test in zip(result.table[1:], tests, strict=True):
        ends = row["difference_low"], row["difference_high"]
        assert (*ends, row["p_uncorrected"]) == pytest.approx(
            (*test.confidence_interval(), test.pvalue)
        )
        assert row["points"] == pytest.approx(by_subject[row["model"]] - by_subject["all"])
    least, most = sorted(test.pvalue for test in tests)
    assert sorted(row["p"] for row in result.table[1:]) == pytest.approx(
        [2 * least, max(2 * least, most)]
    )
    assert result.scores["data", "all"].shape == (1,)  # its seed is given


def test_seeds_are_not_samples_and_agreement_is_not_certainty():
    given = {"source": trials(), "within_groups": False}
    problem = Problem.of(given, {"a": "tangent"}, BY_GROUP)
    a, b, c = torch.randn(3, 180, 2)

    def width(own, other):
        row = rows_of_set(problem, {"a": other, "b": own}, "a")["b"]
        return row["difference_high"] - row["difference_low"]

    assert width([b] * 9, [a] * 9) == pytest.approx(width([b], [a]))
    assert width([a], [a]) > 6 / 180
    right = torch.eye(2)[problem.truth]
    assert width([right, 1 - right, right], [c]) > 2 * width([right], [c])


@pytest.mark.parametrize(
    "head",
    [
        GridSearchCV(SVC(), {"C": [0.01, 1]}, cv=GroupKFold(2)),
        FixedThresholdClassifier(LogisticRegression(), threshold=0.3),
    ],
    ids=["needs groups", "has a threshold"],
)
def test_an_estimator_predicts_as_in_scikit_learn(head):
    x, y, groups = trials(subjects=3)
    y, needs_groups = np.array(["left", "right"])[y], isinstance(head, GridSearchCV)
    result = quietly((x, y, groups), {"peer": peer(head)}, settings=BY_GROUP)
    params = {"gridsearchcv__groups": groups} if needs_groups else {}
    expected = cross_val_predict(
        peer(head), x, y, groups=groups, cv=LeaveOneGroupOut(), params=params
    )
    assert (result.predictions["data", "peer"][0] == expected[result.samples["data"]]).all()


def test_regression():
    x, _, groups = trials(subjects=3)
    y = 100 + 5 * x[:, 0].std(-1)
    models = {"ridge": peer(Ridge()), "tangent": "tangent"}
    result = quietly((x, y, groups), models, settings=BY_GROUP | {"task": "regression"})
    expected = cross_val_predict(models["ridge"], x, y, groups=groups, cv=LeaveOneGroupOut())
    assert result.scores["data", "ridge"] == pytest.approx([r2_score(y, expected)])
    assert result.scores["data", "tangent"] > 0.7


def test_sets_have_their_own_splits_scores_and_models():
    (x, y, groups), test = trials(), np.arange(180) % 30 >= 20
    sets = {
        "mask": {"source": (x, y), "test": test, "score": "auc"},
        "own": {"source": (x, y, groups), "test": test, "within_groups": True},
        "new": {"source": trials(1), "split": {"test_groups": "4-5"}, "models": {"rare": peer()}},
    }
    result = quietly(sets, {"a": peer(), "b": peer(channels=[1]), "rare": None})
    shares = peer().fit(x[~test], y[~test]).predict_proba(x[test])[:, 1]
    assert result.scores["mask", "a"] == pytest.approx([roc_auc_score(y[test], shares)])
    parts = zip(x.reshape(6, 30, 3, 12), y.reshape(6, 30), strict=True)
    each = [peer().fit(x[:20], y[:20]).score(x[20:], y[20:]) for x, y in parts]
    assert result.scores["own", "a"] == pytest.approx([np.mean(each)])
    a, b = ([result.scores[name, label][0] for name in sets] for label in "ab")
    means = {row["model"]: row for row in result.table if row["set"] is None}
    assert means["b"]["score"] == pytest.approx(np.mean(b)) and means["rare"]["score"] is None
    assert means["b"]["p"] == pytest.approx(scipy.stats.ttest_rel(b, a).pvalue)
    assert "| Mean" in str(result) and "rare has scores on 1 of 3 sets" in str(result)


def test_only_what_is_new_is_trained_and_nothing_is_mixed(tmp_path):
    data, guess = trials(), DummyClassifier(strategy="uniform")
    quietly(data, {"guess": guess}, tmp_path, seeds=2)
    first = stamps(tmp_path)
    damaged, _ = first.popitem()
    damaged.write_bytes(b"cut short")
    models = {"guess": guess, "peer": peer(channels=[0])}
    result = quietly(data, models, tmp_path, seeds=3)
    after = stamps(tmp_path)
    assert len(after) == 4 and first.items() <= after.items()
    fresh = quietly(data, models, seeds=3).predictions["data", "guess"]
    assert (result.predictions["data", "guess"] == fresh).all() and (fresh[0] != fresh[1]).any()
    for changes, cause in [
        ({"data": trials(1)}, "the data's checksum"),
        ({"data": (data[0][..., ::-1].copy(), *data[1:])}, "the data's checksum"),
        ({"data": {"other": data}}, "not among the data"),
        ({"settings": {"split": {"folds": 2}}, "models": ["tangent"]}, "another split"),
        ({"models": {"guess": DummyClassifier()}}, "strategy was 'uniform' and is now 'prior'"),
        ({"models": {"peer": peer(channels=[1])}}, "of another peer"),
    ]:
        with pytest.raises(ValueError, match=cause):
            quietly(**{"data": data, "models": models, "out": tmp_path} | changes)
    assert stamps(tmp_path) == after


def test_the_command_reports_a_failure_and_keeps_the_rest(command, data, tmp_path):
    (tmp_path / "deep.yaml").write_text("model: {dims: [3, 2]}")
    (net := tmp_path / "net.py").write_text("def build(shape, k): raise OSError(__file__)")
    models, out = f"1-2=tangent,{tmp_path / 'deep.yaml'},a|*b*={net}:build", tmp_path / "out"
    arguments = "compare", data, "--models", models, "--out", out, "--reference", "deep", *BRIEF
    printed = command(*arguments, fails=True)
    assert all(part in printed.out for part in ("a|*b* failed", "OSError: net.py", "matplotlib"))
    texts = {path.suffix: path.read_text() for path in out.glob("comparison.*")}
    assert not any(str(tmp_path) in text for text in texts.values())
    assert r"| a\|\*b\* " in texts[".md"] and "\nd,'1-2,accuracy," in texts[".csv"]
    first, second, third = json.loads(texts[".json"])["table"]
    assert first["difference"] == pytest.approx(first["score"] - second["score"]) and third["error"]
    before = stamps(out)
    net.write_text("from torchriem import nn\ndef build(shape, k): return nn.SPDNet((3, 2), k)")
    command(*arguments)
    assert before.items() < stamps(out).items()
    assert "training.epochs was '2'" in command(*arguments, "--epochs", 3, fails=True).err
    net.write_text(net.read_text().replace("3, 2", "3, 3"))
    assert "model.code was" in command(*arguments, fails=True).err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--models tangent,tangnet", "did you mean 'tangent'"),
        ("--models tangent,tangent", "two models are called 'tangent'"),
        ("--models tangent,", "is missing"),
        ("--models tangent,folds.yaml", "tangent and folds disagree"),
        ("--models here.yaml,there.yaml", "data.path"),
        ("--models tangent --reference auto", "reference must be one of 'tangent'"),
        ("--models tangent --score r2", "must be one of 'accuracy'"),
        ("--models tangent --seeds 0", "seeds must be"),
        ("--models tangent --test-fraction 0", "needs a test set or folds"),
        ("--models tangent --folds groups --within-groups", "not by group"),
    ],
)
def test_bad_input_is_refused_before_training(command, data, monkeypatch, flags, cause):
    monkeypatch.chdir(data.parent)
    for name, text in {"folds": "split: {folds: 3}", "here": "data: a", "there": "data: b"}.items():
        data.with_name(f"{name}.yaml").write_text(text)
    assert cause in command("compare", data, "--out", "out", *flags.split(), fails=True).err
    assert not data.with_name("out").exists()


@pytest.mark.integration
def test_jobs_change_no_number(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.undo()
    training = {"epochs": 2, "weight_decay": 0.01}
    models = {"net": {"model": {"dims": [3, 2]}, "training": training}, "$own^$": "tangent"}
    options = {"seeds": 2, "score": "auc", "threads": 1}
    alone, both = (
        quietly(trials(), models, tmp_path / str(jobs), jobs=jobs, **options) for jobs in (1, 2)
    )
    assert len(alone.scores) == 2 and (tmp_path / "2" / "comparison.png").exists()
    assert all((both.scores[key] == scores).all() for key, scores in alone.scores.items())


@pytest.mark.slow
def test_a_process_that_dies_costs_only_its_model():
    with pytest.warns(UserWarning, match="dies failed"):
        result = quietly(trials(), {"dies": Dying(), "peer": peer()}, jobs=2)
    assert list(result.failures) == [("data", "dies")] and list(result.scores) == [("data", "peer")]


def test_folds_do_not_share_the_weights_that_a_function_closes_over():
    shared = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(36, 2))
    before, settings = shared[1].weight.clone(), BY_GROUP | {"training": {"epochs": 2}}
    models = {"closure": lambda shape, k: shared, "module": shared}
    result = quietly(trials(subjects=2), models, settings=settings)
    assert shared[1].weight.equal(before)
    assert (result.predictions["data", "closure"] == result.predictions["data", "module"]).all()


class OneChannel(torch.nn.Module):
    def __init__(self, channel):
        super().__init__()
        torch.manual_seed(0)
        self.channel, self.head = channel, torch.nn.Linear(12, 2)

    def forward(self, x):
        return self.head(x[:, self.channel])


CHANNELS = [0]


def test_a_changed_attribute_or_global_makes_another_model(tmp_path, monkeypatch):
    powers = FunctionTransformer(lambda x: x[:, CHANNELS].var(-1))
    models = {"net": OneChannel(0), "peer": make_pipeline(powers, LogisticRegression())}
    arguments = {"out": tmp_path, "settings": {"training.epochs": 1}}
    quietly(trials(), models, **arguments)
    quietly(trials(), models | {"net": OneChannel(0)}, **arguments)
    with pytest.raises(ValueError, match="of another net"):
        quietly(trials(), models | {"net": OneChannel(1)}, **arguments)
    monkeypatch.setitem(globals(), "CHANNELS", [1])
    with pytest.raises(ValueError, match="of another peer"):
        quietly(trials(), models, **arguments)


def test_equal_gaps_on_small_sets_prove_little():
    sets = dict.fromkeys("ab", trials(subjects=1, each=40)[:2])
    mean = quietly(sets, {"guess": DummyClassifier(), "peer": peer()}).table[-1]
    assert mean["difference"] > 0 and mean["p"] > 0.05 and mean["difference_low"] < 0


def test_within_groups_gives_no_credit_for_a_subjects_own_level():
    x, _, groups = trials(subjects=3)
    y, settings = 100.0 * groups + x[:, 0, 0], {"task": "regression", "split": {"folds": 3}}
    result = quietly((x, y, groups), [DummyRegressor()], settings=settings, within_groups=True)
    assert -0.5 < result.table[0]["score"] <= 0


def test_settings_that_would_go_unread_are_not_passed_over(data, tmp_path):
    for settings, cause in [({"model": "tangent"}, "would replace"), ("folds", "must be a dict")]:
        with pytest.raises(ValueError, match=cause):
            quietly(data, ["spdnet"], settings=settings)
    train({"data": str(data), "model": "tangent"}, tmp_path / "run", progress=False)
    config = tmp_path / "run" / "config.yaml"
    result = quietly(data, {"guess": DummyClassifier(), "run": config}, settings=BY_GROUP)
    assert "run holds what a run chose" in str(result)
    with pytest.warns(UserWarning, match="training have no effect"):
        quietly(config, [DummyClassifier()])
