"""Samples as a network takes them, read and preprocessed a batch at a time."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import limits, samples_tensor, trials
from torchriem.nn.internal import (
    Samples,
    adapted,
    entries_of,
    in_order,
    mapped,
    members_of,
    take,
    tangent_vectors,
)


@dataclass
class Inputs:
    """Some `rows` of matrices or of trials, each through the `steps` of its domain."""

    source: Tensor | np.ndarray
    rows: np.ndarray
    steps: Sequence[nn.Module] = ()
    domains: np.ndarray | None = None  # indices into `steps`

    @classmethod
    def of(cls, dataset: Dataset, rows: np.ndarray, as_signals: bool = False) -> Inputs:
        source = dataset.signals if as_signals and dataset.signals is not None else dataset.X
        return cls(source, rows)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def is_ragged(self) -> bool:
        return isinstance(self.source, np.ndarray) and trials.is_ragged(self.source)

    @property
    def lengths(self) -> np.ndarray | int:
        return trials.lengths(self.source[self.rows]) if self.is_ragged else 0  # type: ignore[arg-type]

    def part(self, rows: np.ndarray) -> Inputs:
        return replace(self, rows=self.rows[rows], domains=take(self.domains, rows))

    def __getitem__(self, rows: np.ndarray) -> Samples:
        x: Samples = self.source[self.rows[rows]]
        if isinstance(x, np.ndarray):
            x = [samples_tensor(trial) for trial in x] if self.is_ragged else samples_tensor(x)
        if self.domains is None:
            return mapped(self.steps[0], x) if self.steps else x
        domains = self.domains[rows]
        members = members_of(domains)
        return in_order([mapped(self.steps[domains[m[0]]], take(x, m)) for m in members], members)

    @torch.no_grad()
    def through(
        self, steps: nn.Module, domains: np.ndarray | None = None, weight: Tensor | None = None
    ) -> Samples:
        """Apply the steps, adapted to each domain. The result is a tensor if small, else lazy."""
        x = replace(self, steps=[steps])
        if domains is not None:
            members = members_of(domains)
            x.steps = [adapted(steps, self.part(rows), take(weight, rows)) for rows in members]
            x.domains = np.unique(domains, return_inverse=True)[1]
        if self.is_ragged or not len(x):
            return x
        size = len(x) * entries_of(self) * x[np.arange(1)].itemsize
        return mapped(lambda batch: batch, x) if size < limits.MAPPED_FROM_BYTES else x


def cropped(x: Tensor | list[Tensor]) -> Tensor:
    """One batch, in which longer trials are cut to the shortest about their middle."""
    if isinstance(x, Tensor):
        return x
    length = min(trial.shape[-1] for trial in x)
    return torch.stack([trial.narrow(-1, (trial.shape[-1] - length) // 2, length) for trial in x])


def first_tensor(network: nn.Module) -> Tensor:
    """A tensor with the network's precision and device."""
    tensors = itertools.chain(network.parameters(), network.buffers())
    numbers = (x for x in tensors if x.is_floating_point() or x.is_complex())
    return next(numbers, torch.empty(0, device="cpu"))


@torch.no_grad()
@without_autocast
def outputs_of(module: nn.Module, x: Samples, domains: np.ndarray | None = None) -> Tensor:
    """The module's outputs in eval mode, moved to the CPU."""

    def run(batch: Tensor, domain: int | None = None) -> Tensor:
        if domain is None:
            return module(batch).cpu()
        device = first_tensor(module).device
        return module(batch, domains=torch.full((len(batch),), domain, device=device)).cpu()

    module.eval()
    if domains is None:
        return mapped(run, x)
    members = members_of(domains)
    parts = [mapped(functools.partial(run, domain=domains[m[0]]), take(x, m)) for m in members]
    return in_order(parts, members)


def log_features(x: Samples) -> Tensor:
    """The matrices' coordinates in the tangent space at I, the bands side by side."""
    return mapped(lambda batch: tangent_vectors(batch).flatten(1), x)
