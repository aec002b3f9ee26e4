"""The networks of `torchriem.models`, each with its own recipe."""

import inspect
import math
from typing import Any, ClassVar

import numpy as np
import pydantic
import torch
from torch import nn

from torchriem.models.internal import SignalNetwork
from torchriem.training._architectures._architecture import Architecture, Shape
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._inputs import Examples, Inputs
from torchriem.training._loop import Learner
from torchriem.training._signal_blend._selection import best_front_end
from torchriem.training._signal_loop import SignalLoop, with_domain_of
from torchriem.training._tasks._task import Task
from torchriem.training._validation import Trials

_EPOCHS = (5, 300)
_COPIES, _LAGS, _LARGEST_EMBEDDING = (2, 4, 8), (1, 2, 4, 8), 128


class Published(Architecture):
    inputs = ("signals",)
    options = ("options",)

    def __init__(self, kind: type[SignalNetwork]) -> None:
        self.kind = kind
        parameters = inspect.signature(kind).parameters.items()
        self.keywords = {key: p for key, p in parameters if p.kind is p.KEYWORD_ONLY}

    def _arguments(self, config: ModelConfig) -> dict[str, Any]:
        """The options in their own types, since a config file holds text."""
        arguments, known = {}, [key for key in self.keywords if key != "sfreq"]
        for key, value in (config.options or {}).items():
            if key not in known:
                raise ValueError(
                    f"{self.kind.__name__} has no option {key!r}; it has {', '.join(known)}"
                )
            adapter = pydantic.TypeAdapter(self.keywords[key].annotation)
            try:
                arguments[key] = adapter.dump_python(adapter.validate_python(value), mode="json")
            except pydantic.ValidationError as error:
                raise ValueError(f"model.options.{key}: {error.errors()[0]['msg']}") from None
        return arguments

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        return config.with_values({"options": self._arguments(config) or None})

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        if dtype.is_complex:
            raise ValueError(f"{self.kind.__name__} takes real signals, and these are complex")
        arguments = self._arguments(config.model)
        if "sfreq" in self.keywords and config.data.sfreq:
            arguments["sfreq"] = config.data.sfreq
        with torch.device("cpu"):
            network = self.kind(shape[0], outputs, **arguments).to(dtype)
        network.units.fill_(1)  # the preprocessing has removed them
        return network

    def notes(self, config: ModelRunConfig) -> list[str]:
        if "sfreq" not in self.keywords or config.data.sfreq:
            return []
        return [
            f"{self.kind.__name__} places its filters in Hz, and with no sampling rate (sfreq) "
            f"takes it to be {self.keywords['sfreq'].default:g} Hz"
        ]

    def recipe(
        self, network: nn.Module, inputs: Inputs, config: TrainingConfig
    ) -> dict[str, float]:
        recipe, own = super().recipe(network, inputs, config), self.kind.recipe
        epochs = round(own["steps"] / math.ceil(len(inputs) / config.batch_size))
        recipe |= {"epochs": int(np.clip(epochs, *_EPOCHS)), "weight_decay": own["weight_decay"]}
        if config.optimizer == "adam":
            recipe["manifold_lr"] *= own["lr"] / recipe["lr"]
            recipe["lr"] = own["lr"]
        return recipe

    def learner(
        self,
        network: nn.Module,
        task: Task,
        train: Examples,
        validation: Examples | None,
        config: Config,
        distributed: bool,
    ) -> Learner:
        return SignalLoop(network, task, train, validation, config, distributed)

    def title(self, config: ModelConfig) -> str:
        return self.kind.__name__


class ByDomain(Published):
    """Under adapt, each group is a domain."""

    refusals: ClassVar = dict.fromkeys(
        ("ranks", "federation"), "its batch norm keeps each domain's statistics in one process"
    )

    def calibrated(self, network: nn.Module, inputs: Inputs) -> nn.Module:
        return with_domain_of(network, inputs)


class WithDelays(Published):
    """Validation chooses the embedding; the authors use nested cross-validation."""

    def choose(self, config: Config, trials: Trials) -> dict[str, Any]:
        given, (channels, length) = self._arguments(config.model), trials.examples.inputs.shape
        counts = [n for n in _COPIES if n * channels <= _LARGEST_EMBEDDING] or [1]
        pairs = {
            f"delays:{copies}x{lag}": {"copies": copies, "lag": lag}
            for copies in ([given["copies"]] if "copies" in given else counts)
            for lag in ([given["lag"]] if "lag" in given else _LAGS)
            if (copies - 1) * lag <= length / 3
        }
        if not pairs or len(given) == 2:
            return {}
        return {"model.options": pairs[best_front_end(list(pairs), trials, config)]}
