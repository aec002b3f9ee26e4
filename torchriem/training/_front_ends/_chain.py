"""A front end: its steps, and the covariance that ends them."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchriem._runtime import seeded, without_autocast
from torchriem.nn import FilterBank, Prototypes, TimeBasis
from torchriem.nn.internal import real_signals
from torchriem.stats import covariance
from torchriem.training._front_ends._grammar import Layout, layers_of
from torchriem.training._front_ends._learned import Learned
from torchriem.training._front_ends._steps import Batch, Components, Waveform
from torchriem.training._tasks._task import Task


class FrontEnd(nn.Module):
    """Trials (N, channels, time) to (N, *shape): covariances, or a waveform's coefficients."""

    offset: Tensor
    gain: Tensor

    def __init__(
        self, text: str, signals: Sequence[int], sfreq: float | None, outputs: int, seed: int = 0
    ) -> None:
        super().__init__()
        self.text, self.signals, self.seed = text, tuple(signals), seed
        out = Layout(signals[0], signals[1], sfreq, outputs)
        with seeded(seed), torch.device("cpu"):
            self.steps = nn.ModuleList(layers_of(text, out))
            self.register_buffer("offset", torch.zeros(signals[0], 1))
            self.register_buffer("gain", torch.ones(signals[0], 1))
        self.is_waveform = self._has(Waveform)
        self.uses_labels, self.is_time_locked = (
            self._has(Prototypes, Learned),
            self._has(Prototypes),
        )
        last = out.length if self.is_waveform else out.channels
        self.shape = (out.stack,) * (out.stack > 1) + (out.channels, last)

    def _has(self, *kinds: type) -> bool:
        return any(isinstance(step, kinds) for step in self.steps)

    def extra_repr(self) -> str:
        return repr(self.text)

    def _through(self, step: nn.Module, x: Tensor) -> Tensor:
        y = step(x)
        return y.squeeze(-3) if y.ndim > x.ndim else y

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = real_signals(x, f"the front end {self.text}", self.signals[0])
        x, (*steps, last) = (x - self.offset) * self.gain, self.steps
        for step in steps:
            x = self._through(step, x)
        if isinstance(last, FilterBank):
            x = last.covariances(x)
        else:
            x = last(x)
            x = x if self.is_waveform else covariance(x, assume_centered=self._has(TimeBasis))
        return x.reshape(-1, *self.shape)

    @torch.no_grad()
    def fit(self, batches: Sequence[Batch], task: Task) -> None:
        if self.is_time_locked and task.is_numeric:
            raise ValueError(f"the front end {self.text} needs classes, and the task has none")
        if self.is_time_locked and len({batch.signals.shape[-1] for batch in batches}) > 1:
            raise ValueError(f"the front end {self.text} needs trials of one length")
        means = torch.cat([batch.signals.mean(-1) for batch in batches])
        squares = torch.cat([batch.signals.var(-1) for batch in batches])
        sizes = squares.minimum(3 * squares.quantile(0.9, 0, interpolation="higher")).mean(0).sqrt()
        self.offset[:, 0], self.gain[:, 0] = means.mean(0), torch.where(sizes > 0, 1 / sizes, 0)
        fitted = [k for k, step in enumerate(self.steps) if hasattr(step, "fit")]
        if fitted:
            batches = [Batch((x - self.offset) * self.gain, y) for x, y in batches]
        for place in range(max(fitted, default=-1) + 1):
            step = self.steps[place]
            if isinstance(step, Prototypes):
                step.fit(*(torch.cat(parts) for parts in zip(*batches, strict=True)))
            elif isinstance(step, Components):
                step.fit(batches)
            elif isinstance(step, Learned):
                with seeded(self.seed):
                    step.fit(batches, task)
            if place < fitted[-1]:
                batches = [Batch(self._through(step, x), y) for x, y in batches]
