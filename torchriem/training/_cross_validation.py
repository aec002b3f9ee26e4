"""Cross-validation within a run. Each fold has its own preprocessing and choices."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._atomic import write_json
from torchriem._runs import Split, files
from torchriem.data import Dataset
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._config import Config
from torchriem.training._fitting import Fit
from torchriem.training._ranks import from_first_rank, is_distributed, is_first_rank
from torchriem.training._tasks._task import Task


def cross_validate(
    dataset: Dataset,
    folds: list[Split],
    config: Config,
    architecture: Architecture,
    task: Task,
    out: Path,
    progress: bool,
) -> tuple[dict[str, Any], Tensor | None]:
    """The scores, and the outputs for each fold's samples in turn, in the terms of `task`.

    Finished folds are kept on disk, so a resumed run repeats at most one.
    """
    record = out / files.FOLDS
    results: list[dict[str, Any]] = from_first_rank(
        lambda: json.loads(record.read_bytes()) if record.exists() else []
    )
    for number, fold in list(enumerate(folds, 1))[len(results) :]:
        fit = Fit.start(dataset, fold, config, architecture, distributed=is_distributed())
        fit.loop.run(lambda: None, f"fold {number}/{len(folds)}" if progress else None)
        own, outputs = fit.model._task, fit.outputs(fold.test)
        scores = own.scores(own.truth(dataset, fold.test), outputs)
        scores = {k: v for k, v in scores.items() if isinstance(v, float)}
        groups = None if dataset.groups is None else np.unique(dataset.groups[fold.test]).tolist()
        results.append(
            scores | {"groups": groups, "outputs": task.outputs_like(own, outputs).tolist()}
        )
        if is_first_rank():
            write_json(record, results)
    tables = [result.pop("outputs", None) for result in results]  # version 0.1 kept none
    keys = dict.fromkeys(key for result in results for key in result if key != "groups")
    columns = {key: [result[key] for result in results if key in result] for key in keys}
    spread = {f"{task.headline}_std": float(np.std(columns[task.headline])), "folds": results}
    means = {key: float(np.mean(values)) for key, values in columns.items()}
    rows = None if None in tables else [row for table in tables for row in table]
    return means | spread, None if rows is None else torch.tensor(
        rows, dtype=torch.float64, device="cpu"
    )
