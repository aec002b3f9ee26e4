"""How far a score would move on other samples, given that those of one group are alike."""

import math
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use
from torch import Tensor

from torchriem._runs import block_folds, group_folds
from torchriem.training._tasks._task import Task

_MOST_UNITS, _BLOCKS = 40, 10
_RANGES = {"kappa": (-1.0, 1.0), "r2": (-math.inf, 1.0), "mae": (0.0, math.inf)}


class Intervals(NamedTuple):
    bounds: dict[str, tuple[float, float]]
    method: str


def _wilson(share: float, count: float) -> tuple[float, float]:
    z = 1.96**2 / count
    half = math.sqrt(z * share * (1 - share) + z**2 / 4)
    return (share + z / 2 - half) / (1 + z), (share + z / 2 + half) / (1 + z)


def intervals(
    task: Task, truth: np.ndarray, outputs: Tensor, groups: np.ndarray | None
) -> Intervals:
    """At 95%, by the jackknife over whole groups or else over blocks, with Student's t."""
    if groups is not None and (count := len(np.unique(groups))) > 1:
        units, method = (
            group_folds(groups, _MOST_UNITS, 0),
            f"leave out each of the {count} test groups in turn",
        )
    else:
        units = block_folds(np.zeros(len(truth)) if task.is_numeric else truth, None, _BLOCKS)
        method = "leave out blocks of neighbouring samples in turn, and say nothing of new subjects"
    names, scores, bounds = np.unique(units), task.scores(truth, outputs), {}
    parts = [task.scores(truth[units != k], outputs[units != k]) for k in names if len(names) > 1]
    for key, score in scores.items():
        values = [part.get(key) for part in parts]
        if not isinstance(score, float) or not values or None in values:
            continue
        error = math.sqrt((len(values) - 1) * np.var(np.array(values)))
        half = float(scipy.special.stdtrit(len(values) - 1, 0.975)) * error
        low, high = score - half, score + half
        # Groups that happen to agree prove no more than independent samples would.
        if key not in _RANGES:
            counts = np.unique(truth, return_counts=True)[1]
            least = _wilson(
                score, len(truth) if key == "accuracy" else len(counts) ** 2 / (1 / counts).sum()
            )
            low, high = min(low, least[0]), max(high, least[1])
        elif key == "kappa":
            slope = (1 - score) / (1 - scores["accuracy"]) if scores["accuracy"] < 1 else 2
            least = _wilson(scores["accuracy"], len(truth))
            low, high = min(low, 1 - slope * (1 - least[0])), max(high, 1 - slope * (1 - least[1]))
        floor, ceiling = _RANGES.get(key, (0.0, 1.0))
        bounds[key] = max(low, floor), min(high, ceiling)
    return Intervals(bounds, method)
