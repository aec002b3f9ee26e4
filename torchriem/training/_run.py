"""A whole run: load, split, train, test, and write the folder."""

import contextlib
import functools
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchriem import _compat
from torchriem._atomic import write_json
from torchriem._runs import (
    Design,
    Split,
    as_started,
    can_plot,
    cautions,
    claimed,
    cross_validation_splits,
    files,
    fingerprint,
    make_split,
    open_run,
    plot_history,
    read_config,
    say,
    say_what_was_read,
    split_of_run,
    split_state,
)
from torchriem._runtime import in_any_grad_mode, without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import read
from torchriem.linalg import backend
from torchriem.training._architectures import Architecture, Factory, with_architecture
from torchriem.training._config import Config, ModelRunConfig
from torchriem.training._cross_validation import cross_validate, fold_outputs
from torchriem.training._fitting import Fit
from torchriem.training._loop import DivergenceError
from torchriem.training._permutations import permutation_test
from torchriem.training._ranks import from_first_rank, is_distributed, is_first_rank
from torchriem.training._report import Results, write_report
from torchriem.training._stored import restored
from torchriem.training._tasks import task_named
from torchriem.training._test_results import adapt_notes, draw_test_results, scores_on_test

_GIVEN_BLEND = (
    "model.blend is given, so folds do not choose again; if it was chosen on this data, their "
    "scores are too high"
)


def load_data(
    config: ModelRunConfig, path: Path | None = None, roles: Sequence[str] = ("y", "groups")
) -> Dataset:
    """Load the data at `path` or in the config, and store its sampling rate in the config."""
    if path is None and config.data.path is None:
        raise ValueError("no data: set data.path in the config, or pass --data")
    path = path or Path(str(config.data.path))
    numeric = config.data.with_values({"numeric_y": task_named(config.task).is_numeric})
    dataset = read(path, numeric, roles)
    if dataset.y is None:
        raise ValueError(
            f"{path} has no labels: store them as y, put a labels.csv beside the data, "
            "or name them with --y or --labels"
        )
    config.data = config.data.with_values({"sfreq": dataset.sfreq or config.data.sfreq})
    return dataset


def data_of_run(config: ModelRunConfig, checkpoint: dict[str, Any] | None) -> Dataset:
    """Load a run's data. A run begun by 0.2, which read fewer groups from names, keeps those."""
    dataset = load_data(config)
    if checkpoint is None or "split" in checkpoint or checkpoint["data"] == fingerprint(dataset):
        return dataset
    earlier = load_data(config.with_values({"data.groups_from_names": False}))
    if checkpoint["data"] != fingerprint(earlier):
        return dataset
    warnings.warn(
        "this run did not keep one subject's files together, so its score may be too high; train "
        "again in a new folder",
        stacklevel=2,
    )
    return earlier


def _train_with_checkpoints(
    fit: Fit,
    split: Split,
    written: Config,
    out: Path,
    checkpoint: dict[str, Any] | None,
    progress: bool,
) -> None:
    data, parts = fingerprint(fit.dataset), split_state(split, fit.dataset)
    from_first_rank(lambda: open_run(out, fit.config, checkpoint, data, written))

    def save() -> None:
        if is_first_rank():
            state = fit.model._state() | {"loop": fit.loop.state(), "data": data, "split": parts}
            files.save(out / files.CHECKPOINT, state)

    if checkpoint is not None:
        fit.loop.load_state(checkpoint["loop"])
    epochs = fit.config.training.epochs
    if checkpoint is None or checkpoint["config"]["training"]["epochs"] != epochs:
        from_first_rank(lambda: (out / files.FOLDS).unlink(missing_ok=True))
        save()
    try:
        fit.loop.run(save, "training" if progress else None)
    except DivergenceError as error:
        raise DivergenceError(
            f"{error}. {out / files.CHECKPOINT} holds the last good epoch"
        ) from error


def _splits(
    config: Config, dataset: Dataset, out: Path, checkpoint: dict[str, Any] | None
) -> tuple[Design, Split, list[Split]]:
    design = Design.of(dataset, task_named(config.task).strata(dataset))
    settings = dataset.split, config.split, config.seed, config.training.patience is not None
    split = split_of_run(out, checkpoint, dataset, design, lambda d: make_split(d, *settings))
    folds = list(cross_validation_splits(design, split, config.split, config.seed))
    if config.permutations and not (folds or len(split.test)):
        raise ValueError("permutations need a test set or folds")
    return design, split, folds


@in_any_grad_mode
@without_autocast
def run(
    config: Config,
    out: Path,
    *,
    resume: bool = False,
    progress: bool = True,
    dataset: Dataset | None = None,
    model: str | Factory | None = None,
) -> dict[str, Any]:
    with contextlib.ExitStack() as stack:
        checkpoint = from_first_rank(lambda: stack.enter_context(claimed(out, resume, config)))
        checkpoint = _compat.resumable(checkpoint)
        architecture, resolved = with_architecture(as_started(config, checkpoint), model)
        return _run(resolved, architecture, dataset, out, checkpoint, progress and is_first_rank())


