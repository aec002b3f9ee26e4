"""Files that MNE opens, as a Raw or as Epochs."""

import contextlib
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torchriem._errors import import_extra
from torchriem.data._dataset import Dataset
from torchriem.data._limits import MAX_TEXT_BYTES, DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._sidecars import add_events, type_channels
from torchriem.data._readers._variables import reading
from torchriem.data._recordings._cutting import NoTrialsError, Recording, stated_rate
from torchriem.data._recordings._epochs import epochs_dataset, is_epochs
from torchriem.data._recordings._raw import annotate_by_clock, recording_of
from torchriem.data._samples._channels import carries_codes

_PRELOADED_BYTES = 1 << 30
_ANNOTATION = re.compile(r"([+-][\d.]+)\x15?([\d.]*)\x14([^\0]*)")
_MISSING = re.compile(
    "pip install|not exist|No such file|not f(ou|i)nd( the|$)|no corresponding|HDF reader"
)
_HARMLESS = re.compile(
    "naming conventions|Physical range is not defined|measurement date|Online software filter"
    "|'boundary' events|multiple events|Did not find any|clock-segments|with mixed sampling"
)


def _contents(mne: Any, opened: Any, path: Path, options: LoadOptions) -> Recording | Dataset:
    type_channels(opened, path, options)
    if is_epochs(opened):
        for option in filter(options.model_dump().get, ("segment", "y")):
            raise DataError(f"{path} is already cut into labelled epochs; remove {hint(option)}")
        return epochs_dataset(opened, options, path, takes_events=True)
    length, count = int(opened.n_times), len(opened.ch_names)
    if not count:
        raise NoTrialsError(f"{path} holds annotations, but no signals")
    check_matrix_size(path, count)
    check_bytes(f"{path}: one channel of {length} time points", 8 * length)
    try:
        opened.get_data(start=length - 1)
    except (RuntimeError, ValueError, AssertionError) as error:
        raise ValueError(f"it states {length} time points, and the last is missing") from error
    if 8 * length * count < _PRELOADED_BYTES:
        opened.load_data()
    has_table = add_events(mne, opened, path, options, notes := list[str]())
    recording = recording_of(mne, opened, str(path), options, has_table)
    recording.notes += notes
    recording.read = reading(path, path.suffix)(recording.read)
    return recording


def read_with(opener: Callable[..., Any], path: Path, options: LoadOptions) -> Recording | Dataset:
    """Of `opener(mne, path, options)`. Warnings, such as of a truncated file, become notes."""
    mne, never = import_extra("mne", "eeg", f"A {path.suffix} file"), lambda _: False
    if options.groups:
        raise DataError(f"{path}: no table has a column {options.groups!r}, as groups asks")
    catching = warnings.catch_warnings(record=True, action="always")
    with reading(path, path.suffix), mne.use_log_level("WARNING"), catching as caught:
        mne.utils.logger.addFilter(never)  # its log goes to standard output
        try:
            result = _contents(mne, opener(mne, path, options), path, options)
        except MemoryError as error:
            raise DataError(f"{path} states a size that does not fit in memory") from error
        except (RuntimeError, OSError, ValueError) as error:
            if _MISSING.search(str(error)) and not isinstance(error, DataError):
                raise DataError(f"{path} needs a file or a package: {error}") from error
            raise
        finally:
            mne.utils.logger.removeFilter(never)
    said = {str(w.message).split("\n")[0] for w in caught if w.category is RuntimeWarning}
    result.notes[:0] = [f"{path.name}: {s:.200}" for s in sorted(said) if not _HARMLESS.search(s)]
    stated_rate(path, result.sfreq, options, result.notes)
    return result


def open_fif(mne: Any, path: Path, options: LoadOptions) -> Any:
    if path.suffix.lower() == ".gz":  # it is read whole
        check_bytes(path, 2 * path.stat().st_size)
    for read in (partial(mne.io.read_raw_fif, allow_maxshield=True), mne.read_epochs):
        try:
            return read(path, preload=False)
        except ValueError as error:
            if not re.match("No raw data|Could not find", str(error)):
                raise
    raise DataError(f"{path} has no recording or epochs: it is another kind of FIF, or damaged")


