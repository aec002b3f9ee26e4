"""The one path from data to a model that is ready to train: front end, network, task."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import Split
from torchriem._runtime import seeded
from torchriem.data import Dataset
from torchriem.data.internal import samples_tensor, trials
from torchriem.linalg.internal import eye_like
from torchriem.training._adaptation import training_balance
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._config import Config, ModelRunConfig, TrainingConfig
from torchriem.training._front_ends import (
    FrontEnd,
    behind,
    fit_front_end,
    new_front_end,
    raw_trials,
)
from torchriem.training._inputs import Examples, Inputs, outputs_of
from torchriem.training._likeness import flat_channels, unresolved_bands
from torchriem.training._loop import Learner
from torchriem.training._model import Model
from torchriem.training._preprocessing import Preprocessing, spread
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


def _own_signals(dataset: Dataset) -> tuple[int, ...] | None:
    """The trials' shape, unless `data.bands` stands between them and the covariances."""
    shape = None if dataset.signals is None else trials.trial_shape(dataset.signals)
    return shape if shape and shape[0] == dataset.X.shape[-1] else None


def resolve_input(
    architecture: Architecture,
    config: ModelRunConfig,
    dataset: Dataset,
    outputs: int,
    dtype: torch.dtype,
) -> tuple[str, tuple[int, ...]]:
    """What the network is fed, and a sample's shape: the first kind on which a trial pass works."""
    shapes = {"covariances": tuple(dataset.X.shape[1:])}
    if (signals := _own_signals(dataset)) is not None:
        shapes["signals"] = signals
    wanted = architecture.inputs if config.model.input is None else (config.model.input,)
    if dataset.X.is_complex() and architecture.takes_front_ends:
        wanted = ("covariances",)
    shapes = {kind: shapes[kind] for kind in wanted if kind in shapes}
    if not shapes:
        raise ValueError(
            f"the model {config.model.name} takes signals (N, channels, time), with no bands"
        )
    if kind := architecture.input_kind(config, list(shapes)):
        return kind, shapes[kind]
    faults = []
    for kind, shape in shapes.items():
        try:
            _try_network(architecture, config, kind, shape, outputs, dtype)
            return kind, shape
        except Exception as error:  # the user's own code
            faults.append(f"on {kind} {(3, *shape)}: {type(error).__name__}: {error}")
            cause = error
    raise ValueError(f"the model {config.model.name} fails {'; and '.join(faults)}") from cause


