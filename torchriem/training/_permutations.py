"""Permutation tests: how often shuffled labels score as well as the true ones."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchriem._runs import Design, Split, SplitConfig, cross_validation_splits
from torchriem.data import Dataset
from torchriem.training._report import Results

Refit = Callable[[Dataset, Split], Tensor]
_TIE = 1e-9


def _with_fixed_outputs(results: Results, random: np.random.Generator) -> Iterator[dict[str, Any]]:
    """The model never saw the tested labels, so shuffling only those gives an exact test."""
    task, design = results.model._task, results.design.part(results.rows)
    truth = task.truth(results.dataset, results.rows)
    assert results.outputs is not None
    while True:
        yield task.scores(truth[design.shuffled(random)], results.outputs)


def _with_new_folds(
    results: Results, random: np.random.Generator, config: SplitConfig, seed: int, refit: Refit
) -> Iterator[dict[str, Any]]:
    task, rows = results.model._task, np.sort(results.rows)
    whole, sources = Split(rows, rows[:0], rows[:0]), np.arange(len(results.dataset))
    if len(results.splits[0].validation):
        whole.validation = rows[:1]  # so that the folds validate too
    while True:
        sources[rows] = rows[results.design.part(rows).shuffled(random)]
        design: Design = results.design.with_labels_of(sources)
        try:
            folds = list(cross_validation_splits(design, whole, config, seed))
        except ValueError:
            continue  # the true labels could not have been trained on either
        assert results.dataset.y is not None
        dataset = replace(results.dataset, y=results.dataset.y[sources])
        truth = task.truth(dataset, np.concatenate([fold.test for fold in folds]))
        yield task.scores(truth, torch.cat([refit(dataset, fold) for fold in folds]))


def permutation_test(
    results: Results, count: int, config: SplitConfig, seed: int, refit: Refit, progress: bool
) -> dict[str, Any]:
    """The p-value of each score. `refit` gives a newly trained fold's outputs."""
    task, random = results.model._task, np.random.default_rng([seed, 5])
    assert results.outputs is not None
    if len(results.splits) > 1:
        method = "every fold was trained again"
        draws = _with_new_folds(results, random, config, seed, refit)
    else:
        method, draws = "the model stayed as it is", _with_fixed_outputs(results, random)
    shuffles = [next(draws) for _ in tqdm(range(count), "permutations", disable=not progress)]
    truth = task.truth(results.dataset, results.rows)
    values = {}
    for key, score in task.scores(truth, results.outputs).items():
        if isinstance(score, float):
            others = np.array([scores[key] for scores in shuffles], float)
            is_worse = (score - others) * (-1 if key == "mae" else 1) > _TIE * abs(score)
            values[key] = float(1 + (~is_worse).sum()) / (1 + count)
    return {
        "p_value": values.get(task.headline, values.get("mae")),
        "permutations": {"count": count, "method": method, "p_values": values},
    }
