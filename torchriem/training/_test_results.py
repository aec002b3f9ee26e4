"""Scores and pictures of a run's test set."""

from pathlib import Path
from typing import Any

import numpy as np

from torchriem.data import Dataset, DynamicEarthNet, mean_iou, save_land_cover
from torchriem.data.internal import LAND_COVER, EarthOptions
from torchriem.training import _reports
from torchriem.training._fitting import label_names
from torchriem.training._model import Model

ADAPT_NOTE = "adapt: unlabelled test data was used, to re-centre each test group on its own mean"


def scores_on_test(
    dataset: Dataset, test: np.ndarray, predicted: np.ndarray, classes: list
) -> dict[str, Any]:
    truth = label_names(dataset)[test]
    scores = _reports.scores(truth, predicted, classes)
    if _is_land_cover(dataset):
        scores["mean_iou"] = mean_iou(truth, predicted, LAND_COVER[:6])
    return {f"test_{key}": value for key, value in scores.items()}


def _is_land_cover(dataset: Dataset) -> bool:
    return (
        dataset.names is not None
        and dataset.classes is not None
        and tuple(dataset.classes) == LAND_COVER
    )


def draw_test_results(
    out: Path, model: Model, dataset: Dataset, test: np.ndarray, metrics: dict[str, Any]
) -> None:
    _reports.plot_confusion(out / "confusion_matrix.png", metrics["test_confusion"])
    config = model._config
    if dataset.names and config.data.path and _is_land_cover(dataset):
        area, month = dataset.names[test[0]].split("/")[:2]
        options = (config.data.dynamic_earth_net or EarthOptions()).model_dump()
        images = DynamicEarthNet(config.data.path, **options | {"areas": [area], "months": [month]})
        assert dataset.groups is not None
        if config.preprocessing.adapt:
            model = model._centred_on(dataset.X, test[dataset.groups[test] == area])
        scene = images.scenes[0]
        save_land_cover(
            out / "land_cover.png", images.predict_map(model.predict, scene), images.labels(scene)
        )