@torch.no_grad()
def _try_network(
    architecture: Architecture,
    config: ModelRunConfig,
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


def _preprocessing(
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
    fitted = Preprocessing.fit(dataset.X, train, steps.with_values({"whiten": True}))[0]
    assert dataset.signals is not None
    return fitted.for_signals(
        samples_tensor(trials.stacked(dataset.signals, spread(train, 16)))
    ), []


def _front_end(
    architecture: Architecture, config: Config, dataset: Dataset, train: np.ndarray, task: Task
) -> tuple[FrontEnd | None, Dataset]:
    """The one that the network stands behind, if any, and the data as the network meets it."""
    if config.model.front_end is None:
        return None, dataset
    signals = _own_signals(dataset)
    if signals is None or config.data.estimator != "sample":
        raise ValueError(
            "a front end takes raw signals (N, channels, time), with no bands and no estimator"
        )
    if architecture.takes_front_ends:
        return None, dataset
    front, targets = (
        new_front_end(config, signals, task.outputs),
        task.targets(task.truth(dataset, train)),
    )
    fit_front_end(front, raw_trials(dataset, train), targets, np.arange(len(train)), task)
    x = behind(front, dataset, np.arange(len(dataset))).X
    return front, dataclasses.replace(dataset, X=x, signals=None)


def _class_shares(config: Config, task: Task, targets: Tensor, weights: Tensor) -> Tensor | None:
    """(2, classes): of the samples, and of their weight."""
    steps = config.preprocessing
    if task.is_numeric or steps.centre_only:
        if steps.adapt == "balanced":
            raise ValueError(
                'adapt="balanced" is about classes, and excludes centre_only; use adapt=True'
            )
        return None
    totals = torch.stack(
        [targets.bincount(w, task.outputs) for w in (torch.ones_like(weights), weights)]
    )
    return totals / totals.sum(1, keepdim=True)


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
        front, data = _front_end(architecture, config, dataset, split.train, task)
        kind, shape = resolve_input(architecture, config, data, task.outputs, dtype)
        config = config.with_values({"model.input": kind})
        preprocessing, notes = _preprocessing(architecture, config, data, split.train)
        notes = flat_channels(dataset, split.train) + notes + architecture.notes(config)
        adapt_to = dataset.groups if config.preprocessing.adapt else None
        weights = task.weights(dataset, split.train, config.training.class_weights)
        weights = weights if dataset.sample_weight is None else weights * dataset.sample_weight
        weights = weights / weights[split.train].mean()
        codes = task.targets(task.truth(dataset, split.train))
        shares = _class_shares(config, task, codes, torch.from_numpy(weights[split.train]))
        is_weighed = adapt_to is not None and shares is not None
        balance = training_balance(codes, adapt_to[split.train], shares[0]) if is_weighed else None  # type: ignore[index]

        def examples(
            data: Dataset, steps: Preprocessing, indices: np.ndarray, balance: np.ndarray | None
        ) -> Examples:
            inputs = Inputs(data, indices, steps, dtype, adapt_to, kind == "signals", balance)
            truth = task.truth(dataset, indices)
            return Examples(inputs, truth, task.targets(truth), torch.from_numpy(weights[indices]))

        def refitted_without(held: np.ndarray) -> Examples:
            own = _front_end(architecture, config, dataset, np.delete(split.train, held), task)[1]
            steps = _preprocessing(architecture, config, own, split.train)[0]
            return examples(own, steps, split.train, balance)

        train = examples(data, preprocessing, split.train, balance)
        if choices is None:
            refit = refitted_without if front and front.uses_labels else None
            choices = architecture.choose(
                config, _trials(architecture, dataset, task, train, refit, config, progress)
            )
        config = config.with_values(choices)
        config = config.with_values({"model": architecture.resolve(config.model, shape)})
        model = Model._new(architecture, config, task, preprocessing, shape, dtype)
        network = model.network.to(usable_device(config.training.device))
        recipe = architecture.recipe(network, train.inputs, config.training)
        model._config = config = config.with_values(_open_values(config.training, recipe))
        model.choices, model._front, model._shares = choices, front, shares
        model._channels = dataset.channels
        if not architecture.takes_front_ends:
            notes += unresolved_bands(config.data, [front, network], dataset)
        model._takes_any_length = dataset.signals is not None and trials.is_ragged(dataset.signals)
        if is_weighed and architecture.has_twin:
            plain = config.with_values({"preprocessing.adapt": False, "preprocessing.whiten": True})
            twin = cls.start(dataset, split, plain, architecture, choices={})
            twin.loop.run(lambda: None, "not re-centred" if progress else None)
            model._twin = twin.model

        scored = split.validation[task.can_predict(task.truth(dataset, split.validation))]
        validation = examples(data, preprocessing, scored, None) if len(scored) else None
        loop = architecture.learner(network, task, train, validation, config, distributed)
        return cls(model, config, loop, architecture.title(config.model), notes, dataset)

    def outputs(self, indices: np.ndarray) -> Tensor:
        adapt_to = self.dataset.groups if self.config.preprocessing.adapt else None
        return self.model._outputs_at(self.dataset, indices, adapt_to)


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
    task: Task,
    train: Examples,
    refitted_without: Callable[[np.ndarray], Examples] | None,
    settings: Config,
    progress: bool,
) -> Trials:
    def train_and_run(config: Config, own: np.ndarray, held: np.ndarray) -> Tensor:
        examples = train if refitted_without is None else refitted_without(held)
        with seeded(config.seed):
            network = architecture.build(
                config, train.inputs.shape, task.outputs, train.inputs.dtype
            )
        part = examples.part(own)
        recipe = architecture.recipe(network, part.inputs, config.training)
        config = config.with_values(_open_values(config.training, recipe))
        network.to(usable_device(config.training.device))
        architecture.learner(network, task, part, None, config, False).run(lambda: None, None)
        return outputs_of(network, examples.inputs, held)

    indices, adapts = train.inputs.indices, bool(settings.preprocessing.adapt)
    groups = None if dataset.groups is None else dataset.groups[indices]
    places, strata = np.arange(len(indices)), task.strata(dataset)[indices]
    return Trials(
        task, train, places, strata, groups, settings.seed, adapts, progress, train_and_run,
        refitted_without,
    ).at_most(MOST_SAMPLES)  # fmt: skip
