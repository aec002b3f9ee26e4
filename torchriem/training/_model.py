"""A trained model: its preprocessing, its network and its task."""

import copy
import dataclasses
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn import Module

from torchriem import _compat, nn
from torchriem._errors import require_choice
from torchriem._runs import files
from torchriem._runtime import without_autocast
from torchriem.data import Dataset
from torchriem.nn.internal import codes_of, described, head_input, in_order, mapped, members_of
from torchriem.training._abstention import Abstain, adapted_groups, answers, familiar, label_sets
from torchriem.training._calibration import calibrated, with_labels
from torchriem.training._config import ModelRunConfig
from torchriem.training._experience import Experience, LabelledTrials
from torchriem.training._export import export
from torchriem.training._inputs import Inputs, first_tensor, outputs_of
from torchriem.training._new_data import TakesNewData
from torchriem.training._patterns import Patterns, of_model
from torchriem.training._stream import Stream
from torchriem.training._tasks._classification import Classification
from torchriem.training._tasks._task import Task

Adapt = bool | Literal["balanced"]


def casts_input(config: ModelRunConfig) -> bool:
    """On matrices, each member of a blend lowers the precision where it safely can."""
    return not config.model.is_blend or config.model.input == "signals"


def domain_codes(known: list[str], groups: np.ndarray) -> np.ndarray:
    """Each group's index among the training groups, or -1."""
    codes = {name: code for code, name in enumerate(known)}
    return np.array([codes.get(str(group), -1) for group in groups], int)


def own_tensors(few_shot: nn.FewShot) -> dict[str, Tensor]:
    """Without those of the network and the population, which a file holds already."""
    tensors, shared = few_shot.state_dict(), ("module.", "population.")
    return {key: value.cpu() for key, value in tensors.items() if not key.startswith(shared)}


