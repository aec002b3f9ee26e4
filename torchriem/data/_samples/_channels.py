"""Channels: their names, which of them are signals, and which axis holds them."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._samples._layout import dataset_of, holds_signals
from torchriem.data._samples._trials import is_ragged, ragged_trials
from torchriem.data._summary import listed

MARKER_NAME = re.compile(
    r"((event)?mark(er)?s?|trig(ger)?s?|ttl|(re)?stim(ulus|uli)?|sti|events?|status|annotations?)"
    r"(codes?|ids?|values?|valueint|channel|type)?\d*"
)
_LEFT_OUT = "left out the stimulus channel(s) "
_TRIALS_TO_JUDGE, _VALUES_TO_JUDGE = 20, 1 << 22


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def channel_key(name: str) -> str:
    """Recorders spell one electrode as "Fc5.", "FC5" and "EEG FC5-Ref"."""
    key = re.sub(r"^eeg[ ._-]+|-ref$", "", name.strip(" .").casefold())
    return re.sub(r"\s*[(\[].?v[)\]]$", "", key)  # and some add the unit


def numbered(count: int) -> list[str]:
    """Names by which a model finds the rest again, once a nameless channel is left out."""
    return [str(k + 1) for k in range(count)]


def places_of(
    wanted: Sequence[str], names: Sequence[str] | None, count: int, source: object
) -> list[int]:
    """By name or, where no channel has that name, by number from 1."""
    keys, places = [channel_key(name) for name in names or ()], []
    for item in wanted:
        found = [k for k, name in enumerate(names or ()) if name == item]
        found = found or [k for k, key in enumerate(keys) if key == channel_key(item)]
        if not found and item.isdecimal() and 1 <= int(item) <= count:
            found = [int(item) - 1]
        if len(found) != 1:
            own = listed(names, 80) if names else f"numbered 1 to {count}"
            what = "several channels" if found else "no channel"
            raise DataError(f"{source} has {what} {item!r}; its channels are {own}")
        places += found
    if len(set(places)) < len(places):
        raise DataError(f"{source}: {listed(wanted)} name one channel twice")
    return places


def asked_places(
    options: LoadOptions, names: list[str] | None, count: int, source: object, is_for_a_model: bool
) -> list[int] | None:
    """Those of the option `channels`. A model's names do not bind a file that has none."""
    wanted = options.channels
    binds = names or not is_for_a_model or all(map(str.isdecimal, wanted or ()))
    return places_of(wanted, names, count, source) if wanted and binds else None


def carries_codes(row: np.ndarray) -> bool:
    """Whether a channel steps between levels, at any scale, and rests on them."""
    row = np.nan_to_num(row)
    steps = np.flatnonzero(row[1:] != row[:-1]) + 1
    # A signal that is dead for most of the time has its steps in a row.
    if not 0 < len(steps) < 0.55 * len(row) or (np.diff(steps) == 1).sum() > 0.7 * len(steps):
        return False
    levels, counts = np.unique(row[steps], return_counts=True)
    if len(steps) >= 0.4 * len(row):  # a coarse signal seldom reaches its extremes
        return bool(len(levels) <= 16 and 4 * counts.min() > np.median(counts))
    are_codes = (levels == levels.round()).all() or len(levels) <= min(256, len(steps) / 2 + 1)
    rests = len(steps) < 0.1 * len(row) or counts.max() > 0.45 * len(steps)
    return len(levels) <= 16 or bool(are_codes and rests)


def _grid(row: np.ndarray) -> tuple[int, float]:
    """The number of levels, and the smallest step between them."""
    levels = np.unique(np.nan_to_num(row)).astype(float)
    return len(levels), np.diff(levels).min(initial=np.inf)


def step_like(x: np.ndarray) -> np.ndarray:
    """Which rows of (channels, time) are codes, such as triggers, beside the liveliest signal."""
    if x.shape[-1] < 20 or x.dtype.kind == "c":
        return np.zeros(len(x), bool)
    # A clock only rises. A signal may hold each value for several time points.
    signal = x[np.minimum((x[:, 1:] > x[:, :-1]).sum(1), (x[:, 1:] < x[:, :-1]).sum(1)).argmax()]
    pace, (levels, unit) = (signal[1:] != signal[:-1]).mean(), _grid(signal)
    changes = (x[:, 1:] != x[:, :-1]).mean(1)
    is_code = changes < pace * (0.55 if levels > 16 else 0.1 * (pace > 0.2))
    is_code[is_code] = [carries_codes(row) for row in x[is_code]]
    are_most = 2 * is_code.sum() > len(x)
    for k in np.flatnonzero(is_code):
        (levels, step), runs = _grid(x[k]), np.diff(np.flatnonzero(np.diff(x[k])))
        # A quiet signal flickers, by the smallest step of a lively one. A coarse one crosses 0.
        flickers = (runs * pace < 1.5).sum() > len(runs) / 4 and 0.9 < step / unit < 1.1
        is_quiet = flickers and changes[k] > pace * (0.01 if are_most else 0.1)
        is_code[k] = not (is_quiet or (are_most and levels > (4 if x[k].min() < 0 else 16)))
    return is_code


