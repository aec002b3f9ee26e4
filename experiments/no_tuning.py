"""Accuracy of the defaults on real sets, beside pyRiemann with scikit-learn, and spd_learn."""

import time
import warnings
from typing import Any

import numpy as np
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from experiments.accuracy import spd_learn
from experiments.harness import BASELINE, Experiment, panels
from torchriem import SPDClassifier, SPDNetClassifier, SPDRegressor

METHODS = ("Tangent", "Tuned", "spd_learn", "`SPDNetClassifier()`", "`auto`")


def parts(arrays: dict[str, np.ndarray], test_groups: list[int] | None) -> list[tuple[Any, ...]]:
    """(X, y, groups) for training, and for testing."""
    groups = arrays.get("groups")
    if test_groups is None:
        test = arrays["test"]
    else:
        test = (arrays["groups"] >= test_groups[0]) & (arrays["groups"] <= test_groups[1])
    return [
        (arrays["X"][rows], arrays["y"][rows], None if groups is None else groups[rows])
        for rows in (~test, test)
    ]


def for_peers(train: np.ndarray, test: np.ndarray, ridge: float) -> list[np.ndarray]:
    """With the ridge and the rescaling that they need."""
    n, unit = train.shape[-1], np.exp(np.log(train.trace(axis1=1, axis2=2)).mean())
    sets = (n * x.astype(float) / unit for x in (train, test))
    return [x + ridge * x.trace(axis1=1, axis2=2)[:, None, None] / n * np.eye(n) for x in sets]


def tuned(features: np.ndarray, y: np.ndarray, groups: np.ndarray | None) -> Any:
    grid = [
        {"head": [LogisticRegression(max_iter=300)], "head__C": [0.01, 0.1, 1, 10]},
        {"head": [SVC()], "head__C": [1, 10]},
    ]
    folds = 3 if groups is None else GroupKFold(3)
    return GridSearchCV(Pipeline([("head", SVC())]), grid, cv=folds).fit(features, y, groups=groups)


def classification(train: Any, test: Any, settings: dict[str, Any]) -> tuple[list[float], float]:
    (_, y, groups), truth = train, test[1]
    x, x_test = for_peers(train[0], test[0], settings.get("ridge", 0))
    space = TangentSpace().fit(x)
    own, held = space.transform(x), space.transform(x_test)
    peers = LogisticRegression(max_iter=2000).fit(own, y), tuned(own, y, groups)
    scores = [peer.score(held, truth) for peer in peers]
    n, codes = x.shape[-1], [np.searchsorted(np.unique(y), labels) for labels in (y, truth)]
    recipe = {"peer_dims": [n, min(n, max(14, n // 2))], "peer_epochs": round(400 * 64 / len(x))}
    scores.append(spd_learn((x, codes[0], x_test, codes[1]), recipe, 0, batch_norm=True))
    scores.append(SPDNetClassifier(random_state=0).fit(*train).score(*test[:2]))
    start, auto = time.perf_counter(), SPDClassifier(random_state=0).fit(*train)
    seconds = time.perf_counter() - start
    return [*scores, auto.score(*test[:2])], seconds


def regression(train: Any, test: Any) -> list[float]:
    x, x_test = for_peers(train[0], test[0], 0)
    space = TangentSpace().fit(x)
    ridge = RidgeCV(np.logspace(-2, 4, 13)).fit(space.transform(x), train[1])
    ours = (SPDRegressor(name, random_state=0).fit(*train) for name in ("spdnet", "auto"))
    return [ridge.score(space.transform(x_test), test[1]), *(m.score(*test[:2]) for m in ours)]


def draw(experiment: Experiment, names: list[str], table: np.ndarray) -> None:
    figure, (panel,) = panels(1, 1, "Test accuracy with no tuning, against a tuned peer", 7.5)
    labels = {
        "Tangent: pyRiemann, logistic regression": "v",
        "spd_learn": "^",
        "torchriem SPDNetClassifier()": "s",
        "torchriem auto": "o",
    }
    rows, gaps = np.arange(len(names)), np.delete(table - table[:, [1]], 1, axis=1)
    for k, (label, marker) in enumerate(labels.items()):
        panel.plot(gaps[:, k], rows + 0.18 * (k - 1.5), marker, markersize=7, label=label)
    panel.axvline(0, label="Tuned: pyRiemann, best of a grid search", zorder=1, **BASELINE)
    for row in rows[1::2]:
        panel.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    panel.set_yticks(
        rows, [f"{name} ({row[1]:.1f}%)" for name, row in zip(names, table, strict=True)]
    )
    panel.set(
        xlabel="Accuracy minus the tuned peer's (percentage points)",
        ylabel="Data set (the tuned peer's accuracy)",
        ylim=(len(names) - 0.5, -0.5),
    )
    panel.grid(False, axis="y")
    experiment.figure(figure, legend_columns=2)


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    warnings.simplefilter("ignore")  # the peers' iteration limits, and notes on singular sets
    names, results, times = [], [], []
    for name, settings in experiment.config.classification.items():
        data = parts(experiment.arrays(name), settings.get("test_groups"))
        scores, seconds = classification(*data, settings)
        names.append(name.split("_")[0])
        results.append(scores)
        times.append(f"{seconds:.0f} s")
        print(name, np.round(scores, 3), times[-1], flush=True)
    table = 100 * np.vstack([results, np.mean(results, 0)])
    rows = zip([*names, "**Mean**"], table, [*times, ""], strict=True)
    experiment.table(
        ["Set", *METHODS, "`auto`'s fit"],
        [[name, *(f"{score:.1f}" for score in scores), time] for name, scores, time in rows],
    )
    experiment.table(
        ["R²", "Ridge on the tangent space", "`spdnet`", "`auto`"],
        [
            [name, *(f"{r2:.2f}" for r2 in regression(*parts(experiment.arrays(name), None)))]
            for name in experiment.config.regression
        ],
        "regression",
    )
    draw(experiment, [*names, "Mean"], table)


if __name__ == "__main__":
    main()
