"""What the training path needs to know about a kind of network."""

import abc
import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import nn

from torchriem.optim.internal import curved_manifold
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._inputs import Examples, Inputs, log_features
from torchriem.training._loop import Learner, Loop
from torchriem.training._preprocessing import spread
from torchriem.training._tasks._task import Task
from torchriem.training._validation import LinearHead, Trials, best_linear_head

_DEFAULT_STEPS = 1000
_DEFAULT_EPOCHS = (10, 100)
_ENTRIES_IN_A_CHOICE = 1 << 24
Shape = tuple[int, ...]


class Architecture(abc.ABC):
    """Only `build` is required. It then trains, resumes, runs on ranks and federates."""

    inputs: ClassVar[tuple[str, ...]] = ("covariances",)  # or "signals", the preferred one first
    options: ClassVar[tuple[str, ...]] = ("front_end",)  # the keys under `model` that it reads
    refusals: ClassVar[dict[str, str]] = {}  # why it cannot do "ranks" or "federation"
    needs_whitening: ClassVar[bool] = False
    validates_shrinkage: ClassVar[bool] = False
    takes_front_ends: ClassVar[bool] = False  # into its network, where others stand behind one
    # Under adapt, whether a twin that is not re-centred has a say too.
    has_twin: ClassVar[bool] = False

    @abc.abstractmethod
    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        """A network from samples (N, *shape) of this dtype to (N, outputs)."""

    def input_kind(self, config: ModelRunConfig, kinds: list[str]) -> str | None:
        """Which of the possible `inputs` to take; None leaves it to a trial pass."""
        return kinds[0]

    def calibrated(self, network: nn.Module, inputs: Inputs) -> nn.Module:
        """A copy with the statistics of one new group, if the network keeps any for a group."""
        return network

    def notes(self, config: ModelRunConfig) -> list[str]:
        return []

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        """With the sizes that were left open."""
        return config

    def choose(self, config: Config, trials: Trials) -> dict[str, Any]:
        """Values for open keys, such as "training.weight_decay", found by validation."""
        return {}

    def recipe(
        self, network: nn.Module, inputs: Inputs, config: TrainingConfig
    ) -> dict[str, float]:
        """Values for the training keys that are still open."""
        is_adam = config.optimizer == "adam"
        epochs = round(_DEFAULT_STEPS / math.ceil(len(inputs) / config.batch_size))
        entries = next(
            (math.prod(p.shape[-2:]) for p in network.parameters() if curved_manifold(p)), 1
        )
        return {
            "epochs": int(np.clip(epochs, *_DEFAULT_EPOCHS)),
            "lr": 0.005 if is_adam else 0.01,
            # Adam moves a whole frame by its rate, but each plain entry by it.
            "manifold_lr": 0.0025 * math.sqrt(entries) if is_adam else 0.01,
            "weight_decay": 1e-3,
        }

    def learner(
        self,
        network: nn.Module,
        task: Task,
        train: Examples,
        validation: Examples | None,
        config: Config,
        distributed: bool,
    ) -> Learner:
        return Loop(network, task, train, validation, config, distributed)

    def title(self, config: ModelConfig) -> str:
        return f"the model {config.name}"

    def check(self, config: ModelConfig, *uses: str) -> None:
        for use in (use for use in uses if use in self.refusals):
            raise ValueError(
                f"the model {config.name} cannot be used with {use}: {self.refusals[use]}"
            )
        if config.front_end and "federation" in uses:
            raise ValueError(
                "model.front_end is fitted on the pooled data; clients can use data.bands"
            )
        for key, value in config:
            is_set = value != type(config).model_fields[key].default
            if is_set and key not in ("name", "input", *self.options):
                raise ValueError(f"the model {config.name} has no option {key}; remove it")
        if config.input not in (None, *self.inputs):
            raise ValueError(f"the model {config.name} does not take {config.input}")


def linear_head(trials: Trials) -> tuple[LinearHead, Trials]:
    """The best on the tangent space, and the trials that found it."""
    inputs = trials.examples.inputs
    trials = trials.at_most(max(200, _ENTRIES_IN_A_CHOICE // math.prod(inputs.shape)))
    return best_linear_head(trials), trials


def head_rate(inputs: Inputs, width: int) -> float:
    """Adam's, at which a step changes a linear head's outputs by about a tenth."""
    return 0.1 / math.sqrt(feature_variance(inputs) * width)


def feature_variance(inputs: Inputs) -> float:
    """The mean variance of a log-feature, over a spread of the training samples."""
    places = spread(np.arange(len(inputs)), max(16, len(inputs.pieces()[0])))
    return max(log_features(inputs, places).double().var(0).mean().item(), 1e-8)