def _some_trials(signals: np.ndarray, count: int = _TRIALS_TO_JUDGE) -> list[np.ndarray]:
    """At random, since every second trial may well be of one class."""
    rows = np.sort(np.random.default_rng(0).permutation(len(signals))[:count])
    return [np.nan_to_num(signals[row].real.astype(float)) for row in rows]


def _smoothness(x: np.ndarray) -> float:
    """The typical correlation of neighbours along the last axis."""
    x = x - x.mean(-1, keepdims=True)
    return float(np.median((x[..., 1:] * x[..., :-1]).sum(-1) / ((x**2).sum(-1) + 1e-300)))


def seems_time_first(signals: np.ndarray) -> bool:
    if is_ragged(signals) or signals.shape[1] <= signals.shape[2]:
        return False
    x = np.stack(_some_trials(signals))
    x = x - x.mean(0) * (len(x) > 2)
    first, last = _smoothness(x.swapaxes(1, 2)), _smoothness(x)
    is_long = x.shape[1] >= max(50, 4 * x.shape[2])
    return last < first + 0.2 and (is_long or first > max(0.7, last + 0.4))


def stimulus_channels(signals: np.ndarray) -> list[int]:
    some = _some_trials(signals, max(_TRIALS_TO_JUDGE, _VALUES_TO_JUDGE // signals[0].size))
    return np.flatnonzero(step_like(np.hstack(some))).tolist()


def _channels_first(
    signals: np.ndarray, names: Sequence[str] | None, options: LoadOptions, source: object
) -> np.ndarray:
    if names and (len(names) == signals.shape[1]) != (len(names) == signals.shape[2]):
        return signals if len(names) == signals.shape[1] else signals.swapaxes(1, 2)
    if options.channels_last:
        return signals.swapaxes(1, 2)
    if "channels_last" not in options.model_fields_set and seems_time_first(signals):
        raise DataError(
            f"{source}: a trial of {signals.shape[1]} x {signals.shape[2]} seems to be time by "
            f"channels. If so, give {hint('channels_last')}; if not, set it to false "
            "(--channels-first)"
        )
    return signals


def _taken(
    samples: np.ndarray, places: list[int], are_signals: bool, options: LoadOptions, source: object
) -> Dataset:
    if is_ragged(samples):
        samples = ragged_trials([trial[places] for trial in samples], "")
    elif places != list(range(samples.shape[-2])):
        samples = samples[:, places] if are_signals else samples[..., places, :][..., places]
    kind = "signals" if are_signals else options.kind and "covariances"
    return dataset_of(samples, options.with_values({"channels_last": False, "kind": kind}), source)


def dataset_with_channels(
    samples: np.ndarray,
    names: Sequence[str] | None,
    options: LoadOptions,
    source: object,
    is_for_a_model: bool = False,
) -> Dataset:
    """`dataset_of`, for the wanted channels."""
    if samples.ndim == 2 or samples.dtype.kind not in "iufcO":
        return dataset_of(samples, options, source)
    are_signals, notes = holds_signals(samples, options), list[str]()
    if are_signals and not is_ragged(samples):
        samples = _channels_first(samples, names, options, source)
    count = samples[0].shape[-2]
    names = list(names) if names and len(names) == count else None
    if (places := asked_places(options, names, count, source, is_for_a_model)) is None:
        codes = stimulus_channels(samples) if are_signals and not is_for_a_model else []
        if names and are_signals:
            codes += [k for k, name in enumerate(names) if MARKER_NAME.fullmatch(plain_name(name))]
        places = [k for k in range(count) if k not in codes]
        if codes:
            names = names or numbered(count)
            notes.append(_LEFT_OUT + listed(names[k] for k in sorted(set(codes))))
    dataset = _taken(samples, places, are_signals, options, source)
    dataset.channels, dataset.notes = names and [names[k] for k in places], notes
    return dataset


def with_channels(
    dataset: Dataset, wanted: list[str], options: LoadOptions, source: object
) -> Dataset:
    """Those of a data set's named channels, in this order."""
    assert dataset.channels is not None
    places = places_of(wanted, dataset.channels, 0, source)
    if places == list(range(len(dataset.channels))):
        return dataset
    samples = dataset.X.numpy() if dataset.signals is None else dataset.signals
    options = options.with_values({"sfreq": dataset.sfreq})
    own = _taken(samples, places, dataset.signals is not None, options, source)
    return dataclasses.replace(dataset, X=own.X, signals=own.signals, channels=wanted)


def without_codes(dataset: Dataset, options: LoadOptions, source: object) -> Dataset:
    """For files that were joined, since codes that are constant in each show only then."""
    if dataset.signals is None or not (codes := stimulus_channels(dataset.signals)):
        return dataset
    dataset.channels = names = dataset.channels or numbered(len(dataset.signals[0]))
    dataset.notes.append(_LEFT_OUT + listed(names[k] for k in codes))
    rest = [name for k, name in enumerate(names) if k not in codes]
    return with_channels(dataset, rest, options, source)
