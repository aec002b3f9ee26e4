"""A whole run: load, split, train, test, and write the folder."""

import json
import os
import time
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._atomic import write_json
from torchriem.data import Dataset, DynamicEarthNet, mean_iou, save_land_cover
from torchriem.data._images import LAND_COVER
from torchriem.data._limits import chunks
from torchriem.data._load import read
from torchriem.data._options import EarthOptions
from torchriem.data._schema import Schema
from torchriem.linalg import backend
from torchriem.training import _files, _reports
from torchriem.training._config import Config, ModelRunConfig
from torchriem.training._config_files import first_difference, read_config, write_config
from torchriem.training._fitting import Fit, label_names
from torchriem.training._loop import DivergenceError
from torchriem.training._model import Model
from torchriem.training._ranks import from_first_rank, is_distributed, is_first_rank
from torchriem.training._splits import Split, cross_validation_splits, make_split

_FOLDS = "folds.json"
ADAPT_NOTE = "adapt: unlabelled test data was used, to re-centre each test group on its own mean"


def load_data(config: ModelRunConfig) -> Dataset:
    if config.data.path is None:
        raise ValueError("no data: set data.path in the config, or pass --data")
    dataset = read(Path(config.data.path), config.data)
    label_names(dataset, config.data.path)
    config.data = config.data.model_copy(update={"sfreq": dataset.sfreq or config.data.sfreq})
    return dataset


def fingerprint(dataset: Dataset) -> int:
    labels = [None if part is None else part.tolist() for part in (dataset.y, dataset.groups)]
    checksum = zlib.crc32(repr(labels).encode())
    for chunk in chunks(dataset.X.shape):
        checksum = zlib.crc32(dataset.X[chunk].contiguous().numpy().data.cast("B"), checksum)
    return checksum


def open_run(out: Path, config: Schema, data: int, resume: bool) -> dict[str, Any] | None:
    """Claim the folder, and return the checkpoint to go on from, if there is one."""
    _files.protect_earlier_run(out, resume)
    out.mkdir(parents=True, exist_ok=True)
    checkpoint = None
    if (out / _files.CHECKPOINT).exists():
        checkpoint = _files.restore(out / _files.CHECKPOINT)
        old = type(config).parse(checkpoint["config"], out / _files.CHECKPOINT)
        movable = {"data": {"path", "labels"}}
        before, now = (each.model_dump(mode="json", exclude=movable) for each in (old, config))
        changed = first_difference(before, now)
        if changed or checkpoint["data"] != data:
            raise ValueError(f"cannot resume {out}: {changed or 'the data has changed'}")
    write_config(out / _files.CONFIG, config)
    return checkpoint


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


def _cross_validate(
    dataset: Dataset, folds: list[Split], config: Config, out: Path, progress: bool
) -> dict[str, Any]:
    """Finished folds are kept on disk, so a resumed run repeats at most one."""
    record = out / _FOLDS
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


def _train_with_checkpoints(
    fit: Fit, config: Config, out: Path, resume: bool, progress: bool
) -> None:
    data = fingerprint(fit.dataset)
    checkpoint = from_first_rank(lambda: open_run(out, config, data, resume))

    def save() -> None:
        if is_first_rank():
            _files.save(
                out / _files.CHECKPOINT,
                fit.model._state() | {"loop": fit.loop.state(), "data": data},
            )

    if checkpoint is None:
        from_first_rank(lambda: (out / _FOLDS).unlink(missing_ok=True))
        save()
    else:
        fit.model.network.load_state_dict(checkpoint["state_dict"])
        fit.loop.load_state(checkpoint["loop"])
    try:
        fit.loop.run(save, "training" if progress else None)
    except DivergenceError as error:
        raise DivergenceError(
            f"{error}. {out / _files.CHECKPOINT} holds the last good epoch"
        ) from error


def _notes(fit: Fit, split: Split, config: Config) -> list[str]:
    notes, labels = fit.dataset.notes + fit.notes, label_names(fit.dataset)
    if unseen := set(labels[split.test].tolist()) - set(fit.model.classes):
        notes.append(
            f"the test classes {sorted(unseen)} have no training samples, and count as errors"
        )
    groups = fit.dataset.groups
    if groups is not None and np.isin(groups[split.test], groups[split.train]).any():
        notes.append("training and test samples share groups, so a new group may score lower")
    if config.preprocessing.adapt:
        notes.append(ADAPT_NOTE)
    return notes


def run(
    config: Config,
    out: Path,
    *,
    resume: bool = False,
    progress: bool = True,
    dataset: Dataset | None = None,
) -> dict[str, Any]:
    started, progress = time.perf_counter(), progress and is_first_rank()
    from_first_rank(lambda: _files.protect_earlier_run(out, resume))  # before the data is read
    dataset = load_data(config) if dataset is None else dataset
    labels, groups, stops_early = (
        label_names(dataset),
        dataset.groups,
        config.training.patience is not None,
    )
    split = make_split(labels, groups, dataset.split, config.split, config.seed, stops_early)
    folds = (
        list(cross_validation_splits(split, labels, groups, config.split, config.seed))
        if config.split.folds
        else []
    )
    fit = Fit.start(dataset, split, config, is_distributed())
    config, notes = fit.config, _notes(fit, split, config)
    if progress:
        shape = "-".join(map(str, fit.model.network.dims))
        _reports.say(
            f"SPDNet {shape} on {len(split.train)} samples ({backend()}); "
            f"testing {split.description}"
        )
        for note in notes:
            _reports.say(f"note: {note}")
    _train_with_checkpoints(fit, config, out, resume, progress)

    metrics: dict[str, Any] = {"test_accuracy": None}
    if len(split.test):
        metrics |= scores_on_test(dataset, split.test, fit.predict(split.test), fit.model.classes)
    kept = fit.loop.history[fit.loop.best_epoch() - 1]
    metrics |= {key: value for key, value in kept.items() if key.startswith("validation")}
    if folds:
        metrics["cross_validation"] = _cross_validate(dataset, folds, config, out, progress)
    metrics |= {
        "test_set": split.description,
        "samples": {name: len(getattr(split, name)) for name in ("train", "validation", "test")},
        "used_unlabelled_test_data": config.preprocessing.adapt,
        "notes": notes,
        "kept_epoch": fit.loop.best_epoch(),
        "history": fit.loop.history,
        "backend": backend(),
        "seconds": round(time.perf_counter() - started, 2),
    }
    if is_first_rank():
        fit.model.save(out / _files.MODEL)
        write_json(out / _files.METRICS, metrics)
        if _reports.can_plot():
            _reports.plot_history(out / "learning_curve.png", fit.loop.history, "epoch")
            if len(split.test):
                draw_test_results(out, fit.model, dataset, split.test, metrics)
    return metrics


def train(
    config: dict[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """`torchriem train` for a config, as a dict or a YAML file. Returns the metrics."""
    values = config if isinstance(config, dict) else read_config(Path(config))
    source = "config" if isinstance(config, dict) else config
    return run(Config.parse(values, source), Path(out), resume=resume, progress=progress)
