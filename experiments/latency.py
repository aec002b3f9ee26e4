"""The time from one raw trial, as a NumPy array, to its class probabilities."""

import functools

import numpy as np
import torch

from experiments.harness import Experiment, seconds
from torchriem import SPDClassifier, models


def trials(labels: np.ndarray, channels: int, length: int) -> np.ndarray:
    """The classes differ a little in rhythm, waveform and power, so that auto keeps many views."""
    random, times = np.random.default_rng(0), np.arange(length)
    x = random.standard_normal((len(labels), channels, length))
    x[:, 0] += 0.2 * np.sin(np.outer(0.2 + 0.1 * labels, times) + random.uniform(0, 7, (len(x), 1)))
    x[:, 1] += 0.05 * np.outer(labels, np.sin(6 * times / length))
    x[:, 2] *= 1 + 0.02 * labels[:, None]
    return x.astype(np.float32)


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, names = experiment.config, ["spdnet", *map(str.lower, models.__all__), "auto"]
    torch.set_num_threads(1)  # one trial is too little to share out
    labels, columns = np.arange(config.trials) % 4, []
    for shape in config.shapes:
        x, options = trials(labels, *shape), {"sfreq": config.sfreq, "random_state": 0}
        fitted = [
            SPDClassifier(name, epochs=None if name == "auto" else 1, **options).fit(x, labels)
            for name in names
        ]
        tasks = (functools.partial(model.predict_proba, x[:1]) for model in fitted)
        columns.append([f"{1e3 * time:.1f} ms" for time in seconds(*tasks, budget=0.8, rounds=8)])
        columns[-1][-1] += f" ({len(fitted[-1].model_.network[0].members)} front ends)"
    header = ["Model", *(f"{channels} x {length}" for channels, length in config.shapes)]
    experiment.table(header, zip(names, *columns, strict=True))


if __name__ == "__main__":
    main()
