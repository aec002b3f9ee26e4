"""Cross-validation within a run. Each fold has its own preprocessing and choices."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._atomic import write_json
from torchriem._runs import Split, files
from torchriem.data import Dataset
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._config import Config
from torchriem.training._fitting import Fit
from torchriem.training._ranks import from_first_rank, is_distributed, is_first_rank
from torchriem.training._tasks import task_named


def cross_validate(
    dataset: Dataset,
    folds: list[Split],
    config: Config,
    architecture: Architecture,
    out: Path,
    progress: bool,
) -> dict[str, Any]:
    """Finished folds are kept on disk, so a resumed run repeats at most one."""
    record = out / files.FOLDS
    results: list[dict[str, Any]] = from_first_rank(
        lambda: json.loads(record.read_text()) if record.exists() else []
    )
    for number, fold in list(enumerate(folds, 1))[len(results) :]:
        fit = Fit.start(dataset, fold, config, architecture, distributed=is_distributed())
        fit.loop.run(lambda: None, f"fold {number}/{len(folds)}" if progress else None)
        scores = {k: v for k, v in fit.scores(fold.test).items() if isinstance(v, float)}
        groups = None if dataset.groups is None else np.unique(dataset.groups[fold.test]).tolist()
        results.append(scores | {"groups": groups})
        if is_first_rank():
            write_json(record, results)
    columns = {key: [result[key] for result in results] for key in results[0] if key != "groups"}
    headline = task_named(config.task).headline
    spread = {f"{headline}_std": float(np.std(columns[headline])), "folds": results}
    return {key: float(np.mean(values)) for key, values in columns.items()} | spread
