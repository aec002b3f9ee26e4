"""Raw signals to covariances, through an optional filter bank."""

import math
import warnings

import numpy as np
import scipy  # its subpackages load on first use
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem._errors import BadSampleError
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import SignalOptions, hint
from torchriem.data._samples import _trials
from torchriem.data._samples._frames import from_frames
from torchriem.linalg.internal import as_tensor, at_least_float32
from torchriem.stats import covariance

_FILTER_ORDER = 4


def samples_array(x: ArrayLike | Tensor) -> np.ndarray:
    """What a caller passes as samples, in a type that holds its values."""
    x = from_frames(x)[0]
    is_list = isinstance(x, list | tuple) or getattr(x, "dtype", None) == np.dtype(object)
    if is_list and np.ndim(next(iter(x), 0)) == 2 and len(set(map(np.shape, x))) > 1:
        return _trials.ragged_trials([samples_array(trial) for trial in x], "X")
    if is_list and isinstance(x, np.ndarray) and x.ndim == 1:
        x = list(x)
    tensor = as_tensor(x)
    is_numpy_type = tensor.dtype not in (torch.bfloat16, torch.bool)
    return (tensor if is_numpy_type else tensor.float()).numpy(force=True)


def samples_tensor(array: np.ndarray) -> Tensor:
    """Wide integers get the precision that holds them."""
    if isinstance(array, np.memmap) and array.mode == "r" and array.dtype.kind in "fc":
        with warnings.catch_warnings(action="ignore"):  # nothing writes to the samples
            return torch.from_numpy(array)
    wide = array.dtype.kind in "iu" and array.itemsize > 2
    return as_tensor(array.astype(np.float64) if wide else array)


def _filter_bank(options: SignalOptions, source: object) -> list[np.ndarray]:
    if options.bands and options.sfreq is None:
        raise DataError(f"{source}: bands need the sampling rate; give it with {hint('sfreq')}")
    for low, high in options.band_edges():
        assert options.sfreq is not None
        if not 0 < low < high < options.sfreq / 2:
            raise DataError(
                f"{source}: the band {low:g}-{high:g} Hz must rise, and lie between 0 and "
                f"half the sampling rate of {options.sfreq:g} Hz"
            )
    design = {"btype": "bandpass", "fs": options.sfreq, "output": "sos"}
    return [scipy.signal.butter(_FILTER_ORDER, band, **design) for band in options.band_edges()]


def _covariances(x: Tensor, filters: list[np.ndarray], options: SignalOptions) -> Tensor:
    if x.ndim == 2:  # the lags of a single channel stand in for channels
        x = x.unfold(-1, options.window, options.hop).mT
    if filters:
        x = x * (x != x[..., :1]).any(-1, keepdim=True)  # a filtered constant is rounding, not zero
        # A narrow band rings for long, so the padding is as long as the signal allows.
        padding = {"padtype": "even", "padlen": x.shape[-1] - 1}
        bands = [scipy.signal.sosfiltfilt(sos, x.numpy(), **padding) for sos in filters]
        x = torch.from_numpy(np.concatenate(bands, -2))
    own = {key: getattr(options, key) for key in ("df", "shrinkage_target", "fixed_trace")}
    return covariance(x, options.estimator, **own)


def signal_covariances(
    signals: np.ndarray, options: SignalOptions, source: object, names: list[str] | None = None
) -> Tensor:
    """Covariances of (N, channels, time), or of single-channel (N, time), a few at a time."""
    filters, count = _filter_bank(options, source), len(signals)
    shape, rows = _trials.trial_shape(signals), np.arange(count)
    channels = options.window if signals.ndim == 2 else shape[0]
    shortest = options.window + options.hop if signals.ndim == 2 else 2
    if shape[-1] < shortest:
        raise DataError(f"{source}: signals need {shortest} time points, not {shape[-1]}")
    n = channels * max(1, len(filters))
    check_matrix_size(source, n)
    dtype = at_least_float32(samples_tensor(_trials.stacked(signals, rows[:1]))).dtype
    check_bytes(f"{source}: the array of covariances", count * n * n * dtype.itemsize)
    result = torch.empty(count, n, n, dtype=dtype, device="cpu")
    width = math.ceil(n * max(n, shape[-1]) / math.prod(shape))
    for piece in _trials.like_trials(signals, rows, width):
        part = samples_tensor(_trials.stacked(signals, piece))
        part = part.to(torch.promote_types(dtype, torch.float64))
        if not part.isfinite().all():
            place, *channel, time = (~part.isfinite()).nonzero()[0].tolist()
            name = f" ({names[piece[place]]})" if names else ""
            raise DataError(
                f"{source}: sample {piece[place]}{name} is not finite (it holds NaN or infinity) "
                f"at time point {time}" + "".join(f" of channel {k}" for k in channel)
            )
        try:
            result[piece] = _covariances(part, filters, options).to(dtype)
        except BadSampleError as error:
            among = f" among those of {part.shape[-1]} time points" * _trials.is_ragged(signals)
            raise DataError(f"{source}, counting from sample {piece[0]}{among}: {error}") from None
        if (is_vast := ~result[piece].isfinite().flatten(1).all(1)).any():
            place = int(is_vast.nonzero()[0])
            name = f" ({names[piece[place]]})" if names else ""
            remedy = " or store them as float64" * (torch.finfo(dtype).bits < 64)
            raise DataError(
                f"{source}: sample {piece[place]}{name} reaches {part[place].abs().max():.2g}, so "
                f"its covariance overflows {str(dtype).removeprefix('torch.')}; remove it, or "
                f"rescale the signals{remedy}"
            )
    return result
