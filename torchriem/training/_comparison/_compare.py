"""A whole comparison: check everything, train what is missing, and write the table."""

import contextlib
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchriem._errors import require_choice
from torchriem._runs import can_plot, locked, say, say_what_was_read
from torchriem.training._comparison._cells import Cell, Outcome, run_cells
from torchriem.training._comparison._entries import by_label, given_values, is_config_file
from torchriem.training._comparison._problems import Problem
from torchriem.training._comparison._statistics import correct_by_holm, row_over_sets, rows_of_set
from torchriem.training._comparison._table import COLUMNS, Comparison, write_comparison
from torchriem.training._report import without_folders


def _add_set(result: Comparison, name: str, problem: Problem, done: dict[Cell, Outcome]) -> None:
    outputs, notes, folds = {}, [], len(problem.splits)
    for label, entry in problem.entries.items():
        key, hidden = (name, label), without_folders(entry.config)
        own = [outcome for cell, outcome in done.items() if cell[:2] == key]
        if errors := [outcome["error"] for outcome in own if "error" in outcome]:
            result.failures[key] = f"{hidden(errors[0])} (in {len(errors)} of {len(own)} fits)"
            notes.append(f"{label} failed: {result.failures[key]}")
            continue
        notes += [f"{label}: {hidden(note)}" for note in max((o["notes"] for o in own), key=len)]
        outputs[label] = list(torch.cat([o["outputs"] for o in own]).split(len(problem.rows)))
        result.predictions[key] = np.stack([problem.task.predictions(o) for o in outputs[label]])
        result.seconds[key] = np.reshape([o["seconds"] for o in own], (-1, folds))
    rows, result.samples[name] = rows_of_set(problem, outputs, result.reference), problem.rows
    for label in problem.entries:
        key = name, label
        row: dict[str, Any] = {"set": name, "model": label, "metric": problem.score}
        if label in rows:
            result.scores[key] = np.array(rows[label]["by_seed"])
            # The median, since a process's first fit also pays for imports.
            row |= rows[label] | {"seconds": float(np.median(result.seconds[key]))}
        result.table.append(row | {"error": result.failures.get(key)})
    if result.reference not in rows:
        notes.append(f"there are no differences, since {result.reference} has no score")
    method = "".join({f"; the intervals {row['method']}" for row in rows.values()})
    tested = f"tested {problem.splits[0].description}{method}"
    cautions = [f"caution: {line}" for line in problem.cautions()]
    result.notes += [f"{name}: {line}" for line in dict.fromkeys([tested, *cautions, *notes])]


def _result(problems: dict[str, Problem], done: dict[Cell, Outcome], reference: str) -> Comparison:
    result = Comparison(reference)
    for name, problem in problems.items():
        _add_set(result, name, problem, done)
    correct_by_holm(result.table)
    metrics, means = {problem.score for problem in problems.values()}, []
    if len(problems) > 1 and (len(metrics) == 1 or metrics.isdisjoint({"r2", "mae"})):
        for label in dict.fromkeys(row["model"] for row in result.table):
            own = [row for row in result.table if row["model"] == label and "score" in row]
            names = {"model": label, "metric": ", ".join(sorted(metrics))}
            means.append(names | row_over_sets(own, len(problems)))
            if len(own) < len(problems):
                result.notes.append(f"{label} has scores on {len(own)} of {len(problems)} sets")
        correct_by_holm(means)
    elif len(problems) > 1:
        result.notes.append("the sets' scores are of unlike kinds, so they have no mean")
    result.table = [dict.fromkeys(COLUMNS) | row for row in result.table + means]
    return result


