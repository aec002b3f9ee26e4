"""A stored model on a data file: its calibration, its export, or its predictions as a CSV."""

import contextlib
import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

from torchriem._atomic import write_atomically
from torchriem.data import Dataset
from torchriem.data.internal import (
    CutOptions,
    EventsNeededError,
    LoadOptions,
    NoEventsError,
    OpenAxisError,
    SignalOptions,
    SlidingOptions,
    read,
)
from torchriem.nn import Shrinkage
from torchriem.training._abstention import adapted_groups, answers, familiar, label_sets
from torchriem.training._calibration import calibrated
from torchriem.training._model import Adapt, Model
from torchriem.training._preprocessing import count_singular, step_of
from torchriem.training._stored import load_model
from torchriem.training._stream import time_points, window_shape

# Text that a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_FORMULA = re.compile(r"[=+\-@\t\r]")
_CONVERTED = re.compile(
    rf"[\d.,:/%$ -]*\d[\d.,:/%$ -]*(e[+-]?\d+)?|true|false|({_MONTHS})[a-z]*[ -]?\d+", re.I
)


def spreadsheet_text(label: Any) -> str:
    """The label, behind an apostrophe if a spreadsheet would otherwise change it."""
    text = str(label)
    if not isinstance(label, str) or re.fullmatch(r"0|-?[1-9]\d{0,10}", text):
        return text
    return f"'{text}" if _FORMULA.match(text) or _CONVERTED.fullmatch(text) else text


def _read_like_training(
    model: Model, data: Path, stored: dict[str, Any], options: dict[str, Any], roles: list[str]
) -> Dataset:
    """A file may have its axes as the training data had, or the other way round."""
    settings = (SlidingOptions if "step" in options else LoadOptions).parse(
        stored | options, "options"
    )
    wanted = (model._signal_shape or model._shape)[0] // len(settings.bands or [0])
    try:
        dataset = read(data, settings, roles)
    except OpenAxisError:
        fitting = []
        for axis in ("first", "last"):
            with contextlib.suppress(ValueError):
                with_axis = options | {"sample_axis": axis}
                candidate = _read_like_training(model, data, stored, with_axis, roles)
                has_channels = candidate.signals is not None and len(candidate.signals[0]) == wanted
                if has_channels or candidate.X.shape[1:] == tuple(model._shape):
                    fitting.append(candidate)
        if len(fitting) != 1:
            raise
        return fitting[0]
    is_open = stored["channels_last"] and "channels_last" not in options
    if is_open and dataset.signals is not None and len(dataset.signals[0]) != wanted:
        return read(data, settings.with_values({"channels_last": False}), roles)
    return dataset


def _model_and_options(
    model_path: Path, data: Path, out: Path, options: dict[str, Any], factory: str | None
) -> tuple[Model, dict[str, Any]]:
    """The model, and those of its data options that hold for another file."""
    if out.exists() and any(path.exists() and out.samefile(path) for path in (model_path, data)):
        raise ValueError(f"--out {out} would overwrite an input")
    model = load_model(model_path, model=factory)
    # How signals become covariances belongs to the model; which variables to read, to the file.
    kept = {*SignalOptions.model_fields, *CutOptions.model_fields, "dynamic_earth_net"}
    stored = model._config.data.model_dump(include=kept | {"channels_last", "triangle"})
    stored["channels"] = model._channels or stored["channels"]
    if options.keys() & {"segment", "tmin", "tmax"}:
        stored |= dict.fromkeys(("tmin", "tmax") if "segment" in options else ("segment",))
    if stored["dynamic_earth_net"]:
        stored["dynamic_earth_net"] |= {"areas": None, "months": None}
    return model, stored


def _sliding(model: Model, step: float | None, options: dict[str, Any]) -> dict[str, Any]:
    """The options that cut a whole recording into the model's windows."""
    if clash := sorted(options.keys() & {"events", "tmin", "tmax"}):
        raise ValueError(f"--step slides over the whole recording, so it excludes --{clash[0]}")
    given = CutOptions.parse({"segment": options.get("segment")}, "options").segment
    window = window_shape(model, given)[1]
    step = window if step is None else time_points("--step", step, model._config.data.sfreq)
    return options | dict.fromkeys(("events", "tmin", "tmax")) | {"segment": window, "step": step}


def _samples(
    model: Model,
    data: Path,
    stored: dict[str, Any],
    options: dict[str, Any],
    roles: list[str],
    step: float | None = None,
) -> Dataset:
    """Cut as in training; or a recording's windows, with `step` or with nothing to cut at."""
    if step is None:
        try:
            return _read_like_training(model, data, stored, options, roles)
        except EventsNeededError, NoEventsError:
            knows_length = model._signal_shape or model._experience.trial_shape
            if options.keys() & {"events", "tmin", "tmax"} or not knows_length:
                raise
            print("note: with no events to cut at, the windows follow each other")
    dataset = _read_like_training(model, data, stored, _sliding(model, step, options), roles)
    if not (dataset.names or [""])[0].rpartition("at ")[1]:
        raise ValueError(f"{data} is already cut into samples; --step is for a recording")
    model._require_rate(dataset)
    return dataset


