"""Kernel ridge heads on several charts or front ends, chosen and blended by cross-validation."""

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
from torchriem.training._config import (
    BlendConfig,
    Config,
    ModelConfig,
    ModelRunConfig,
    TrainingConfig,
)
from torchriem.training._inputs import Examples, Inputs
from torchriem.training._loop import Learner
from torchriem.training._signal_blend._network import SignalBlend
from torchriem.training._signal_blend._selection import choose_views
from torchriem.training._signal_blend._solver import ViewSolver
from torchriem.training._tasks._task import Task
from torchriem.training._validation import Trials


class Auto(Architecture):
    inputs = ("signals", "covariances")
    options = ("blend", "front_end")
    needs_whitening = has_twin = takes_front_ends = True
    refusals: ClassVar = {
        "federation": "it chooses by validation on the pooled data",
        "ranks": "it is solved in closed form, in one process; set training.n_jobs instead",
    }

    def input_kind(self, config: ModelRunConfig, kinds: list[str]) -> str:
        """Whoever names an estimator, or a blend of charts, wants their covariances."""
        blend = config.model.blend
        is_told = config.data.estimator != "sample" or (blend and not blend.members[0].front_end)
        return kinds[-1 if is_told else 0]

    def choose(self, config: Config, trials: Trials) -> dict[str, Any]:
        has_signals = config.model.input == "signals"
        if (blend := config.model.blend) is None:
            return {"model.blend": (choose_views if has_signals else choose_blend)(trials, config)}
        if any(bool(member.front_end) != has_signals for member in blend.members):
            raise ValueError("model.blend was chosen for other data; remove it to choose again")
        if (blend.sharpness is None) != trials.task.is_numeric:
            raise ValueError("model.blend was chosen for another task; remove it to choose again")
        if blend.landmarks > len(trials.examples.inputs):
            count = len(trials.examples.inputs)
            return {"model.blend": blend.with_values({"landmarks": count}).model_dump()}
        return {}

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        return config.with_values({"blend": BlendConfig.model_validate(config.blend)})

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        blend = config.model.blend
        assert blend is not None
        for member in blend.members:
            require_choice("a member's chart", member.chart, tuple(CHARTS))
            require_choice("a member's kernel", member.kernel, tuple(KERNELS))
        if config.model.input == "signals":
            return SignalBlend(config, shape, outputs, dtype)
        return Blend(blend, shape, outputs, dtype)

    def calibrated(self, network: nn.Module, inputs: Inputs) -> nn.Module:
        return network.centred_on(inputs) if isinstance(network, SignalBlend) else network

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
    ) -> Learner:
        if isinstance(network, SignalBlend):
            return ViewSolver(network, task, train, validation, config)
        assert isinstance(network, Blend)
        return Solver(network, task, train, validation, config)

    def title(self, config: ModelConfig) -> str:
        assert config.blend is not None
        members = config.blend.members
        first = max(members, key=lambda member: member.share)
        if first.front_end:
            names = dict.fromkeys(member.front_end for member in members)
            return f"a blend of {len(names)} front ends ({'; '.join(map(str, names))})"
        return (
            f"a blend of {len(members)} heads (most of all {first.kernel} on the {first.chart}, "
            f"{first.share:.0%})"
        )
