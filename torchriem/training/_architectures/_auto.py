"""The better of the other models, by validation."""

from typing import Any, ClassVar

import torch
from torch import nn

from torchriem.training._architectures._architecture import Architecture, Shape
from torchriem.training._config import Config, ModelConfig
from torchriem.training._validation import Trials


class Auto(Architecture):
    needs_whitening = True
    refusals: ClassVar = {"federation": "it chooses by validation on the pooled data"}

    def choose(self, config: Config, trials: Trials) -> dict[str, Any]:
        candidates = [{"model.name": name} for name in ("tangent", "spdnet")]
        return max(candidates, key=lambda values: trials.score(config.with_values(values)))

    def build(
        self, config: ModelConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        raise ValueError("auto stands for the model that it chooses")
