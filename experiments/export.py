"""How closely exported models agree with torch on real data, under onnxruntime."""

import functools
import time
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import torch

from experiments.harness import Experiment, seconds
from torchriem import SPDClassifier, SPDRegressor
from torchriem.training import load_model


def measured(experiment: Experiment, case: dict[str, Any]) -> list[str]:
    """A model that was trained with adapt is calibrated on the tested samples."""
    config, options = experiment.config, dict(case)
    name, is_regression = options.pop("set"), options.pop("regression", False)
    data, stem = experiment.arrays(name), "-".join(map(str, case.values()))
    order = np.random.default_rng(0).permutation(len(data["X"]))
    test = order[: min(config.test, len(order) // 2)]
    train, x = order[len(test) :][: config.train], data["X"][test]
    stored = Path(experiment.arguments.out, "export", "".join(filter(str.isalnum, stem)) + ".pt")
    if not stored.exists():  # so remove that folder after changing how models are trained
        options |= {"sfreq": float(data["sfreq"])} if "sfreq" in data else {}
        estimator = (SPDRegressor if is_regression else SPDClassifier)(**options, random_state=0)
        groups = data["groups"][train] if options.get("adapt") else None
        model = estimator.fit(data["X"][train], data["y"][train], groups=groups).model_
        stored.parent.mkdir(exist_ok=True)
        (model.calibrate(x) if options.get("adapt") else model).save(stored)
    model, path, start = load_model(stored), stored.with_suffix(".onnx"), time.process_time()
    model.export(path, example=x[:0])
    spent, settings = time.process_time() - start, onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    run = functools.partial(onnxruntime.InferenceSession(path, settings).run, None)
    found, is_valid = run({"x": x})
    if is_regression:
        errors = (found - model.predict(x).reshape(found.shape)) / data["y"][train].std(0)
    else:
        errors = found - model.predict_proba(x)
    row = [
        name,
        options["model"] + ", calibrated" * bool(options.get("adapt")),
        f"{np.abs(errors).max():.0e}",
        str((~is_valid).sum()),
        f"{spent:.0f}",
        f"{path.stat().st_size / 1e6:.1f}",
        f"{1e3 * seconds(lambda: run({'x': x[:1]}))[0]:.0f}",
    ]
    print(*row, flush=True)
    return row


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    torch.set_num_threads(1)
    header = ["Set", "Model", "Difference", "Flagged", "Export, s", "MB", "Sample, ms"]
    experiment.table(header, [measured(experiment, case) for case in experiment.config.cases])


if __name__ == "__main__":
    main()
