"""Accuracy from raw trials and their rate, beside peers that are told the paradigm."""

from typing import Any, Self

import numpy as np
import scipy.signal
import spd_learn
import torch
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from experiments.harness import Experiment, cell
from experiments.no_tuning import with_test

PEERS = ("Recipe", "TSMNet", "Forest")


def recipe(x: np.ndarray, y: np.ndarray, new: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
    def banked(x: np.ndarray) -> np.ndarray:
        filters = [
            scipy.signal.butter(4, band, "bandpass", fs=settings["sfreq"], output="sos")
            for band in settings.get("bands", [])
        ]
        return np.concatenate([scipy.signal.sosfiltfilt(f, x) for f in filters] or [x], 1)

    estimator = "oas" if "bands" in settings else "scm"
    first = XdawnCovariances(settings["xdawn"]) if "xdawn" in settings else Covariances(estimator)
    peer = make_pipeline(first, TangentSpace(), LogisticRegression(max_iter=2000))
    return peer.fit(banked(x), y).predict_proba(banked(new))


def tsmnet(x: np.ndarray, y: np.ndarray, new: np.ndarray, steps: int) -> np.ndarray:
    torch.manual_seed(0)
    codes, signals = torch.tensor(np.unique(y, return_inverse=True)[1]), torch.tensor(x).float()
    network = spd_learn.TSMNet(n_chans=x.shape[1], n_outputs=int(codes.max()) + 1)
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rows = torch.randperm(len(x))[:50]
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(signals[rows]), codes[rows]).backward()
        optimizer.step()
        schedule.step()
    return network.eval()(torch.tensor(new).float()).softmax(1).numpy(force=True)


class Peer(BaseEstimator):
    """One of `PEERS`, on trials without their unit. It trains when it is asked to predict."""

    def __init__(self, name: str, settings: dict[str, Any]) -> None:
        self.name, self.settings = name, settings

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        self.train_, self.classes_, self.shares_ = (x, y), np.unique(y), None
        return self

    def predict_proba(self, new: np.ndarray) -> np.ndarray:
        """`compare` asks twice about the same trials, so the answer is kept."""
        if self.shares_ is None:
            (x, y), unit = self.train_, self.train_[0].std(-1).mean()
            x, new = x.astype(float) / unit, new.astype(float) / unit
            if self.name == "Forest":
                forest = RandomForestClassifier(random_state=0).fit(x.reshape(len(x), -1), y)
                self.shares_ = forest.predict_proba(new.reshape(len(new), -1))
            elif self.name == "TSMNet":
                self.shares_ = tsmnet(x, y, new, self.settings["steps"])
            else:
                self.shares_ = recipe(x, y, new, self.settings)
        return self.shares_

    def predict(self, new: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(new).argmax(1)]


def main() -> None:
    experiment, sets = Experiment(__file__, __doc__), {}
    for name, settings in experiment.config.sets.items():
        arrays = experiment.arrays(name)
        rate = {"sfreq": float(arrays["sfreq"]) if "sfreq" in arrays else None}
        settings |= rate | {"steps": experiment.config.peer_steps}
        peers = {k: Peer(k, settings) if settings.get(k.lower(), True) else None for k in PEERS}
        given = with_test(arrays, settings.get("test_groups")) | {"data": rate, "models": peers}
        given["score"] = "auc" if "auc" in settings else "accuracy"
        given["within_groups"] = settings.get("by_subject", False)
        sets[name.split("_")[0] + " (AUC)" * ("auc" in settings)] = given
    ours = {"ChartNet": "chartnet", "`auto`": "auto"}
    result, rows, bests = experiment.compared(sets, dict.fromkeys(PEERS) | ours), [], []
    for name in sets:
        theirs = [result.scores.get((name, label)) for label in PEERS]
        best = max((scores for scores in theirs if scores is not None), key=np.mean)
        bests.append([best, *(result.scores[name, label] for label in ours)])
        rows.append([name, *map(cell, theirs + bests[-1])])
    means = (cell(np.mean(column, 0)) for column in zip(*bests, strict=True))
    rows.append(["**Mean**", "", "", "", *means])
    experiment.table(["Set", *PEERS, "Best peer", *ours], rows)


if __name__ == "__main__":
    main()
