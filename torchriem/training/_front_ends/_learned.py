"""TSMNet's filters as a step, trained with a linear head that is then thrown away."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchriem.linalg import invsqrtm
from torchriem.linalg.internal import congruence, lifted
from torchriem.nn import LearnedFilters, LogEig, Vectorize
from torchriem.nn.internal import filtered_covariance, lagged_moments, without_offset
from torchriem.training._front_ends._steps import Batch
from torchriem.training._tasks._task import Task

_STEPS, _BATCH, _RATE, _DECAY = 250, 50, 2e-2, 1e-2
# Up to this many channels, twice the usual four filters are affordable.
_FEW_CHANNELS = 10


class Learned(nn.Module):
    def __init__(self, channels: int, size: int, taps: int) -> None:
        super().__init__()
        filters = 8 if channels <= _FEW_CHANNELS else 4
        self.temporal = LearnedFilters(channels, filters, taps)
        self.spatial = nn.Linear(filters * channels, min(size, filters * channels), bias=False)
        self.requires_grad_(False)

    def forward(self, x: Tensor) -> Tensor:
        return self.spatial.weight @ self.temporal(without_offset(x))

    @torch.enable_grad()
    def fit(self, batches: Sequence[Batch], task: Task) -> None:
        lagged = torch.cat(
            [lagged_moments(without_offset(batch.signals), self.temporal.taps) for batch in batches]
        )
        targets, size = torch.cat([batch.targets for batch in batches]), self.spatial.out_features
        head = lagged.new_zeros(size * (size + 1) // 2, task.outputs, requires_grad=True)
        bias = lagged.new_zeros(task.outputs, requires_grad=True)
        groups = [{"params": [*self.requires_grad_().parameters(), bias]}]
        groups.append({"params": [head], "weight_decay": _DECAY})  # type: ignore[dict-item]
        optimizer, tangent = torch.optim.Adam(groups, _RATE), LogEig(1e-6, relative=True)
        for _ in range(_STEPS):
            rows = torch.randperm(len(lagged), device="cpu")[:_BATCH]
            x = filtered_covariance(lagged[rows], self.temporal.weight[0], self.spatial.weight)
            x = lifted(x, 1e-4)
            z = Vectorize()(tangent(congruence(x, invsqrtm(x.mean(0)))))
            z = z - z.mean(0)
            z = z / (z.square().sum(1).mean() + 1e-8).sqrt()
            optimizer.zero_grad()
            task.losses(4 * z @ head + bias, targets[rows]).mean().backward()
            optimizer.step()
        optimizer.zero_grad()
        self.requires_grad_(False)
