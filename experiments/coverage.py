"""How often a run's 95% interval covers chance when the labels mean nothing."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from experiments.harness import Experiment
from torchriem.training import train

Arrays = dict[str, np.ndarray]


class Noise:
    """Two classes by coin. Each subject and each repetition has a covariance of its own."""

    def __init__(self, seed: int, channels: int, length: int) -> None:
        self.random, self.channels, self.length = np.random.default_rng(seed), channels, length

    def _labels(self, count: int) -> np.ndarray:
        return self.random.permutation(np.arange(count) % 2)

    def _trials(self, *sources: np.ndarray) -> np.ndarray:
        x = self.random.normal(size=(len(sources[0]), self.channels, self.length))
        for source in sources:
            shape = source.max() + 1, self.channels, self.channels
            x = (np.eye(self.channels) + 0.25 * self.random.normal(size=shape))[source] @ x
        return x

    def independent(self, copies: int = 1) -> Arrays:
        rows = self.random.permutation(np.arange(200 * copies) % 200)
        x = self._trials(np.zeros(200, int))[rows]
        return {"X": x + 0.01 * self.random.normal(size=x.shape), "y": self._labels(200)[rows]}

    def windows(self) -> Arrays:
        repetitions = np.arange(400) // 10
        return {"X": self._trials(repetitions), "y": self._labels(40)[repetitions]}

    def recording(self) -> Arrays:
        x, y = self.windows().values()
        return {"emg": np.concatenate(x, 1).T, "label": np.repeat(y + 1, self.length)}

    def overlapping(self) -> Arrays:
        whole, labels = self.recording().values()
        starts = self.random.permutation(np.arange(0, len(whole) // 2, self.length // 2))
        return {"X": np.stack([whole[k : k + self.length].T for k in starts]), "y": labels[starts]}

    def subjects(self, count: int) -> Arrays:
        groups = np.repeat(np.arange(count), 40)
        y = np.concatenate([self._labels(40) for _ in range(count)])
        return {"X": self._trials(groups), "y": y, "groups": groups}

    def patients(self, count: int) -> Arrays:
        groups = np.repeat(np.arange(count), 20)
        return {"X": self._trials(groups), "y": self._labels(count)[groups], "groups": groups}


HOLD_OUT, FOLDS, EACH = {}, {"folds": 5, "test_fraction": 0}, {"folds": "groups"}
SPLITS = {"A fifth held out": HOLD_OUT, "Five folds": FOLDS, "Each subject left out": EACH}
DESIGNS: dict[str, Callable[[Noise], Arrays]] = {
    "200 independent trials": Noise.independent,
    "The same with a jittered copy of each": partial(Noise.independent, copies=2),
    "A recording of 40 repetitions, cut by `segment`": Noise.recording,
    "Its windows as an array": Noise.windows,
    "Overlapping windows, shuffled": Noise.overlapping,
    "3 subjects with both labels": partial(Noise.subjects, count=3),
    "10 subjects with both labels": partial(Noise.subjects, count=10),
    "10 subjects with one label each": partial(Noise.patients, count=10),
    "40 subjects with one label each": partial(Noise.patients, count=40),
}


def _run(arrays: Arrays, settings: dict[str, Any], length: int) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "noise.npz"), **arrays)
        data = {"path": str(path)} | ({"segment": length} if "emg" in arrays else {})
        with mock.patch("torchriem.training._run.can_plot", bool):  # pictures take the most time
            return train(settings | {"data": data}, Path(folder, "run"), progress=False)


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, rows = experiment.config, []
    for name, design in DESIGNS.items():
        rows.append([name])
        for split in SPLITS.values():
            covered, rejected = [], []
            for seed in range(config.runs):
                arrays = design(Noise(seed, config.channels, config.time_points))
                subjects = len(np.unique(arrays.get("groups", 0)))
                if (split is EACH and not 1 < subjects < 20) or (
                    split is FOLDS and 1 < subjects < 5
                ):
                    break
                shuffles = split is HOLD_OUT or seed < config.runs_with_shuffled_folds
                settings = {"seed": seed, "model": config.model, "training": config.training}
                settings |= {"split": split, "permutations": config.permutations * shuffles}
                metrics = _run(arrays, settings, config.time_points)
                low, high = metrics["intervals"]["accuracy"]
                covered.append(low <= 0.5 <= high)
                rejected += [metrics["p_value"] <= 0.05] if shuffles else []
            false_alarms = f" ({100 * np.mean(rejected):.0f})" if rejected else ""
            rows[-1].append(f"{100 * np.mean(covered):.0f}{false_alarms}" if covered else "")
        print(rows[-1], flush=True)
    experiment.table(["Data", *SPLITS], rows)


if __name__ == "__main__":
    main()