def _run(
    config: Config,
    architecture: Architecture,
    dataset: Dataset | None,
    out: Path,
    checkpoint: dict[str, Any] | None,
    progress: bool,
) -> dict[str, Any]:
    started = time.perf_counter()
    dataset = data_of_run(config, checkpoint) if dataset is None else dataset
    if progress:
        say_what_was_read(dataset)
    design, split, folds = _splits(config, dataset, out, checkpoint)
    has_begun = checkpoint is not None and checkpoint.get("loop", {}).get("history")
    stored = restored(checkpoint, out / files.CHECKPOINT, architecture) if has_begun else None  # type: ignore[arg-type]
    fit = Fit.start(
        dataset, split, as_started(config, checkpoint, with_open_keys=True), architecture,
        distributed=is_distributed(), choices=checkpoint and checkpoint.get("choices", {}),
        stored=stored, progress=progress,
    )  # fmt: skip
    task = fit.model._task
    notes = fit.notes + task.notes() + split.notes + adapt_notes(fit.model)
    notes += [f"in a fold, {note}" for note in max((fold.notes for fold in folds), default=[])]
    by_folds = bool(folds) and not len(split.test)
    tested = f"each of {len(folds)} folds in turn" if by_folds else split.description
    if progress:
        say(f"{fit.title} on {len(split.train)} samples ({backend()}); testing {tested}")
        for note in notes + cautions(design, [split]) + task.cautions(dataset, split.test):
            say(f"note: {note}")
    # The validated choices saw every fold's labels, so each fold must choose again.
    repeatable = config if folds and fit.model.choices else fit.config
    _train_with_checkpoints(fit, split, repeatable, out, checkpoint, progress)

    metrics: dict[str, Any] = {f"test_{task.headline}": None}
    results = Results(
        fit.model, dataset, design, fit.title, tested, dataset.notes + notes, fit.loop.history
    )
    if len(split.test):
        results.splits, results.outputs = [split], fit.outputs(split.test)
    kept = fit.loop.history[fit.loop.best_epoch() - 1]
    metrics |= {key: value for key, value in kept.items() if key.startswith("validation")}
    refit = functools.partial(fold_outputs, config=repeatable, architecture=architecture, task=task)
    if folds:
        is_untied = len(np.unique(design.units)) == len(design) or dataset.groups is not None
        metrics["cross_validation"], outputs = cross_validate(
            dataset, folds, task, refit, out, is_untied, progress
        )
        results.folds = metrics["cross_validation"]
        if by_folds and outputs is not None:
            results.splits, results.outputs = folds, outputs
        else:
            results.cautions += [f"in the folds, {line}" for line in cautions(design, folds)]
        if config.model.blend is not None:
            results.cautions.append(_GIVEN_BLEND)
    # Only leave-one-group-out folds are reported as a test set; numbered folds are not.
    if results.outputs is not None and (not by_folds or config.split.folds == "groups"):
        metrics |= scores_on_test(task, dataset, results.rows, results.outputs)
        split.description = tested
    if config.permutations and results.outputs is not None:
        results.permutations = permutation_test(
            results, config.permutations, config.split, config.seed, refit, progress
        )
    metrics |= results.permutations | {
        "model": fit.config.model.name,
        "choices": fit.model.choices,
        "data": dataset.describe().splitlines(),
        "test_set": split.description,
        "samples": {name: len(getattr(split, name)) for name in ("train", "validation", "test")},
        "used_unlabelled_test_data": bool(config.preprocessing.adapt),
        "assumed_class_shares": config.preprocessing.adapt == "balanced",
        "notes": results.notes,
        "kept_epoch": fit.loop.best_epoch(),
        "history": fit.loop.history,
        "backend": backend(),
        "seconds": round(time.perf_counter() - started, 2),
    }
    if is_first_rank():
        fit.remember()
        if fit.model._experience.held_out is None and results.outputs is not None:
            fit.hold_out(results.rows, results.outputs)
        fit.model.save(out / files.MODEL)
        write_json(out / files.METRICS, metrics)
        metrics |= write_report(out, results)
        write_json(out / files.METRICS, metrics)
        if can_plot():
            plot_history(out / "learning_curve.png", fit.loop.history, "epoch", task.headline)
            if results.outputs is not None:
                draw_test_results(out, fit.model, dataset, results.rows, results.outputs)
    return metrics


def train(
    config: dict[str, Any] | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    progress: bool = True,
    model: str | Factory | None = None,
) -> dict[str, Any]:
    """`torchriem train` for a config, as a dict or a YAML file. Returns the metrics.

    `model` replaces the config's: a name, or a function (sample_shape, outputs) -> nn.Module.

    Example:
        >>> import pathlib, tempfile, numpy as np
        >>> from torchriem.training import train
        >>> folder, y = pathlib.Path(tempfile.mkdtemp()), np.arange(40) % 2
        >>> x = np.random.default_rng(0).normal(size=(40, 3, 50)) * (1 + y[:, None, None])
        >>> np.savez(folder / "trials.npz", X=x, y=y)
        >>> train({"data": str(folder / "trials.npz")}, folder, progress=False)["test_accuracy"]
        1.0
    """
    values = config if isinstance(config, dict) else read_config(Path(config))
    settings = Config.parse(values, "config" if isinstance(config, dict) else config)
    return run(settings, Path(out), resume=resume, progress=progress, model=model)
