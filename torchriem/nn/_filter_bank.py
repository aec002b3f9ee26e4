"""Fixed band-pass filters."""

import math
from collections.abc import Sequence

import numpy as np
import scipy  # its subpackages load on first use
import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.linalg.internal import sym
from torchriem.nn._fourier import convolved, from_mirrored_spectrum, mirrored_spectrum
from torchriem.nn._module import require_positive
from torchriem.nn._signals import real_signals, without_offset

Band = tuple[float, float]
_STOP_BAND_DB, _PASS_BAND_DB, _TAIL = 30, 3, 1e-8


def checked_bands(bands: Sequence[Band], sfreq: float) -> list[Band]:
    if not 0 < sfreq < math.inf:
        raise ValueError(f"sfreq must be a positive rate in Hz, not {sfreq!r}")
    if not len(bands) or any(np.shape(band) != (2,) for band in bands):
        raise ValueError(f"bands must be pairs (low, high) in Hz, not {bands!r:.60}")
    for low, high in bands:
        if not 0 <= low < high <= sfreq / 2:
            raise ValueError(
                f"the band {low:g}-{high:g} Hz must rise, and lie between 0 and the Nyquist "
                f"frequency of {sfreq / 2:g} Hz, half the sampling rate"
            )
    return [(float(low), float(high)) for low, high in bands]


class FilterBank(nn.Module):
    """Zero-phase Butterworth filters, from (..., channels, time) to (..., bands, channels, time).

    Each is SciPy's `sosfiltfilt` on the trial mirrored without end, so a trial may be shorter
    than a filter rings. A band from 0 is a low-pass, and one up to sfreq / 2 a high-pass.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> wave = torch.sin(2 * torch.pi * 10 * torch.arange(500) / 100)  # 10 Hz, of power 0.5
        >>> bands = nn.FilterBank([(8, 12), (20, 30)], sfreq=100)(wave[None])
        >>> bands[:, 0, 100:400].square().mean(-1).round(decimals=2)
        tensor([0.5000, 0.0000])
    """

    def __init__(self, bands: Sequence[Band], sfreq: float, order: int = 4) -> None:
        super().__init__()
        require_positive(order=order)
        self.bands, self.sfreq, self.order = checked_bands(bands, sfreq), float(sfreq), order

    def extra_repr(self) -> str:
        return f"{', '.join(f'{a:g}-{b:g}' for a, b in self.bands)} Hz, sfreq={self.sfreq:g}"

    def _warped_edges(self) -> list[Band]:
        def warp(frequency: float) -> float:
            return min(max(math.tan(math.pi * frequency / self.sfreq), 1e-12), 1e9)

        return [(warp(low), warp(high)) for low, high in self.bands]

    def _gains(self, x: Tensor) -> Tensor:
        """(bands, time), at the frequencies of the mirrored trial."""
        angles = torch.linspace(0, math.pi / 2, x.shape[-1], dtype=x.dtype, device=x.device)
        warped = angles.tan().abs().clamp(1e-6, 1e5)
        low, high = x.new_tensor(self._warped_edges()).T.unsqueeze(-1)
        offsets = (warped - low * high / warped) / (high - low)
        # The cap keeps denormal numbers, which are slow, out of the products.
        return 1 / (1 + offsets.square().pow(self.order).clamp_max(1e12))

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = real_signals(x, "FilterBank")
        start, gains = x[..., :1], self._gains(x).unsqueeze(1)
        y = from_mirrored_spectrum(mirrored_spectrum(x - start).unsqueeze(-3) * gains)
        if all(low for low, _ in self.bands):
            return y
        keeps_offset = x.new_tensor([not low for low, _ in self.bands]).view(-1, 1, 1)
        return y + keeps_offset * start.unsqueeze(-3)

    def _support(self, length: int) -> int:
        """The most frequencies at which a band's gain is above a hundredth."""
        widest, reach = 0.0, 100 ** (0.5 / self.order)
        for low, high in self._warped_edges():
            half = reach * (high - low) / 2
            upper = half + math.sqrt(half**2 + low * high)
            widest = max(widest, math.atan(upper) - math.atan(low * high / upper))
        return min(length - 1, 3 + int(widest * 2 / math.pi * length))

    @without_autocast
    def covariances(self, x: Tensor) -> Tensor:
        """Each band's covariance (..., bands, channels, channels), from the spectrum alone.

        It is far quicker than filtering. The trial's two end points count half.
        """
        x = real_signals(x, "FilterBank")
        length = x.shape[-1]
        gains, bins = self._gains(x)[:, 1:].topk(self._support(length))
        gains = gains * torch.where(bins == length - 2, 0.5**0.5, 1) / (2**0.5 * (length - 1))
        spectrum = mirrored_spectrum(without_offset(x))[..., 1:]
        rows = (spectrum[..., bins] * gains).transpose(-2, -3)
        return sym(rows @ rows.mT)


