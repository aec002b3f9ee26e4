"""XDF files, in which one stream holds the signals and another the events."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage, signal

from torchriem._errors import import_extra
from torchriem.data._dataset import Dataset
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._mne import read_with
from torchriem.data._recordings._cutting import Recording
from torchriem.data._recordings._markers import as_texts
from torchriem.data._recordings._raw import annotate_by_clock
from torchriem.data._summary import Guess, listed

_TYPES = {"": "eeg", "eeg": "eeg", "stim": "stim", "trigger": "stim", "marker": "stim"}
_SECONDS = 5  # on each side of a time stamp, of those that it is compared with


def _field(node: Any, *keys: str) -> Any:
    for key in keys:
        node = ((node or {}).get(key) or [None])[0]
    return node or ""


def _chosen(streams: list[Any], wanted: str | None, usual: str, option: str, path: Path) -> Any:
    """By its name or type; or else the only one of the usual type, or the only one."""
    names = [(_field(s["info"], "name"), _field(s["info"], "type")) for s in streams]
    fits = [(wanted or usual).lower() in map(str.lower, own) for own in names]
    if (len(streams) == 1 and not wanted) or sum(fits) == 1:
        return streams[np.argmax(fits)]
    known = listed(name for name, _ in names) or "none"
    raise DataError(f"{path}: name one stream of {usual} with {hint(option)}; it has {known}")


def _clock(stamps: np.ndarray, rate: float, said: list[str]) -> np.ndarray:
    """Without jitter. pyxdf's own smoothing would spread a short dropout over the recording."""
    is_next = np.abs(np.diff(stamps, append=np.inf)) > 0.25 / rate
    ends = np.flatnonzero(is_next | (is_next.mean() > 0.6))  # of packets, which share a stamp
    times, sizes = stamps[ends], np.diff(ends, prepend=-1)
    second = int(np.clip(rate / sizes.mean(), 1, max(1, len(ends) // 2)))
    step = np.median((times[second:] - times[:-second]) / (ends[second:] - ends[:-second]))
    if abs(step * rate - 1) > 0.1:
        said.append(f"the time stamps suggest {1 / step:g} Hz, but {rate:g} Hz is used")
    step = step if step * rate > 1.1 else min(step, 1 / rate)  # dropouts make it seem longer
    lags, size = times - step * ends, _SECONDS * second | 1
    lags[-1] = lags[-2] if sizes[-1] < np.median(sizes) else lags[-1]  # a packet cut short
    before = ndimage.maximum_filter1d(lags, size, mode="nearest", origin=size // 2)
    after = ndimage.minimum_filter1d(lags, size, mode="nearest", origin=-(size // 2))
    # A late stamp is made up for, while after a dropout all stamps stay late.
    jumps = np.minimum(after[1:] - before[:-1], np.diff(lags) - np.quantile(before - lags, 0.9))
    gaps, stray = np.flatnonzero((jumps > step / 2) | (np.diff(times) < -0.2)) + 1, 0.0
    for own in np.split(lags, gaps):
        jitter = signal.detrend(own)
        drift = ndimage.uniform_filter1d(jitter, 2 * size)
        own += drift - jitter
        stray = max(stray, np.ptp(drift))
    said += [Guess(f"the time stamps have {len(gaps)} gap(s)")] * bool(len(gaps))
    if stray > max(0.02, 2 * step):
        said.append(f"the time stamps stray by {stray:.3f} s, so samples may be lost unseen")
    return lags.repeat(sizes) + step * (np.arange(len(stamps)) + (np.median(sizes) - 1) / 2)


def _open(mne: Any, path: Path, options: LoadOptions, said: list[str]) -> Any:
    pyxdf, log = import_extra("pyxdf", "eeg", "An XDF file"), logging.getLogger("pyxdf.pyxdf")
    check_bytes(path, 2 * path.stat().st_size)  # it is read whole
    log.addFilter(warn := lambda said: said.levelno > 20 and mne.utils.warn(said.getMessage()))
    try:
        streams = pyxdf.load_xdf(path, dejitter_timestamps=False)[0]
    finally:
        log.removeFilter(warn)
    signals, markers = list[Any](), list[Any]()
    for own in (own for own in streams if len(own["time_stamps"])):
        rate = float(_field(own["info"], "nominal_srate"))
        (signals if rate > 0 and not isinstance(own["time_series"], list) else markers).append(own)
    stream = _chosen(signals, options.x, "EEG", "x", path)
    values, rate = stream["time_series"].T, float(_field(stream["info"], "nominal_srate"))
    check_matrix_size(path, len(values))
    channels = (_field(stream["info"], "desc", "channels") or {}).get("channel", [])
    channels = channels if len(channels) == len(values) else [None] * len(values)
    names = [_field(own, "label") or str(k + 1) for k, own in enumerate(channels)]
    kinds = [_TYPES.get(_field(own, "type").lower(), "misc") for own in channels]
    raw, notes = mne.io.RawArray(values, mne.create_info(names, rate, kinds)), []
    if markers or options.y:
        events = _chosen(markers, options.y, "Markers", "y", path)
        texts = as_texts(np.array(events["time_series"])[:, 0])
        notes = [(time, 0, text) for time, text in zip(events["time_stamps"], texts, strict=True)]
    annotate_by_clock(mne, raw, _clock(stream["time_stamps"], rate, said), notes)
    return raw


def read_xdf(path: Path, options: LoadOptions) -> Recording | Dataset:
    """Here `y` names a stream, and not a channel."""
    rest, said = options.with_values({"y": None}), list[str]()
    result = read_with(lambda mne, *_: _open(mne, path, options, said), path, rest)
    result.notes += said
    return result
