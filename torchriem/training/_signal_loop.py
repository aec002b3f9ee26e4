"""The training loop for the networks of `torchriem.models`."""

import copy
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from torchriem.models import TSMNet
from torchriem.models.internal import SignalNetwork
from torchriem.training._config import Config
from torchriem.training._inputs import Examples, Inputs, by_group, device_of, members_of, outputs_of
from torchriem.training._loop import Loop
from torchriem.training._tasks._task import Task

_MOST_KEPT_ENTRIES = 1 << 28
_TRIALS_OF_A_DOMAIN = 10


class SignalLoop(Loop):
    """Computes each trial's summary once, and under adapt gives TSMNet the groups as domains."""

    network: SignalNetwork

    def __init__(
        self,
        network: nn.Module,
        task: Task,
        train: Examples,
        validation: Examples | None,
        config: Config,
        distributed: bool,
    ) -> None:
        super().__init__(network, task, train, validation, config, distributed)
        inputs, self.summaries = train.inputs, None
        self.has_domains = inputs.adapts and isinstance(network, TSMNet)
        size = len(inputs) * self._summaries_of(inputs[np.arange(1)]).numel()
        if self.network._has_summary and not distributed and size <= _MOST_KEPT_ENTRIES:
            self.summaries = inputs.map(self._summaries_of)

    @torch.no_grad()
    def _summaries_of(self, x: Tensor) -> Tensor:
        return self.network._summarise(self.network._in_units(x.to(self.device)))

    def _plan(self, epoch: int) -> list[np.ndarray]:
        """With domains, a batch is made of a few runs of trials that share one."""
        plan = super()._plan(epoch)
        if isinstance(self.network, TSMNet):
            self.network.set_epoch(epoch)
        if not self.has_domains:
            return plan
        order, runs = np.concatenate(plan), []
        groups = self.train.inputs.groups[order]
        for own in (order[places] for places in members_of(groups)):
            runs += np.array_split(own, math.ceil(len(own) / _TRIALS_OF_A_DOMAIN))
        shuffled = np.random.default_rng([self.seed, 7, epoch]).permutation(len(runs))
        return np.array_split(np.concatenate([runs[k] for k in shuffled]), len(plan))

    def _outputs(self, places: np.ndarray) -> Tensor:
        groups = torch.from_numpy(self.train.inputs.groups[places]).to(self.device)
        domains = [groups] * self.has_domains
        if self.summaries is not None:
            return self.network._classify(self.summaries[torch.from_numpy(places)], *domains)
        return self.forward(self.train.inputs[places].to(self.device), *domains)

    @torch.no_grad()
    def _held_outputs(self, inputs: Inputs) -> Tensor:
        if not self.has_domains:
            return super()._held_outputs(inputs)
        return by_group(inputs, lambda own: outputs_of(with_domain_of(self.network, own), own))

    def run(self, after_epoch: Callable[[], None], progress: str | None) -> None:
        super().run(after_epoch, progress)
        if self.has_domains:  # for trials that come with no group to adapt to
            pooled = with_domain_of(self.network, self.train.inputs)
            self.network.load_state_dict(pooled.state_dict())


@torch.no_grad()
def with_domain_of(network: nn.Module, inputs: Inputs) -> nn.Module:
    """A copy of a TSMNet in which trials with no domain take the statistics of these."""
    twin, device = copy.deepcopy(network).eval(), device_of(network)
    assert isinstance(twin, TSMNet)
    matrices = inputs.map(lambda x: twin._matrices(twin._summarise(twin._in_units(x.to(device)))))
    # The batch norm takes no weights, so trials are drawn evenly along their running total.
    ends = inputs.balance.cumsum()
    drawn = ends.searchsorted((np.arange(len(ends)) + 0.5) * ends[-1] / len(ends))
    twin._calibrate(matrices[drawn])
    return twin