def _described(model: Model, dataset: Dataset, options: dict[str, Any]) -> Dataset:
    # To standard output, since anything on standard error here is a warning.
    lines = (line for line in dataset.describe().splitlines() if not line.startswith("no "))
    print(*lines, *(f"note: {note}" for note in dataset.notes), sep="\n")
    x, bands = dataset.X, model._shape[0]
    is_open = x.ndim == 4 and dataset.groups is None and dataset.names is None
    if is_open and not options.get("sample_axis") and x.shape[1] != bands == len(x):
        dataset.X = x.transpose(0, 1)  # with no labels, only the model says which are the bands
    return dataset


def calibrate_file(
    model_path: Path,
    data: Path,
    out: Path,
    uses_labels: bool,
    options: dict[str, Any],
    factory: str | None = None,
) -> Dataset:
    """Write the model as calibrated on the file's samples, and return those."""
    model, stored = _model_and_options(model_path, data, out, options, factory)
    stored["numeric_y"] = model._task.is_numeric
    if uses_labels and model._config.data.y and "y" not in options:
        options = options | {"y": model._config.data.y}  # or another column could be taken for it
    dataset = _samples(model, data, stored, options, [])
    if (
        uses_labels
        and dataset.y is None
        and (dataset._spans is None or data.is_dir() or options.keys() & {"y", "labels"})
    ):
        # Only a reading as for training looks for labels, and it refuses to cut what is cut.
        uncut = dict.fromkeys(CutOptions.model_fields) if dataset._spans is None else {}
        labelled = _read_like_training(model, data, stored | uncut, options, ["y"])
        if len(labelled) == len(dataset):
            dataset.y, dataset.classes = labelled.y, labelled.classes
            dataset.target_names = labelled.target_names
        elif labelled.channels == dataset.channels:  # it has left out the samples with no label
            dataset = labelled
        else:
            raise ValueError(f"{data}: {len(dataset) - len(labelled)} samples have no label")
    dataset.y = dataset.y if uses_labels else None
    try:
        model = calibrated(model, _described(model, dataset, options))
    except ValueError as error:
        raise ValueError(f"{data}: {error}") from error
    out.parent.mkdir(parents=True, exist_ok=True)
    model.save(out)
    return dataset


def export_file(
    model_path: Path, data: Path | None, out: Path, options: dict[str, Any], factory: str | None
) -> None:
    """With `data`, the graph takes samples like those, and is checked on them."""
    model, stored = _model_and_options(model_path, data or model_path, out, options, factory)
    example = None
    if data is not None:
        dataset = _read_like_training(model, data, stored, options, [])
        dataset = model._checked(_described(model, dataset, options), None, False)[0]
        example = dataset.X if dataset.signals is None else dataset.signals
    out.parent.mkdir(parents=True, exist_ok=True)
    model.export(out, example=example)


def predict_file(
    model_path: Path,
    data: Path,
    out: Path,
    adapt: Adapt,
    options: dict[str, Any],
    verbatim: bool,
    factory: str | None = None,
    *,
    step: float | None = None,
    abstain: float | None = None,
    coverage: float | None = None,
) -> int:
    """Write the task's columns for every sample, and return their number."""
    model, stored = _model_and_options(model_path, data, out, options, factory)
    dataset = _samples(model, data, stored, options, ["groups"] if adapt else [], step)
    dataset = _described(model, dataset, options)
    if adapt and dataset.groups is None:
        warnings.warn(f"{data} has no groups, so it is re-centred as one recording", stacklevel=2)
    try:
        outputs = model._outputs(dataset, dataset.groups, adapt)
    except ValueError as error:
        raise ValueError(f"{data}: {error}") from error
    shrinkage = step_of(model._preprocessing, Shrinkage)
    is_unshrunk = model._signal_shape is None and shrinkage and not shrinkage.amount
    x = dataset.X.reshape(-1, *model._shape) if is_unshrunk else dataset.X
    if is_unshrunk and (singular := count_singular(model._preprocessing, x)):
        warnings.warn(
            f"{singular} covariances are singular, unlike the training data's, and were shrunk",
            stacklevel=2,
        )

    columns = model._task.columns(outputs)
    if abstain is not None:
        groups = adapted_groups(dataset, dataset.groups, adapt)
        is_familiar = familiar(model, dataset, groups=groups).tolist()
        if model.classes:
            given = answers(model, dataset, outputs, abstain or True, groups).tolist()
            columns["label"] = ["" if label is None else label for label in given]
        else:
            for name, values in columns.items():
                columns[name] = [v if ok else "" for v, ok in zip(values, is_familiar, strict=True)]
        columns["familiar"] = is_familiar
    if coverage is not None:
        sets = label_sets(model, outputs, coverage).T.tolist()
        columns |= {f"in set({label})": s for label, s in zip(model.classes, sets, strict=True)}
    write_table(out, columns | ({"sample": dataset.names} if dataset.names else {}), verbatim)
    return len(outputs)


def write_table(out: Path, columns: dict[str, list[Any]], verbatim: bool = False) -> None:
    escape, text = str if verbatim else spreadsheet_text, io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(map(escape, columns))
    # Labels keep every digit that they have.
    is_exact = [name in ("label", "truth", "group") for name in columns]
    for row in zip(*columns.values(), strict=True):
        table.writerow(
            f"{cell:.9g}" if isinstance(cell, float) and not exact else escape(cell)
            for cell, exact in zip(row, is_exact, strict=True)
        )
    out.parent.mkdir(parents=True, exist_ok=True)
    # Excel reads UTF-8 only behind a byte-order mark, which plain ASCII can do without.
    content = text.getvalue()
    write_atomically(out, content.encode("utf-8" if verbatim or content.isascii() else "utf-8-sig"))