def compare(
    data: Any,
    models: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    settings: dict[str, Any] | None = None,
    seeds: int = 1,
    score: str | None = None,
    reference: str | None = None,
    within_groups: bool = False,
    jobs: int = 1,
    threads: int | None = None,
    progress: bool = True,
) -> Comparison:
    """`torchriem compare`: each model on the same folds of each data set, once for each seed.

    A model that fails gives a warning, and is listed in the result's `failures`.

    Args:
        data: a path, a YAML config, a `Dataset`, (X, y) or (X, y, groups); or a list of paths; or
            a dict of any of these by name. In that dict, a set may itself be a dict, with one of
            these as "source" and any of: a boolean mask "test", "score", "within_groups", config
            sections, and "models", whose entries replace those of the same label on this set.
        models: a list, or a dict by label. Each is a model's name, "file.py:function", a config
            as a YAML file or a dict, a function that builds a network, an estimator with `fit`
            and `predict`, or None to leave it out. An estimator takes the signals if the data
            has any, and else the covariances. Each seed goes to its `random_state`s that are
            None; with none of those, it is fitted once a fold.
        out: the folder for the table and the finished fits, which a later call does not repeat.
        settings: config sections for all sets and models, such as {"split": {"folds": 5}}.
        seeds: how many, counted from the config's `seed`. That one alone draws the folds.
        score: "accuracy", "balanced_accuracy", "auc" or "kappa"; for regression, "r2" or "mae".
        reference: the label of the model that differences are from; by default the first.
        within_groups: split each group on its own, and train a model for each.
        jobs: the number of processes.
        threads: for each fit; by default torch's threads, divided among the jobs.

    Example:
        >>> import numpy as np
        >>> from sklearn.dummy import DummyClassifier
        >>> from torchriem.training import compare
        >>> x, y = np.random.default_rng(0).normal(size=(40, 3, 50)), np.arange(40) % 2
        >>> x[y == 1, 0] *= 4
        >>> models, settings = [DummyClassifier(), "tangent"], {"split": {"folds": 2}}
        >>> compare((x, y), models, settings=settings, progress=False).table[1]["difference"]
        0.5
    """
    for name, count in {"seeds": seeds, "jobs": jobs, "threads": threads}.items():
        if count is not None and not (isinstance(count, int | np.integer) and count > 0):
            raise ValueError(f"{name} must be a count of 1 or more, not {count!r}")
    models = by_label(list(models) if isinstance(models, tuple) else models, "model")
    reference = next(iter(models)) if reference is None else reference
    require_choice("reference", reference, tuple(models))
    if models[reference] is None and not isinstance(data, dict):
        raise ValueError(f"the reference {reference} is left out; name another")
    if not (settings is None or isinstance(settings, dict) or is_config_file(settings)):
        raise ValueError(f"settings must be a dict of config sections, not {settings!r:.40}")
    shared, problems = given_values(settings, "options"), {}
    for name, given in by_label(data, "data set").items():
        given = given if isinstance(given, dict) else {"source": given}
        given = {"score": score, "within_groups": within_groups} | given
        try:
            problems[name] = problem = Problem.of(given, models, shared)
        except ValueError as error:
            raise ValueError(f"comparing on {name}: {error}") from error
        if progress:
            say_what_was_read(problem.dataset)
            for note in max(split.notes for split in problem.splits):
                say(f"note: {note}")
    cells = [
        Cell(name, label, problem.config.seed + offset, fold)
        for name, problem in problems.items()
        for label, entry in problem.entries.items()
        for offset in range(seeds if entry.takes_seeds else 1)
        for fold in range(len(problem.splits))
    ]
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        stack.enter_context(locked(folder))
        done = run_cells(problems, cells, folder / "fits", jobs, threads, progress)
        result = _result(problems, done, reference)
        if seeds == 1 and any(e.takes_seeds for p in problems.values() for e in p.entries.values()):
            result.notes.append("with one seed, the intervals leave out the luck of training")
        if out is not None:
            if not can_plot():
                result.notes.append("there is no plot without matplotlib: install torchriem[plots]")
            write_comparison(folder, result)
    for (name, label), cause in result.failures.items():
        warnings.warn(f"{label} failed on {name}: {cause}", stacklevel=2)
    return result