def open_brainvision(mne: Any, path: Path, options: LoadOptions) -> Any:
    check_bytes(path, path.stat().st_size, MAX_TEXT_BYTES)
    for count in re.findall(rb"(?i)NumberOfChannels *= *(\d+)", path.read_bytes()):
        check_matrix_size(path, int(count))
    return mne.io.read_raw_brainvision(path)


def open_eeglab(mne: Any, path: Path, options: LoadOptions) -> Any:
    for file in filter(Path.exists, (path, path.with_suffix(".fdt"))):  # they may be read whole
        check_bytes(file, 2 * file.stat().st_size)
    eeg, keys = {}, ["EEG", "nbchan", "epoch", "urevent"]
    with contextlib.suppress(NotImplementedError):  # version 7.3
        eeg = scipy.io.loadmat(path, simplify_cells=True, variable_names=keys)
        eeg = {key: value for key, value in eeg.get("EEG", eeg).items() if key in keys}
    check_matrix_size(path, int(eeg.get("nbchan", 1)))
    try:
        return mne.io.read_raw_eeglab(path)
    except TypeError as error:
        if "number of trials" not in str(error):
            raise
    # MNE names an epoch after all its events, and times it by its place in the file.
    epochs = mne.io.read_epochs_eeglab(path)
    onsets, _, codes = epochs.events.T
    onsets[:] = range(len(epochs))

    def at_zero(key: str) -> list[Any]:
        return [np.ravel(own[key])[np.abs(own["eventlatency"]).argmin()] for own in eeg["epoch"]]

    with contextlib.suppress(LookupError, ValueError):  # not every file says more
        names, codes[:] = np.unique(list(map(str, at_zero("eventtype"))), return_inverse=True)
        epochs.event_id = {name: code for code, name in enumerate(names.tolist())}
        onsets[:] = [eeg["urevent"][int(k) - 1]["latency"] for k in at_zero("eventurevent")]
    return epochs


def open_edf(mne: Any, path: Path, options: LoadOptions) -> Any:
    """With what MNE leaves undone: old encodings, scaled or slow codes, and pauses."""
    # As a stimulus channel, MNE would cut a code of 0.9999 down to 0.
    read, encoding = partial(mne.io.read_raw, path, stim_channel=None), "utf-8"
    try:
        raw = read()
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        raw = read(encoding=(encoding := options.encoding or "latin1"))
    status = [name for name in raw.ch_names if name.lower() in ("status", "trigger")]
    if status and path.suffix.lower() == ".bdf":
        levels = np.unique(raw.get_data(status))
        if np.abs(levels - levels.round()).max() > 0.01 or (np.diff(levels.round()) == 0).any():
            raw = read(stim_channel=status, encoding=encoding)  # the header's scale is not theirs
    content = np.memmap(path, np.uint8, "r")
    count = int(bytes(content[252:256]).strip(b"\0"))
    labels = np.char.strip(np.char.decode(content[256:][: 16 * count].view("S16"), "latin1"))
    sizes = content[256 + 216 * count :][: 8 * count].view("S8").astype(int)  # in one record
    is_text = np.char.endswith(labels, "DF Annotations")
    for size in set(sizes[~is_text]) - {sizes[~is_text].max(initial=0)}:
        # Resampled like a signal, codes would ring, and pass for one.
        slow = read(include=labels[sizes == size].tolist(), encoding=encoding)
        for name, row in zip(slow.ch_names, slow.get_data(), strict=True):
            if name in raw.ch_names and carries_codes(row):
                check_bytes(path, 8 * int(raw.n_times) * count)
                raw.load_data()[name] = row[np.arange(raw.n_times) * len(row) // raw.n_times]
    if bytes(content[193:197]) == b"DF+D":  # each record states when it starts
        is_text = is_text.repeat(sizes * (3 if content[0] == 255 else 2))
        body = content[256 * (count + 1) :]
        records = body[: len(body) - len(body) % len(is_text)].reshape(-1, len(is_text))
        lists = [_ANNOTATION.findall(bytes(row).decode(encoding)) for row in records[:, is_text]]
        notes = [(t, d or 0, n) for own in lists for t, d, text in own for n in text.split("\x14")]
        starts = [float(own[0][0]) for own in lists]
        clock = np.add.outer(starts, raw.times[: raw.n_times // len(starts)])
        annotate_by_clock(mne, raw, clock.ravel(), notes)
    return raw
