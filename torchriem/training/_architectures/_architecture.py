"""What the training path needs to know about a kind of network."""

import abc
import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

from torchriem._runtime import seeded
from torchriem._search import Examples
from torchriem.nn import Pipeline
from torchriem.optim.internal import curved_manifold
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._loop import Job, Learner, Loop, Loss, usable_device
from torchriem.training._model import Model
from torchriem.training._tasks._task import Task
from torchriem.training._validation import Validation

Shape = tuple[int, ...]
NORM_OPTIONS = ("method", "steps", "detach_mean", "dispersion", "momentum")


def changed_keys(section: Any) -> list[str]:
    return [key for key, value in section if value != type(section).model_fields[key].default]


def epochs_for(steps: float, count: int, config: TrainingConfig, limits: tuple[int, int]) -> int:
    return int(np.clip(round(steps / math.ceil(count / config.batch_size)), *limits))


class Architecture(abc.ABC):
    """Only `build` is required. It then trains, resumes, runs on ranks and federates."""

    inputs: ClassVar[tuple[str, ...]] = ("covariances",)  # the preferred kind first
    options: ClassVar[tuple[str, ...]] = ("front_end",)  # the keys under `model` that it reads
    unread: ClassVar[tuple[str, ...]] = ("n_jobs",)  # the keys under `training` that it ignores
    needs_whitening: ClassVar[bool] = False
    validates_shrinkage: ClassVar[bool] = False
    loss: Loss | None = None  # in place of the task's

    @abc.abstractmethod
    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        """A network from samples (N, *shape) of this dtype to (N, outputs)."""

    def new_model(
        self, config: ModelRunConfig, task: Task, steps: Pipeline, shape: Shape, dtype: torch.dtype
    ) -> Model:
        """The same weights for the same seed, and the caller's random state untouched."""
        with seeded(config.seed):
            network = self.build(config, shape, task.outputs, dtype)
        return Model(network, getattr(task, "classes", []), steps, config, task, shape, dtype)

    def input_kind(self, config: ModelRunConfig, kinds: list[str], is_complex: bool) -> str | None:
        """Which of the possible `inputs` to take; None leaves it to a trial pass."""
        return kinds[0]

    def notes(self, config: ModelRunConfig) -> list[str]:
        return []

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        """The config with unset sizes filled in."""
        return config

    def choose(self, config: Config, validation: Validation) -> dict[str, Any]:
        """Validated values for unset keys, such as "training.weight_decay"."""
        return {}

    def recipe(self, network: nn.Module, train: Examples, config: TrainingConfig) -> dict[str, Any]:
        """Values for the training keys that are still unset."""
        is_adam = config.optimizer == "adam"
        frames = (math.prod(p.shape[-2:]) for p in network.parameters() if curved_manifold(p))
        return {
            "epochs": epochs_for(1000, len(train), config, (10, 100)),
            "lr": 0.005 if is_adam else 0.01,
            # Adam moves a whole frame by its rate, but each plain entry by it.
            "manifold_lr": 0.0025 * math.sqrt(next(frames, 1)) if is_adam else 0.01,
            "weight_decay": 1e-3,
        }

    def learner(self, job: Job) -> Learner:
        """A learner for the job, with the recipe's values for unset training keys."""
        config = job.config
        job.network.to(usable_device(config.training.device))
        # Two digits keep the rounding of other units, or of another machine, out of the settings.
        values = {
            f"training.{key}": value if isinstance(value, int) else float(f"{value:.2g}")
            for key, value in self.recipe(job.network, job.train, config.training).items()
            if getattr(config.training, key) is None
        }
        return Loop(job._replace(config=config.with_values(values)), self.loss)

    def title(self, config: ModelConfig) -> str:
        return f"the model {config.name}"

    def check(self, config: ModelConfig) -> None:
        for key in changed_keys(config):
            if key not in ("name", "input", *self.options):
                what = "options" if key == "options" else f"option {key}"
                raise ValueError(f"the model {config.name} has no {what}; remove it")
        if config.input not in (None, *self.inputs):
            raise ValueError(f"the model {config.name} does not take {config.input}")

    def unread_settings(self, config: Config) -> list[str]:
        """A note for each setting that is given, and has no effect."""
        model, name = config.model, f"the model {config.model.name}"
        unread = [key for key in changed_keys(config.training) if key in self.unread]
        notes = [f"{name} does not read {key}" for key in unread]
        if not model.batch_norm:
            unread = [key for key in changed_keys(model) if key in NORM_OPTIONS]
            notes += [f"{key} is read only with batch_norm" for key in unread]
        if model.input in ("signals", "points"):
            steps = {"shrinkage", "whiten"} & {*changed_keys(config.preprocessing)}
            keys = sorted(steps) + (["estimator"] if config.data.estimator != "sample" else [])
            notes += [f"{name} takes {model.input}, and does not read {key}" for key in keys]
        return [f"{note}, so it has no effect" for note in notes]
