"""Fits a blend's members on all the training samples, one chart at a time."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from joblib import Parallel, delayed, effective_n_jobs
from torch import Tensor
from tqdm import tqdm

from torchriem.training._blend._gram import Pairs
from torchriem.training._blend._network import SAMPLES_AT_A_TIME, Blend, Heads
from torchriem.training._blend._ridge import LandmarkSums, factor, ridge_targets
from torchriem.training._config import Config
from torchriem.training._inputs import Examples
from torchriem.training._loop import Learner
from torchriem.training._tasks._task import Task


class Solver(Learner):
    """Its "epochs" are the charts. After each, the blend so far can be stored and resumed."""

    network: Blend

    def __init__(
        self,
        network: Blend,
        task: Task,
        train: Examples,
        validation: Examples | None,
        config: Config,
    ) -> None:
        super().__init__(network, task, train, validation, config)
        self.targets, mean = ridge_targets(task, train.targets, train.weights)
        network.offset.copy_(mean)

    def _coefficients(self, heads: Heads, landmarks: Tensor) -> Iterator[tuple[int, Tensor]]:
        inputs, device = self.train.inputs, landmarks.device
        targets, weights = self.targets.to(device), self.train.weights.to(device)
        own, kernels = Pairs(landmarks, landmarks), heads.by_kernel()
        if len(landmarks) == len(inputs):
            for kernel, places in kernels.items():
                gram = own.gram(kernel)
                for k in places:
                    lower = factor(gram, heads.members[k].penalty, weights)
                    yield k, torch.cholesky_solve(targets.to(lower), lower)
            return
        sums = {kernel: LandmarkSums(own.gram(kernel), self.task.outputs) for kernel in kernels}
        step = min(SAMPLES_AT_A_TIME, len(inputs.pieces()[0]))
        for rows in np.split(np.arange(len(inputs)), range(step, len(inputs), step)):
            pairs = Pairs(heads.chart(inputs[rows].to(device)), landmarks)
            for kernel, total in sums.items():
                total.add(pairs.gram(kernel), targets[rows], weights[rows])
        for kernel, places in kernels.items():
            penalties = [heads.members[k].penalty for k in places]
            yield from zip(places, sums[kernel].solved(penalties), strict=True)

    @torch.no_grad()
    def _solved(self, heads: Heads) -> tuple[Heads, dict[int, Tensor]]:
        inputs = self.train.inputs
        order = np.random.default_rng([self.seed, 6]).permutation(len(inputs))
        x = inputs[np.sort(order[: len(heads.landmarks)])].to(self.device)
        landmarks = heads.landmarks.copy_(heads.chart.fit(x, inputs.colouring()))
        return heads, dict(self._coefficients(heads, landmarks))

    @torch.no_grad()
    def run(self, after_epoch: Callable[[], None], progress: str | None) -> None:
        everything: list[Any] = list(self.network.heads)
        done, parallel = len(self.history), Parallel(self.config.n_jobs, prefer="threads")
        with tqdm(
            desc=progress, total=len(everything), initial=done, unit="chart", disable=not progress
        ) as bar:
            width = effective_n_jobs(self.config.n_jobs)
            for start in range(done, len(everything), width):
                # Jobs work on copies, so that what is stored does not depend on their number.
                twins = map(copy.deepcopy, everything[start : start + width])
                for place, (twin, found) in enumerate(
                    parallel(map(delayed(self._solved), twins)), start
                ):
                    for k, values in found.items():
                        twin.coefficients[k] = values
                    everything[place].load_state_dict(twin.state_dict())
                    self.history.append(self._stage_record())
                    bar.update()
                    after_epoch()
        self.network.eval()
