"""The weighted points of a batch of mean problems, perhaps spread over ranks."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchriem._distributed import first_offered, total
from torchriem._runtime import is_differentiated


@dataclass
class Cloud:
    points: Tensor  # (problems, size, *point shape)
    weights: Tensor  # (problems, size); a row sums to 1 over all ranks
    group: Any = None

    @classmethod
    def of_clusters(cls, points: Tensor, labels: Tensor, weights: Tensor | None = None) -> Cloud:
        """One problem for each label 0, 1, ...; short ones repeat members at zero weight."""
        counts = labels.bincount().unsqueeze(1)
        places = torch.arange(int(counts.max()), device=labels.device)
        members = labels.argsort(stable=True)[counts.cumsum(0) - counts + places % counts]
        shares = (places < counts).to(points.real.dtype) * (
            1 if weights is None else weights[members]
        )
        return cls(points[members], shares / shares.sum(1, keepdim=True))

    def local_sum(self, values: Tensor) -> Tensor:
        """This rank's part of the weighted mean of values (problems, size, ...)."""
        problems, size, *shape = values.shape
        flat = values.reshape(problems, size, torch.Size(shape).numel())
        return torch.bmm(self.weights.unsqueeze(1).to(values.dtype), flat).view(problems, *shape)

    def average(self, values: Tensor) -> Tensor:
        return total(self.group, self.local_sum(values))

    def normalised_average(self, values: Tensor) -> Tensor:
        """The same value, with the derivative in the weights that a mean has."""
        if not is_differentiated(self.weights):
            return self.average(values)
        mass = total(self.group, self.weights.sum(1))
        return self.average(values) / mass.view(-1, *[1] * (values.ndim - 2))

    def anchor(self) -> Tensor:
        """Each problem's first point of positive weight."""
        counted = self.weights > 0
        first = counted & (counted.cumsum(1) == 1)
        point = replace(self, weights=first).local_sum(self.points)
        return first_offered(self.group, point, counted.any(1))

    def select(self, problems: Tensor) -> Cloud:
        return Cloud(self.points[problems], self.weights[problems], self.group)
