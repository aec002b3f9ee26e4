"""Works out which axis of an array holds the samples, and whether they are covariances."""

import itertools
from collections.abc import Callable, Collection

import numpy as np

from torchriem.data._dataset import Dataset, check_covariances
from torchriem.data._limits import DataError, check_matrix_size, chunks
from torchriem.data._options import LoadOptions, hint
from torchriem.data._samples._signals import samples_tensor, signal_covariances
from torchriem.data._samples._trials import is_ragged
from torchriem.linalg.internal import ASYMMETRY, at_least_float32


class OpenAxisError(DataError):
    """Nothing in the file says which axis holds the samples, though a trained model may."""


def _looks_symmetric(stack: np.ndarray) -> bool:
    """By a majority of some samples, so that one bad sample does not decide the layout."""
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2]:
        return False
    some = np.asarray(stack[:: max(1, len(stack) // 9)], complex)
    with np.errstate(all="ignore"):
        skew = np.abs(some - some.conj().swapaxes(1, 2)).max((1, 2))
        return bool(np.mean(~(skew > ASYMMETRY * np.abs(some).max((1, 2)))) >= 0.5)


def check_header(shape: tuple[int, ...], source: object) -> None:
    if 0 in shape:
        raise DataError(f"{source} is empty")
    square = [a for a, b in itertools.pairwise(shape) if a == b]
    if len(shape) not in (2, 3) and not (len(shape) == 4 and square):
        raise DataError(
            f"{source} has the shape {shape}, but must be covariances (N, n, n) or "
            "(N, bands, n, n), or signals (N, channels, time)"
        )
    if len(shape) == 4:
        check_matrix_size(source, min(square))
    elif len(shape) == 3 or shape[0] == shape[1]:
        check_matrix_size(source, shape[1] if shape[1] in (shape[0], shape[-1]) else min(shape))


def _banks_first(
    array: np.ndarray, counts: Collection[int], matlab: bool, options: LoadOptions, source: object
) -> np.ndarray:
    """(N, bands, n, n) from four axes, of which two neighbours hold the matrices."""
    views = {k: np.moveaxis(array, (k, k + 1), (2, 3)) for k in (2, 0, 1)}
    place = next((k for k, view in views.items() if _looks_symmetric(view[0])), None)
    if place is None:
        raise DataError(
            f"{source} has four axes {array.shape}, but no symmetric matrices on any two"
        )
    orders = {"first": views[place], "last": views[place].swapaxes(0, 1)}
    for count in () if options.sample_axis else counts:  # y's first axis is the likelier
        fitting = [axis for axis, view in orders.items() if len(view) == count]
        if len(fitting) == 1:
            return orders[fitting[0]]
    if not options.sample_axis and place != 2 and len(orders["first"]) == len(orders["last"]):
        raise OpenAxisError(
            f"{source}: in the shape {array.shape}, the samples and the bands cannot be told "
            f"apart; choose with {hint('sample_axis')}"
        )
    usual = "last" if place == 0 or (matlab and place == 1) else "first"
    return orders[options.sample_axis or usual]


def samples_first(
    array: np.ndarray, counts: Collection[int], matlab: bool, options: LoadOptions, source: object
) -> np.ndarray:
    """`counts` are how many labels there may be. MATLAB files have no usual order of axes."""
    if array.ndim == 4:
        return _banks_first(array, counts, matlab, options, source)
    if array.ndim == 2 and options.kind != "signals" and array.shape[0] == array.shape[1]:
        return array[None]
    views = {"first": array, "last": np.moveaxis(array, -1, 0)}
    if options.sample_axis is not None:
        return views[options.sample_axis]
    tests: list[Callable[[np.ndarray], bool]] = [
        lambda view: options.kind != "signals" and _looks_symmetric(view),
        lambda view: len(view) in counts,
        lambda view: matlab and view.ndim == 3 and view.shape[1] == view.shape[2],
    ]
    for test in tests:
        views = {axis: view for axis, view in views.items() if test(view)} or views
    if len(views) == 1:
        return next(iter(views.values()))
    if not matlab or np.array_equal(array, views["last"]):
        return array
    raise OpenAxisError(
        f"{source}: samples could be on the first or the last axis of the shape {array.shape}; "
        f"choose with {hint('sample_axis')}"
    )


def holds_signals(samples: np.ndarray, options: LoadOptions) -> bool:
    is_square = samples.ndim > 2 and samples.shape[-1] == samples.shape[-2]
    return samples.ndim < 4 and (options.kind == "signals" if options.kind else not is_square)


def dataset_of(
    samples: np.ndarray, options: LoadOptions, source: object, names: list[str] | None = None
) -> Dataset:
    """Checked covariances from (N, n, n), (N, bands, n, n), (N, channels, time) or (N, time)."""
    if samples.dtype.kind not in "iufc" and not (is_ragged(samples) and samples.ndim == 1):
        raise DataError(f"{source} must hold numbers, not {samples.dtype}")
    if samples.dtype.kind == "c" and not any(samples[c].imag.any() for c in chunks(samples.shape)):
        samples = samples.real
    is_square, signals = samples.ndim > 2 and samples.shape[-1] == samples.shape[-2], None
    if holds_signals(samples, options):
        signals = samples.swapaxes(1, 2) if options.channels_last and samples.ndim == 3 else samples
        x = signal_covariances(signals, options, source, names)
    elif not is_square:
        shapes = samples.shape[1:] or "of several shapes"
        raise DataError(f"{source}: covariances must be square, not {shapes}")
    elif options.bands:
        raise DataError(f"{source} holds covariances, but the bands need raw signals")
    else:
        check_matrix_size(source, samples.shape[-1])
        x = samples_tensor(samples)
        x = x if isinstance(samples, np.memmap) else at_least_float32(x).contiguous()
    try:
        check_covariances(x, source, names)
    except DataError as error:
        if signals is not None:
            raise DataError(str(error).replace("is zero", "is flat in every channel")) from None
        is_open = options.kind is None and x.ndim == 3 and not _looks_symmetric(samples)
        remedy = f". For square signals, give {hint('kind')}" * is_open
        raise DataError(f"{error}{remedy}") from None
    lags = f"each sample is taken as one channel's signal, with a window of {options.window} lags"
    return Dataset(x, notes=[lags]) if samples.ndim == 2 else Dataset(x, signals=signals)
