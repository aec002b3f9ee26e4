"""A linear head on the tangent space at the Karcher mean (Barachant et al. 2012)."""

from typing import Any

import torch
from torch import nn

from torchriem.nn import LogEig, Vectorize
from torchriem.training._architectures._architecture import (
    Architecture,
    Shape,
    head_rate,
    linear_head,
)
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._inputs import Inputs
from torchriem.training._validation import Trials


class Tangent(Architecture):
    """Whitening has carried the mean to I, where the tangent vector is the logarithm."""

    needs_whitening = validates_shrinkage = True

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        features = Vectorize()(torch.empty(shape, dtype=dtype, device="cpu")).numel()
        head = nn.Linear(features, outputs, device="cpu", dtype=dtype.to_real())
        for parameter in head.parameters():
            nn.init.zeros_(parameter)
        return nn.Sequential(LogEig(1e-6, relative=True), Vectorize(), nn.Flatten(), head)

    def choose(self, config: Config, trials: Trials) -> dict[str, Any]:
        if config.training.weight_decay is not None:
            return {}
        return {"training.weight_decay": linear_head(trials)[0].penalty}

    def recipe(
        self, network: nn.Module, inputs: Inputs, config: TrainingConfig
    ) -> dict[str, float]:
        recipe = super().recipe(network, inputs, config)
        if config.optimizer == "adam":
            width = sum(p.shape[-1] for p in network.parameters() if p.ndim == 2)
            recipe["lr"] = head_rate(inputs, width)
        return recipe

    def title(self, config: ModelConfig) -> str:
        return "a linear head on the tangent space"
