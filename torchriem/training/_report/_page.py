"""Gathers the report's parts, and writes its two files."""

import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml
from torch import Tensor

from torchriem._atomic import write_atomically
from torchriem._runs import files, sketches
from torchriem._version import __version__
from torchriem.nn.internal import members_of, some_of, take
from torchriem.training._config import ModelRunConfig
from torchriem.training._model import Model
from torchriem.training._predictions import write_table
from torchriem.training._report._baseline import baseline_outputs, most_samples
from torchriem.training._report._cautions import cautions_on
from torchriem.training._report._confidence import accuracy_when_answering, calibration_error
from torchriem.training._report._figures import plot, principal_plane, scalp, scalp_cells
from torchriem.training._report._intervals import intervals
from torchriem.training._report._reliance import reliance_of
from torchriem.training._report._results import Results
from torchriem.training._tasks._task import Task

SCORES = {
    "accuracy": ("Accuracy", ".1%"),
    "balanced_accuracy": ("Balanced accuracy", ".1%"),
    "auc": ("AUC", ".3f"),
    "kappa": ("Cohen's kappa", ".3f"),
    "r2": ("R\u00b2", ".3f"),
    "mae": ("Mean absolute error", ".3g"),
}
_MOST_POINTS, _ENTRIES_OF_POINTS, _MOST_ROWS, _MOST_BARS = 600, 1 << 22, 200, 24
_LEAST_LOG_PROBABILITY, _MOST_COLOURS, _MOST_PATTERNS = -20, 60, 4
_KEYS_WITH_PATHS = ("data", "path"), ("data", "labels"), ("model", "name"), ("training", "loss")
_COMPONENTS = "first principal component", "second"
_Points = tuple[np.ndarray, np.ndarray, tuple[str, str]]  # with their samples and the axes' titles


@functools.cache
def _template() -> Any:
    import jinja2

    text = Path(__file__).with_name("report.html").read_text(encoding="utf-8")
    options: dict[str, Any] = {"trim_blocks": True, "lstrip_blocks": True}
    return jinja2.Environment(autoescape=True, **options).from_string(text)


def _shown(key: str, value: float | None) -> str:
    return "" if value is None else format(value, SCORES.get(key, ("", ".3g"))[1])


def _write_predictions(path: Path, results: Results, outputs: Tensor) -> None:
    dataset, task, order = results.dataset, results.model._task, results.rows.argsort()
    rows, columns = results.rows[order], task.columns(outputs[order])
    truth = task.truth(dataset, rows).reshape(len(rows), -1).T.tolist()
    titles = ["truth"] if len(truth) == 1 else [f"truth({name})" for name in columns]
    table: dict[str, list[Any]] = {
        "sample": rows.tolist(),
        "group": [""] * len(rows) if dataset.groups is None else dataset.groups[rows].tolist(),
    }
    table |= dict(zip(titles, truth, strict=True))
    table |= {f"predicted({k})" if k in table else k: column for k, column in columns.items()}
    if dataset.names:
        table["source"] = [dataset.names[k] for k in rows]
    write_table(path, table)


def _confidence(task: Task, truth: np.ndarray, outputs: Tensor) -> tuple[dict[str, Any], float]:
    """The plot of accuracy against the share answered, and the calibration error."""
    confidence = outputs.double().softmax(1).amax(1).numpy()
    is_right = task.predictions(outputs) == truth
    shares, accuracy, claimed = accuracy_when_answering(confidence, is_right)
    series = {"accuracy": accuracy, "mean confidence": claimed}
    series = {name: 100 * np.column_stack([shares, values]) for name, values in series.items()}
    figure = plot("share answered, %", "among those, %", series, lines=True)
    return figure, calibration_error(confidence, is_right)


