"""A trained model: its front end, its network and its task."""

import dataclasses
import math
import os
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchriem._runs import files
from torchriem._runtime import seeded
from torchriem.data import Dataset
from torchriem.data.internal import dataset_of, samples_array
from torchriem.training._architectures import architecture_of
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._architectures._own import Factory
from torchriem.training._config import ModelRunConfig
from torchriem.training._inputs import Inputs, device_of, outputs_of
from torchriem.training._preprocessing import Preprocessing, typical_scale, typical_variances
from torchriem.training._tasks import task_named
from torchriem.training._tasks._classification import Classification
from torchriem.training._tasks._task import Task

# A scale this many times the training data's, or this many times less, suggests other units.
_SUSPICIOUS_SCALE, _SUSPICIOUS_CHANNEL_SCALE = 100.0, 1e5


@dataclass
class Model:
    """What `load_model` returns. It takes covariances or signals in the training data's units.

    `network` is the nn.Module behind the preprocessing, `classes` the label that each of its
    outputs stands for, if it classifies, and `choices` what validation decided.
    """

    network: nn.Module
    classes: list[Any]
    _preprocessing: Preprocessing
    _config: ModelRunConfig
    _task: Task = None  # type: ignore[assignment]
    _shape: tuple[int, ...] = ()  # of one of the network's inputs
    _dtype: torch.dtype = torch.float32
    choices: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def _new(
        cls,
        architecture: Architecture,
        config: ModelRunConfig,
        task: Task,
        preprocessing: Preprocessing,
        shape: tuple[int, ...],
        dtype: torch.dtype,
    ) -> "Model":
        """The same weights for the same seed, and the caller's random state untouched."""
        with seeded(config.seed):
            network = architecture.build(config.model, shape, task.outputs, dtype)
        return cls(network, getattr(task, "classes", []), preprocessing, config, task, shape, dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_task" not in state:  # pickled by 0.1, whose every model was an SPDNet classifier
            first = next(self.network.parameters())
            self._task, self._shape = Classification(self.classes), (len(first),) * 2
            self._dtype, self.choices = first.dtype, {}

    def _inputs(self, dataset: Dataset, indices: np.ndarray, adapt_to: np.ndarray | None) -> Inputs:
        as_signals = self._config.model.input == "signals"
        return Inputs(dataset, indices, self._preprocessing, self._dtype, adapt_to, as_signals)

    def _dataset_of(self, x: ArrayLike | Tensor) -> Dataset:
        """Samples in the network's own shape are its covariances, however it was trained."""
        samples, options = samples_array(x), self._config.data
        if samples.ndim < 2 or not samples.size:
            raise self._mismatch(samples.shape)
        is_square = samples.ndim > 2 and samples.shape[-1] == samples.shape[-2]
        if is_square and self._config.model.input != "signals":
            options = options.with_values({"kind": "covariances", "bands": None})
        elif samples.ndim != 3:
            raise self._mismatch(samples.shape)
        return dataset_of(samples, options.with_values({"channels_last": False}), "the input")

    def _mismatch(self, shape: tuple[int, ...]) -> ValueError:
        sizes, kind = " x ".join(map(str, self._shape)), self._config.model.input or "covariances"
        return ValueError(f"the model takes {sizes} {kind}, not an array {tuple(shape)}")

    def _require_like_numbers(self, x: Tensor) -> None:
        if x.is_complex() and not self._dtype.is_complex:
            raise ValueError("the model was trained on real covariances, and these are complex")

    def _checked_inputs(self, dataset: Dataset, groups: ArrayLike | None, adapt: bool) -> Inputs:
        x, as_signals = dataset.X, self._config.model.input == "signals"
        if x.ndim == len(self._shape) and not as_signals and self._shape[0] in (1, len(x)):
            # Files lose their axes of length one: that of a single band, or of a single sample.
            x = x.unsqueeze(1 if self._shape[0] == 1 else 0)
        if as_signals and (dataset.signals is None or x.shape[-1] != self._shape[0]):
            raise self._mismatch((x if dataset.signals is None else dataset.signals).shape)
        if not as_signals and x.shape[1:] != self._shape:
            raise self._mismatch(x.shape)
        self._require_like_numbers(x)
        adapt_to = self._groups_to_adapt(len(x), groups) if adapt else None
        if not adapt:
            self._warn_if_unlike_training(x)
        return self._inputs(dataclasses.replace(dataset, X=x), np.arange(len(x)), adapt_to)

    def _outputs(self, dataset: Dataset, groups: ArrayLike | None, adapt: bool) -> Tensor:
        return outputs_of(self.network, self._checked_inputs(dataset, groups, adapt))

    def __call__(self, x: Tensor) -> Tensor:
        """The network's outputs for covariances in the data's own units, differentiable in them.

        They are logits, or in regression the targets in training deviations from their mean.
        """
        if x.shape[1:] != self._shape or self._config.model.input == "signals":
            raise self._mismatch(x.shape)
        self._require_like_numbers(x)
        inputs = self._preprocessing(x.cpu()).to(self._dtype)
        return self.network(inputs.to(device_of(self.network)))

    def predict(
        self, x: ArrayLike | Tensor, groups: ArrayLike | None = None, *, adapt: bool = False
    ) -> np.ndarray:
        """Labels, or in regression the targets, for covariances or for signals (N, channels, time).

        With `adapt`, each of the `groups`, or all of x as one, is centred on its own mean.
        """
        return self._task.predictions(self._outputs(self._dataset_of(x), groups, adapt))

    def predict_proba(
        self, x: ArrayLike | Tensor, groups: ArrayLike | None = None, *, adapt: bool = False
    ) -> np.ndarray:
        """Probabilities (N, classes)."""
        if not self.classes:
            raise ValueError(f"a model for {self._config.task} has no probabilities; use predict")
        return self._outputs(self._dataset_of(x), groups, adapt).double().softmax(1).numpy()

    def _centred_on(self, x: Tensor, indices: np.ndarray) -> "Model":
        """The model adapted once and for all to these samples."""
        return dataclasses.replace(
            self,
            _preprocessing=self._preprocessing.centred_on(x, indices),
            _config=self._config.with_values({"preprocessing.adapt": False}),
        )

    def _groups_to_adapt(self, count: int, groups: ArrayLike | None) -> np.ndarray:
        if self._preprocessing.whitener is None:
            raise ValueError("adapting needs a model that was trained with whitening or with adapt")
        labels = np.zeros(count) if groups is None else np.asarray(groups)
        if labels.shape != (count,):
            raise ValueError(f"groups must hold one value for each of the {count} samples")
        if np.unique(labels, return_counts=True)[1].min() == 1:
            warnings.warn(
                "a group of one sample cannot be adapted to; it is not re-centred", stacklevel=5
            )
        return labels

    def _warn_if_unlike_training(self, x: Tensor) -> None:
        if self._config.preprocessing.adapt:
            warnings.warn(
                "the model was trained with adapt, so it expects re-centred input; "
                "predict with adapt (--adapt) too",
                stacklevel=5,
            )
        scale, everything = self._preprocessing.scale, np.arange(len(x))
        if isinstance(scale, Tensor):
            logs = (typical_variances(x, everything) / scale.nan_to_num(posinf=math.nan)).log()
            ratio, channel = (
                logs.nanquantile(0.5).exp().item(),
                int(logs.nan_to_num().abs().argmax()),
            )
            findings = [
                (
                    f"channel {channel % x.shape[-1]}'s scale",
                    logs.flatten()[channel].exp().item(),
                    _SUSPICIOUS_CHANNEL_SCALE,
                )
            ]
        else:
            ratio, findings = typical_scale(x, everything) / scale, []
        findings.insert(0, ("the input's scale", ratio, _SUSPICIOUS_SCALE))
        for what, ratio, limit in findings:
            if abs(math.log(ratio)) > math.log(limit):
                return warnings.warn(
                    f"{what} is {ratio:.1e} times the training data's, so the predictions "
                    "may be meaningless; check the units, or use adapt (--adapt)",
                    stacklevel=5,
                )

    def _state(self) -> dict[str, Any]:
        return {
            "config": self._config.model_dump(mode="json"),
            "classes": self.classes,
            "task": dict(vars(self._task)),
            "shape": list(self._shape),
            "dtype": str(self._dtype).removeprefix("torch."),
            "choices": self.choices,
            "preprocessing": self._preprocessing.state(),
            "state_dict": {key: value.cpu() for key, value in self.network.state_dict().items()},
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_model` and `torchriem predict` read."""
        files.save(Path(path), self._state())


def load_model(path: str | os.PathLike[str], *, model: str | Factory | None = None) -> Model:
    """Open the model.pt or checkpoint.pt of a run, on the CPU. Nothing is unpickled.

    A file holds no code, so for a network of your own pass the `model` that you trained with.
    """
    state = files.restore(Path(path))
    progress = state.get("loop", state.get("server"))
    if progress is not None and not progress["history"]:
        warnings.warn(
            f"{path} was written before any training: its weights are random", stacklevel=2
        )
    try:
        sections = {k: v for k, v in state["config"].items() if k in ModelRunConfig.model_fields}
        config = ModelRunConfig.parse(sections, path)
        if model is None and ":" in config.model.name:
            raise ValueError(
                f"{path} holds the weights of your own network, and no code. Name the function "
                f"that builds it, which was {config.model.name}, with --model or model="
            )
        loaded = Model._new(
            architecture_of(config.model.name if model is None else model),
            config,
            task_named(config.task)(**state["task"]),
            Preprocessing(**state["preprocessing"]),
            tuple(state["shape"]),
            getattr(torch, state["dtype"]),
        )
        loaded.network.eval().load_state_dict(state["state_dict"])
        loaded.choices = state["choices"]
        return loaded
    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"{path} does not hold a whole torchriem model ({error!r:.120})"
        ) from error
