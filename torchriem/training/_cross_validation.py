"""Cross-validation within a run. Each fold has its own preprocessing and choices."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._atomic import write_json
from torchriem._runs import Split, checksum_of, files
from torchriem.data import Dataset
from torchriem.training._architectures import Architecture
from torchriem.training._config import Config
from torchriem.training._fitting import Fit
from torchriem.training._ranks import from_first_rank, is_distributed, is_first_rank
from torchriem.training._tasks._task import Task


def _finished_folds(record: Path, folds: list[Split], trusts_old: bool) -> list[dict[str, Any]]:
    """The stored results that match these folds. A damaged file counts as empty."""
    try:
        stored = json.loads(record.read_bytes())
        finished = []
        for result, checksum in zip(stored, map(checksum_of, folds), strict=False):
            if result.get("split", checksum if trusts_old else None) != checksum:
                break
            finished.append(result)
        return finished
    except FileNotFoundError, ValueError, TypeError, AttributeError:
        return []


def fold_outputs(
    dataset: Dataset,
    fold: Split,
    *,
    config: Config,
    architecture: Architecture,
    task: Task,
    progress: str | None = None,
) -> Tensor:
    """Train a model on this fold, and return its test outputs in the encoding of `task`."""
    fit = Fit.start(dataset, fold, config, architecture, distributed=is_distributed())
    fit.loop.run(lambda: None, progress)
    return task.outputs_like(fit.model._task, fit.outputs(fold.test)).double()


def cross_validate(
    dataset: Dataset,
    folds: list[Split],
    task: Task,
    refit: Callable[..., Tensor],
    out: Path,
    trusts_old: bool,
    progress: bool,
) -> tuple[dict[str, Any], Tensor | None]:
    """The scores, and the outputs for each fold's samples in turn. `refit` is `fold_outputs`.

    Finished folds are kept on disk, so a resumed run repeats at most one. With `trusts_old`,
    that includes those that version 0.2 or earlier stored, which do not say what they tested.
    """
    record = out / files.FOLDS
    results = from_first_rank(lambda: _finished_folds(record, folds, trusts_old))
    truths = [task.truth(dataset, fold.test) for fold in folds]
    for number, fold in list(enumerate(folds))[len(results) :]:
        title = f"fold {number + 1}/{len(folds)}" if progress else None
        predicted = refit(dataset, fold, progress=title)
        groups = None if dataset.groups is None else np.unique(dataset.groups[fold.test]).tolist()
        results.append(
            _figures(task, truths[number], predicted)
            | {"groups": groups, "outputs": predicted.tolist(), "split": checksum_of(fold)}
        )
        if is_first_rank():
            write_json(record, results)
    tables = [result.pop("outputs", None) for result in results]  # version 0.1 kept none
    results = [{k: v for k, v in result.items() if k != "split"} for result in results]
    keys = dict.fromkeys(key for result in results for key in result if key != "groups")
    columns = {key: [r[key] for r in results if r.get(key) is not None] for key in keys}
    scores: dict[str, Any] = {k: float(np.mean(v)) if v else None for k, v in columns.items()}
    scores[f"{task.headline}_std"] = float(np.std(columns[task.headline] or 0))
    if None in tables:
        return scores | {"folds": results}, None
    rows = [row for table in tables for row in table]
    outputs = torch.tensor(rows, dtype=torch.float64, device="cpu")
    scores |= task.over_folds(truths, task.scores(np.concatenate(truths), outputs))
    return scores | {"folds": results}, outputs


def _figures(task: Task, truth: np.ndarray, outputs: Tensor) -> dict[str, float | None]:
    scores = task.scores(truth, outputs)
    return {k: v for k, v in scores.items() if isinstance(v, float) or k == task.headline}
