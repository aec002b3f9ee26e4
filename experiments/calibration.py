"""Accuracy on a new subject who gives a few labelled trials, beside pyRiemann's methods."""

import time
import warnings
from typing import Any

import numpy as np
from pyriemann.classification import MDM
from pyriemann.tangentspace import TangentSpace
from pyriemann.transfer import MDWM, TLRotate, encode_domains
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from experiments.harness import BASELINE, Experiment, log_ticks, panels
from experiments.no_tuning import for_peers, parts
from torchriem import SPDClassifier

METHODS = ("No calibration", "MDM", "Tangent space", "Rotation", "MDWM", "`calibrate`")


def first_of_each_class(y: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([np.flatnonzero(y == label)[:count] for label in np.unique(y)])


def centring(x: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(TangentSpace().fit(x).reference_)
    return vectors / values**0.5 @ vectors.T


class Peers:
    """The population enters both transfer methods through its class means alone."""

    def __init__(self, x: np.ndarray, y: np.ndarray, groups: np.ndarray, steps: int) -> None:
        centred, self.steps = x.copy(), steps
        for own in (groups == group for group in np.unique(groups)):
            centred[own] = (whitener := centring(x[own])) @ x[own] @ whitener
        self.means, self.centred_means = (MDM().fit(z, y).covmeans_ for z in (x, centred))

    def scores(self, x: np.ndarray, y: np.ndarray, new: np.ndarray, truth: np.ndarray) -> list[Any]:
        own, classes = MDM().fit(x, y), np.unique(y)
        tangent = make_pipeline(TangentSpace(), LogisticRegression(max_iter=500)).fit(x, y)
        domains, labels = np.repeat(["all", "new"], len(classes)), np.tile(classes, 2)

        def beside(population: np.ndarray, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return encode_domains(np.concatenate([population, means]), labels, domains)

        whitener = centring(x)
        both = beside(self.centred_means, whitener @ own.covmeans_ @ whitener)
        rotated = MDM().fit(TLRotate("new", maxiter=self.steps).fit_transform(*both), labels)
        weighted = MDWM(0.5, "new").fit(*beside(self.means, own.covmeans_))
        predictions = own.predict(new), tangent.predict(new)
        predictions += rotated.predict(whitener @ new @ whitener), weighted.predict(new)
        return [np.mean(p.astype(truth.dtype) == truth) for p in predictions]


def curves(train: Any, test: Any, config: Any) -> np.ndarray:
    """Accuracies (labels, methods) in %, as means over the new subjects."""
    model, (x, y, groups) = SPDClassifier(random_state=0).fit(*train), test
    known, scaled = for_peers(train[0], x, 0)
    peers, is_right = Peers(known, *train[1:], config.rotation_steps), model.predict(x) == y
    table, times = [], []
    for rows in (np.flatnonzero(groups == group) for group in np.unique(groups)):
        for count in config.labels:
            few = rows[first_of_each_class(y[rows], count)]
            rest, started = np.setdiff1d(rows, few), time.process_time()
            own = model.calibrate(x[few], y[few])
            times.append(time.process_time() - started)
            theirs = peers.scores(scaled[few], y[few], scaled[rest], y[rest])
            table.append([is_right[rest].mean(), *theirs, own.score(x[rest], y[rest])])
    print(f"calibrate took {np.median(times):.2f} s of CPU time, and at most {max(times):.2f} s")
    return 100 * np.reshape(table, (-1, len(config.labels), len(METHODS))).mean(0)


def main() -> None:
    experiment, results = Experiment(__file__, __doc__), {}
    config = experiment.config
    warnings.simplefilter("ignore")  # the peers' iteration limits
    for name, settings in config.sets.items():
        train, test = parts(experiment.arrays(name), settings["test_groups"])
        results[name.split("_")[0]] = curves(train, test, config)
    rows = [
        [f"{name}, {count}", *(f"{score:.1f}" for score in scores)]
        for name, table in results.items()
        for count, scores in zip(config.labels, table, strict=True)
    ]
    means = (f"{score:.1f}" for score in np.mean([*results.values()], (0, 1)))
    experiment.table(["Set, labels of each class", *METHODS], [*rows, ["**Mean**", *means]])
    figure, axes = panels(1, len(results), "A new subject's first labelled trials", 3.6)
    for panel, (name, table) in zip(axes, results.items(), strict=True):
        panel.plot(config.labels, table[:, -1], "o-", label="calibrate")
        for method, scores in zip(METHODS[1:-1], table.T[1:-1], strict=True):
            panel.plot(config.labels, scores, linewidth=1.1, label=method)
        panel.plot(config.labels, table[:, 0], label=METHODS[0], **BASELINE)
        log_ticks(panel.xaxis, config.labels)
        panel.set(title=name, xlabel="labels of each class")
    axes[0].set_ylabel("accuracy, %")
    experiment.figure(figure, 6)


if __name__ == "__main__":
    main()
