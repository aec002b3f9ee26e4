"""From trials to a matrix for each frequency."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from torch import Tensor

from torchriem._errors import require_choice
from torchriem.estimators._base import OnArrays, like
from torchriem.linalg.internal import variances
from torchriem.nn.internal import real_signals

_ENTRIES_IN_A_BATCH = 1 << 17


class CrossSpectra(TransformerMixin, OnArrays):
    """Welch's cross-spectra: trials (N, channels, time) to (N, channels, channels, frequencies).

    Entry (i, j) is the mean of conj(F_i) F_j over Hann windows, and is doubled but at 0 Hz and at
    the Nyquist frequency. `result[..., k]` holds Hermitian matrices, which the other estimators
    take. With the frequencies on axis 1, `SPDClassifier` takes them all.

    Args:
        window: its length in time points, which is raised to a power of two.
        overlap: the share that neighbouring windows have in common.
        fmin, fmax: the range to keep, in Hz.
        fs: the sampling rate, which that range needs.

    Attributes:
        freqs_: the frequencies in Hz, or None without `fs`.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import CrossSpectra
        >>> spectra = CrossSpectra(window=32, fmin=8, fmax=12, fs=64)
        >>> spectra.fit_transform(np.ones((5, 3, 128))).shape, spectra.freqs_.tolist()
        ((5, 3, 3, 3), [8.0, 10.0, 12.0])
    """

    def __init__(
        self,
        window: int = 128,
        overlap: float = 0.75,
        fmin: float | None = None,
        fmax: float | None = None,
        fs: float | None = None,
    ) -> None:
        self.window, self.overlap, self.fmin, self.fmax, self.fs = window, overlap, fmin, fmax, fs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def _bins(self) -> tuple[int, np.ndarray]:
        """The window's length, and the indices of the frequencies that are kept."""
        if not (self.window >= 2 and 0 <= self.overlap < 1):
            raise ValueError("window must be at least 2, and overlap from 0 to below 1")
        length = 1 << (int(self.window) - 1).bit_length()
        bins = np.arange(length // 2 + 1)
        if self.fs is None:
            if (self.fmin, self.fmax) != (None, None):
                raise ValueError("fmin and fmax are in Hz, so they need the sampling rate fs")
            return length, bins
        low, high = self.fmin or 0, self.fs / 2 if self.fmax is None else self.fmax
        bins = bins[(bins * self.fs / length >= low) & (bins * self.fs / length <= high)]
        if high > self.fs / 2 or not len(bins):
            raise ValueError(
                f"from fmin to fmax must be below {self.fs / 2:g} Hz, and hold a multiple of "
                f"{self.fs / length:g} Hz"
            )
        return length, bins

    @property
    def freqs_(self) -> np.ndarray | None:
        length, bins = self._bins()
        return None if self.fs is None else bins * self.fs / length

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """There is nothing to learn."""
        return self

    def _batches(self, X: ArrayLike) -> Iterator[Tensor]:
        """(some trials, frequencies, channels, channels)"""
        length, bins = self._bins()
        x = real_signals(self._array(X, False), f"a window of {length}", span=length)
        taper = torch.hann_window(length, periodic=False, dtype=x.dtype, device=x.device)
        pieces = x.unfold(-1, length, max(1, int((1 - self.overlap) * length)))
        sides = torch.from_numpy(np.where(bins % (length // 2), 2.0, 1.0))
        factors = (sides / (pieces.shape[2] * taper.square().sum())).sqrt().view(-1, 1, 1)
        for batch in pieces.split(max(1, _ENTRIES_IN_A_BATCH // pieces[0].numel())):
            spectra = torch.fft.rfft(batch * taper)[..., bins[0] : bins[-1] + 1]
            spectra = spectra.permute(0, 3, 1, 2).contiguous().mul_(factors)
            yield spectra.conj() @ spectra.mT

    def _of_spectra(self, spectra: Tensor) -> Tensor:
        return spectra

    def transform(self, X: ArrayLike) -> np.ndarray:
        parts = [like(self._of_spectra(spectra), X) for spectra in self._batches(X)]
        return np.moveaxis(np.concatenate(parts), 1, -1)


class Coherences(CrossSpectra):
    """Squared coherences (N, channels, channels, frequencies), from `CrossSpectra`'s S.

    With c = S_ij / sqrt(S_ii S_jj), `coh` chooses "ordinary", |c|^2; "instantaneous", Re(c)^2;
    "imaginary", Im(c)^2; or "lagged", Im(c)^2 / (1 - Re(c)^2). The last two have a zero diagonal,
    and are not positive definite. A flat channel has zero coherence.

    Pascual-Marqui, "Instantaneous and lagged measurements of linear and nonlinear dependence
    between groups of multivariate time series", 2007.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import Coherences
        >>> x = np.random.default_rng(0).normal(size=(1, 1, 256)) * [[1], [-3]]
        >>> Coherences(window=32).fit_transform(x)[0, :, :, 4].round(6)
        array([[1., 1.],
               [1., 1.]])
    """

    def __init__(
        self,
        window: int = 128,
        overlap: float = 0.75,
        fmin: float | None = None,
        fmax: float | None = None,
        fs: float | None = None,
        coh: str = "ordinary",
    ) -> None:
        super().__init__(window, overlap, fmin, fmax, fs)
        self.coh = coh

    def _of_spectra(self, spectra: Tensor) -> Tensor:
        require_choice("coh", self.coh, ("ordinary", "instantaneous", "lagged", "imaginary"))
        sizes = variances(spectra).rsqrt().nan_to_num(posinf=0)
        scale = sizes.unsqueeze(-1) * sizes.unsqueeze(-2)
        real, imaginary = ((part * scale).square_() for part in (spectra.real, spectra.imag))
        if self.coh == "lagged":
            return imaginary / (1 - real).clamp_min(1e-10)
        if self.coh == "ordinary":
            return real.add_(imaginary)
        return real if self.coh == "instantaneous" else imaginary
