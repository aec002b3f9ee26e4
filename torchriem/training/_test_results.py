"""Scores and pictures of a run's test set."""

from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchriem.data import Dataset, DynamicEarthNet, mean_iou, save_land_cover
from torchriem.data.internal import LAND_COVER, EarthOptions
from torchriem.nn.internal import members_of, take
from torchriem.training._model import Model
from torchriem.training._tasks import task_named
from torchriem.training._tasks._task import Task

ADAPT_NOTE = "adapt: unlabelled test data was used, to re-centre each test group on its own mean"
_MOST_GROUPS = 2000


def adapt_notes(model: Model) -> list[str]:
    adapt, note = model._config.preprocessing.adapt, ADAPT_NOTE
    if model._class_shares is not None:
        note += ", and to draw each sample's class towards its neighbours'"
    if adapt == "balanced":
        note += "; each group was assumed to have the classes in their training shares"
    return [note] if adapt else []


def scores_on_test(
    task: Task, dataset: Dataset, test: np.ndarray, outputs: Tensor
) -> dict[str, Any]:
    truth = task.truth(dataset, test)
    scores = task.scores(truth, outputs)
    if _is_land_cover(dataset):
        scores["mean_iou"] = mean_iou(truth, task.predictions(outputs), LAND_COVER[:6])
    groups = take(dataset.groups, test)
    if groups is not None and len(np.unique(groups)) <= _MOST_GROUPS:
        scores["by_group"] = {
            str(groups[rows[0]]): task.scores(truth[rows], outputs[rows])[task.headline]
            for rows in members_of(groups)
        }
    return {f"test_{key}": value for key, value in scores.items()}


def summary(task_name: str, metrics: dict[str, Any]) -> list[str]:
    task, lines = task_named(task_name), []
    folds = metrics.get("cross_validation")
    is_tested = "test_mae" in metrics or "test_kappa" in metrics
    # If the folds are the test set, only their pooled score is printed.
    if folds and (metrics["samples"]["test"] or not is_tested):
        lines.append(f"cross-validated {task.summary(folds)}")
    if is_tested:
        scores = {key.removeprefix("test_"): value for key, value in metrics.items()}
        lines.append(f"test {task.summary(scores)} on {metrics['test_set']}")
    if "test_mean_iou" in metrics:
        lines.append(f"test mean IoU {metrics['test_mean_iou']:.1%}")
    if ends := metrics.get("intervals", {}).get(task.headline):
        figures = (*ends, metrics["chance"][task.headline])
        shown = (format(value, ".3f" if task.is_numeric else ".1%") for value in figures)
        lines.append("95% interval {} to {}; chance is {}".format(*shown))
    if shuffles := metrics.get("permutations"):
        lines.append(
            f"p = {metrics['p_value']:.3g}, from {shuffles['count']} shuffles of the labels"
        )
    return lines + [f"caution: {line}" for line in metrics.get("cautions", ())]


def _is_land_cover(dataset: Dataset) -> bool:
    classes = () if dataset.classes is None else tuple(dataset.classes)
    return dataset.names is not None and classes == LAND_COVER


def draw_test_results(
    out: Path, model: Model, dataset: Dataset, test: np.ndarray, outputs: Tensor
) -> None:
    model._task.plot(out, model._task.truth(dataset, test), outputs)
    config = model._config
    if dataset.names and config.data.path and _is_land_cover(dataset):
        area, month = dataset.names[test[0]].split("/")[:2]
        options = (config.data.dynamic_earth_net or EarthOptions()).model_dump()
        images = DynamicEarthNet(config.data.path, **options | {"areas": [area], "months": [month]})
        assert dataset.groups is not None
        if config.preprocessing.adapt:
            model = model._adapted_to(dataset, test[dataset.groups[test] == area])
        scene = images.scenes[0]
        save_land_cover(
            out / "land_cover.png", images.predict_map(model.predict, scene), images.labels(scene)
        )
