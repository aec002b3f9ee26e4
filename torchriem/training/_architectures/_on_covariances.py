"""SPDNet (Huang and Van Gool 2017)."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn

from torchriem.nn import SPDNet
from torchriem.training._architectures._architecture import (
    Architecture,
    Shape,
    head_rate,
    linear_head,
)
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._inputs import Inputs
from torchriem.training._validation import Trials

_SMALLEST_OUTPUT, _LARGEST_OUTPUT = 14, 32
# Keeping every dimension is tried while n^3 times the samples, up to ten batches, is below this.
_AFFORDABLE, _TEN_BATCHES, _OTHERWISE = 2e9, 640, 64
_TRIAL_STEPS = 300
# A BiMap that selects fits noise too, so its head needs this many times the linear one's decay.
_NARROW_DECAY = 5
_NORM_OPTIONS = ("method", "steps", "detach_mean", "dispersion", "momentum")


class SPDNetwork(Architecture):
    options = ("front_end", "dims", "eps", "relative", "batch_norm", *_NORM_OPTIONS)
    validates_shrinkage = True

    def choose(self, config: Config, trials: Trials) -> dict[str, Any]:
        """With a square BiMap the network is a linear head on the tangent space, which is quick
        to validate. A narrower one must beat that head when it is trained.
        """
        inputs, choices = trials.examples.inputs, dict[str, Any]()
        n, has_decay = inputs.shape[-1], config.training.weight_decay is not None
        is_sized = config.model.dims is not None or n <= _SMALLEST_OUTPUT
        if has_decay and is_sized:
            return choices
        head, trials = linear_head(trials)
        choices |= {} if has_decay else {"training.weight_decay": head.penalty}
        if is_sized:
            return choices
        if n**3 * min(len(inputs), _TEN_BATCHES) > _AFFORDABLE:
            return choices | {"model.dims": [n, _OTHERWISE]}
        epochs = math.ceil(_TRIAL_STEPS / max(3, len(trials.places) / config.training.batch_size))
        other: dict[str, Any] = {"model.dims": self.resolve(config.model, inputs.shape).dims}
        other |= {key: float(f"{_NARROW_DECAY * decay:.2g}") for key, decay in choices.items()}
        narrow = config.with_values(other | {"training.epochs": epochs})
        held = [np.flatnonzero(trials.folds == k) for k in np.unique(trials.folds)]
        if len(trials.places) - max(map(len, held)) < 2:
            return choices | {"model.dims": [n, n]}
        places, order = trials.places, np.concatenate(held)
        outputs = [
            trials.train_and_run(narrow, np.delete(places, own), places[own]) for own in held
        ]
        gain = trials.least_loss(head.outputs, places) - trials.least_loss(
            torch.cat(outputs), places[order]
        )
        return other if gain > 0 else choices | {"model.dims": [n, n]}

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        """The narrow default: small matrices keep their size, and larger ones lose up to half."""
        n = shape[-1]
        if config.dims is not None and config.dims[0] != n:
            raise ValueError(f"model.dims starts with {config.dims[0]}, but the data is {n} x {n}")
        size = min(n, max(_SMALLEST_OUTPUT, min(n // 2, _LARGEST_OUTPUT)))
        return config.with_values({"dims": config.dims or [n, size]})

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> SPDNet:
        model = config.model
        assert model.dims is not None
        keys = {"eps", "relative", "batch_norm", *_NORM_OPTIONS * model.batch_norm}
        options, bands = model.model_dump(include=keys), shape[0] if len(shape) == 3 else None
        return SPDNet(model.dims, outputs, bands=bands, device="cpu", dtype=dtype, **options)

    def recipe(
        self, network: nn.Module, inputs: Inputs, config: TrainingConfig
    ) -> dict[str, float]:
        """So that neither the data's size nor its spread matters."""
        assert isinstance(network, SPDNet)
        recipe = super().recipe(network, inputs, config)
        if config.optimizer == "adam":
            recipe["lr"] = head_rate(inputs, network.classifier.in_features)
        return recipe

    def title(self, config: ModelConfig) -> str:
        return f"SPDNet {'-'.join(map(str, config.dims or ()))}"
