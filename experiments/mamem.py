"""MAtt on MAMEM's SSVEP II under its published protocol, and what beats it."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments.harness import Experiment
from torchriem import SPDClassifier
from torchriem.training import train


def published_protocol(x: np.ndarray, y: np.ndarray, session: np.ndarray, settings: Any) -> float:
    split = {"validation_groups": "3", "test_groups": "4"}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(data := Path(folder, "subject.npz"), X=x, y=y, groups=session)
        config = settings | {"data": str(data), "split": split}
        return train(config, Path(folder, "run"), progress=False)["test_accuracy"]


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    arrays = experiment.arrays("mamem_signals")
    x, y, subject, session, test = (arrays[k] for k in ("X", "y", "groups", "session", "test"))
    auto = SPDClassifier(sfreq=125, random_state=0)
    pooled = auto.fit(x[~test], y[~test], session[~test]).predict_proba(x)
    results = []
    for own in (subject == name for name in np.unique(subject)):
        matt = published_protocol(x[own], y[own], session[own], vars(experiment.config))
        alone = auto.fit(x[own & ~test], y[own & ~test]).predict_proba(x[own & test])
        choices = (alone, pooled[own & test], alone + pooled[own & test])
        results.append([matt, *((p.argmax(1) == y[own & test]).mean() for p in choices)])
        print(np.round(results[-1], 2), flush=True)
    names = (
        "MAtt, one for each subject",
        "`auto`, one for each subject",
        "`auto`, one for the subjects pooled",
        "The mean of those two's probabilities, so also pooled",
    )
    means = (f"{100 * mean:.1f}" for mean in np.mean(results, 0))
    experiment.table(["Model", "Accuracy"], zip(names, means, strict=True))


if __name__ == "__main__":
    main()
