"""The networks of `torchriem.models`, each with its own recipe."""

import inspect
from typing import Any

import pydantic
import torch
from torch import nn

from torchriem._search import Examples, best_front_end
from torchriem.models.internal import SignalNetwork
from torchriem.training._architectures._architecture import Architecture, Shape, epochs_for
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._validation import Validation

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
        """The options converted to their annotated types, since a config file holds text."""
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

    def recipe(self, network: nn.Module, train: Examples, config: TrainingConfig) -> dict[str, Any]:
        recipe, published = super().recipe(network, train, config), self.kind.recipe
        recipe["epochs"] = epochs_for(published["steps"], len(train), config, _EPOCHS)
        recipe["weight_decay"] = published["weight_decay"]
        if config.optimizer == "adam":
            recipe["manifold_lr"] *= published["lr"] / recipe["lr"]
            recipe["lr"] = published["lr"]
        return recipe

    def title(self, config: ModelConfig) -> str:
        return self.kind.__name__


class WithDelays(Published):
    """Validation chooses the embedding; the authors use nested cross-validation."""

    def choose(self, config: Config, validation: Validation) -> dict[str, Any]:
        given, (channels, length) = self._arguments(config.model), validation.space.shape
        counts = [n for n in _COPIES if n * channels <= _LARGEST_EMBEDDING] or [1]
        pairs = {
            f"delays:{copies}x{lag}": {"copies": copies, "lag": lag}
            for copies in ([given["copies"]] if "copies" in given else counts)
            for lag in ([given["lag"]] if "lag" in given else _LAGS)
            if (copies - 1) * lag <= length / 3
        }
        if not pairs or len(given) == 2:
            return {}
        best = best_front_end(list(pairs), validation.examples, validation.space)
        return {"model.options": pairs[best]}
