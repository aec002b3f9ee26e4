"""A whole run: load, split, train, test, and write the folder."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._atomic import write_json
from torchriem._runtime import in_any_grad_mode, without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import read
from torchriem.linalg import backend
from torchriem.training import _files, _reports
from torchriem.training._config import Config, ModelRunConfig
from torchriem.training._config_files import read_config
from torchriem.training._cross_validation import cross_validate
from torchriem.training._fitting import Fit, label_names
from torchriem.training._loop import DivergenceError
from torchriem.training._ranks import from_first_rank, is_distributed, is_first_rank
from torchriem.training._resuming import as_started, fingerprint, open_run
from torchriem.training._splits import Split, cross_validation_splits, make_split
from torchriem.training._test_results import ADAPT_NOTE, draw_test_results, scores_on_test


def load_data(config: ModelRunConfig) -> Dataset:
    if config.data.path is None:
        raise ValueError("no data: set data.path in the config, or pass --data")
    dataset = read(Path(config.data.path), config.data)
    label_names(dataset, config.data.path)
    config.data = config.data.model_copy(update={"sfreq": dataset.sfreq or config.data.sfreq})
    return dataset


def _train_with_checkpoints(fit: Fit, out: Path, resume: bool, progress: bool) -> None:
    data = fingerprint(fit.dataset)
    checkpoint = from_first_rank(lambda: open_run(out, fit.config, data, resume))

    def save() -> None:
        if is_first_rank():
            _files.save(
                out / _files.CHECKPOINT,
                fit.model._state() | {"loop": fit.loop.state(), "data": data},
            )

    if checkpoint is None:
        from_first_rank(lambda: (out / _files.FOLDS).unlink(missing_ok=True))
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


@in_any_grad_mode
@without_autocast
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
    config = from_first_rank(lambda: as_started(config, out))
    dataset = load_data(config) if dataset is None else dataset
    labels = label_names(dataset)
    groups = dataset.groups
    stops_early = config.training.patience is not None
    split = make_split(labels, groups, dataset.split, config.split, config.seed, stops_early)
    folds = list(cross_validation_splits(split, labels, groups, config.split, config.seed))
    fit = Fit.start(dataset, split, config, is_distributed())
    notes = _notes(fit, split, config)
    if progress:
        shape = "-".join(map(str, fit.model.network.dims))
        _reports.say(
            f"SPDNet {shape} on {len(split.train)} samples ({backend()}); "
            f"testing {split.description}"
        )
        for note in notes:
            _reports.say(f"note: {note}")
    _train_with_checkpoints(fit, out, resume, progress)

    metrics: dict[str, Any] = {"test_accuracy": None}
    if len(split.test):
        metrics |= scores_on_test(dataset, split.test, fit.predict(split.test), fit.model.classes)
    kept = fit.loop.history[fit.loop.best_epoch() - 1]
    metrics |= {key: value for key, value in kept.items() if key.startswith("validation")}
    if folds:
        metrics["cross_validation"] = cross_validate(dataset, folds, fit.config, out, progress)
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
