"""Ridge heads on several charts or front ends, chosen and stacked by cross-validation."""

from typing import Any

import torch
from torch.nn import Module

from torchriem import nn
from torchriem._search import Blend, search, solved
from torchriem.training._architectures._architecture import Architecture, Shape
from torchriem.training._architectures._own import in_precision
from torchriem.training._config import Config, ModelConfig, ModelRunConfig
from torchriem.training._loop import GRADIENT_KEYS, Job, Learner, Solver, usable_device
from torchriem.training._validation import Validation


class Auto(Architecture):
    inputs = ("signals", "covariances")
    options = ("blend", "front_end")
    unread = GRADIENT_KEYS
    needs_whitening = True

    def input_kind(self, config: ModelRunConfig, kinds: list[str], is_complex: bool) -> str:
        """Covariances if they are complex, or if an estimator or a blend of them is configured."""
        blend = config.model.blend
        is_set = config.data.estimator != "sample" or (blend and not blend.members[0].front_end)
        return kinds[-1 if is_set or is_complex else 0]

    def choose(self, config: Config, validation: Validation) -> dict[str, Any]:
        examples, space = validation.examples, validation.space
        if (blend := config.model.blend) is None:
            found = search(
                examples, space, config.model.front_end, n_jobs=config.training.n_jobs,
                progress=validation.progress, ranks=validation.distributed,
            )  # fmt: skip
            return {"model.blend": found}
        if any(bool(member.front_end) != space.are_signals for member in blend.members):
            raise ValueError("model.blend was chosen for other data; remove it to choose again")
        if (blend.sharpness is None) == examples.has_classes:
            raise ValueError("model.blend was chosen for another task; remove it to choose again")
        return {}

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        return config.with_values({"blend": config.blend and Blend.model_validate(config.blend)})

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> Module:
        """An empty pipeline, which the learner fills."""
        return nn.Pipeline()

    def learner(self, job: Job) -> Learner:
        blend, device = job.config.model.blend, usable_device(job.config.training.device)
        assert blend is not None

        def solve() -> None:
            job.network.extend(solved(blend, job.train, job.space))
            for view in job.network[0].members:  # what stands before its Cast stays on the CPU
                start = next((k for k, step in enumerate(view) if isinstance(step, nn.Cast)), 0)
                in_precision(view[start:], job.space.dtype).to(device)

        return Solver(job, solve)

    def title(self, config: ModelConfig) -> str:
        assert config.blend is not None
        members = config.blend.members
        first = max(members, key=lambda member: member.share)
        if first.front_end:
            names = dict.fromkeys(member.front_end for member in members)
            return f"a blend of {len(names)} front ends ({'; '.join(map(str, names))})"
        return (
            f"a blend of {len(members)} heads (most of all {first.kernel} on the {first.chart}, "
            f"{first.share / sum(member.share for member in members):.0%})"
        )