def _scores(results: Results, outputs: Tensor) -> tuple[dict[str, Any], dict[str, Any]]:
    """The scores for the page, and those for metrics.json."""
    task, dataset, groups = results.model._task, results.dataset, results.groups
    truth, others = task.truth(dataset, results.rows), baseline_outputs(results)
    scores, baseline = task.scores(truth, outputs), task.scores(truth, others)
    chance = task.chance(
        [(task.truth(dataset, s.train), task.truth(dataset, s.test)) for s in results.splits]
    )
    bounds, method = intervals(task, truth, outputs, results.design, results.splits)
    keys, key = [key for key, value in scores.items() if isinstance(value, float)], task.headline
    shuffles = results.permutations.get("permutations", {})
    p_values = shuffles.get("p_values", {})
    rows = [
        (
            SCORES.get(k, (k,))[0], _shown(k, scores[k]),
            " to ".join(_shown(k, end) for end in bounds.get(k, ())),
            _shown(k, chance.get(k)), _shown(k, baseline.get(k)), _shown("p", p_values.get(k)),
        )
        for k in keys
    ]  # fmt: skip
    most, members = most_samples(results), [] if groups is None else members_of(groups)
    if task.is_numeric and any(task.scores(truth[m], outputs[m])[key] is None for m in members):
        key = "mae"  # R2 needs a spread within each group
    each = [
        (groups[m[0]], len(m), *(task.scores(truth[m], o[m])[key] for o in (outputs, others)))  # type: ignore[index]
        for m in members[:_MOST_ROWS]
    ]
    has_bar = key != "mae"
    page = {
        "scores": rows, "shuffles": shuffles,
        "interval_method": method, "confusion": scores.get("confusion"),
        "headline": SCORES.get(key, (key,))[0], "more_groups": len(members) - len(each),
        "groups": [(*g, a if has_bar else 0, _shown(key, a), _shown(key, b)) for *g, a, b in each],
        "baseline_samples": most if len(results.splits[0].train) > most else 0,
    }  # fmt: skip
    if task.is_numeric:
        some, names = some_of(np.arange(len(truth)), _MOST_POINTS), list(task.columns(outputs[:1]))
        pairs = np.stack([truth[some], task.predictions(outputs[some])], -1)
        pairs = pairs.reshape(len(some), -1, 2)
        page["predicted"] = [
            plot("true", "predicted", {name: pairs[:, k]}, diagonal=True)
            for k, name in enumerate(names[:6])
        ]
    else:
        page["answered"], page["calibration_error"] = _confidence(task, truth, outputs)
    tables = {"baseline": baseline, "chance": chance}
    metrics = {name: {k: table.get(k) for k in keys} for name, table in tables.items()}
    metrics |= {key: page[key] for key in page.keys() & {"calibration_error"}}
    return page, metrics | {"intervals": {k: list(ends) for k, ends in bounds.items()}}


def _curves(results: Results) -> list[dict[str, Any]]:
    history, curves = results.history, []
    for title in ("loss", results.model._task.headline):
        keys = dict.fromkeys(key for record in history for key in record if key.endswith(title))
        series = {
            "training loss" if key == "loss" else key.replace("_", " "): np.array(
                [(r[results.step], r[key]) for r in history if r.get(key) is not None], float
            ).reshape(-1, 2)
            for key in keys
        }
        if any(np.isfinite(xy).all(1).any() for xy in series.values()):
            curves.append(plot(results.step, title, series, lines=True))
    return curves


def _views(results: Results, rows: np.ndarray) -> list[tuple[Model, np.ndarray]]:
    """Pairs of a model and its rows: one for each of the largest groups if it adapts, else one."""
    model, dataset = results.model, results.dataset
    if not model._config.preprocessing.adapt or dataset.groups is None:
        return [(model, rows)]
    members = sorted(members_of(dataset.groups[rows]), key=len, reverse=True)
    return [(model._adapted_to(dataset, rows[group]), rows[group]) for group in members[:12]]


def _held_out_points(results: Results, outputs: Tensor) -> _Points:
    """The final model has seen every fold, so the folds' own outputs stand in for its features."""
    task, some = results.model._task, some_of(np.arange(len(outputs)), _MOST_POINTS)
    rows, scores = results.rows[some], outputs[some]
    if not task.is_numeric:
        scores = scores.log_softmax(1).clamp_min(_LEAST_LOG_PROBABILITY)
        scores = scores - scores.mean(1, keepdim=True)
    if scores.shape[1] > (1 if task.is_numeric else 2):
        return principal_plane(scores), rows, _COMPONENTS
    if task.is_numeric:
        title, across = "prediction", task.predictions(scores).ravel()
    else:
        title, across = f"log-odds of {results.model.classes[1]}", 2 * scores[:, 1].numpy()
    up = principal_plane(torch.from_numpy(sketches(results.dataset.X, rows)))[:, 0]
    return np.column_stack([across, up]), rows, (title, "main direction of the covariances")


