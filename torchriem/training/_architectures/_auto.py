"""Kernel ridge heads on several charts, chosen and blended by cross-validation."""

from typing import Any, ClassVar

import torch
from torch import nn

from torchriem._errors import require_choice
from torchriem.training._architectures._architecture import Architecture, Shape
from torchriem.training._blend._charts import CHARTS
from torchriem.training._blend._gram import KERNELS
from torchriem.training._blend._network import Blend
from torchriem.training._blend._selection import choose_blend
from torchriem.training._blend._solver import Solver
from torchriem.training._config import BlendConfig, Config, ModelConfig, TrainingConfig
from torchriem.training._inputs import Examples, Inputs
from torchriem.training._tasks._task import Task
from torchriem.training._validation import Trials


class Auto(Architecture):
    options = ("blend",)
    needs_whitening = True
    refusals: ClassVar = {
        "federation": "it chooses by validation on the pooled data",
        "ranks": "it is solved in closed form, in one process; set training.n_jobs instead",
    }

    def choose(self, config: Config, trials: Trials) -> dict[str, Any]:
        if (blend := config.model.blend) is None:
            return {"model.blend": choose_blend(trials, config.training.n_jobs)}
        if (blend.sharpness is None) != trials.task.is_numeric:
            raise ValueError("model.blend was chosen for another task; remove it to choose again")
        if blend.landmarks > len(trials.examples.inputs):
            count = len(trials.examples.inputs)
            return {"model.blend": blend.with_values({"landmarks": count}).model_dump()}
        return {}

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        return config.with_values({"blend": BlendConfig.model_validate(config.blend)})

    def build(self, config: ModelConfig, shape: Shape, outputs: int, dtype: torch.dtype) -> Blend:
        assert config.blend is not None
        for member in config.blend.members:
            require_choice("a member's chart", member.chart, tuple(CHARTS))
            require_choice("a member's kernel", member.kernel, tuple(KERNELS))
        return Blend(config.blend, shape, outputs, dtype)

    def recipe(
        self, network: nn.Module, inputs: Inputs, config: TrainingConfig
    ) -> dict[str, float]:
        return {}

    def learner(
        self,
        network: nn.Module,
        task: Task,
        train: Examples,
        validation: Examples | None,
        config: Config,
        distributed: bool,
    ) -> Solver:
        assert isinstance(network, Blend)
        return Solver(network, task, train, validation, config)

    def title(self, config: ModelConfig) -> str:
        assert config.blend is not None
        members = config.blend.members
        first = max(members, key=lambda member: member.share)
        return (
            f"a blend of {len(members)} heads (most of all {first.kernel} on the {first.chart}, "
            f"{first.share:.0%})"
        )
