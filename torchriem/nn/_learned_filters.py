"""Temporal filters that are trained with the network."""

import math

import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.nn._module import require_positive
from torchriem.nn._signals import real_signals, without_offset

_LOWEST_OCTAVE, _TOP_OCTAVE, _WIDTH_OCTAVES = -2.0, 5.5, (-6.0, 1.0)
_POINTS_TO_A_STRIDE = 50


class LearnedFilters(nn.Module):
    """FIR filters, from (..., channels, time) to (..., filters * channels, time).

    All channels have the same filters if `shared`, and else their own. The trial is mirrored at
    its ends, or without `padding` loses `taps - 1` time points. Row f * channels + c is the
    channel c behind the filter f.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> trials = torch.randn(8, 3, 100)
        >>> nn.LearnedFilters(channels=3, filters=4, taps=25)(trials).shape
        torch.Size([8, 12, 100])
        >>> nn.LearnedFilters(channels=3, filters=4, taps=25, padding=False)(trials).shape
        torch.Size([8, 12, 76])
    """

    def __init__(
        self,
        channels: int,
        filters: int = 4,
        taps: int = 25,
        *,
        shared: bool = True,
        padding: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(channels=channels, filters=filters, taps=taps)
        self.channels, self.filters, self.taps = channels, filters, taps
        self.shared, self.padding = shared, padding
        shape = (1 if shared else channels, filters, taps)
        self.weight = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.uniform_(self.weight, -(self.taps**-0.5), self.taps**-0.5)

    def extra_repr(self) -> str:
        names = ("channels", "filters", "taps", "shared", "padding")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        span = max(2, self.taps + (not self.padding))
        x = real_signals(x, f"a filter of {self.taps} taps", self.channels, span)
        flat = x.reshape(-1, *x.shape[-2:])
        if self.padding:
            flat = nn.functional.pad(flat, ((self.taps - 1) // 2, self.taps // 2), "reflect")
        weight = self.weight.to(x.dtype).expand(self.channels, -1, -1).reshape(-1, 1, self.taps)
        y = nn.functional.conv1d(flat, weight, groups=self.channels)
        y = y.unflatten(1, (self.channels, self.filters)).transpose(1, 2)
        return y.reshape(*x.shape[:-2], self.filters * self.channels, y.shape[-1])


class Wavelets(nn.Module):
    """Gabor wavelets exp(2 pi i f t - 4 ln 2 t^2 / h^2), whose f and h are learned.

    (..., channels, time) becomes complex (..., count, channels, fewer times). The parameters are
    `octaves`, log2 f, and `widths`, log2 h. They start from 1 Hz up to 45 Hz, or to 0.36 sfreq.
    A wavelet lasts `duration` seconds, but at most half the trial, and the `stride` is at most
    a fiftieth of the trial.

    After Paillard, Hipp and Engemann, "GREEN: a lightweight architecture using learnable wavelets
    and Riemannian geometry for biomarker exploration with EEG signals", Patterns, 2025.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> waves = nn.Wavelets(count=6, sfreq=100)(torch.randn(8, 3, 400))
        >>> waves.shape, waves.dtype
        (torch.Size([8, 6, 3, 40]), torch.complex64)
    """

    def __init__(
        self,
        count: int,
        sfreq: float,
        duration: float = 5.0,
        stride: int = 5,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(count=count, stride=stride)
        if not (3 <= sfreq < math.inf and duration > 0):
            raise ValueError(
                f"wavelets need an sfreq of 3 Hz or more and a duration, not {sfreq} and {duration}"
            )
        self.count, self.sfreq, self.duration, self.stride = count, sfreq, duration, stride
        self.octaves = nn.Parameter(torch.empty(count, device=device, dtype=dtype))
        self.widths = nn.Parameter(torch.empty(count, device=device, dtype=dtype))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        top = min(_TOP_OCTAVE, math.log2(0.36 * self.sfreq))
        self.octaves.copy_(torch.linspace(0, top, self.count, device=self.octaves.device))
        self.widths.copy_(1 - self.octaves)

    def extra_repr(self) -> str:
        return f"count={self.count}, sfreq={self.sfreq:g}, stride={self.stride}"

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = without_offset(real_signals(x, "Wavelets", span=8))
        length = x.shape[-1]
        half = min(length // 4, math.ceil(self.duration * self.sfreq / 2))
        times = torch.arange(-half, half + 1, dtype=x.dtype, device=x.device) / self.sfreq
        highest = min(6.0, math.log2(self.sfreq / 2))
        rates = self.octaves.to(x.dtype).clamp(_LOWEST_OCTAVE, highest).exp2().unsqueeze(1)
        widths = self.widths.to(x.dtype).clamp(*_WIDTH_OCTAVES).exp2().unsqueeze(1)
        # The floor keeps denormal numbers, which are slow, out of the products.
        envelopes = (-4 * math.log(2) * (times / widths).square()).clamp_min(-40).exp()
        sizes = (2 * math.log(2) / self.sfreq * rates / envelopes.square().sum(1, True)).sqrt()
        angles = 2 * math.pi * rates * times
        kernels = (sizes * envelopes * torch.stack([angles.cos(), angles.sin()])).flatten(0, 1)
        stride = min(self.stride, max(1, length // _POINTS_TO_A_STRIDE))
        y = (x.unfold(-1, 2 * half + 1, stride) @ kernels.T).movedim(-1, -3)
        return torch.complex(*y.chunk(2, -3))