def _feature_points(results: Results, views: list[tuple[Model, np.ndarray]]) -> _Points:
    dataset, parts, shown = results.dataset, [], []
    most = min(_MOST_POINTS, max(50, _ENTRIES_OF_POINTS // math.prod(results.model._shape)))
    for model, rows in views:
        shown.append(some_of(rows, math.ceil(most / len(views))))
        features = model._features_at(dataset, shown[-1])
        if features.shape[1] < 3 and model._signal_shape is None:
            features = torch.from_numpy(sketches(dataset.X, shown[-1]))
        parts.append(features)
    return principal_plane(torch.cat(parts)), np.concatenate(shown), _COMPONENTS


def _planes(
    results: Results, points: np.ndarray, rows: np.ndarray, titles: tuple[str, str]
) -> dict[str, Any]:
    """The points coloured by the truth, and by group if there are a few."""
    task = results.model._task
    truth = task.truth(results.dataset, rows)
    if task.is_numeric:
        first = truth.reshape(len(truth), -1)[:, 0]
        cuts = np.quantile(first, [1 / 3, 2 / 3])
        names = np.array([f"up to {cuts[0]:.3g}", "between", f"above {cuts[1]:.3g}"])
        truth = names[cuts.searchsorted(first)]
    colourings, groups = {"plane": truth}, take(results.dataset.groups, rows)
    if groups is not None and 1 < len(np.unique(groups)) <= _MOST_COLOURS:
        colourings["plane_by_group"] = groups
    return {
        key: plot(*titles, {str(name): points[by == name] for name in np.unique(by).tolist()})
        for key, by in colourings.items()
    }


def _patterns(results: Results) -> list[dict[str, Any]]:
    """The strongest patterns, as scalp maps if the channels' places are known."""
    found, dataset = results.model._experience.patterns, results.dataset
    if found is None:
        return []
    places, shown = scalp(dataset), []
    names = dataset.channels or [f"channel {k + 1}" for k in range(found.channels.shape[1])]
    for k, values in enumerate(found.channels[:_MOST_PATTERNS]):
        values = abs(values) if np.iscomplexobj(values) else values
        shown.append({
            "output": found.outputs[k], "correlation": found.correlations[k],
            "strength": found.strengths[k], "found_in": found.found_in[k],
            "largest": [names[c] for c in np.argsort(-abs(values))[:3]],
            "cells": scalp_cells(places, values) if places else [], "places": [*places.values()],
        })  # fmt: skip
    return shown


def _fractions(values: dict[Any, float]) -> list[tuple[Any, float, float]]:
    """Each name, with its value as a fraction of the sum and of the largest value."""
    total, top = sum(values.values()) or 1, max(values.values(), default=0) or 1
    return [(name, value / total, value / top) for name, value in values.items()]


def _reliance(
    results: Results, model: Model, rows: np.ndarray
) -> tuple[dict[str, Any], dict[str, Any]]:
    reliance, dataset = reliance_of(model, results.dataset, rows), results.dataset
    if reliance is None or not np.isfinite(reliance.channels).all():
        return {}, {}
    names = dataset.channels or [f"channel {k + 1}" for k in range(len(reliance.channels))]
    channels = [(names[k], *sizes) for k, *sizes in _fractions(dict(enumerate(reliance.channels)))]
    bands = _fractions(reliance.bands)
    page = {
        "channels": sorted(channels, key=lambda row: -row[1])[:_MOST_BARS],
        "more_channels": max(0, len(channels) - _MOST_BARS),
        "bands": bands,
        "scalp": [(*channels[k], x, y) for k, (x, y) in scalp(dataset).items()],
    }
    tables: dict[str, Any] = {"channels": channels, "bands": bands}
    return page, {"reliance": {k: {row[0]: row[1] for row in v} for k, v in tables.items()}}


def without_folders(config: ModelRunConfig) -> Callable[[str], str]:
    """A function that removes the user's folders from text, since the report may be shared."""
    code = (config.model.name, getattr(getattr(config, "training", None), "loss", None) or "")
    given = (config.data.path, config.data.labels, *(name.rpartition(":")[0] for name in code))
    paths = [Path(text) for text in given if text]
    forms = [form for p in paths for form in (p, p.resolve())]
    folders = {str(path.parent / "_")[:-1] for path in forms if path.parent.name}
    folders |= {text[: text.rfind(Path(text).name)] for text in given if text} - {""}
    longest_first = sorted(folders, key=len, reverse=True) or ["\0"]
    pattern = re.compile(rf"(?<![\w./\\-])(?:{'|'.join(map(re.escape, longest_first))})")
    return functools.partial(pattern.sub, "")


def write_report(out: Path, results: Results) -> dict[str, Any]:
    """Returns the figures and the cautions that only the report works out."""
    model, task = results.model, results.model._task
    cautions, hidden = cautions_on(results) + results.cautions, without_folders(model._config)
    metrics: dict[str, Any] = {"cautions": cautions, "notes": cautions + results.notes}
    config = model._config.model_dump(mode="json", exclude_none=True)
    for section, key in _KEYS_WITH_PATHS:
        if key in config.get(section, ()):
            config[section][key] = hidden(config[section][key])
    page: dict[str, Any] = {
        "name": Path(model._config.data.path or "").name, "title": hidden(results.title),
        "data": [hidden(line) for line in results.dataset.describe().splitlines()],
        "notes": [hidden(note) for note in results.notes], "cautions": cautions,
        "config": yaml.safe_dump(config, sort_keys=False, allow_unicode=True, width=1000),
        "folds": results.folds and len(results.splits) < 2 and task.summary(results.folds),
        "tested": results.tested, "count": len(results.rows), "curves": _curves(results),
        "is_by_folds": len(results.splits) > 1, "is_numeric": task.is_numeric,
        "version": __version__, "patterns": _patterns(results),
    }  # fmt: skip
    if (outputs := results.outputs) is not None:
        _write_predictions(out / files.PREDICTIONS, results, outputs)
        views = _views(results, results.rows)
        if page["is_by_folds"]:
            page |= _planes(results, *_held_out_points(results, outputs))
        else:
            page |= _planes(results, *_feature_points(results, views))
        for part, figures in (_scores(results, outputs), _reliance(results, *views[0])):
            page, metrics = page | part, metrics | figures
    write_atomically(out / files.REPORT, _template().render(page).encode(errors="replace"))
    return metrics
