"""XDF files, in which one stream holds the signals and another the events."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._errors import import_extra
from torchriem.data._dataset import Dataset
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._mne import read_with
from torchriem.data._recordings._cutting import Recording
from torchriem.data._recordings._markers import as_texts
from torchriem.data._recordings._raw import annotate_by_clock
from torchriem.data._summary import listed

_TYPES = {"": "eeg", "eeg": "eeg", "stim": "stim", "trigger": "stim", "marker": "stim"}
# By default pyxdf smooths over a dropout of up to 500 samples, which shifts every event.
_DROPOUT = {"jitter_break_threshold_seconds": 0.2, "jitter_break_threshold_samples": 5}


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


def _open(mne: Any, path: Path, options: LoadOptions) -> Any:
    pyxdf, log = import_extra("pyxdf", "eeg", "An XDF file"), logging.getLogger("pyxdf.pyxdf")
    check_bytes(path, 2 * path.stat().st_size)  # it is read whole
    log.addFilter(warn := lambda said: said.levelno > 20 and mne.utils.warn(said.getMessage()))
    try:
        streams = [s for s in pyxdf.load_xdf(path, **_DROPOUT)[0] if len(s["time_stamps"])]
    finally:
        log.removeFilter(warn)
    signals, markers = list[Any](), list[Any]()
    for own in streams:
        is_regular = float(_field(own["info"], "nominal_srate")) > 0
        (signals if is_regular and not isinstance(own["time_series"], list) else markers).append(
            own
        )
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
    annotate_by_clock(mne, raw, stream["time_stamps"], notes)
    return raw


def read_xdf(path: Path, options: LoadOptions) -> Recording | Dataset:
    """Here `y` names a stream, and not a channel."""
    rest = options.with_values({"y": None})
    return read_with(lambda mne, *_: _open(mne, path, options), path, rest)
