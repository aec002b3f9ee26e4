"""What is known of how a data set's samples depend on each other."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from torchriem._runs import _ties as ties
from torchriem._runs._ties import codes, merged
from torchriem._runs._time_lines import time_lines
from torchriem.data import Dataset

_MOST_LEVELS = 4  # a quantity with so few values is like classes
_MOST_COLUMNS, _FEWEST_FOR_CORRELATIONS = 64, 5
# In standard errors. Once classes come in runs, a false alarm only costs a stricter split.
_SURE, _LIKELY = 4.5, 2.5


@dataclass(frozen=True)
class Design:
    """Every split, fold, interval and shuffle is drawn from this. Equal integers tie samples."""

    strata: np.ndarray  # what the parts of a split should have in like shares
    labels: np.ndarray  # one integer for each class, or for each value of the targets
    groups: np.ndarray | None
    spans: np.ndarray | None  # (N, 3): each trial's recording, and its start and stop there
    copies: np.ndarray
    repetitions: np.ndarray
    # A label's only run in a group. The file may just be sorted, so it is no repetition.
    lone_runs: np.ndarray
    has_recordings: bool = True  # or else the spans only put each group's samples in order

    @classmethod
    def as_read(cls, dataset: Dataset, strata: np.ndarray) -> Self:
        """With no ties, as versions up to 0.2 drew their splits."""
        alone = np.arange(len(dataset))
        return cls(strata, codes(dataset.y), dataset.groups, dataset._spans, alone, alone, alone)

    @classmethod
    def of(cls, dataset: Dataset, strata: np.ndarray, rows: np.ndarray | None = None) -> Self:
        """What the files say of these samples, and what their values show."""
        assert dataset.y is not None
        rows = np.arange(len(dataset)) if rows is None else rows
        self, points = cls.as_read(dataset, strata).part(rows), ties.sketches(dataset.X, rows)
        views = [points[:, 1:]]
        if dataset.X.shape[-1] >= _FEWEST_FOR_CORRELATIONS:  # which no channel's gain changes
            views.append(points[:, 1 + min(ties.MOST_VARIANCES, dataset.X.shape[1:-1].numel()) :])
        if dataset.signals is not None:
            views.append(ties.wave_sketches(dataset.signals, rows))
        self = self._with_copies(views, ties.exact_copies(dataset.X, rows))
        is_uncut = self.spans is None or (self.spans[:, 2] - self.spans[:, 1] == 1).all()
        if is_uncut and dataset.signals is not None:
            self = self._with_times(time_lines(dataset.signals, rows))
        if dataset._repetitions is not None:
            self = replace(self, repetitions=dataset._repetitions[rows])
        self = self._with_runs(points, dataset.y[rows], is_in_time=not is_uncut)
        wholes = [self.with_one_label(own) for own in (self.groups, self.recordings)]
        return replace(self, repetitions=merged(self.repetitions, *wholes))

    def __len__(self) -> int:
        return len(self.strata)

    def part(self, rows: np.ndarray) -> Self:
        arrays = {key: getattr(self, key) for key in self.__dataclass_fields__}
        return replace(self, **{k: v[rows] for k, v in arrays.items() if isinstance(v, np.ndarray)})

    def with_labels_of(self, sources: np.ndarray) -> Self:
        return replace(self, strata=self.strata[sources], labels=self.labels[sources])

    @property
    def recordings(self) -> np.ndarray | None:
        return self.spans[:, 0] if self.spans is not None and self.has_recordings else None

    @property
    def order(self) -> np.ndarray:
        """In time, as far as that is known."""
        return np.arange(len(self)) if self.spans is None else np.lexsort(self.spans.T[1::-1])

    @functools.cached_property
    def units(self) -> np.ndarray:
        """Samples of different units count as independent, but for their groups."""
        return merged(self.copies, self.repetitions)

    def one_of_each_unit(self) -> tuple[Self, np.ndarray]:
        """The design of the units, and each sample's place in it.

        A class that is a single unit could not be on both sides, so it is taken apart.
        """
        units, strata = self.units, codes(self.strata)
        for finer in (self.copies, np.arange(len(self))):
            counts = np.bincount(strata[np.unique(units, return_index=True)[1]], None, len(self))
            is_single = counts[strata] < 2
            units = codes(is_single, np.where(is_single, finer, units))
        first, places = np.unique(ties.firsts(units), return_inverse=True)
        return self.part(first), places

    def with_one_label(self, sets: np.ndarray | None) -> np.ndarray:
        """A tie for each of the sets, such as a subject's trials, whose label is the same."""
        alone = np.arange(len(self))
        if sets is None:
            return alone
        first = ties.firsts(sets)
        mixed = first[self.labels != self.labels[first]]
        is_mixed = np.isin(first, mixed)
        return np.where(is_mixed, alone, first)

    def _with_copies(self, views: list[np.ndarray], copies: np.ndarray) -> Self:
        # A subject's trials of one class may all be close, and are no copies for that.
        cells, strata = codes(self.labels, self.groups), codes(self.strata)
        own, all_groups = np.bincount(cells)[cells], np.bincount(strata)[strata]
        most = np.where(own > 2, own, all_groups) // 2
        near = (ties.near_copies(points, copies, strata, most) for points in views)
        return replace(self, copies=merged(*near))

    def _with_times(self, times: np.ndarray | None) -> Self:
        if times is None:
            return self
        places = codes(np.zeros(len(self)), self.groups) if self.spans is None else self.spans[:, 0]
        spans = np.column_stack([places, times[ties.firsts(self.copies)]])
        return replace(self, spans=spans, has_recordings=self.recordings is not None)

    def _with_runs(self, points: np.ndarray, y: np.ndarray, is_in_time: bool) -> Self:
        """Where labels come in runs along time, a run is a repetition. The order of an array is
        taken as time if neighbours have like values too, beyond what their labels explain.
        """
        order, places = self.order, codes(np.zeros(len(self)), self.groups, self.recordings)
        pairs = np.stack([order[:-1], order[1:]])
        goes_on = (np.diff(places[order]) == 0) & (np.diff(self.labels[order]) == 0)
        pairs = pairs[:, (np.diff(places[order]) == 0) & (np.diff(self.units[order]) != 0)]
        is_quantity = len(np.unique(self.strata)) == 1 and self.labels.max() >= _MOST_LEVELS
        if is_quantity:
            targets, cells = y.reshape(len(y), -1).astype(float), places
        else:
            targets = np.eye(_MOST_COLUMNS)[self.labels % _MOST_COLUMNS]
            cells = codes(places, self.labels)
        steps = np.diff(targets[pairs, 0], axis=0)
        is_sorted = is_quantity and ((steps >= 0).all() or (steps <= 0).all())
        if is_sorted:  # neighbours are then alike for their targets alone
            powers = np.polynomial.legendre.legvander(2 * self.labels / self.labels.max() - 1, 6)
            points = points - powers @ np.linalg.lstsq(powers, points, rcond=None)[0]
        if ties.likeness(targets, places, pairs) < _SURE:
            return self
        least = _SURE if is_sorted else _LIKELY
        if not is_in_time and ties.likeness(points, cells, pairs) < least:
            return self
        runs, alone = np.zeros(len(self), int), np.arange(len(self))
        runs[order] = np.cumsum([0, *~goes_on])
        first = ties.firsts(codes(self.labels, self.groups))
        is_lone = ~np.isin(first, first[runs != runs[first]]) & (not is_quantity)
        self = replace(
            self,
            repetitions=merged(self.repetitions, np.where(is_lone, alone, ties.firsts(runs))),
            lone_runs=np.where(is_lone, first, alone),
        )
        # Subjects that are sorted by age are in no order of time.
        if self.spans is not None or (is_sorted and goes_on.mean() > 0.5):
            return self
        return self._with_times(np.column_stack([alone, alone + 1]))

    def shuffled(self, random: np.random.Generator) -> np.ndarray:
        """For each sample, one whose label it could have had if labels meant nothing.

        Whole units trade labels, within their group and recording unless that has one label.
        A quantity that changes along a recording is rotated in time, which keeps it smooth.
        """
        order, alone = self.order, np.arange(len(self))
        units = ties.firsts(codes(self.units, self.labels)[order])
        first, places = np.unique(units, return_inverse=True)
        blocks, is_whole = np.zeros(len(self), int), np.zeros(len(self), bool)
        for sets in (own for own in (self.groups, self.recordings) if own is not None):
            is_whole = np.bincount(whole := self.with_one_label(sets))[whole] > 1
            is_whole |= np.bincount(own := codes(sets))[own] == 1
            blocks = codes(blocks, np.where(is_whole, -1, own))
        is_smooth = ~is_whole & (self.spans is not None and len(np.unique(self.strata)) == 1)
        sources, blocks = order[first], blocks[order[first]]
        for block in np.unique(blocks):
            own = sources[blocks == block]
            turned = np.roll(own, random.integers(len(own)))
            sources[blocks == block] = turned if is_smooth[own[0]] else random.permutation(own)
        alone[order] = sources[places]
        return alone
