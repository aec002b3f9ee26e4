"""Cross-validation within a run. Each fold has the run's settings, and its own preprocessing."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._atomic import write_json
from torchriem.data import Dataset
from torchriem.training import _files, _reports
from torchriem.training._config import Config
from torchriem.training._fitting import Fit, label_names
from torchriem.training._ranks import from_first_rank, is_distributed, is_first_rank
from torchriem.training._splits import Split


def cross_validate(
    dataset: Dataset, folds: list[Split], config: Config, out: Path, progress: bool
) -> dict[str, Any]:
    """Finished folds are kept on disk, so a resumed run repeats at most one."""
    record = out / _files.FOLDS
    results: list[dict[str, Any]] = from_first_rank(
        lambda: json.loads(record.read_text()) if record.exists() else []
    )
    for number, fold in list(enumerate(folds, 1))[len(results) :]:
        fit = Fit.start(dataset, fold, config, is_distributed())
        fit.loop.run(lambda: None, f"fold {number}/{len(folds)}" if progress else None)
        scores = _reports.scores(
            label_names(dataset)[fold.test], fit.predict(fold.test), fit.model.classes
        )
        groups = None if dataset.groups is None else np.unique(dataset.groups[fold.test]).tolist()
        results.append(
            {key: scores[key] for key in ("accuracy", "balanced_accuracy")} | {"groups": groups}
        )
        if is_first_rank():
            write_json(record, results)
    accuracies = [result["accuracy"] for result in results]
    return {
        "accuracy": float(np.mean(accuracies)),
        "accuracy_std": float(np.std(accuracies)),
        "balanced_accuracy": float(np.mean([result["balanced_accuracy"] for result in results])),
        "folds": results,
    }
