"""Training one model on one fold with one seed, in any process, and keeping what came of it."""

import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import torch
from tqdm import tqdm

from torchriem._runs import files, first_difference, with_validation
from torchriem._runtime import in_any_grad_mode, without_autocast
from torchriem.training._architectures import with_architecture
from torchriem.training._comparison._peers import fitted_peer
from torchriem.training._comparison._problems import Problem
from torchriem.training._fitting import Fit
from torchriem.training._test_results import adapt_notes

# The "outputs", "seconds" and "notes" of a finished cell, or the "error" of a failed one.
Outcome = dict[str, Any]


class Cell(NamedTuple):
    set: str
    model: str
    seed: int
    fold: int


def _trained(problem: Problem, cell: Cell) -> Outcome:
    dataset, task, split = problem.dataset, problem.task, problem.splits[cell.fold]
    entry, started = problem.entries[cell.model], time.perf_counter()
    if entry.peer is not None:
        outputs_at = fitted_peer(entry.peer, dataset, split.train, task, cell.seed)
        seconds = time.perf_counter() - started
        return {"outputs": outputs_at(split.test), "seconds": seconds, "notes": []}
    config = entry.config.with_values({"seed": cell.seed})
    architecture, config = with_architecture(config, entry.factory)
    if config.training.patience is not None:
        split = with_validation(problem.design, split, problem.config.seed)
    fit = Fit.start(dataset, split, config, architecture)
    fit.loop.run(lambda: None, None)
    seconds, notes = time.perf_counter() - started, fit.notes + adapt_notes(fit.model)
    outputs = task.outputs_like(fit.model._task, fit.outputs(split.test).double())
    return {"outputs": outputs, "seconds": seconds, "notes": notes}


def _failure(error: Exception) -> Outcome:
    return {"error": f"{type(error).__name__}: {' '.join(str(error).split())}"}


@in_any_grad_mode
@without_autocast
def _attempted(problem: Problem, cell: Cell, threads: int) -> tuple[Cell, Outcome]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        with warnings.catch_warnings(record=True, action="default") as caught:
            outcome = _trained(problem, cell)
        if not outcome["outputs"].isfinite().all():
            raise ValueError("its predictions are not finite")
        outcome["notes"] += [str(warning.message).partition("\n")[0] for warning in caught]
        return cell, outcome
    except Exception as error:
        if os.environ.get("TORCHRIEM_DEBUG"):
            raise
        return cell, _failure(error)
    finally:
        torch.set_num_threads(before)


def _outcomes(
    problems: dict[str, Problem], cells: list[Cell], jobs: int, threads: int
) -> Iterator[tuple[Cell, Outcome]]:
    left = dict.fromkeys(cells)
    calls = (
        joblib.delayed(_attempted)(problems[c.set].for_model(c.model), c, threads) for c in cells
    )
    with joblib.parallel_config("loky", inner_max_num_threads=threads, mmap_mode="c"):
        parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
    try:
        for cell, outcome in parallel(calls):
            del left[cell]
            yield cell, outcome
    except Exception as error:
        if os.environ.get("TORCHRIEM_DEBUG"):
            raise
        # A process that dies takes the pool with it, so each model then gets a pool of its own.
        if len({cell[:2] for cell in cells}) == 1:
            yield from ((cell, _failure(error)) for cell in left)
            return
        for model in dict.fromkeys(cell[:2] for cell in left):
            yield from _outcomes(problems, [c for c in left if c[:2] == model], jobs, threads)


def _stored(folder: Path, identities: dict[Any, dict[str, Any]]) -> dict[Cell, Outcome]:
    """The finished cells. Any that has other data or settings behind its names is an error."""
    found = {}
    for path in sorted(folder.glob("*.pt")):
        try:
            outcome = files.restore(path)
        except ValueError:
            continue  # a damaged cell is trained again
        cell = Cell(*outcome["cell"])
        refusal, remedy = f"{folder.parent} holds results", "choose another --out"
        if cell.set not in identities:
            raise ValueError(f"{refusal} on {cell.set}, which is not among the data; {remedy}")
        if change := first_difference(outcome["set"], identities[cell.set]):
            raise ValueError(f"{refusal} on other data or another split: {change}; {remedy}")
        if change := first_difference(outcome["model"], identities.get(cell[:2], outcome["model"])):
            raise ValueError(f"{refusal} of another {cell.model}: {change}; {remedy} or label")
        found[cell] = outcome
    return found


def run_cells(
    problems: dict[str, Problem],
    cells: list[Cell],
    folder: Path,
    jobs: int,
    threads: int | None,
    progress: bool,
) -> dict[Cell, Outcome]:
    """Each cell's outcome. Only this process writes, since it holds the folder's lock."""
    identities: dict[Any, dict[str, Any]] = {}
    for name, problem in problems.items():
        identities[name] = problem.identity()
        identities |= {(name, label): entry.identity() for label, entry in problem.entries.items()}
    found = _stored(folder, identities)
    new = [cell for cell in cells if cell not in found]
    threads = threads or max(1, torch.get_num_threads() // max(1, min(jobs, len(new))))
    outcomes = _outcomes(problems, new, jobs, threads)
    kept = len(cells) - len(new)
    for cell, outcome in tqdm(outcomes, "fits", len(cells), initial=kept, disable=not progress):
        found[cell] = outcome
        if "error" not in outcome:
            folder.mkdir(exist_ok=True)
            names = {"cell": [*cell], "set": identities[cell.set], "model": identities[cell[:2]]}
            files.save(folder / f"{joblib.hash(repr(cell))}.pt", outcome | names)
    return {cell: found[cell] for cell in cells}
