"""Scores and their paired differences, with intervals and p-values."""

import math
from typing import Any

import numpy as np
import scipy
from torch import Tensor

from torchriem._runs import codes
from torchriem.nn.internal import members_of
from torchriem.training._comparison._problems import Problem
from torchriem.training._report import FOLDS_WIDENING, intervals, jackknife_blocks, range_of

Row = dict[str, Any]
# Models that agree on all of n units may still differ on 3 in n, which is two such errors.
_LEAST_ERROR = 1.5
_ROUNDING = 1e-12
_OF_DIFFERENCE = "difference", "difference_low", "difference_high", "p_uncorrected"


def _of_mean(values: np.ndarray) -> tuple[float, int]:
    """The variance of the mean of independent values, and its degrees of freedom."""
    return (float(values.var(ddof=1)) / len(values) if len(values) > 1 else 0), len(values) - 1


def _t_test(value: float, *sources: tuple[float, int]) -> list[Any]:
    """The value, its 95% interval and its p-value. The first source of variance is the units."""
    variance = sum(part for part, _ in sources)
    if sources[0][1] < 1 or math.isnan(variance):
        return [value, None, None, None]
    if variance <= _ROUNDING**2 * value**2:
        return [value, value, value, float(value == 0)]
    freedom = 1 / sum((part / variance) ** 2 / count for part, count in sources if count)
    half = float(scipy.special.stdtrit(freedom, 0.975)) * variance**0.5
    p = 2 * float(scipy.special.stdtr(freedom, -abs(value) / variance**0.5))
    return [value, value - half, value + half, p]


def rows_of_set(problem: Problem, outputs: dict[str, list[Tensor]], base: str) -> dict[str, Row]:
    """Each model's figures, from its outputs for each seed. `base` is the reference's label."""
    task, key, truth, splits = problem.task, problem.score, problem.truth, problem.splits
    tested = problem.design.part(problem.rows)
    blocks, method = jackknife_blocks(task, truth, tested, by_group=True)
    whole, rests = blocks >= 0, [blocks != k for k in np.unique(blocks) if np.ptp(blocks)]
    folds = np.repeat(range(len(splits)), [len(split.test) for split in splits])
    parts = next((p for p in (tested.groups, folds) if p is not None and codes(p).any()), blocks)
    widening = FOLDS_WIDENING if len(splits) > 1 and not problem.is_within_groups else 1

    # Pooled over subjects' own models, these scores would credit what differs between subjects.
    is_by_group = problem.is_within_groups and key not in ("accuracy", "mae")

    def score_at(outputs: Tensor, chosen: np.ndarray) -> float | None:
        if not is_by_group:
            return task.scores(truth[chosen], outputs[chosen])[key]
        rows = np.arange(len(truth))[chosen]
        groups = (rows[own] for own in members_of(tested.groups[rows]))  # type: ignore[index]
        each = [task.scores(truth[own], outputs[own])[key] for own in groups]
        return float(np.mean(defined)) if (defined := [s for s in each if s is not None]) else None

    def scored(label: str, choices: list[np.ndarray]) -> np.ndarray:
        return np.array([[score_at(o, c) for c in choices] for o in outputs[label]], float)

    def variances(table: np.ndarray, least: float = 0) -> list[tuple[float, int]]:
        """Seeds are averaged first, so they add their own variance and never count as units."""
        left_out = table[:, 1:].mean(0)
        variance = widening * (len(rests) - 1) * left_out.var() if rests else 0
        return [(max(float(variance), least**2), len(rests) - 1), _of_mean(table[:, 0])]

    tables = {label: scored(label, [whole, *rests]) for label in outputs}
    points = {label: scored(label, members_of(parts)).mean(0) for label in outputs}
    rows, (floor, ceiling) = {}, range_of(key)
    for label, table in tables.items():
        score, *ends, _ = _t_test(float(table[:, 0].mean()), *variances(table))
        own = [intervals(task, truth, o, problem.design, splits).bounds for o in outputs[label]]
        # What `train` reports is the narrowest allowed.
        if all(key in bounds for bounds in own) and not is_by_group:
            ends += np.mean([bounds[key] for bounds in own], 0).tolist()
        ends = np.clip([end for end in ends if end is not None], floor, ceiling).tolist()
        rows[label] = row = {
            "score": score,
            "seed_sd": float(table[:, 0].std(ddof=1)) if len(table) > 1 else None,
            "low": min(ends, default=None),
            "high": max(ends, default=None),
            "by_seed": table[:, 0].tolist(),
            "method": method,
        }
        if label != base and base in tables:
            least = 0 if task.is_numeric else _LEAST_ERROR / len(np.unique(tested.units))
            sources = variances(gap := table - tables[base], least)
            row |= zip(_OF_DIFFERENCE, _t_test(float(gap[:, 0].mean()), *sources), strict=True)
            row["difference_variance"] = sum(part for part, _ in sources)
            for end in _OF_DIFFERENCE[1:3] if row["p_uncorrected"] is not None else ():
                row[end] = float(np.clip(row[end], floor - ceiling, ceiling - floor))
            gaps = points[label] - points[base]
            row["points"] = gaps[np.isfinite(gaps)].tolist()
    return rows


def row_over_sets(own: list[Row], count: int) -> Row:
    """The sets are the units. A model that lacks some of the `count` sets has no mean score."""
    row: Row = {"method": "take the sets as independent"}
    if len(own) == count:
        row |= {key: float(np.mean([each[key] for each in own])) for key in ("score", "seconds")}
    if gaps := [each["difference"] for each in own if "difference" in each]:
        variance, freedom = _of_mean(np.array(gaps))
        # Gaps that agree by luck are no surer than each set's own samples allow.
        least = np.nansum([each.get("difference_variance", 0) for each in own]) / len(gaps) ** 2
        test = _t_test(float(np.mean(gaps)), (max(variance, float(least)), freedom))
        row |= dict(zip(_OF_DIFFERENCE, test, strict=True), points=gaps)
    return row


def correct_by_holm(rows: list[Row]) -> None:
    tests = [row for row in rows if row.get("p_uncorrected") is not None]
    largest = 0.0
    for rank, row in enumerate(sorted(tests, key=lambda row: row["p_uncorrected"])):
        row["p"] = largest = min(1.0, max(largest, (len(tests) - rank) * row["p_uncorrected"]))
