"""Predictions for a data file, as a CSV that spreadsheets open faithfully."""

import contextlib
import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

from torchriem._atomic import write_atomically
from torchriem.data import Dataset
from torchriem.data.internal import CutOptions, LoadOptions, OpenAxisError, SignalOptions, read
from torchriem.nn import Shrinkage
from torchriem.training._model import Adapt, Model
from torchriem.training._preprocessing import count_singular, step_of
from torchriem.training._stored import load_model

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
    settings = LoadOptions.parse(stored | options, "options")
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


def predict_file(
    model_path: Path,
    data: Path,
    out: Path,
    adapt: Adapt,
    options: dict[str, Any],
    verbatim: bool,
    factory: str | None = None,
) -> int:
    """Write the task's columns for every sample, and return their number."""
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
    dataset = _read_like_training(model, data, stored, options, ["groups"] if adapt else [])
    # To standard output, since anything on standard error here is a warning.
    lines = (line for line in dataset.describe().splitlines() if not line.startswith("no "))
    print(*lines, *(f"note: {note}" for note in dataset.notes), sep="\n")
    x, bands = dataset.X, model._shape[0]
    is_open = x.ndim == 4 and dataset.groups is None and dataset.names is None
    if is_open and not options.get("sample_axis") and x.shape[1] != bands == len(x):
        dataset.X = x.transpose(0, 1)  # with no labels, only the model says which are the bands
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