class BandCovariance(FilterBank):
    """`FilterBank.covariances` as a layer: (..., channels, time) to (..., bands, n, n).

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> nn.BandCovariance([(8, 12), (20, 30)], sfreq=100)(torch.randn(5, 3, 200)).shape
        torch.Size([5, 2, 3, 3])
    """

    def forward(self, x: Tensor) -> Tensor:
        return self.covariances(x)


class CausalFilterBank(nn.Module):
    """Causal Chebyshev II filters, from (..., channels, time) to (..., bands, channels, time).

    They lose 30 dB within `transition` Hz of each band, and start at rest on the first sample.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> wave = torch.sin(2 * torch.pi * 10 * torch.arange(500) / 100)  # 10 Hz, of power 0.5
        >>> bands = nn.CausalFilterBank([(8, 12), (20, 30)], sfreq=100)(wave[None])
        >>> bands[:, 0, 300:].square().mean(-1).round(decimals=2)  # once the filters have settled
        tensor([0.5000, 0.0000])
    """

    responses: Tensor

    def __init__(
        self,
        bands: Sequence[Band],
        sfreq: float,
        transition: float = 2.0,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.bands, self.sfreq, self.transition = checked_bands(bands, sfreq), sfreq, transition
        for low, high in self.bands:
            if not 0 < transition < min(low, sfreq / 2 - high):
                raise ValueError(
                    f"the band {low:g}-{high:g} Hz needs room for a transition of {transition:g} "
                    f"Hz above 0 and below the Nyquist frequency of {sfreq / 2:g} Hz"
                )
        responses = torch.as_tensor(self._impulse_responses(), device=device)
        self.register_buffer("responses", responses.to(dtype or torch.get_default_dtype()))

    extra_repr = FilterBank.extra_repr

    def _impulse_responses(self) -> np.ndarray:
        signal, filters = scipy.signal, []
        for low, high in self.bands:
            stop = low - self.transition, high + self.transition
            order, _ = signal.cheb2ord(
                (low, high), stop, _PASS_BAND_DB, _STOP_BAND_DB, fs=self.sfreq
            )
            filters.append(
                signal.cheby2(order, _STOP_BAND_DB, stop, "bandpass", output="zpk", fs=self.sfreq)
            )
        slowest = max(np.abs(poles).max() for _, poles, _ in filters)
        impulse = signal.unit_impulse(math.ceil(math.log(_TAIL) / math.log(slowest)))
        return np.stack([signal.sosfilt(signal.zpk2sos(*each), impulse) for each in filters])

    def reset_parameters(self) -> None:
        self.responses.copy_(torch.as_tensor(self._impulse_responses(), device="cpu"))

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = real_signals(x, "CausalFilterBank")
        length, x = x.shape[-1], (x - x[..., :1]).unsqueeze(-3)
        responses = self.responses[:, None, :length].to(x.dtype)
        return convolved(x, responses)
