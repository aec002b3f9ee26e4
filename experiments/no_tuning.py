"""Accuracy of the defaults on real sets, beside pyRiemann with scikit-learn, and spd_learn."""

from typing import Any, Self

import numpy as np
import torch
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from experiments.accuracy import trained_peer
from experiments.harness import BASELINE, Experiment, cell, panels

OURS = {"SPDNet": "spdnet", "ChartNet": "chartnet", "`auto`": "auto"}


def is_tested(arrays: dict[str, np.ndarray], test_groups: list[int] | None) -> np.ndarray:
    if test_groups is None:
        return arrays["test"]
    return (arrays["groups"] >= test_groups[0]) & (arrays["groups"] <= test_groups[1])


def with_test(arrays: dict[str, np.ndarray], test_groups: list[int] | None) -> dict[str, Any]:
    """A data set as `compare` takes it."""
    source = arrays["X"], arrays["y"], arrays.get("groups")
    return {"source": source, "test": is_tested(arrays, test_groups)}


def parts(arrays: dict[str, np.ndarray], test_groups: list[int] | None) -> list[tuple[Any, ...]]:
    """(X, y, groups) for training, and for testing."""
    groups, test = arrays.get("groups"), is_tested(arrays, test_groups)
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


class Peer(BaseEstimator):
    """pyRiemann's tangent space with a "logistic", "tuned" or "ridge" head, or "spd_learn"."""

    def __init__(self, head: str, ridge: float = 0) -> None:
        self.head, self.ridge = head, ridge

    def fit(self, x: np.ndarray, y: np.ndarray, groups: np.ndarray | None = None) -> Self:
        self.train_, (self.labels_, codes) = x, np.unique(y, return_inverse=True)
        x, n = for_peers(x, x[:1], self.ridge)[0], x.shape[-1]
        if self.head == "spd_learn":
            recipe = {"peer_dims": [n, min(n, max(14, n // 2))]}
            recipe |= {"peer_epochs": round(400 * 64 / len(x))}
            self.model_ = trained_peer(
                torch.from_numpy(x), torch.from_numpy(codes), recipe, 0, True
            )
            return self
        self.space_ = TangentSpace().fit(x)
        features = self.space_.transform(x)
        if self.head == "tuned":
            self.model_ = tuned(features, y, groups)
        elif self.head == "ridge":
            self.model_ = RidgeCV(np.logspace(-2, 4, 13)).fit(features, y)
        else:
            self.model_ = LogisticRegression(max_iter=2000).fit(features, y)
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        x = for_peers(self.train_, x, self.ridge)[1]
        if self.head == "spd_learn":
            return self.labels_[self.model_(torch.from_numpy(x)).argmax(1)]
        return self.model_.predict(self.space_.transform(x))


def peers(ridge: float) -> dict[str, Peer]:
    heads = {"Tuned": "tuned", "Tangent": "logistic", "spd_learn": "spd_learn"}
    return {label: Peer(head, ridge) for label, head in heads.items()}


def draw(experiment: Experiment, names: list[str], table: np.ndarray) -> None:
    figure, (panel,) = panels(1, 1, "Test accuracy with no tuning, against a tuned peer", 7.5)
    labels = {
        "Tangent: pyRiemann, logistic regression": "v",
        "spd_learn": "^",
        "torchriem SPDNet": "s",
        "torchriem ChartNet": "D",
        "torchriem auto": "o",
    }
    rows, gaps = np.arange(len(names)), np.delete(table - table[:, [0]], 0, axis=1)
    for k, (label, marker) in enumerate(labels.items()):
        panel.plot(gaps[:, k], rows + 0.16 * (k - 2), marker, markersize=7, label=label)
    panel.axvline(0, label="Tuned: pyRiemann, best of a grid search", zorder=1, **BASELINE)
    for row in rows[1::2]:
        panel.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    panel.set_yticks(
        rows, [f"{name} ({row[0]:.1f}%)" for name, row in zip(names, table, strict=True)]
    )
    panel.set(
        xlabel="Accuracy minus the tuned peer's (percentage points)",
        ylabel="Data set (the tuned peer's accuracy)",
        ylim=(len(names) - 0.5, -0.5),
    )
    panel.grid(False, axis="y")
    experiment.figure(figure, legend_columns=2)


def main() -> None:
    experiment, sets = Experiment(__file__, __doc__), {}
    for name, settings in experiment.config.classification.items():
        given = with_test(experiment.arrays(name), settings.get("test_groups"))
        sets[name.split("_")[0]] = given | {"models": peers(settings.get("ridge", 0))}
    result = experiment.compared(sets, models := peers(0) | OURS)
    scores = [[result.scores[name, label] for label in models] for name in sets]
    scores.append([np.mean(column, 0) for column in zip(*scores, strict=True)])
    times = [
        [f"{result.seconds[name, label].item():.0f} s" for label in ("ChartNet", "`auto`")]
        for name in sets
    ]
    rows = zip([*sets, "**Mean**"], scores, [*times, ["", ""]], strict=True)
    experiment.table(
        ["Set", *models, "ChartNet's fit", "`auto`'s fit"],
        [[name, *map(cell, row), *time] for name, row, time in rows],
    )
    draw(experiment, [*sets, "Mean"], np.array([[each.mean() for each in row] for row in scores]))

    sets = {name: with_test(experiment.arrays(name), None) for name in experiment.config.regression}
    models = {"Ridge on the tangent space": Peer("ridge")} | OURS
    result = experiment.compared(sets, models, "regression", settings={"task": "regression"})
    experiment.table(
        ["R²", *models],
        [[name, *(f"{result.scores[name, k].mean() / 100:.2f}" for k in models)] for name in sets],
        "regression",
    )


if __name__ == "__main__":
    main()
