"""Accuracy on new subjects whose unlabelled trials may be used, with even and uneven classes."""

import warnings
from typing import Any

import numpy as np
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from experiments.harness import Experiment
from experiments.no_tuning import for_peers, parts
from torchriem import SPDClassifier

CALIBRATION_TRIALS = 20


def uneven(y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Every other class of each group, cut to a fifth."""
    random, kept = np.random.default_rng(0), np.ones(len(y), bool)
    for group in np.unique(groups):
        for label in np.unique(y)[1::2]:
            own = random.permutation(np.flatnonzero((groups == group) & (y == label)))
            kept[own[max(1, round(len(own) / 5)) :]] = False
    return kept


def re_centred(x: np.ndarray, groups: np.ndarray) -> np.ndarray:
    features = np.empty((len(x), x.shape[-1] * (x.shape[-1] + 1) // 2))
    for own in (groups == group for group in np.unique(groups)):
        features[own] = TangentSpace().fit_transform(x[own])
    return features


def online(model: SPDClassifier, x: np.ndarray, y: np.ndarray, groups: np.ndarray) -> float:
    right, random = [], np.random.default_rng(0)
    for group in np.unique(groups):
        few, rest = np.split(
            random.permutation(np.flatnonzero(groups == group)), [CALIBRATION_TRIALS]
        )
        right += list(model.calibrate(x[few]).predict(x[rest]) == y[rest])
    return float(np.mean(right))


def scores(train: Any, test: Any, ridge: float) -> list[float]:
    (x, y, groups), few = test, uneven(*test[1:])
    own, new = for_peers(train[0], x, ridge)
    features = re_centred(own, train[2])
    heads = [head.fit(features, train[1]) for head in (LogisticRegression(max_iter=2000), SVC())]
    peer = [
        max(head.score(re_centred(new[rows], groups[rows]), y[rows]) for head in heads)
        for rows in (slice(None), few)
    ]
    plain, adapted, balanced = (
        SPDClassifier(adapt=adapt, random_state=0).fit(*train)
        for adapt in (False, True, "balanced")
    )
    return [
        peer[0],
        *(model.score(x, y, groups=groups) for model in (plain, adapted, balanced)),
        online(adapted, x, y, groups),
        peer[1],
        *(model.score(x[few], y[few], groups=groups[few]) for model in (plain, adapted)),
    ]


def main() -> None:
    experiment, results = Experiment(__file__, __doc__), {}
    warnings.simplefilter("ignore")  # the peers' iteration limits, and notes on singular sets
    for name, settings in experiment.config.sets.items():
        arrays = experiment.arrays(name)
        if settings.get("by_session"):
            arrays["groups"] = 2 * arrays["groups"] + arrays["session"]
        own = scores(*parts(arrays, settings.get("test_groups")), settings.get("ridge", 0))
        results[name.split("_")[0]] = own
        print(name, np.round(own, 3), flush=True)
    results["**Mean**"] = np.mean(list(results.values()), 0)
    rows = [[name, *(f"{100 * score:.1f}" for score in own)] for name, own in results.items()]
    header = ["Set", "Re-centred peer", "No adaptation", "`True`"]
    experiment.table([*header, '`"balanced"`', "`calibrate`"], [row[:6] for row in rows])
    experiment.table(header, [row[:1] + row[6:] for row in rows], "uneven")


if __name__ == "__main__":
    main()
