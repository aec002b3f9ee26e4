"""One of several classes for each sample."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import plot_confusion
from torchriem.data import Dataset
from torchriem.training._tasks._task import Task

_MOST_USUAL_CLASSES = 20
_REGRESSION = "to predict a quantity, pass --task regression, or use SPDRegressor"


def _labels(dataset: Dataset) -> np.ndarray:
    assert dataset.y is not None
    return dataset.y if dataset.classes is None else dataset.classes[dataset.y]


def _encoded(labels: np.ndarray, classes: list[Any]) -> np.ndarray:
    """Each label's index among the classes, or -1."""
    indices = {label: index for index, label in enumerate(classes)}
    return np.array([indices.get(label, -1) for label in labels.tolist()], np.int64)


def _have_fractions(labels: list[Any]) -> bool:
    try:
        numbers = np.array([str(label).replace(",", ".") for label in labels], float)
    except ValueError:
        return False
    return bool((numbers % 1 != 0).any())


def _auc(scores: np.ndarray, is_positive: np.ndarray) -> float:
    """The chance that a positive sample scores above a negative one, where a tie counts half."""
    negatives, positives = np.sort(scores[~is_positive]), scores[is_positive]
    below = negatives.searchsorted(positives) + negatives.searchsorted(positives, "right")
    return float(below.mean() / (2 * len(negatives)))


