"""The training samples as a network meets them: behind the front end and the preprocessing."""

import dataclasses
import warnings

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._runs import Design
from torchriem._runtime import seeded
from torchriem.data import Dataset
from torchriem.data.internal import samples_tensor, trials
from torchriem.linalg.internal import eye_like
from torchriem.training._adaptation import training_balance
from torchriem.training._architectures._architecture import Architecture, linear_head
from torchriem.training._config import Config, ModelRunConfig
from torchriem.training._front_ends import (
    FrontEnd,
    behind,
    fit_front_end,
    new_front_end,
    raw_trials,
)
from torchriem.training._inputs import Examples, Inputs, outputs_of
from torchriem.training._preprocessing import DEFAULT_SHRINKAGE, Preprocessing, spread
from torchriem.training._tasks import task_named
from torchriem.training._tasks._task import Task
from torchriem.training._validation import MOST_SAMPLES, Trials

# What is tried where most covariances are singular, and how much better than the first it must be.
_SHRINKAGES, _LEAST_GAIN = (DEFAULT_SHRINKAGE, 0.01, 0.05), 0.02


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


def with_recipe(
    config: Config, architecture: Architecture, network: nn.Module, inputs: Inputs
) -> Config:
    # Two digits keep the rounding of other units, or of another machine, out of the settings.
    values = {
        f"training.{key}": value if isinstance(value, int) else float(f"{value:.2g}")
        for key, value in architecture.recipe(network, inputs, config.training).items()
        if getattr(config.training, key) is None
    }
    return config.with_values(values)


class Setting:
    """All that is fitted on the samples `rows` before the network is."""

    def __init__(
        self,
        architecture: Architecture,
        dataset: Dataset,
        rows: np.ndarray,
        config: Config,
        unseen: np.ndarray | None = None,
    ) -> None:
        """The front end does not see the places `unseen` among the rows."""
        self.architecture, self.dataset, self.rows = architecture, dataset, rows
        self.task = task = task_named(config.task).fit(dataset, rows)
        self.dtype = network_dtype(config.training.dtype, dataset.X)
        seen = rows if unseen is None else np.delete(rows, unseen)
        self.front, self.data = _front_end(architecture, config, dataset, seen, task)
        kind = resolve_input(architecture, config, self.data, task.outputs, self.dtype)[0]
        self.config = config = config.with_values({"model.input": kind})
        self.preprocessing, self.notes = _preprocessing(architecture, config, self.data, rows)
        self.adapt_to = dataset.groups if config.preprocessing.adapt else None
        weights = task.weights(dataset, rows, config.training.class_weights)
        weights = weights if dataset.sample_weight is None else weights * dataset.sample_weight
        self.weights = torch.from_numpy(weights / weights[rows].mean())
        codes, self.balance = task.targets(task.truth(dataset, rows)), None
        self.shares = _class_shares(config, task, codes, self.weights[rows])
        if self.adapt_to is not None and self.shares is not None:
            self.balance = training_balance(codes, self.adapt_to[rows], self.shares[0])
        self.train = self.examples(rows, self.balance)

    def examples(self, rows: np.ndarray, balance: np.ndarray | None = None) -> Examples:
        as_signals, truth = (
            self.config.model.input == "signals",
            self.task.truth(self.dataset, rows),
        )
        inputs = Inputs(
            self.data, rows, self.preprocessing, self.dtype, self.adapt_to, as_signals, balance
        )
        return Examples(inputs, truth, self.task.targets(truth), self.weights[rows])

    def _refitted_without(self, held: np.ndarray) -> Examples:
        return Setting(self.architecture, self.dataset, self.rows, self.config, held).train

    def _train_and_run(self, config: Config, own: np.ndarray, held: np.ndarray) -> Tensor:
        architecture, task = self.architecture, self.task
        examples = (
            self._refitted_without(held) if self.front and self.front.uses_labels else self.train
        )
        with seeded(config.seed):
            network = architecture.build(config, examples.inputs.shape, task.outputs, self.dtype)
        part = examples.part(own)
        config = with_recipe(config, architecture, network, part.inputs)
        network.to(usable_device(config.training.device))
        architecture.learner(network, task, part, None, config, False).run(lambda: None, None)
        return outputs_of(network, examples.inputs, held)

    def trials(self, progress: bool = False) -> Trials:
        design = Design.of(self.dataset, self.task.strata(self.dataset), self.rows)
        return Trials(
            self.task, self.train, np.arange(len(design)), design, self.config.seed,
            self.adapt_to is not None, progress, self._train_and_run,
            self._refitted_without if self.front and self.front.uses_labels else None,
        ).at_most(MOST_SAMPLES)  # fmt: skip

    def chosen_shrinkage(self) -> dict[str, float]:
        """Where most covariances are singular, it sets how much their null spaces count."""
        steps, training = self.config.preprocessing, self.config.training
        is_open = (
            steps.shrinkage == "auto" and steps.units == "channel" and training.weight_decay is None
        )
        if not (is_open and self.architecture.validates_shrinkage and self.preprocessing.shrinkage):
            return {}
        some, is_affordable = spread(self.rows, 50), self.train.inputs.kept is not None
        if (
            self.front
            or not is_affordable
            or 2 * self.preprocessing.count_singular(self.data.X, some) <= len(some)
        ):
            return {}

        def loss(amount: float) -> float:
            config = self.config.with_values({"preprocessing.shrinkage": amount})
            own = (
                self
                if amount == _SHRINKAGES[0]
                else Setting(self.architecture, self.dataset, self.rows, config)
            )
            head, tried = linear_head(own.trials())
            return tried.least_loss(head.outputs, tried.places) * (
                1 + _LEAST_GAIN * (own is not self)
            )

        best = min(_SHRINKAGES, key=loss)
        return {} if best == _SHRINKAGES[0] else {"preprocessing.shrinkage": best}
