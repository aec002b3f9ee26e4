"""Samples after the front end, as the network and the loss take them."""

import contextlib
import copy
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import limits, samples_tensor, trials
from torchriem.nn import LogEig, Vectorize
from torchriem.training._preprocessing import Preprocessing

# Networks on signals work on several filtered copies of them.
_FILTERED_WIDTH = 4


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
        balance: np.ndarray | None = None,
        keeps: bool = True,
    ) -> None:
        """With `adapt_to`, the groups of the whole data, each group is centred on its own mean,
        in which these samples have the weights `balance`.
        """
        self.x, self.signals = dataset.X, dataset.signals if as_signals else None
        self.indices, self.dtype, self.kept = indices, dtype, None
        self.shape = tuple(
            self.x.shape[1:] if self.signals is None else trials.trial_shape(self.signals)
        )
        self.is_ragged = self.signals is not None and trials.is_ragged(self.signals)
        self.adapts = adapt_to is not None
        self.balance = np.ones(len(indices)) if balance is None else balance
        self.groups, self.steps = np.zeros(len(indices), int), [preprocessing]
        if adapt_to is not None and len(indices):
            names, self.groups = np.unique(adapt_to[indices], return_inverse=True)
            self.steps = [
                preprocessing.centred_on(
                    self.x, indices[own], None if balance is None else balance[own]
                )
                for own in (self.groups == group for group in range(len(names)))
            ]
        self.whitener = preprocessing.whitener
        size = len(indices) * math.prod(self.shape) * dtype.itemsize
        if keeps and 0 < size < limits.MAPPED_FROM_BYTES and not self.is_ragged:
            self.kept = self.whole()

    def __len__(self) -> int:
        return len(self.indices)

    def part(self, places: np.ndarray) -> "Inputs":
        part = copy.copy(self)
        part.indices, part.groups = self.indices[places], self.groups[places]
        part.balance, part.kept = (
            self.balance[places],
            None if self.kept is None else self.kept[places],
        )
        return part

    def colouring(self) -> Tensor:
        """The congruence from whitened samples back to the channels' own axes."""
        assert self.whitener is not None
        return torch.linalg.inv(self.whitener).to(self.dtype)

    def pieces(self, places: np.ndarray | None = None) -> list[np.ndarray]:
        """Each is small, and its trials have one length."""
        places = np.arange(len(self)) if places is None else places
        if self.signals is not None:
            sets = trials.like_trials(self.signals, self.indices[places], _FILTERED_WIDTH)
            return [places[own] for own in sets]
        return [places[chunk] for chunk in limits.chunks((len(places), *self.shape))]

    def map(self, function: Callable[[Tensor], Tensor], places: np.ndarray | None = None) -> Tensor:
        """The function's results for the samples, in their order."""
        places = np.arange(len(self)) if places is None else places
        pieces = self.pieces(places)
        results = [function(self[piece]) for piece in pieces]
        if not self.is_ragged:
            return torch.cat(results)
        return in_order(results, pieces)[places.argsort().argsort()]

    def whole(self) -> Tensor:
        return self.map(lambda x: x) if self.kept is None else self.kept

    def __getitem__(self, places: np.ndarray) -> Tensor:
        """Trials of unequal length are cut to the shortest."""
        if self.kept is not None:
            return self.kept.index_select(0, torch.from_numpy(places))
        groups = self.groups[places]
        rows = self.indices[places]
        x = (
            self.x[rows]
            if self.signals is None
            else samples_tensor(trials.stacked(self.signals, rows))
        )
        result = torch.empty(x.shape, dtype=self.dtype, device="cpu")
        for group in np.unique(groups):
            own, step = np.flatnonzero(groups == group), self.steps[group]
            part = x if len(own) == len(x) else x[own]
            result[own] = (step(part) if self.signals is None else step.of_signals(part)).to(
                self.dtype
            )
        return result


@dataclass
class Examples:
    inputs: Inputs
    truth: np.ndarray
    targets: Tensor
    weights: Tensor  # they average to one over the training samples

    def part(self, places: np.ndarray) -> "Examples":
        inputs = self.inputs.part(places)
        return Examples(inputs, self.truth[places], self.targets[places], self.weights[places])


def in_order(results: Sequence[Tensor], places: Sequence[np.ndarray]) -> Tensor:
    """The results for several sets of places, as one in the places' rising order."""
    return torch.cat(list(results))[np.concatenate(places).argsort()]


def members_of(groups: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(groups == group) for group in np.unique(groups)]


def by_group(inputs: Inputs, function: Callable[[Inputs], Tensor]) -> Tensor:
    members = members_of(inputs.groups)
    return in_order([function(inputs.part(own)) for own in members], members)


def device_of(network: nn.Module) -> torch.device:
    return next(itertools.chain(network.parameters(), network.buffers())).device


@torch.no_grad()
@without_autocast
def outputs_of(network: nn.Module, inputs: Inputs, places: np.ndarray | None = None) -> Tensor:
    device = device_of(network.eval())
    return inputs.map(lambda x: network(x.to(device)).cpu(), places)


@torch.no_grad()
@without_autocast
def features_of(network: nn.Module, inputs: Inputs) -> Tensor:
    """What the last linear layer takes; if there is none for whole samples, the outputs."""
    head = next((m for m in reversed(list(network.modules())) if isinstance(m, nn.Linear)), None)
    device, seen = device_of(network.eval()), list[Tensor]()

    def features(x: Tensor) -> Tensor:
        seen.clear()
        outputs = network(x.to(device))
        return (torch.cat(seen).flatten(1) if sum(map(len, seen)) == len(x) else outputs).cpu()

    with contextlib.ExitStack() as stack:
        if head is not None:
            stack.enter_context(head.register_forward_pre_hook(lambda _, x: seen.append(x[0])))
        return inputs.map(features)


def log_features(inputs: Inputs, places: np.ndarray | None = None) -> Tensor:
    """The inputs' coordinates in the tangent space at I, the bands side by side."""
    return inputs.map(lambda x: Vectorize()(LogEig(1e-6, relative=True)(x)).flatten(1), places)
