"""What the networks on signals share."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from torchriem._runtime import has_values, is_transformed, without_autocast
from torchriem.linalg.internal import eye_like, mean_variance
from torchriem.nn.internal import real_signals, require_positive, without_offset


def shrunk(x: Tensor, amount: float | Tensor) -> Tensor:
    """Towards the multiple of I that has the same trace."""
    return (1 - amount) * x + amount * mean_variance(x) * eye_like(x)


class SignalNetwork(nn.Module):
    """Divides each channel by its deviation in the first training batch, so any units will do.

    `_summarise` is the part that has no parameters, which a training run computes only once.
    """

    # Steps of RiemannianAdam on batches of 64, under a cosine schedule.
    recipe: ClassVar[dict[str, float]]
    _has_summary = False
    units: Tensor  # 0 until it is known
    _measured: Tensor | None = None  # the units, if a batch gave them

    def __init__(self, channels: int, num_classes: int) -> None:
        super().__init__()
        require_positive(channels=channels, num_classes=num_classes)
        self.channels, self.num_classes = channels, num_classes
        self.register_buffer("units", torch.zeros(channels, 1))

    def reset_parameters(self) -> None:
        self.units.zero_()

    def set_units(self, units: float | Tensor) -> None:
        """State each channel's typical amplitude, or one for all, so that no batch sets them."""
        values = torch.as_tensor(units, dtype=self.units.dtype).detach().reshape(-1, 1)
        if len(values) not in (1, self.channels) or not ((values > 0) & values.isfinite()).all():
            raise ValueError(f"units must be one positive number, or {self.channels} of them")
        self.units.copy_(values)
        self._measured = None

    def _has_measured_units(self) -> bool:
        if self._measured is None:
            return False
        same = torch.isclose(self.units, self._measured.to(self.units), 1e-6, 0)
        return bool((same & (self.units > 0)).any())

    def _in_units(self, x: Tensor) -> Tensor:
        name = type(self).__name__
        x = real_signals(x, name, self.channels).to(self.units.dtype)
        if x.ndim != 3:
            raise ValueError(f"{name} takes trials (N, channels, time), not {tuple(x.shape)}")
        x = without_offset(x)
        # Under vmap, as for private gradients, a batch must leave no trace in the network.
        may_measure = self.training and len(x) and has_values(x) and not is_transformed()
        if may_measure and not (self.units > 0).all():
            with torch.no_grad():
                amplitudes = x.abs().mean((0, 2))[:, None]
                self.units.copy_(torch.where(self.units > 0, self.units, amplitudes))
            self._measured = self.units.clone()
        return x / torch.where(self.units > 0, self.units, 1)

    def _summarise(self, x: Tensor) -> Tensor:
        return x

    def _classify(self, summary: Tensor) -> Tensor:
        raise NotImplementedError

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        return self._classify(self._summarise(self._in_units(x)))
