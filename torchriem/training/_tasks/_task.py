"""A task holds its targets, its loss and its scores."""

import abc
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor, nn

from torchriem.data import Dataset


class Task(abc.ABC):
    """Subclasses are dataclasses of plain values, which a stored model holds.

    "Truth" is in the user's terms, "targets" are what the loss takes, and "outputs" (N, outputs)
    are the network's.
    """

    headline: ClassVar[str]  # the key of `scores` that is followed during training; more is better
    is_numeric: ClassVar[bool]  # whether y is read as numbers, in one or several columns
    curvature: ClassVar[float]  # a bound on the loss's second derivative in the outputs

    @classmethod
    @abc.abstractmethod
    def fit(cls, dataset: Dataset, indices: np.ndarray) -> Self: ...

    @classmethod
    def strata(cls, dataset: Dataset) -> np.ndarray:
        """The labels to stratify a split by."""
        return np.zeros(len(dataset), int)

    @property
    @abc.abstractmethod
    def outputs(self) -> int: ...

    @abc.abstractmethod
    def truth(self, dataset: Dataset, indices: np.ndarray) -> np.ndarray: ...

    @abc.abstractmethod
    def targets(self, truth: np.ndarray) -> Tensor: ...

    @abc.abstractmethod
    def truth_of(self, targets: Tensor) -> np.ndarray: ...

    def last_steps(self) -> list[nn.Module]:
        """The layers from the network's outputs to what a user expects of a module."""
        return []

    @abc.abstractmethod
    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The loss of each sample."""

    def validation_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The loss of each sample when settings are compared."""
        return self.losses(outputs, targets)

    @abc.abstractmethod
    def predictions(self, outputs: Tensor) -> np.ndarray:
        """Predictions in the same form as the truth."""

    @abc.abstractmethod
    def scores(self, truth: np.ndarray, outputs: Tensor) -> dict[str, Any]: ...

    @abc.abstractmethod
    def columns(self, outputs: Tensor) -> dict[str, list[Any]]:
        """The table of predictions."""

    @classmethod
    def summary(cls, scores: dict[str, Any]) -> str:
        return f"{cls.headline} {scores[cls.headline]:.3f}"

    def chance(self, splits: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
        """The scores of a guess that ignores the samples, from each split's two parts' truth."""
        return {}

    def outputs_like(self, other: Self, outputs: Tensor) -> Tensor:
        """The outputs of a model for `other`, which was fitted on other samples, in these terms."""
        return outputs

    def plot(self, folder: Path, truth: np.ndarray, outputs: Tensor) -> None:
        """Pictures of the test samples."""
        return

    def can_predict(self, truth: np.ndarray) -> np.ndarray:
        return np.ones(len(truth), bool)

    def weights(self, dataset: Dataset, train: np.ndarray, class_weights: Any) -> np.ndarray:
        """Each of the data's samples' weight in the loss."""
        if class_weights is not None:
            raise ValueError("class_weights need classes; this task takes sample weights")
        return np.ones(len(dataset))

    def notes(self) -> list[str]:
        return []

    def cautions(self, dataset: Dataset, test: np.ndarray) -> list[str]:
        """What must be said beside a score on these samples."""
        return []

    def over_folds(self, truths: list[np.ndarray], pooled: dict[str, Any]) -> dict[str, Any]:
        """The `pooled` scores that must stand in for means over folds with these truths."""
        return {}
