"""How far a score would move on other samples, given that those of one group are alike."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy  # its subpackages load on first use
from torch import Tensor

from torchriem._runs import Design, Split, codes, firsts, group_folds
from torchriem.training._tasks._task import Task

_MOST_UNITS, _BLOCKS = 40, 20
_MEMORIES = 4
_ENOUGH, _ROUNDING = 8, 1e-9
# In cross-validation, two samples each train the other's model, so their luck is shared. With
# labels that mean nothing, that doubles the variance of a linear score, and raises that of its
# sign by this factor.
FOLDS_WIDENING = 1 + 2 / math.pi
_RANGES = {"kappa": (-1.0, 1.0), "r2": (-math.inf, 1.0), "mae": (0.0, math.inf)}


class Intervals(NamedTuple):
    bounds: dict[str, tuple[float, float]]
    method: str


def range_of(score: str) -> tuple[float, float]:
    return _RANGES.get(score, (0.0, 1.0))


def _wilson(p: float, count: float, within: float = 0) -> tuple[float, float]:
    """For a mean over units, inside which the proportion p already has the variance `within`."""
    z, within = 1.96**2 / count, min(within, p * (1 - p))
    half = math.sqrt(z * (p * (1 - p) - within) + z**2 * (1 / 4 - within))
    low, high = ((p + z / 2 + side * half) / (1 + z) for side in (-1, 1))
    return min(low, p), max(high, p)


def _independent(sizes: np.ndarray) -> float:
    """Kish's effective sample size of units with these sizes."""
    return float(sizes.sum() ** 2 / np.square(sizes).sum())


def _least_bounds(
    scores: dict[str, Any], is_right: np.ndarray, design: Design, widening: float
) -> dict[str, tuple[float, float]]:
    """Wilson intervals, as a minimum width for when the units happen to agree."""
    units, classes = codes(design.units), codes(design.strata)
    sizes, accuracy = np.bincount(units), scores["accuracy"]
    accuracies = np.bincount(units, is_right) / sizes
    within = float(np.average(accuracies * (1 - accuracies), weights=sizes))
    counts = [_independent(np.bincount(units[classes == k])) for k in range(classes.max() + 1)]
    balanced = len(counts) ** 2 / (1 / np.array(counts)).sum() / widening
    low, high = _wilson(accuracy, _independent(sizes) / widening, within)
    bounds = {
        "accuracy": (low, high),
        "balanced_accuracy": _wilson(scores["balanced_accuracy"], balanced, within),
    }
    if scores["auc"] is not None:
        bounds["auc"] = _wilson(scores["auc"], balanced)
    if scores["kappa"] is not None:
        slope = (1 - scores["kappa"]) / (1 - accuracy) if accuracy < 1 else 2
        bounds["kappa"] = 1 - slope * (1 - low), 1 - slope * (1 - high)
    return bounds


def _stretches(task: Task, truth: np.ndarray, design: Design) -> int:
    """How many blocks of time are each longer than a smooth target's memory."""
    values = truth.reshape(len(truth), -1)[design.order, 0]
    if not task.is_numeric or design.spans is None or not np.ptp(values):
        return len(truth)
    unlike = np.mean(np.diff(values) ** 2) / values.var()  # 2 if neighbours are independent
    return max(2, int(len(truth) * math.sqrt(unlike) / _MEMORIES))


def jackknife_blocks(
    task: Task, truth: np.ndarray, tested: Design, by_group: bool
) -> tuple[np.ndarray, str]:
    """The block that each tested sample is left out with, and that method in words."""
    if by_group and tested.groups is not None and (count := len(np.unique(tested.groups))) > 1:
        method = f"leave out each of the {count} test groups in turn"
        return group_folds(tested, _MOST_UNITS, 0), method
    blocks = np.zeros(len(tested), int)
    blocks[tested.order] = codes(firsts(tested.units[tested.order]))
    count = min(_BLOCKS, blocks.max() + 1, _stretches(task, truth, tested))
    kind = "repetitions" if len(np.unique(tested.repetitions)) < len(tested) else "samples"
    method = f"leave out blocks of neighbouring {kind} in turn, and say nothing of new subjects"
    return blocks * count // (blocks.max() + 1), method


def intervals(
    task: Task, truth: np.ndarray, outputs: Tensor, design: Design, splits: list[Split]
) -> Intervals:
    """At 95%, by the jackknife over new groups or else over blocks of units, with Student's t."""
    groups, tested = design.groups, design.part(np.concatenate([split.test for split in splits]))
    are_new = groups is not None and not any(
        np.isin(groups[split.test], groups[split.train]).any() for split in splits
    )
    blocks, method = jackknife_blocks(task, truth, tested, are_new)
    count = len(np.unique(tested.groups)) if are_new else 0  # type: ignore[arg-type]
    # Among many groups of many units, the spread can be trusted even where it is small.
    needs_no_floor = _ENOUGH <= count <= len(np.unique(tested.units)) / _ENOUGH
    widening = FOLDS_WIDENING if len(splits) > 1 else 1
    names, scores = np.unique(blocks), task.scores(truth, outputs)
    parts = [task.scores(truth[blocks != k], outputs[blocks != k]) for k in names if len(names) > 1]
    bounds = {}
    if not task.is_numeric:
        bounds = _least_bounds(scores, task.predictions(outputs) == truth, tested, widening)
    for key, score in scores.items():
        values = [part.get(key) for part in parts]
        if isinstance(score, float) and values and None not in values:
            error = math.sqrt(widening * (len(values) - 1) * np.var(np.array(values)))
            half = float(scipy.special.stdtrit(len(values) - 1, 0.975)) * error
            low, high = bounds.get(key, (score, score))
            if needs_no_floor and error > _ROUNDING:
                low = high = score
                if key not in _RANGES and 0 < score < 1:  # a proportion
                    low, high = _wilson(score, (score - score**2) / error**2)
            bounds[key] = min(low, score - half), max(high, score + half)
    uniform = 1 / task.outputs
    guesses = {"accuracy": uniform, "balanced_accuracy": uniform, "auc": 0.5, "kappa": 0}
    for key, (low, high) in bounds.items():
        # A fold leaves its own classes rarer in training, so a score under chance shows nothing.
        high = max(high, guesses.get(key, high)) if len(splits) > 1 else high
        floor, ceiling = range_of(key)
        bounds[key] = max(low, floor), min(high, ceiling)
    return Intervals(bounds, method)
