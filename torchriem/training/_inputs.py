"""Samples after the front end, as the network and the loss take them."""

import contextlib
import copy
import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import limits, samples_tensor
from torchriem.training._preprocessing import Preprocessing


class Inputs:
    """The network's inputs for some samples: kept if they are small, else made by the batch."""

    def __init__(
        self,
        dataset: Dataset,
        indices: np.ndarray,
        preprocessing: Preprocessing,
        dtype: torch.dtype,
        adapt_to: np.ndarray | None = None,
        as_signals: bool = False,
    ) -> None:
        """With `adapt_to`, the groups of the whole data, each group is centred on its own mean."""
        self.x, self.signals = dataset.X, dataset.signals if as_signals else None
        self.indices, self.dtype, self.kept = indices, dtype, None
        self.shape = tuple((self.x if self.signals is None else self.signals).shape[1:])
        self.groups, self.steps = np.zeros(len(indices), int), [preprocessing]
        if adapt_to is not None and len(indices):
            names, self.groups = np.unique(adapt_to[indices], return_inverse=True)
            members = (indices[self.groups == group] for group in range(len(names)))
            self.steps = [preprocessing.centred_on(self.x, own) for own in members]
        self.whitener = preprocessing.whitener
        if 0 < len(indices) * math.prod(self.shape) * dtype.itemsize < limits.MAPPED_FROM_BYTES:
            self.kept = self.whole()

    def __len__(self) -> int:
        return len(self.indices)

    def colouring(self) -> Tensor:
        """The congruence from whitened samples back to the channels' own axes."""
        assert self.whitener is not None
        return torch.linalg.inv(self.whitener).to(self.dtype)

    def pieces(self, places: np.ndarray | None = None) -> list[np.ndarray]:
        places = np.arange(len(self)) if places is None else places
        return [places[chunk] for chunk in limits.chunks((len(places), *self.shape))]

    def whole(self) -> Tensor:
        return (
            torch.cat([self[piece] for piece in self.pieces()]) if self.kept is None else self.kept
        )

    def __getitem__(self, places: np.ndarray) -> Tensor:
        if self.kept is not None:
            return self.kept.index_select(0, torch.from_numpy(places))
        groups = self.groups[places]
        result = torch.empty(len(places), *self.shape, dtype=self.dtype, device="cpu")
        for group in np.unique(groups):
            own, step = np.flatnonzero(groups == group), self.steps[group]
            rows = self.indices[places[own]]
            if self.signals is None:
                result[own] = step(self.x[rows]).to(self.dtype)
            else:
                result[own] = step.of_signals(samples_tensor(self.signals[rows])).to(self.dtype)
        return result


@dataclass
class Examples:
    inputs: Inputs
    truth: np.ndarray
    targets: Tensor
    weights: Tensor  # they average to one over the training samples

    def part(self, places: np.ndarray) -> "Examples":
        inputs = copy.copy(self.inputs)
        inputs.indices, inputs.groups = inputs.indices[places], inputs.groups[places]
        inputs.kept = None if inputs.kept is None else inputs.kept[places]
        return Examples(inputs, self.truth[places], self.targets[places], self.weights[places])


def device_of(network: nn.Module) -> torch.device:
    return next(itertools.chain(network.parameters(), network.buffers())).device


@torch.no_grad()
@without_autocast
def outputs_of(network: nn.Module, inputs: Inputs, places: np.ndarray | None = None) -> Tensor:
    device = device_of(network.eval())
    return torch.cat([network(inputs[piece].to(device)).cpu() for piece in inputs.pieces(places)])


def features_of(network: nn.Module, inputs: Inputs) -> Tensor:
    """What the last linear layer takes; if there is none for whole samples, the outputs."""
    head = next((m for m in reversed(list(network.modules())) if isinstance(m, nn.Linear)), None)
    seen: list[Tensor] = []
    with contextlib.ExitStack() as stack:
        if head is not None:
            stack.enter_context(
                head.register_forward_pre_hook(lambda _, x: seen.append(x[0].cpu()))
            )
        outputs = outputs_of(network, inputs)
    is_whole = sum(map(len, seen)) == len(inputs)
    return torch.cat(seen).flatten(1) if is_whole else outputs
