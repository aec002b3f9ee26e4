"""The scikit-learn estimators beside pyRiemann's: the same results, in what share of the time."""

import functools
import importlib
import statistics
import time
import warnings
from typing import Any

import numpy as np
import sklearn
import torch
from threadpoolctl import threadpool_limits

from experiments.harness import Experiment, seconds
from torchriem import estimators

# For each part: its module in pyRiemann, its arguments, and the method that is compared.
ON_MATRICES = {
    "TangentSpace": ("tangentspace", {}, "transform"),
    "Recenter": ("preprocessing", {"metric": "riemann"}, "transform"),
    "MDM": ("classification", {}, "transform"),
    "FgMDM": ("classification", {}, "transform"),
    "KNearestNeighbor": ("classification", {}, "predict_proba"),
    "Kmeans": ("clustering", {"n_clusters": 3, "n_init": 1, "random_state": 0}, "transform"),
    "Potato": ("artifact_detection", {}, "transform"),
    "CSP": ("spatialfilters", {}, "transform"),
    "SPoC": ("spatialfilters", {}, "transform"),
}
ON_SIGNALS = {
    "Covariances": ("estimation", {}, "transform"),
    "ERPCovariances": ("estimation", {}, "transform"),
    "XdawnCovariances": ("estimation", {}, "transform"),
    "CrossSpectra": ("estimation", {"window": 32}, "transform"),
    "Coherences": ("estimation", {"window": 32}, "transform"),
}
GEOMETRIC = [*ON_MATRICES][:7]


def run(kind: Any, options: dict[str, Any], method: str, x: np.ndarray, y: Any) -> np.ndarray:
    """Fit on two samples in three, and apply to the third."""
    is_new = np.arange(len(x)) % 3 == 0
    labels = None if kind.__name__ == "Potato" else y[~is_new]
    return getattr(kind(**options).fit(x[~is_new], labels), method)(x[is_new])


def compared(name: str, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """The largest difference over the largest value, and pyRiemann's time over ours."""
    module, options, method = (ON_MATRICES | ON_SIGNALS)[name]
    theirs = getattr(
        importlib.import_module(f"pyriemann.{module}"), "Whitening" if name == "Recenter" else name
    )
    kinds = theirs, getattr(estimators, name)
    tasks = [functools.partial(run, kind, options, method, x, y) for kind in kinds]
    expected, found = (task() for task in tasks)
    times = seconds(
        *tasks, budget=0.1, rounds=1 if name in GEOMETRIC else 3, clock=time.process_time
    )
    return abs(found - expected).max() / abs(expected).max(), times[0] / times[1]


def main() -> None:
    experiment, results = Experiment(__file__, __doc__), dict[str, list[tuple[float, float]]]()
    config = experiment.config
    warnings.simplefilter("ignore")  # pyRiemann's iteration limits
    sklearn.__version__ = "1.9"  # pyRiemann's k-means compares it as text, and fails on "1.10"
    torch.set_num_threads(config.threads)
    with threadpool_limits(config.threads):
        for name in config.sets:
            arrays = experiment.arrays(name)
            rows = np.sort(np.random.default_rng(0).permutation(len(arrays["y"]))[: config.samples])
            x, y = arrays["X"][rows].astype(float), arrays["y"][rows]
            for part in ON_SIGNALS if name.endswith("signals") else ON_MATRICES:
                results.setdefault(part, []).append(compared(part, x, y))
                print(name, part, "{:.0e} {:.1f}".format(*results[part][-1]), flush=True)
    rows = []
    for part, own in results.items():
        differences, ratios = zip(*own, strict=True)
        mean = statistics.geometric_mean(ratios)
        rows.append([f"`{part}`", f"{max(differences):.0e}", f"{mean:.1f}", f"{min(ratios):.1f}"])
    mean = statistics.geometric_mean(ratio for part in GEOMETRIC for _, ratio in results[part])
    rows.insert(len(GEOMETRIC), ["**Those seven**", "", f"**{mean:.1f}**", ""])
    experiment.table(["Part", "Largest difference", "Times faster", "At the least"], rows)


if __name__ == "__main__":
    main()
