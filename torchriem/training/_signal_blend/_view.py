"""One way to see a trial as a vector: a front end, and a chart of its matrices."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchriem.linalg import invsqrtm
from torchriem.linalg.internal import divide_channels, lifted, variances
from torchriem.training._blend._charts import Chart
from torchriem.training._config import ModelRunConfig
from torchriem.training._front_ends import FrontEnd, fit_front_end
from torchriem.training._front_ends._steps import mean_shape
from torchriem.training._inputs import Examples, Inputs, members_of
from torchriem.training._preprocessing import some_of
from torchriem.training._tasks._task import Task

_TRIALS_IN_A_MEAN = 300
# Of the rows' mean variance: what float32 does not resolve in a covariance.
_RIDGE = 1e-4
# A waveform's features are squashed at this many usual deviations, so that artefacts do not rule.
_LIMIT = 3.0


class View(nn.Module):
    """Trials to features with zero mean and a mean square norm of about one."""

    sizes: Tensor
    mixing: Tensor
    centre: Tensor
    shift: Tensor

    def __init__(
        self,
        text: str,
        chart: str,
        config: ModelRunConfig,
        shape: tuple[int, ...],
        outputs: int,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.front = FrontEnd(text, shape, config.data.sfreq, outputs, config.seed).to(dtype)
        out, like = self.front.shape, self.front.gain
        self.chart = None if self.front.is_waveform else Chart(chart, out, dtype)
        self.width = math.prod(out) if self.chart is None else self.chart.width
        self.bands = out[0] if len(out) == 3 else 1
        if self.chart is None:
            self.register_buffer("centre", like.new_zeros(out))
            self.register_buffer("mixing", like.new_zeros(out[0], out[0]))
        self.register_buffer("sizes", like.new_ones(out[-1:] if self.chart is None else out[:-1]))
        self.register_buffer("shift", like.new_zeros(self.width))  # the mean of a new group

    def columns(self, band: int | None) -> slice:
        width = self.width // self.bands
        return slice(None) if band is None else slice(band * width, (band + 1) * width)

    def _features(self, x: Tensor) -> Tensor:
        if self.chart is not None:
            return self.chart(lifted(divide_channels(x, self.sizes), _RIDGE))
        z = (self.mixing @ (x - self.centre) / self.sizes).flatten(1)
        return _LIMIT * (z / _LIMIT).tanh() / math.sqrt(self.width)

    def forward(self, x: Tensor) -> Tensor:
        return self._features(self.front(x)) - self.shift

    def _fronts(self, inputs: Inputs, places: np.ndarray | None) -> Tensor:
        return inputs.map(lambda x: self.front(x.to(self.sizes.device)), places)

    def _fit_waveform(self, x: Tensor) -> None:
        """Channels are whitened, and the cosines are half way to having one size."""
        x = x - self.centre.copy_(x.mean(0))
        self.mixing.copy_(invsqrtm(lifted(mean_shape(x @ x.mT), 1e-2)))
        spreads = (self.mixing @ x).square().mean(1).median(0).values.sqrt()
        spreads = spreads.clamp_min(1e-4 * spreads.max() + 1e-20)
        self.sizes.copy_((spreads * spreads.mean()).sqrt())

    @torch.no_grad()
    def fit(self, examples: Examples, places: np.ndarray, task: Task) -> None:
        fit_front_end(self.front, examples.inputs, examples.targets, places, task)
        x = self._fronts(examples.inputs, some_of(places, _TRIALS_IN_A_MEAN))
        if self.chart is None:
            return self._fit_waveform(x)
        sizes = variances(x).quantile(0.75, 0)
        self.sizes.copy_(sizes.maximum(1e-10 * sizes.amax() + 1e-20).sqrt())
        x = lifted(divide_channels(x, self.sizes), _RIDGE)
        colouring = torch.ones_like(self.sizes).diag_embed()
        self.chart.fit(
            x, invsqrtm(mean_shape(x)) if self.chart.recipe.shrinks_whitened else colouring
        )

    @torch.no_grad()
    def features(self, inputs: Inputs, places: np.ndarray, by_group: bool) -> Tensor:
        """Without `shift`. With `by_group`, each group's are about its own mean."""
        parts = np.array_split(places, math.ceil(len(places) * math.prod(self.front.shape) / 2**24))
        z = torch.cat([self._features(self._fronts(inputs, part)) for part in parts if len(part)])
        for own in members_of(inputs.groups[places]) if by_group else []:
            z[own] -= weighted_mean(z[own], inputs.balance[places[own]]) * (len(own) > 1)
        return z


def weighted_mean(z: Tensor, weights: np.ndarray) -> Tensor:
    return z.new_tensor(weights / weights.sum()) @ z
