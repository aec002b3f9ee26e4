"""The one path from data to a model that is ready to train: front end, network, task."""

import dataclasses
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import Split
from torchriem._runtime import seeded
from torchriem.data import Dataset
from torchriem.linalg.internal import eye_like
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._inputs import Examples, Inputs, outputs_of
from torchriem.training._loop import Learner
from torchriem.training._model import Model
from torchriem.training._preprocessing import Preprocessing
from torchriem.training._tasks import task_named
from torchriem.training._tasks._task import Task
from torchriem.training._validation import MOST_SAMPLES, Trials


def network_dtype(name: str, x: Tensor) -> torch.dtype:
    dtype: torch.dtype = getattr(torch, name)
    return dtype.to_complex() if x.is_complex() else dtype


def usable_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"the device {name!r} cannot be used: {str(error).splitlines()[0]}"
        ) from None


def resolve_input(
    architecture: Architecture,
    config: ModelRunConfig,
    dataset: Dataset,
    outputs: int,
    dtype: torch.dtype,
) -> tuple[str, tuple[int, ...]]:
    """What the network is fed, and a sample's shape: the first kind on which a trial pass works."""
    samples: dict[str, Any] = {"covariances": dataset.X}
    if dataset.signals is not None and dataset.signals.shape[1] == dataset.X.shape[-1]:
        samples["signals"] = dataset.signals
    wanted = architecture.inputs if config.model.input is None else (config.model.input,)
    shapes = {kind: tuple(samples[kind].shape[1:]) for kind in wanted if kind in samples}
    if not shapes:
        raise ValueError(
            f"the model {config.model.name} takes signals (N, channels, time), with no bands"
        )
    if len(architecture.inputs) == 1:
        return next(iter(shapes.items()))
    faults = []
    for kind, shape in shapes.items():
        try:
            _try_network(architecture, config.model, kind, shape, outputs, dtype)
            return kind, shape
        except Exception as error:  # the user's own code
            faults.append(f"on {kind} {(3, *shape)}: {type(error).__name__}: {error}")
            cause = error
    raise ValueError(f"the model {config.model.name} fails {'; and '.join(faults)}") from cause


@torch.no_grad()
def _try_network(
    architecture: Architecture,
    config: ModelConfig,
    kind: str,
    shape: tuple[int, ...],
    outputs: int,
    dtype: torch.dtype,
) -> None:
    with seeded(0), warnings.catch_warnings(action="ignore"):
        x = torch.randn(3, *shape, dtype=dtype, device="cpu")
        x = x if kind == "signals" else x @ x.mH / shape[-1] + eye_like(x)
        network = architecture.build(config, shape, outputs, dtype)
        result = network.cpu().eval()(x)
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise ValueError("it has no parameters to train")
    if result.shape != (3, outputs):
        raise ValueError(f"it gives {tuple(result.shape)}, not {(3, outputs)}")


def _front_end(
    architecture: Architecture, config: Config, dataset: Dataset, train: np.ndarray
) -> tuple[Preprocessing, list[str]]:
    steps = config.preprocessing
    if steps.adapt and dataset.groups is None:
        raise ValueError("adapt re-centres each group, but the data has no groups")
    if architecture.needs_whitening and not (steps.whiten or steps.adapt):
        raise ValueError(
            f"the model {config.model.name} works at the Karcher mean, so it needs whiten"
        )
    if config.model.input != "signals":
        return Preprocessing.fit(dataset.X, train, steps)
    # A network that filters signals must find its channels unmixed, unless it is to adapt.
    return Preprocessing.fit(dataset.X, train, steps.with_values({"whiten": False}))[0], []


