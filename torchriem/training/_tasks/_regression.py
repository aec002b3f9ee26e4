"""One or several quantities for each sample."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import plot_predicted
from torchriem.data import Dataset
from torchriem.nn import Rescale
from torchriem.training._tasks._task import Task

_NARROW = 0.1  # of the variance of all targets


def _variances(truth: np.ndarray) -> np.ndarray:
    """Exactly zero for a target that only rounding moves."""
    truth = truth.reshape(len(truth), -1)
    return truth.var(0) * (np.ptp(truth, axis=0) > 1e-14 * np.abs(truth).max(0))


@dataclass
class Regression(Task):
    """The network predicts each target in standard deviations from its training mean."""

    target_mean: list[float]
    target_scale: list[float]
    target_names: list[str] | None = None  # None stands for a y with no second axis

    headline, is_numeric, curvature = "r2", True, 1.0

    def __post_init__(self) -> None:
        if not len(self.target_mean) == len(self.target_scale) == len(self._names):
            raise ValueError("target_mean, target_scale and target_names must have one length")

    @property
    def _names(self) -> list[str]:
        if self.target_names is None and self.outputs > 1:
            return [f"y{k}" for k in range(self.outputs)]
        return self.target_names or ["prediction"]

    @classmethod
    def fit(cls, dataset: Dataset, indices: np.ndarray) -> Self:
        assert dataset.y is not None
        y = dataset.y[indices].reshape(len(indices), -1).astype(float)
        names = None if dataset.y.ndim == 1 else [f"y{k}" for k in range(y.shape[1])]
        weights = None if dataset.sample_weight is None else dataset.sample_weight[indices]
        mean = np.average(y, 0, weights)
        scale = np.where(np.ptp(y, axis=0) > 0, np.average((y - mean) ** 2, 0, weights) ** 0.5, 1)
        return cls(mean.tolist(), scale.tolist(), dataset.target_names or names)

    @property
    def outputs(self) -> int:
        return len(self.target_mean)

    def truth(self, dataset: Dataset, indices: np.ndarray) -> np.ndarray:
        assert dataset.y is not None
        if dataset.y[0].size != self.outputs:
            raise ValueError(f"the model has {self.outputs} target(s), and y {dataset.y[0].size}")
        return dataset.y[indices].astype(float)

    def targets(self, truth: np.ndarray) -> Tensor:
        centred = truth.reshape(len(truth), self.outputs) - self.target_mean
        return torch.from_numpy(centred / self.target_scale)

    def losses(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs - targets.to(outputs.dtype)).square().sum(1) / 2

    def truth_of(self, targets: Tensor) -> np.ndarray:
        return targets.double().numpy() * self.target_scale + self.target_mean

    def last_steps(self) -> list[torch.nn.Module]:
        return [Rescale(self.target_scale, self.target_mean)]

    def predictions(self, outputs: Tensor) -> np.ndarray:
        is_vector = self.target_names is None and self.outputs == 1
        return self.truth_of(outputs)[:, 0] if is_vector else self.truth_of(outputs)

    def scores(self, truth: np.ndarray, outputs: Tensor) -> dict[str, Any]:
        """Means over the targets. A constant one has no R2."""
        truth = truth.reshape(outputs.shape)
        errors, spread = self.truth_of(outputs) - truth, _variances(truth)
        squared, mae = np.square(errors).mean(0), np.abs(errors).mean(0)
        pairs = zip(squared.tolist(), spread.tolist(), strict=True)
        r2 = [1 - error / variance if variance else None for error, variance in pairs]
        defined = [value for value in r2 if value is not None]
        scores: dict[str, Any] = {
            "r2": float(np.mean(defined)) if defined else None,
            "mae": float(mae.mean()),
        }
        if self.outputs > 1:
            rows = zip(self._names, r2, mae.tolist(), strict=True)
            scores["by_target"] = {name: {"r2": r, "mae": error} for name, r, error in rows}
        return scores

    @classmethod
    def summary(cls, scores: dict[str, Any]) -> str:
        r2 = "undefined" if scores["r2"] is None else f"{scores['r2']:.3f}"
        spread = "" if scores.get("r2_std") is None else f" +- {scores['r2_std']:.3f}"
        return f"R2 {r2}{spread} (mean absolute error {scores['mae']:.3g})"

    def cautions(self, dataset: Dataset, test: np.ndarray) -> list[str]:
        if not len(test):
            return []
        tested = _variances(self.truth(dataset, test))
        overall = _variances(self.truth(dataset, np.arange(len(dataset))))
        names = self._names if self.outputs > 1 else ["the target"]
        return [
            f"{name} varies little among the tested samples, so R2 is low for small errors"
            if spread
            else f"{name} is the same in all tested samples, so it has no R2"
            for name, spread, usual in zip(names, tested, overall, strict=True)
            if spread <= _NARROW * usual
        ]

    def over_folds(self, truths: list[np.ndarray], pooled: dict[str, Any]) -> dict[str, Any]:
        """A fold's own R2 depends on its spread: that of one subject's age has none."""
        usual = _variances(np.concatenate(truths))
        is_narrow = any((_variances(truth) <= _NARROW * usual).any() for truth in truths)
        return {"r2": pooled["r2"]} | ({"r2_std": None} if is_narrow else {})

    def chance(self, splits: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, float]:
        means = [self.targets(train).mean(0).expand(len(test), -1) for train, test in splits]
        return self.scores(np.concatenate([test for _, test in splits]), torch.cat(means))

    def outputs_like(self, other: Self, outputs: Tensor) -> Tensor:
        return self.targets(other.truth_of(outputs))

    def columns(self, outputs: Tensor) -> dict[str, list[Any]]:
        return dict(zip(self._names, self.truth_of(outputs).T.tolist(), strict=True))

    def plot(self, folder: Path, truth: np.ndarray, outputs: Tensor) -> None:
        names = self._names if self.outputs > 1 or self.target_names else ["y"]
        path = folder / "predicted_against_true.png"
        plot_predicted(path, truth.reshape(outputs.shape), self.truth_of(outputs), names)
