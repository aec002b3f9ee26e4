"""What a report is made from."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchriem._runs import Design, Split
from torchriem.data import Dataset
from torchriem.training._model import Model


@dataclass
class Results:
    """`outputs` are for the test samples of each of the `splits` in turn."""

    model: Model
    dataset: Dataset
    design: Design
    title: str
    tested: str
    notes: list[str]
    history: list[dict[str, Any]]
    step: str = "epoch"
    splits: list[Split] = field(default_factory=list)
    outputs: Tensor | None = None
    folds: dict[str, Any] | None = None
    cautions: list[str] = field(default_factory=list)  # beyond those that the report finds
    permutations: dict[str, Any] = field(default_factory=dict)

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(split.test for split in self.splits)])

    @property
    def groups(self) -> np.ndarray | None:
        return None if self.dataset.groups is None else self.dataset.groups[self.rows]
