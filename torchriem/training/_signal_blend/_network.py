"""The stack as a module."""

import copy
import math

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.training._blend._gram import Pairs
from torchriem.training._config import Member, ModelRunConfig
from torchriem.training._inputs import Inputs
from torchriem.training._signal_blend._view import View, weighted_mean

# Of one kernel head's landmarks, which every prediction reads.
_MOST_ENTRIES = 1 << 21


class KernelHead(nn.Module):
    landmarks: Tensor

    def __init__(self, member: Member, view: View, count: int, outputs: int) -> None:
        super().__init__()
        self.kernel, count = member.kernel, min(count, max(1, _MOST_ENTRIES // view.width))
        self.register_buffer("landmarks", view.shift.new_zeros(count, view.width))
        self.coefficients = nn.Parameter(view.shift.new_zeros(count, outputs))

    def forward(self, z: Tensor) -> Tensor:
        return Pairs(z, self.landmarks).gram(self.kernel) @ self.coefficients


class Branch(nn.Module):
    """A view, with the members that share it."""

    def __init__(self, view: View, members: list[Member], landmarks: int, outputs: int) -> None:
        super().__init__()
        self.view, self.members = view, members
        self.heads = nn.ModuleList(
            KernelHead(member, view, landmarks, outputs)
            for member in members
            if member.kernel != "linear"
        )
        if any(member.band is not None and member.band >= view.bands for member in members):
            raise ValueError(f"model.blend names a band that {view.front.text} does not have")

    def extra_repr(self) -> str:
        return "\n".join(
            f"{member.share:.3g} {member.kernel}, penalty {member.penalty:g}"
            + ("" if member.band is None else f", band {member.band}")
            for member in self.members
        )


class SignalBlend(nn.Module):
    """The weighted sum of its members' scores, in which the linear ones make up one layer."""

    def __init__(
        self, config: ModelRunConfig, shape: tuple[int, ...], outputs: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        blend = config.model.blend
        assert blend is not None
        self.sharpness = blend.sharpness
        views: dict[tuple[str, str], list[Member]] = {}
        for member in blend.members:
            views.setdefault((str(member.front_end), member.chart), []).append(member)
        self.branches = nn.ModuleList(
            Branch(View(*key, config, shape, outputs, dtype), members, blend.landmarks, outputs)
            for key, members in views.items()
        )
        total = sum(member.share for member in blend.members)
        # So that the features, side by side, count as much as their views do.
        self.scales = [math.sqrt(sum(m.share for m in own) / total) for own in views.values()]
        width = sum(view.width for view in self.views())
        self.linear = nn.Linear(width, outputs, device="cpu", dtype=dtype)
        for parameter in self.linear.parameters():
            nn.init.zeros_(parameter)

    def views(self) -> list[View]:
        return [branch.view for branch in self.branches]  # type: ignore[misc]

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        features = [view(x) for view in self.views()]
        scores = self.linear(
            torch.cat([s * z for s, z in zip(self.scales, features, strict=True)], 1)
        )
        for branch, z in zip(self.branches, features, strict=True):
            scores = sum((head(z) for head in branch.heads), scores)  # type: ignore[union-attr]
        return scores if self.sharpness is None else scores.log_softmax(1)

    def centred_on(self, inputs: Inputs) -> "SignalBlend":
        """A copy for one group, in which each view's features are about that group's mean."""
        twin = copy.deepcopy(self)
        for view in twin.views():
            z = view.features(inputs, np.arange(len(inputs)), by_group=False)
            view.shift.copy_(weighted_mean(z, inputs.balance))
        return twin
