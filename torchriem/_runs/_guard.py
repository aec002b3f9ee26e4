"""The one check that every split passes: nothing that is held out is tied to what trains."""

from dataclasses import dataclass, field

import numpy as np

from torchriem._runs._design import Design
from torchriem._runs._neighbours import overlapping

# Training keeps the samples that are tied to held-out ones if a class would be left with less.
_LEAST_SHARE = 0.25
_TOO_HIGH = "so the score may be too high"
_WHAT_IS_LEFT_OUT = {
    "copies": "are copies or near copies of a held-out one",
    "spans": "overlap a held-out one",
}
_CAUTIONS = {
    "copies": f"have a copy or a near copy in training, {_TOO_HIGH}",
    "spans": f"share time points with a training sample, {_TOO_HIGH}",
    "repetitions": "come from a repetition, or from a recording or group with one label, that "
    f"is also trained on, {_TOO_HIGH}",
    "lone_runs": "continue the only run of their label in time, so the score may measure drift",
    "groups": "share groups with the training samples, so a new group may score lower",
}


@dataclass
class Split:
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    description: str = ""
    notes: list[str] = field(default_factory=list)  # on the samples that are in no part


def _tied(design: Design, kind: str, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the rows have this kind of tie to one of the others."""
    tie = getattr(design, kind)
    if kind == "spans":
        return overlapping(tie, np.isin(np.arange(len(design)), others))[rows]
    return np.zeros(len(rows), bool) if tie is None else np.isin(tie[rows], tie[others])


def guarded(design: Design, split: Split) -> Split:
    """Without the samples that repeat what a later part holds, if training can spare them."""
    train, validation, notes = split.train, split.validation, []
    for kind, what in _WHAT_IS_LEFT_OUT.items():
        is_tested = _tied(design, kind, validation, split.test)
        validation = validation if is_tested.all() else validation[~is_tested]
        leaks = _tied(design, kind, train, np.union1d(validation, split.test))
        strata = np.unique(design.strata[train], return_inverse=True)[1]
        leaks &= (np.bincount(strata, ~leaks) >= _LEAST_SHARE * np.bincount(strata))[strata]
        if count := leaks.sum() + is_tested.sum() * (not is_tested.all()):
            notes.append(f"{count} sample(s) {what}, and are not trained on")
        train = train[~leaks]
    return Split(train, validation, split.test, split.description, notes)


def cautions(design: Design, splits: list[Split]) -> list[str]:
    """What must be said beside a score on these splits' test samples."""
    total, lines = sum(len(split.test) for split in splits), []
    for kind, what in _CAUTIONS.items():
        if count := sum(_tied(design, kind, own.test, own.train).sum() for own in splits):
            lines.append(f"{count} of the {total} tested samples {what}")
    return lines
