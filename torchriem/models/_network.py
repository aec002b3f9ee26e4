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

    def __init__(self, channels: int, num_classes: int) -> None:
        super().__init__()
        require_positive(channels=channels, num_classes=num_classes)
        self.channels, self.num_classes = channels, num_classes
        self.register_buffer("units", torch.zeros(channels, 1))

    def reset_parameters(self) -> None:
        self.units.zero_()

    def _in_units(self, x: Tensor) -> Tensor:
        name = type(self).__name__
        x = real_signals(x, name, self.channels).to(self.units.dtype)
        if x.ndim != 3:
            raise ValueError(f"{name} takes trials (N, channels, time), not {tuple(x.shape)}")
        x = without_offset(x)
        # Under vmap, as for private gradients, a batch must leave no trace in the network.
        if self.training and len(x) and has_values(x) and not is_transformed():
            with torch.no_grad():
                self.units.copy_(
                    torch.where(self.units > 0, self.units, x.abs().mean((0, 2))[:, None])
                )
        return x / torch.where(self.units > 0, self.units, 1)

    def _summarise(self, x: Tensor) -> Tensor:
        return x

    def _classify(self, summary: Tensor) -> Tensor:
        raise NotImplementedError

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        return self._classify(self._summarise(self._in_units(x)))
