"""From signals to SPD matrices."""

from collections.abc import Sequence

import numpy as np
import scipy  # its subpackages load on first use
import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.linalg.internal import at_least_float32, widened
from torchriem.nn._filter_bank import Band, checked_bands
from torchriem.nn._fourier import convolved
from torchriem.nn._step import Layer, arguments_of
from torchriem.stats import covariance
from torchriem.stats.internal import check_estimator


class Covariance(nn.Module):
    """`stats.covariance` as a layer: (..., channels, time) to (..., channels, channels).

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> signals = torch.tensor([[1.0, 2.0, 3.0], [2.0, 0.0, 4.0]])
        >>> nn.Covariance()(signals)
        tensor([[1., 1.],
                [1., 4.]])
    """

    shrinkage_target, fixed_trace = "identity", True  # for layers that were pickled without them

    def __init__(
        self,
        estimator: str = "sample",
        *,
        assume_centered: bool = False,
        df: float | None = None,
        shrinkage_target: str = "identity",
        fixed_trace: bool = True,
    ) -> None:
        super().__init__()
        check_estimator(estimator, df, shrinkage_target)
        self.estimator, self.assume_centered = estimator, assume_centered
        self.df, self.shrinkage_target, self.fixed_trace = df, shrinkage_target, fixed_trace

    def extra_repr(self) -> str:
        options = {"estimator": self.estimator, "assume_centered": self.assume_centered}
        return ", ".join(f"{k}={v!r}" for k, v in (options | arguments_of(self)).items())

    def forward(self, x: Tensor) -> Tensor:
        return covariance(
            x,
            self.estimator,
            assume_centered=self.assume_centered,
            df=self.df,
            shrinkage_target=self.shrinkage_target,
            fixed_trace=self.fixed_trace,
        )


def _filtered_both_ways(x: Tensor, band: Band, sfreq: float) -> Tensor:
    """SciPy's `sosfiltfilt` of a fourth-order band-pass, with the longest even padding."""
    if x.is_complex():
        return torch.complex(*(_filtered_both_ways(z, band, sfreq) for z in (x.real, x.imag)))
    length = int(x.shape[-1])
    sections = scipy.signal.butter(4, band, "bandpass", fs=sfreq, output="sos")
    response = x.new_tensor(scipy.signal.sosfilt(sections, np.eye(1, 3 * length - 2)[0]).tolist())
    y = torch.cat([x[..., 1:].flip(-1), x, x[..., :-1].flip(-1)], -1)
    for _ in range(2):  # each pass starts at rest on its first value
        y = convolved(y - y[..., :1], response).flip(-1)
    return y[..., length - 1 : 2 * length - 1]


class AsCovariance(Layer):
    """What the estimators do to their input: trials become covariances, in double precision.

    Matrices (N, size, size) pass as they are. The `bands` of trials (N, channels, time) are
    stacked as further channels. A single channel (N, time) gets `window` lags as its channels,
    `hop` time points apart. `covariance` is the estimator, by default `Covariance()`.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> layer = nn.AsCovariance(size=6, bands=[(8, 12), (20, 30)], sfreq=100)
        >>> layer(torch.randn(5, 3, 200)).shape, layer(torch.eye(6)[None]).shape
        (torch.Size([5, 6, 6]), torch.Size([1, 6, 6]))
    """

    def __init__(
        self,
        covariance: nn.Module | None = None,
        *,
        size: int | None = None,
        bands: Sequence[Band] | None = None,
        sfreq: float | None = None,
        window: int = 20,
        hop: int = 1,
    ) -> None:
        super().__init__()
        self.covariance = Covariance() if covariance is None else covariance
        self.bands = checked_bands(bands, sfreq or 0) if bands else None
        self.size, self.sfreq, self.window, self.hop = size, sfreq, window, hop

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        if x.ndim > 2 and x.shape[-2] == x.shape[-1] == self.size:
            return x
        wide = widened(x.unfold(-1, self.window, self.hop).mT if x.ndim == 2 else x)
        if self.bands and self.sfreq:
            wide = torch.cat([_filtered_both_ways(wide, b, self.sfreq) for b in self.bands], -2)
        return self.covariance(wide).to(at_least_float32(x).dtype).to(x.device)
