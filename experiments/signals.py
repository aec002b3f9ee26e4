"""Accuracy from raw trials and their rate, beside peers that are told the paradigm."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.signal
import spd_learn
import torch
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.tangentspace import TangentSpace
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from experiments.harness import Experiment
from experiments.no_tuning import parts
from torchriem import SPDClassifier


def problems(arrays: dict[str, np.ndarray], settings: dict[str, Any]) -> Iterator[list[Any]]:
    if not settings.get("by_subject"):
        yield parts(arrays, settings.get("test_groups"))
        return
    for subject in np.unique(arrays["groups"]):
        yield parts({k: arrays[k][arrays["groups"] == subject] for k in ("X", "y", "test")}, None)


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


def scores(train: Any, test: Any, settings: dict[str, Any], steps: int) -> list[float]:
    """The three peers', ours, and our seconds."""
    unit, y, classes = train[0].std(-1).mean(), train[1], np.unique(train[1])
    x, new = (part[0].astype(float) / unit for part in (train, test))
    forest = RandomForestClassifier(random_state=0, n_jobs=-1).fit(x.reshape(len(x), -1), y)
    results = [
        recipe(x, y, new, settings),
        tsmnet(x, y, new, steps) if settings.get("tsmnet", True) else None,
        forest.predict_proba(new.reshape(len(new), -1)),
    ]
    start = time.perf_counter()
    auto = SPDClassifier(sfreq=settings["sfreq"], random_state=0).fit(*train)
    seconds = time.perf_counter() - start

    def score(p: np.ndarray | None) -> float:
        if p is None:
            return np.nan
        is_right = classes[p.argmax(1)] == test[1]
        return 100 * (roc_auc_score(test[1], p[:, 1]) if settings.get("auc") else is_right.mean())

    return [*map(score, [*results, auto.predict_proba(test[0])]), seconds]


def main() -> None:
    experiment, rows, bests = Experiment(__file__, __doc__), [], []
    warnings.simplefilter("ignore")  # the peers' iteration limits
    for name, settings in experiment.config.sets.items():
        arrays, steps = experiment.arrays(name), experiment.config.peer_steps
        settings["sfreq"] = float(arrays["sfreq"]) if "sfreq" in arrays else None
        each = [scores(*problem, settings, steps) for problem in problems(arrays, settings)]
        *peers, ours, seconds = np.mean(each, 0)
        bests.append((np.nanmax(peers), ours))
        cells = [f"{score:.1f}".replace("nan", "") for score in (*peers, *bests[-1])]
        rows.append(
            [name.split("_")[0] + " (AUC)" * ("auc" in settings), *cells, f"{seconds:.0f} s"]
        )
        print(*rows[-1], flush=True)
    rows.append(["**Mean**", "", "", "", *(f"{mean:.1f}" for mean in np.mean(bests, 0)), ""])
    experiment.table(["Set", "Recipe", "TSMNet", "Forest", "Best peer", "`auto`", "Its fit"], rows)


if __name__ == "__main__":
    main()
