"""A trained model: its front end, its network and its task."""

import copy
import dataclasses
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchriem._errors import require_choice
from torchriem._runs import files
from torchriem._runtime import seeded
from torchriem.data import Dataset
from torchriem.training._adaptation import evening_weights, refined
from torchriem.training._architectures import ARCHITECTURES
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._config import ModelRunConfig
from torchriem.training._front_ends import FrontEnd, behind
from torchriem.training._inputs import (
    Inputs,
    device_of,
    features_of,
    in_order,
    log_features,
    members_of,
    outputs_of,
)
from torchriem.training._new_data import TakesNewData
from torchriem.training._preprocessing import Preprocessing, some_of
from torchriem.training._tasks._classification import Classification
from torchriem.training._tasks._task import Task

Adapt = bool | Literal["balanced"]
# How much of the logits comes from the twin that is not re-centred.
_TWIN_SHARE = 0.4
_CENTRING_ROUNDS, _SAMPLES_IN_A_CENTRE = 2, 1000


@dataclass
class Model(TakesNewData):
    """What `load_model` returns. It takes covariances or signals in the training data's units.

    `network` is the nn.Module behind the preprocessing, `classes` the label that each of its
    outputs stands for, if it classifies, and `choices` what validation decided.

    Example:
        >>> import numpy as np
        >>> from torchriem import SPDClassifier
        >>> x = np.random.default_rng(0).normal(size=(20, 3, 50))
        >>> x[10:, 0] *= 3
        >>> model = SPDClassifier("tangent").fit(x, ["rest"] * 10 + ["move"] * 10).model_
        >>> model.classes, model.predict(x[[0, -1]]).tolist()
        (['move', 'rest'], ['rest', 'move'])
    """

    network: nn.Module
    classes: list[Any]
    _preprocessing: Preprocessing
    _config: ModelRunConfig
    _task: Task = None  # type: ignore[assignment]
    _shape: tuple[int, ...] = ()  # of one of the network's inputs
    _dtype: torch.dtype = torch.float32
    choices: dict[str, Any] = field(default_factory=dict)
    _front: FrontEnd | None = None
    _twin: "Model | None" = None
    # The classes' shares of the training samples, and of their weight. None only re-centres.
    _shares: Tensor | None = None
    _takes_any_length: bool = False
    _channels: list[str] | None = None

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
            network = architecture.build(config, shape, task.outputs, dtype)
        return cls(network, getattr(task, "classes", []), preprocessing, config, task, shape, dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_task" not in state:  # pickled by 0.1, whose every model was an SPDNet classifier
            first = next(self.network.parameters())
            self._task, self._shape = Classification(self.classes), (len(first),) * 2
            self._dtype, self.choices = first.dtype, {}

    def _inputs(self, dataset: Dataset, indices: np.ndarray, adapt_to: np.ndarray | None) -> Inputs:
        if self._front is not None:
            dataset, adapt_to = (
                behind(self._front, dataset, indices),
                None if adapt_to is None else adapt_to[indices],
            )
            indices = np.arange(len(indices))
        as_signals = self._config.model.input == "signals"
        return Inputs(dataset, indices, self._preprocessing, self._dtype, adapt_to, as_signals)

    def _logits(self, dataset: Dataset, rows: np.ndarray) -> Tensor:
        """The outputs with no further adaptation."""
        outputs = outputs_of(self.network, self._inputs(dataset, rows, None))
        twin = self._twin
        return outputs if twin is None else outputs.lerp(twin._logits(dataset, rows), _TWIN_SHARE)

    def _centred_on(self, dataset: Dataset, rows: np.ndarray, is_balanced: bool = False) -> "Model":
        """The model adapted once and for all to these samples.

        Their mean lies towards their commonest classes, so unless they are known to be in the
        training shares, they are weighed towards those by what is predicted for them.
        """
        config = self._config.with_values({"preprocessing.adapt": False})
        alone = dataclasses.replace(self, _config=config, _twin=None)
        if len(rows) < 2:
            return dataclasses.replace(alone, _twin=self._twin)
        is_weighed = self._shares is not None and not is_balanced
        rows = some_of(rows, _SAMPLES_IN_A_CENTRE) if is_weighed else rows
        if self._front is not None:
            dataset, rows = behind(self._front, dataset, rows), np.arange(len(rows))
            alone._front = None
        architecture, weights = ARCHITECTURES.get(config.model.name), None
        for left in range(_CENTRING_ROUNDS * is_weighed, -1, -1):
            alone._preprocessing = self._preprocessing.centred_on(dataset.X, rows, weights)
            inputs = alone._inputs(dataset, rows, None)
            inputs.balance = inputs.balance if weights is None else weights
            alone.network = (
                architecture.calibrated(self.network, inputs) if architecture else self.network
            )
            if left and self._shares is not None:
                logits = outputs_of(alone.network, inputs).double()
                weights = evening_weights((2 * logits).softmax(1), self._shares[0]).numpy()
        return dataclasses.replace(alone, _twin=self._twin, _front=self._front)

    def _adapted_logits(self, dataset: Dataset, rows: np.ndarray, is_balanced: bool) -> Tensor:
        own = self._centred_on(dataset, rows, is_balanced)
        logits = own._logits(dataset, rows)
        if self._shares is None:
            return logits
        inputs, (shares, weighed) = own._inputs(dataset, rows, None), self._shares
        features = (
            log_features(inputs) if inputs.signals is None else features_of(own.network, inputs)
        )
        tilt = (weighed / shares).clamp_min(1e-6).log().to(logits)  # of the class weights
        return refined(logits - tilt, features, shares, is_balanced) + tilt

    def _is_balanced(self, adapt: object) -> bool:
        require_choice("adapt", adapt, (False, True, "balanced"))
        if adapt == "balanced" and self._shares is None:
            raise ValueError(
                'adapt="balanced" needs the training shares of classes, and this model has none'
            )
        return "balanced" in (adapt, self._config.preprocessing.adapt)

    def _outputs_at(
        self, dataset: Dataset, rows: np.ndarray, adapt_to: np.ndarray | None, adapt: object = True
    ) -> Tensor:
        if adapt_to is None:
            return self._logits(dataset, rows)
        members, is_balanced = members_of(adapt_to[rows]), self._is_balanced(adapt)
        return in_order(
            [self._adapted_logits(dataset, rows[m], is_balanced) for m in members], members
        )

    def _outputs(self, dataset: Dataset, groups: ArrayLike | None, adapt: object) -> Tensor:
        dataset, adapt_to = self._checked(dataset, groups, adapt)
        return self._outputs_at(dataset, np.arange(len(dataset)), adapt_to, adapt)

    def _features(self, dataset: Dataset, groups: ArrayLike | None, adapt: object) -> Tensor:
        dataset, adapt_to = self._checked(dataset, groups, adapt)
        members, results = members_of(np.zeros(len(dataset)) if adapt_to is None else adapt_to), []
        for rows in members:
            own = self._centred_on(dataset, rows, self._is_balanced(adapt)) if adapt else self
            results.append(features_of(own.network, own._inputs(dataset, rows, None)))
        return in_order(results, members)

    def __call__(self, x: Tensor) -> Tensor:
        """The outputs for samples in the data's own units, differentiable in them.

        They are logits, or in regression the targets in training deviations from their mean.
        x is covariances or, for a model that was given the signals themselves, those.
        """
        signals = self._signal_shape
        if x.shape[1:] != self._shape if signals is None else x.shape[1:-1] != signals[:1]:
            raise self._mismatch(x.shape)
        self._require_like_numbers(x)
        if self._config.model.input == "signals":
            inputs = self._preprocessing.of_signals(x.cpu())
        else:
            inputs = self._preprocessing(
                x.cpu() if self._front is None else self._front(x.cpu().double())
            )
        outputs = self.network(inputs.to(device_of(self.network), self._dtype))
        return outputs if self._twin is None else outputs.lerp(self._twin(x), _TWIN_SHARE)

    def predict(
        self, x: ArrayLike | Tensor, groups: ArrayLike | None = None, *, adapt: Adapt = False
    ) -> np.ndarray:
        """Labels, or in regression the targets, for covariances or for signals (N, channels, time).

        With `adapt`, the model adapts to each of the `groups`, or to all of x as one. "balanced",
        here or in training, states that each has the classes in their training shares.
        """
        return self._task.predictions(self._outputs(self._dataset_of(x), groups, adapt))

    def predict_proba(
        self, x: ArrayLike | Tensor, groups: ArrayLike | None = None, *, adapt: Adapt = False
    ) -> np.ndarray:
        """Probabilities (N, classes)."""
        if not self.classes:
            raise ValueError(f"a model for {self._config.task} has no probabilities; use predict")
        return self._outputs(self._dataset_of(x), groups, adapt).double().softmax(1).numpy()

    def calibrate(self, x: ArrayLike | Tensor) -> "Model":
        """A copy that is adapted to these unlabelled trials of one new recording.

        It predicts that recording's later trials one at a time, with no `adapt`, and can be saved.
        """
        return self._calibrated(self._dataset_of(x))

    def _calibrated(self, dataset: Dataset) -> "Model":
        if len(dataset) < 2:
            raise ValueError("calibrate needs at least two trials, and better some of each class")
        dataset = self._checked(dataset, None, True)[0]
        return copy.deepcopy(self._centred_on(dataset, np.arange(len(dataset))))

    def _state(self) -> dict[str, Any]:
        front = self._front
        return {
            "config": self._config.model_dump(mode="json"),
            "classes": self.classes,
            "task": dict(vars(self._task)),
            "shape": list(self._shape),
            "dtype": str(self._dtype).removeprefix("torch."),
            "choices": self.choices,
            "preprocessing": self._preprocessing.state(),
            "state_dict": {key: value.cpu() for key, value in self.network.state_dict().items()},
            "front_end": front and {"signals": list(front.signals), "state": front.state_dict()},
            "twin": self._twin and self._twin._state(),
            "shares": self._shares,
            "channels": self._channels,
            "takes_any_length": self._takes_any_length,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_model` and `torchriem predict` read."""
        files.save(Path(path), self._state())
