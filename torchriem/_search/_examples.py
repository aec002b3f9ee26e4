"""Labelled samples, and their folds for cross-validation."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import Design, block_folds, group_folds, validation_folds
from torchriem.nn.internal import Samples, lengths_of, take

FOLDS = 5


@dataclass
class Examples:
    x: Samples
    y: Tensor  # classes from 0, or standardised targets (N, outputs)
    weight: Tensor  # averages to one over the training samples
    outputs: int
    domains: np.ndarray | None = None  # to adapt to
    design: Design | None = None  # which the folds need
    seed: int = 0

    def __len__(self) -> int:
        return len(self.y)

    @property
    def has_classes(self) -> bool:
        return not self.y.is_floating_point()

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of one sample, or of the shortest if they differ."""
        return tuple(take(self.x, lengths_of(self.x).argmin(keepdims=True))[0].shape)

    def part(self, rows: np.ndarray) -> Examples:
        x = self.x.part(rows) if hasattr(self.x, "part") else take(self.x, rows)
        y, weight, domains = (take(values, rows) for values in (self.y, self.weight, self.domains))
        design = None if self.design is None else self.design.part(rows)
        return replace(self, x=x, y=y, weight=weight, domains=domains, design=design)

    @property
    def _design(self) -> Design:
        assert self.design is not None
        return self.design

    def draw(self, count: int) -> np.ndarray:
        """At most this many rows, at random, in which a rare class keeps a few for each fold."""
        order = np.random.default_rng([self.seed, 4]).permutation(len(self))
        strata = np.unique(self._design.strata, return_inverse=True)[1][order]
        is_late = np.ones(len(order), bool)
        for stratum in range(strata.max() + 1):
            is_late[np.flatnonzero(strata == stratum)[: 2 * FOLDS]] = False
        return np.sort(order[is_late.argsort(kind="stable")[:count]])

    @functools.cached_property
    def folds(self) -> np.ndarray:
        """Each sample's fold, by whole groups where there are enough."""
        return validation_folds(self._design, FOLDS, self.seed)

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        """Each sample's fold, by runs of samples within each group."""
        return block_folds(self._design, FOLDS)

    def schemes(self, count: int) -> list[np.ndarray]:
        """`count` folds of whole groups, if most classes span several; and then the blocks."""
        whole = group_folds(self._design, count, self.seed)
        works = 2 * self.is_known(whole).sum() > len(whole)
        return [whole, self.blocks] if works else [self.blocks]

    def is_known(self, folds: np.ndarray) -> Tensor:
        """Whether a sample's class occurs outside its fold. If not, its error means nothing."""
        codes = np.unique(self._design.strata, return_inverse=True)[1]
        cells = codes * (folds.max() + 1) + folds
        return torch.from_numpy(np.bincount(cells)[cells] < np.bincount(codes)[codes])

    def can_validate(self) -> bool:
        """Whether held-out errors can tell models apart."""
        known = self._design.strata[self.is_known(self.blocks).numpy()]
        return len(np.unique(known)) >= 1 + self.has_classes
