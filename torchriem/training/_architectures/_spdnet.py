"""SPDNet (Huang and Van Gool 2017)."""

import math

import torch
from torch import nn

from torchriem.nn import SPDNet
from torchriem.training._architectures._architecture import Architecture, Shape, feature_variance
from torchriem.training._config import ModelConfig, TrainingConfig
from torchriem.training._inputs import Inputs

# These defaults come from grouped cross-validation on EEG, EMG and motion data.
_SMALLEST_OUTPUT, _LARGEST_OUTPUT = 14, 32
_DECAY, _LARGEST_DECAY = 2.0, 1.0
_NORM_OPTIONS = ("method", "steps", "detach_mean", "dispersion", "momentum")


class SPDNetwork(Architecture):
    options = ("dims", "eps", "relative", "batch_norm", *_NORM_OPTIONS)

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        """By default small matrices keep their size, and larger ones lose up to half of it."""
        n = shape[-1]
        if config.dims is not None and config.dims[0] != n:
            raise ValueError(f"model.dims starts with {config.dims[0]}, but the data is {n} x {n}")
        size = min(n, max(_SMALLEST_OUTPUT, min(n // 2, _LARGEST_OUTPUT)))
        return config.with_values({"dims": config.dims or [n, size]})

    def build(self, config: ModelConfig, shape: Shape, outputs: int, dtype: torch.dtype) -> SPDNet:
        assert config.dims is not None
        keys = {"eps", "relative", "batch_norm", *_NORM_OPTIONS * config.batch_norm}
        options, bands = config.model_dump(include=keys), shape[0] if len(shape) == 3 else None
        return SPDNet(config.dims, outputs, bands=bands, device="cpu", dtype=dtype, **options)

    def recipe(
        self, network: nn.Module, inputs: Inputs, config: TrainingConfig
    ) -> dict[str, float]:
        """So that neither the data's size nor its spread matters."""
        assert isinstance(network, SPDNet)
        recipe, variance = super().recipe(network, inputs, config), feature_variance(inputs)
        if config.optimizer == "adam":
            recipe["lr"] /= min(1, math.sqrt(variance))
        features_per_sample = network.classifier.in_features / len(inputs)
        return recipe | {
            "weight_decay": variance * min(_DECAY * features_per_sample, _LARGEST_DECAY)
        }

    def decays_biases(self, config: ModelConfig) -> bool:
        return True

    def title(self, config: ModelConfig) -> str:
        return f"SPDNet {'-'.join(map(str, config.dims or ()))}"