@dataclass
class Fit:
    """A model on its training loop. Nothing in it has seen the split's test samples."""

    model: Model
    config: Config  # with nothing left open
    loop: Learner
    title: str
    notes: list[str]
    dataset: Dataset

    @classmethod
    def start(
        cls,
        dataset: Dataset,
        split: Split,
        config: Config,
        architecture: Architecture,
        *,
        distributed: bool = False,
        choices: dict[str, Any] | None = None,
        progress: bool = False,
    ) -> "Fit":
        """`choices` are those of the run that is resumed, if any."""
        architecture.check(config.model, *["ranks"] * distributed)
        split = _without_weightless(split, dataset)
        task = task_named(config.task).fit(dataset, split.train)
        dtype = network_dtype(config.training.dtype, dataset.X)
        kind, shape = resolve_input(architecture, config, dataset, task.outputs, dtype)
        config = config.with_values({"model.input": kind})
        preprocessing, notes = _front_end(architecture, config, dataset, split.train)
        adapt_to = dataset.groups if config.preprocessing.adapt else None
        weights = task.weights(dataset, split.train, config.training.class_weights)
        weights = weights if dataset.sample_weight is None else weights * dataset.sample_weight
        weights = weights / weights[split.train].mean()

        def examples(indices: np.ndarray) -> Examples:
            inputs = Inputs(dataset, indices, preprocessing, dtype, adapt_to, kind == "signals")
            truth = task.truth(dataset, indices)
            return Examples(inputs, truth, task.targets(truth), torch.from_numpy(weights[indices]))

        train = examples(split.train)
        if choices is None:
            trials = _trials(architecture, dataset, split.train, task, train, config, progress)
            choices = architecture.choose(config, trials)
        config = config.with_values(choices)
        config = config.with_values({"model": architecture.resolve(config.model, shape)})
        model = Model._new(architecture, config, task, preprocessing, shape, dtype)
        network = model.network.to(usable_device(config.training.device))
        recipe = architecture.recipe(network, train.inputs, config.training)
        model._config = config = config.with_values(_open_values(config.training, recipe))
        model.choices = choices

        scored = split.validation[task.can_predict(task.truth(dataset, split.validation))]
        validation = examples(scored) if len(scored) else None
        loop = architecture.learner(network, task, train, validation, config, distributed)
        return cls(model, config, loop, architecture.title(config.model), notes, dataset)

    def outputs(self, indices: np.ndarray) -> Tensor:
        adapt_to = self.dataset.groups if self.config.preprocessing.adapt else None
        return outputs_of(self.model.network, self.model._inputs(self.dataset, indices, adapt_to))

    def scores(self, indices: np.ndarray) -> dict[str, Any]:
        task = self.model._task
        return task.scores(task.truth(self.dataset, indices), self.outputs(indices))


def _without_weightless(split: Split, dataset: Dataset) -> Split:
    """A sample of weight zero must not reach the preprocessing either."""
    if dataset.sample_weight is None:
        return split
    train, validation = (
        part[dataset.sample_weight[part] > 0] for part in (split.train, split.validation)
    )
    if len(train) < 2:
        raise ValueError("sample weights are zero for all training samples, or for all but one")
    return dataclasses.replace(split, train=train, validation=validation)


def _open_values(training: TrainingConfig, recipe: dict[str, float]) -> dict[str, float]:
    # Two digits keep the rounding of other units, or of another machine, out of the settings.
    return {
        f"training.{key}": value if isinstance(value, int) else float(f"{value:.2g}")
        for key, value in recipe.items()
        if getattr(training, key) is None
    }


def _trials(
    architecture: Architecture,
    dataset: Dataset,
    indices: np.ndarray,
    task: Task,
    train: Examples,
    settings: Config,
    progress: bool,
) -> Trials:
    def train_and_run(config: Config, own: np.ndarray, held: np.ndarray) -> Tensor:
        with seeded(config.seed):
            network = architecture.build(
                config.model, train.inputs.shape, task.outputs, train.inputs.dtype
            )
        part = train.part(own)
        recipe = architecture.recipe(network, part.inputs, config.training)
        config = config.with_values(_open_values(config.training, recipe))
        network.to(usable_device(config.training.device))
        architecture.learner(network, task, part, None, config, False).run(lambda: None, None)
        return outputs_of(network, train.inputs, held)

    groups = None if dataset.groups is None else dataset.groups[indices]
    places, strata = np.arange(len(indices)), task.strata(dataset)[indices]
    trials = Trials(
        task,
        train,
        places,
        strata,
        groups,
        settings.seed,
        settings.preprocessing.adapt,
        progress,
        train_and_run,
    )
    return trials.at_most(MOST_SAMPLES)