@dataclass
class Model(TakesNewData):
    """What `load_model` returns. It takes covariances or signals in the training data's units.

    `module` is all of it as one nn.Module, and `network` the part behind the preprocessing.
    `classes` has the label of each output, if it classifies, and `choices` what validation decided.

    Example:
        >>> import numpy as np
        >>> from torchriem import SPDClassifier
        >>> x = np.random.default_rng(0).normal(size=(20, 3, 50))
        >>> x[10:, 0] *= 3
        >>> model = SPDClassifier("tangent").fit(x, ["rest"] * 10 + ["move"] * 10).model_
        >>> model.classes, model.predict(x[[0, -1]]).tolist()
        (['move', 'rest'], ['rest', 'move'])
    """

    network: Module
    classes: list[Any]
    _preprocessing: nn.Pipeline
    _config: ModelRunConfig
    _task: Task = None  # type: ignore[assignment]
    _shape: tuple[int, ...] = ()  # of one of the network's inputs
    _dtype: torch.dtype = torch.float32
    choices: dict[str, Any] = field(default_factory=dict)
    _front_end: nn.Pipeline = field(default_factory=nn.Pipeline)  # before the preprocessing
    _signal_shape: tuple[int, ...] | None = None  # (channels, time), if it needs the signals
    _unadapted: Model | None = None  # mixed in under adapt
    # The training class proportions, by count and by weight. With None, adapt only re-centres.
    _class_shares: list[list[float]] | None = None
    _takes_any_length: bool = False
    _channels: list[str] | None = None
    _domains: list[str] | None = None  # the training groups, if the network takes domains
    _head: str | None = None  # the layer whose input `transform` gives, if not the usual one
    _experience: Experience = field(default_factory=Experience)
    # Once it is calibrated with labels: the network with what they taught, and those trials.
    _few_shot: nn.FewShot | None = None
    _labelled: LabelledTrials | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_experience": Experience()} | _compat.upgraded_attributes(state))
        self._task = self._task or Classification(self.classes)

    def _steps(self) -> list[Module]:
        """The layers before the network."""
        steps, like = [*self._front_end, *self._preprocessing], first_tensor(self.network)
        if casts_input(self._config):
            dtype = like.dtype.to_complex() if self._dtype.is_complex else like.dtype.to_real()
            steps.append(nn.Cast(dtype).to(like.device))
        return steps

    def _pipeline(self) -> nn.Pipeline:
        return nn.Pipeline(*self._steps(), self._few_shot or self.network).eval()

    @property
    def _takes_matrices(self) -> bool:
        """Whether the network does, behind any front end."""
        return self._config.model.input in (None, "covariances")

    def _adaptation(self, adapt: object = True) -> nn.DomainAdaptation:
        require_choice("adapt", adapt, (False, True, "balanced"))
        if adapt == "balanced" and self._class_shares is None:
            raise ValueError(
                'adapt="balanced" needs the training shares of classes, and this model has none'
            )
        proportions, weighted = self._class_shares or (None, None)
        pipeline = self._pipeline()
        return nn.DomainAdaptation(
            pipeline,
            proportions,
            weighted_shares=None if weighted == proportions else weighted,
            balanced="balanced" in (adapt, self._config.preprocessing.adapt),
            unadapted=None if self._unadapted is None else self._unadapted._pipeline(),
            head=None if self._few_shot else self._head and f"{len(pipeline) - 1}.{self._head}",
        ).eval()

    def _body(self) -> Module:
        """From covariances, or the signals that it needs, to the network's outputs."""
        pipeline = self._pipeline()
        return pipeline if self._unadapted is None else self._adaptation().mixed(pipeline)

    @property
    def module(self) -> nn.Pipeline:
        """One module in eval mode, from raw samples to logits, or to targets in their own units.

        Its layers are this model's own, so training it changes the model. For a model that was
        trained with adapt, `module(x, domains)` adapts to each domain, as `predict` does.
        """
        data, steps = self._config.data, list[Module]()
        if self._signal_shape is None and self._config.model.input != "points":
            options = data.model_dump(include={"df", "shrinkage_target", "fixed_trace"})
            options = {} if data.estimator == "sample" else options
            estimator = nn.Covariance(data.estimator, **options)
            cuts = {"bands": data.band_edges(), "sfreq": data.sfreq} if data.bands else {}
            size, lags = self._shape[-1], {"window": data.window, "hop": data.hop}
            steps.append(nn.AsCovariance(estimator, size=size, **cuts, **lags))  # type: ignore[arg-type]
        body = self._adaptation() if self._config.preprocessing.adapt else self._body()
        steps += body if isinstance(body, nn.Pipeline) else [body]
        return nn.Pipeline(*steps, *self._task.last_steps()).eval()

    def _inputs(self, dataset: Dataset, rows: np.ndarray) -> Inputs:
        return Inputs.of(dataset, rows, self._signal_shape is not None)

    def _adapted_to(self, dataset: Dataset, rows: np.ndarray, adapt: object = True) -> Model:
        """The model adapted once and for all to these samples."""
        return self._with_pipeline(self._adaptation(adapt).centred(self._inputs(dataset, rows)))

    def _with_pipeline(self, centred: Any) -> Model:
        """With the layers of an adapted `_pipeline`."""
        *steps, last = centred
        preprocessing = nn.Pipeline(*steps[len(self._front_end) :][: len(self._preprocessing)])
        return dataclasses.replace(
            self, network=last.module if self._few_shot else last, _preprocessing=preprocessing,
            _config=self._config.with_values({"preprocessing.adapt": False}), _domains=None,
            _few_shot=self._few_shot and last,
        )  # fmt: skip

    @torch.no_grad()
    @without_autocast
    def _outputs_at(
        self, dataset: Dataset, rows: np.ndarray, groups: np.ndarray | None, adapt: object
    ) -> Tensor:
        """The outputs for these rows. `groups` has a label for every sample of the data set."""
        x = self._inputs(dataset, rows)
        if not adapt or groups is None:
            gets_domains = self._domains and groups is not None
            codes = domain_codes(self._domains, groups[rows]) if gets_domains else None  # type: ignore[arg-type, index]
            return outputs_of(self._body(), x, codes)
        adaptation, members = self._adaptation(adapt), members_of(groups[rows])
        return in_order([adaptation.one_domain(x.part(part)).cpu() for part in members], members)

    def _outputs(self, dataset: Dataset, groups: ArrayLike | None, adapt: object) -> Tensor:
        dataset, groups = self._checked(dataset, groups, adapt)
        return self._outputs_at(dataset, np.arange(len(dataset)), groups, adapt)

    @torch.no_grad()
    @without_autocast
    def _features_at(self, dataset: Dataset, rows: np.ndarray) -> Tensor:
        steps, network = nn.Pipeline(*self._steps()), self.network.eval()
        x = self._inputs(dataset, rows)
        return mapped(lambda batch: head_input(network, steps(batch), self._head).cpu(), x)

    def _features(self, dataset: Dataset, groups: ArrayLike | None, adapt: object) -> Tensor:
        dataset, groups = self._checked(dataset, groups, adapt)
        if not adapt or groups is None:
            return self._features_at(dataset, np.arange(len(dataset)))
        members = members_of(groups)
        parts = [self._adapted_to(dataset, m, adapt)._features_at(dataset, m) for m in members]
        return in_order(parts, members)

    def __call__(self, x: Tensor) -> Tensor:
        """The outputs for samples in the data's own units, differentiable in them.

        They are logits, or in regression the targets in training deviations from their mean.
        x is covariances or, for a model that was given the signals themselves, those.
        """
        signals = self._signal_shape
        if x.shape[1:] != self._shape if signals is None else x.shape[1:-1] != signals[:1]:
            raise self._mismatch(x.shape)
        self._require_like_numbers(x)
        is_training = self.network.training
        return self._body().train(is_training)(x.cpu())

    def predict(
        self,
        x: ArrayLike | Tensor,
        groups: ArrayLike | None = None,
        *,
        adapt: Adapt = False,
        abstain: Abstain = None,
    ) -> np.ndarray:
        """Labels, or in regression the targets, for covariances or for signals (N, channels, time).

        With `adapt`, the model adapts to each of the `groups`, or to all of x as one. "balanced",
        here or in training, states that each has the classes in their training shares.

        With `abstain=True`, a sample that is not familiar gets None, or NaN in regression. With a
        float, such as 0.8, so does one whose likeliest class is less likely than that. Any other
        value, such as -1 or "unknown", acts as True, and is given in place of None.
        """
        dataset = self._dataset_of(x)
        outputs = self._outputs(dataset, groups, adapt)
        return answers(self, dataset, outputs, abstain, adapted_groups(dataset, groups, adapt))

    def predict_proba(
        self, x: ArrayLike | Tensor, groups: ArrayLike | None = None, *, adapt: Adapt = False
    ) -> np.ndarray:
        """Probabilities (N, classes)."""
        if not self.classes:
            raise ValueError(f"a model for {self._config.task} has no probabilities; use predict")
        return self._outputs(self._dataset_of(x), groups, adapt).double().softmax(1).numpy()

    def predict_set(
        self,
        x: ArrayLike | Tensor,
        coverage: float = 0.9,
        *,
        groups: ArrayLike | None = None,
        adapt: Adapt = False,
    ) -> np.ndarray:
        """Booleans (N, classes): for each sample, the classes that it may be of.

        The true class is among them for a share `coverage` of samples, on average over people who
        are like those of the training data.
        """
        return label_sets(self, self._outputs(self._dataset_of(x), groups, adapt), coverage)

    def is_familiar(
        self, x: ArrayLike | Tensor, rejected: float = 0.05, *, groups: ArrayLike | None = None
    ) -> np.ndarray:
        """Booleans (N,): whether each sample is like those that the model was trained on.

        About the share `rejected` of ordinary samples from new people get False. With `groups`,
        each sample is compared with its own group's mean, as under `adapt`.
        """
        return familiar(self, self._dataset_of(x), rejected, groups)

    def patterns(
        self, x: ArrayLike | Tensor | None = None, groups: ArrayLike | None = None
    ) -> Patterns:
        """The sources that the outputs follow, among the training samples or among x.

        See `forward_patterns` for the method, and for what `groups` does.
        """
        return self._patterns(None if x is None else self._dataset_of(x), groups)

    def _patterns(self, dataset: Dataset | None, groups: ArrayLike | None) -> Patterns:
        if dataset is None and self._experience.patterns is not None:
            return copy.deepcopy(self._experience.patterns)
        if dataset is None or len(dataset) < 3:
            raise ValueError("patterns needs some samples, unless training has recorded them")
        dataset, checked = self._checked(dataset, groups, self._config.preprocessing.adapt)
        labels = codes_of(groups, len(dataset)) if checked is None else checked
        return of_model(self, dataset, np.arange(len(dataset)), labels)

    def calibrate(self, x: ArrayLike | Tensor, y: ArrayLike | None = None) -> Model:
        """A copy for one new person or recording, from a few of its trials.

        Without y, the copy is centred on the trials. With their labels or targets it also learns
        from them, even if classes are missing, and keeps them: calibrate it again with further
        trials, and it uses all. It predicts later trials one at a time, and can be saved.
        """
        return calibrated(self, with_labels(self._dataset_of(x), y, self._task))

    def stream(
        self,
        step: float | None = None,
        *,
        window: float | None = None,
        adapt: bool | None = None,
        memory: int = 60,
        prefilter: nn.CausalFilterBank | None = None,
    ) -> Stream:
        """A `Stream`, whose `push` takes a continuous recording in chunks of any length.

        Args:
            step: from one window to the next, in time points, or in seconds if it is a float.
                By default the windows do not overlap.
            window: likewise their length; by default that of the training trials.
            adapt: follow a drift, by centring on the last `memory` windows that overlap by half
                at most, without the artefacts. By default, if the model was trained with adapt.
            prefilter: a filter for the continuous recording, if the training trials were cut
                from one that it had filtered. Its bands are stacked as channels.
        """
        return Stream(self, step, window=window, adapt=adapt, memory=memory, prefilter=prefilter)

    def export(
        self, path: str | os.PathLike[str], *, example: ArrayLike | Tensor | None = None
    ) -> None:
        """Write the model as ONNX, from raw samples in float32 to probabilities or targets.

        The second output says for each sample whether the first is valid. The graph takes signals
        or covariances, as training did, or else samples like the batch `example`. The file is
        checked against this model on that batch first. It needs the extra `onnx`.
        """
        export(self, path, example=example)

    def _state(self) -> dict[str, Any]:
        """The contents of a model file, which `_stored.restored` reads."""
        steps = nn.Pipeline(self._front_end, self._preprocessing)
        is_described = self._config.model.is_blend and isinstance(self.network, nn.Pipeline)
        return {key: getattr(self, f"_{key}") for key in PLAIN_FIELDS} | {
            "config": self._config.model_dump(mode="json"),
            "classes": self.classes,
            "task": dict(vars(self._task)),
            "shape": list(self._shape),
            "dtype": str(self._dtype).removeprefix("torch."),
            "choices": self.choices,
            "steps": described(steps),
            "steps_state": steps.state_dict(),
            "network": described(self.network) if is_described else None,
            "state_dict": {key: value.cpu() for key, value in self.network.state_dict().items()},
            "network_adapts": vars(self.network).get("adapts") is not False,
            "unadapted": self._unadapted and self._unadapted._state(),
            "experience": self._experience.state(),
            "labelled": self._labelled and dict(vars(self._labelled)),
            "few_shot": self._few_shot and own_tensors(self._few_shot),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_model` and `torchriem predict` read."""
        files.save(Path(path), self._state())


PLAIN_FIELDS = ("signal_shape", "class_shares", "takes_any_length", "channels", "domains", "head")