@dataclass
class Classification(Task):
    classes: list[Any]

    headline, is_numeric, curvature = "accuracy", False, 0.5

    @classmethod
    def fit(cls, dataset: Dataset, indices: np.ndarray) -> Self:
        """The labels that occur there, in the order of the data's own codes."""
        assert dataset.y is not None
        codes = np.unique(dataset.y[indices])
        if len(codes) < 2:
            raise ValueError("training needs at least two classes, and the labels hold one class")
        return cls((codes if dataset.classes is None else dataset.classes[codes]).tolist())

    @classmethod
    def strata(cls, dataset: Dataset) -> np.ndarray:
        labels = _labels(dataset)
        distinct = np.unique(labels).tolist()
        is_many = len(distinct) > _MOST_USUAL_CLASSES or _have_fractions(distinct)
        if is_many and len(distinct) > len(labels) / 2:
            raise ValueError(
                f"{len(labels)} samples have {len(distinct)} different labels; they must be "
                f"classes. If they are continuous, {_REGRESSION}"
            )
        return labels

    @property
    def outputs(self) -> int:
        return len(self.classes)

    def truth(self, dataset: Dataset, indices: np.ndarray) -> np.ndarray:
        labels = _labels(dataset)[indices]
        # Classes that come from a config are text.
        is_text = isinstance(self.classes[0], str) and labels.dtype.kind in "biuf"
        return labels.astype(str) if is_text else labels

    def can_predict(self, truth: np.ndarray) -> np.ndarray:
        return _encoded(truth, self.classes) >= 0

    def targets(self, truth: np.ndarray) -> Tensor:
        return torch.from_numpy(_encoded(truth, self.classes))

    def truth_of(self, targets: Tensor) -> np.ndarray:
        return np.array(self.classes)[targets.numpy()]

    def weights(self, dataset: Dataset, train: np.ndarray, class_weights: Any) -> np.ndarray:
        labels, weights = _labels(dataset), np.ones(self.outputs)
        codes, names = _encoded(labels, self.classes), [str(label) for label in self.classes]
        if class_weights == "balanced":
            sample_weight = None if dataset.sample_weight is None else dataset.sample_weight[train]
            weights = 1 / np.bincount(codes[train], sample_weight, self.outputs)
        elif class_weights is not None:
            known = {*names, *map(str, np.unique(labels).tolist())}
            unknown = [name for name in class_weights if name not in known]
            # As in scikit-learn, a spare name is a mistake only if some class is left without one.
            if unknown and not class_weights.keys() >= set(names):
                raise ValueError(
                    f"class_weights names {unknown[0]!r}, but the classes are {', '.join(names)}"
                )
            weights = np.array([class_weights.get(name, 1.0) for name in names])
        if not weights.any():
            raise ValueError("class_weights are all zero")
        return weights[codes]

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.nn.functional.cross_entropy(outputs, targets, reduction="none")

    def validation_losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """The Brier score. Under the log loss, a few confident errors favour underfitting."""
        truth = torch.nn.functional.one_hot(targets, self.outputs)
        return (outputs.softmax(1) - truth).square().sum(1)

    def predictions(self, outputs: Tensor) -> np.ndarray:
        return self.truth_of(outputs.argmax(1))

    def scores(self, truth: np.ndarray, outputs: Tensor) -> dict[str, Any]:
        """A class that training never saw gets a row of the confusion matrix too, all errors."""
        labels = self.classes + sorted(set(truth.tolist()) - set(self.classes))
        confusion = np.zeros((len(labels), len(labels)), int)
        np.add.at(confusion, (_encoded(truth, labels), outputs.argmax(1).numpy()), 1)
        support = confusion.sum(1)
        recalls = confusion.diagonal()[support > 0] / support[support > 0]
        accuracy = confusion.trace() / len(truth)
        by_chance = support @ confusion.sum(0) / len(truth) ** 2
        # The log-odds, which do not round to a tie as probabilities near one do.
        logits = outputs.double()
        odds = logits - logits.flip(1) if self.outputs == 2 else logits.log_softmax(1)
        codes = _encoded(truth, self.classes)
        areas = [
            _auc(odds[:, k].numpy(), codes == k)
            for k in range(self.outputs)
            if 0 < support[k] < len(truth)
        ]
        return {
            "accuracy": float(accuracy),
            "balanced_accuracy": float(recalls.mean()),
            "auc": float(np.mean(areas)) if areas else None,
            "kappa": float((accuracy - by_chance) / (1 - by_chance)) if by_chance < 1 else None,
            "confusion": {"labels": labels, "counts": confusion.tolist()},
        }

    @classmethod
    def summary(cls, scores: dict[str, Any]) -> str:
        if "accuracy_std" in scores:
            return f"accuracy {scores['accuracy']:.1%} +- {scores['accuracy_std']:.1%}"
        return f"accuracy {scores['accuracy']:.1%} (balanced {scores['balanced_accuracy']:.1%})"

    def chance(self, splits: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
        truth = np.concatenate([test for _, test in splits])
        counts = np.unique(truth, return_counts=True)[1]
        balanced = 1 / max(len(counts), self.outputs)
        return {
            "accuracy": counts.max() / len(truth),
            "balanced_accuracy": balanced,
            "auc": 0.5,
            "kappa": 0,
        }

    def outputs_like(self, other: Self, outputs: Tensor) -> Tensor:
        result = outputs.new_full((len(outputs), self.outputs), -1e3)
        indices = torch.from_numpy(_encoded(np.array(other.classes), self.classes))
        result[:, indices[indices >= 0]] = outputs.log_softmax(1)[:, indices >= 0]
        return result

    def columns(self, outputs: Tensor) -> dict[str, list[Any]]:
        probabilities = outputs.double().softmax(1).T.tolist()
        columns = {f"p({label})": p for label, p in zip(self.classes, probabilities, strict=True)}
        return {"label": [self.classes[k] for k in outputs.argmax(1).tolist()]} | columns

    def plot(self, folder: Path, truth: np.ndarray, outputs: Tensor) -> None:
        plot_confusion(folder / "confusion_matrix.png", self.scores(truth, outputs)["confusion"])

    def notes(self) -> list[str]:
        note = f"the labels have fractions, and are taken as classes; {_REGRESSION}"
        return [note] if _have_fractions(self.classes) else []

    def cautions(self, dataset: Dataset, test: np.ndarray) -> list[str]:
        truth, lines = self.truth(dataset, test), []
        if unseen := sorted(set(truth[~self.can_predict(truth)].tolist())):
            lines.append(f"the test classes {unseen} have no training samples, and count as errors")
        if len(np.unique(truth)) == 1:
            lines.append(f"every tested sample is of the class {truth[0]}")
        return lines
