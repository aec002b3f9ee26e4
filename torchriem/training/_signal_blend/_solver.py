"""Fits a stack's members on all the training trials, one view at a time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchriem.training._blend._gram import Pairs
from torchriem.training._blend._network import SAMPLES_AT_A_TIME
from torchriem.training._blend._ridge import MOST_EXACT, LandmarkSums, factor, ridge_targets
from torchriem.training._config import Config, Member
from torchriem.training._inputs import Examples, Inputs, by_group, outputs_of
from torchriem.training._loop import Learner
from torchriem.training._preprocessing import some_of
from torchriem.training._signal_blend._network import Branch, SignalBlend
from torchriem.training._tasks._task import Task

_MOST_FEATURE_ENTRIES = 1 << 28


class Ridge:
    """Heads for one set of weighted targets."""

    def __init__(self, targets: Tensor, weights: Tensor) -> None:
        self.targets, self.weights = targets, weights

    def _summed(self, prior: Tensor, basis: Callable[[slice], Tensor], penalty: float) -> Tensor:
        sums = LandmarkSums(prior, self.targets.shape[1])
        for start in range(0, len(self.targets), SAMPLES_AT_A_TIME):
            rows = slice(start, start + SAMPLES_AT_A_TIME)
            sums.add(basis(rows), self.targets[rows], self.weights[rows])
        return sums.solved([penalty])[0]

    def on_landmarks(self, z: Tensor, count: int, member: Member) -> tuple[Tensor, Tensor]:
        """The landmarks, and their coefficients."""
        landmarks = z if count == len(z) else z[some_of(np.arange(len(z)), count)]
        own = Pairs(landmarks, landmarks).gram(member.kernel)
        if count == len(z):
            lower = factor(own, member.penalty, self.weights)
            return z, torch.cholesky_solve(self.targets.to(lower), lower).to(z)
        found = self._summed(
            own, lambda rows: Pairs(z[rows], landmarks).gram(member.kernel), member.penalty
        )
        return landmarks, found.to(z)

    def linear(self, z: Tensor, member: Member) -> tuple[Tensor, Tensor]:
        """The weights (features, outputs), and the bias."""
        if z.shape[1] >= min(len(z), MOST_EXACT):
            landmarks, coefficients = self.on_landmarks(z, min(len(z), MOST_EXACT), member)
            return landmarks.T @ coefficients, coefficients.sum(0)
        z = torch.nn.functional.pad(z, (1, 0), value=1)
        found = self._summed(torch.ones_like(z[0]).diag(), z.__getitem__, member.penalty).to(z)
        return found[1:], found[0]


class ViewSolver(Learner):
    """Its "epochs" are the views. After each, the stack so far can be stored and resumed."""

    network: SignalBlend

    def __init__(
        self,
        network: SignalBlend,
        task: Task,
        train: Examples,
        validation: Examples | None,
        config: Config,
    ) -> None:
        super().__init__(network, task, train, validation, config)
        self.targets, mean = ridge_targets(task, train.targets, train.weights)
        with torch.no_grad():
            network.linear.bias.copy_(mean if task.is_numeric else mean.clamp_min(1e-6).log())

    def _solve(self, branch: Branch, weight: Tensor, scale: float) -> None:
        view, inputs, heads = branch.view, self.train.inputs, iter(branch.heads)
        counts = [len(head.landmarks) for head in branch.heads]  # type: ignore[arg-type]
        places = some_of(
            np.arange(len(inputs)), max([_MOST_FEATURE_ENTRIES // view.width, *counts])
        )
        view.fit(self.train, places, self.task)
        z = view.features(inputs, places, inputs.adapts)
        ridge = Ridge(self.targets[places].to(z.device), self.train.weights[places].to(z.device))
        for member in branch.members:
            share = member.share * (self.network.sharpness or 1)
            if member.kernel == "linear":
                columns = view.columns(member.band)
                size = math.sqrt(1 if member.band is None else view.bands)
                slopes, bias = ridge.linear(size * z[:, columns], member)
                weight[:, columns] += share * size / scale * slopes.T
                self.network.linear.bias.add_(share * bias)
            else:
                head: Any = next(heads)
                landmarks, coefficients = ridge.on_landmarks(z, len(head.landmarks), member)
                head.landmarks.copy_(landmarks)
                head.coefficients.copy_(share * coefficients)

    def _held_outputs(self, inputs: Inputs) -> Tensor:
        if not inputs.adapts:
            return super()._held_outputs(inputs)
        return by_group(inputs, lambda own: outputs_of(self.network.centred_on(own), own))

    @torch.no_grad()
    def run(self, after_epoch: Callable[[], None], progress: str | None) -> None:
        network, done = self.network, len(self.history)
        weights = network.linear.weight.split([view.width for view in network.views()], 1)
        stages: list[Any] = list(zip(network.branches, weights, network.scales, strict=True))
        for stage in tqdm(
            stages[done:], progress, len(stages), initial=done, unit="view", disable=not progress
        ):
            self._solve(*stage)
            epoch = len(self.history) + 1  # the network runs only once every view is fitted
            self.history.append(self._stage_record() if epoch == len(stages) else {"epoch": epoch})
            after_epoch()
        network.eval()
