"""MNE's Epochs, from a file or as given to an estimator."""

from typing import Any

import numpy as np

from torchriem._errors import import_extra
from torchriem.data._dataset import Dataset
from torchriem.data._limits import DataError, check_bytes
from torchriem.data._options import LoadOptions
from torchriem.data._recordings._cutting import Events, NoTrialsError, cut
from torchriem.data._recordings._raw import signals_of


def is_epochs(x: object) -> bool:
    """Or a list of them, as scikit-learn makes of a fold."""
    first = x[0] if isinstance(x, list | tuple) and x else x
    return any(kind.__name__ == "BaseEpochs" for kind in type(first).__mro__)


def epochs_dataset(
    epochs: Any, options: LoadOptions, source: object, takes_events: bool = False
) -> Dataset:
    """The trials of Epochs, or of a list of them. Only `takes_events` selects and labels them."""
    mne = import_extra("mne", "eeg", "Epochs")
    parts = list(epochs) if isinstance(epochs, list | tuple) else [epochs]
    info, rate, times = parts[0].info, parts[0].info["sfreq"], parts[0].times
    if any(part.ch_names != info["ch_names"] or part.info["sfreq"] != rate for part in parts):
        raise DataError(f"{source}: the Epochs differ in their channels or their sampling rate")
    first, length = round(times[0] * rate), len(times)
    tmin = first / rate if options.tmin is None else options.tmin
    tmax = (first + length) / rate if options.tmax is None else options.tmax
    if round(tmin * rate) < first or round(tmax * rate) > first + length:
        span = f"from {first / rate:g} up to {(first + length) / rate:g} s"
        raise DataError(f"{source}: the epochs reach {span}, and tmin and tmax must lie within")
    check_bytes(source, 8 * sum(len(part.events) for part in parts) * info["nchan"] * length)
    if not (trials := [trial for part in parts for trial in part.get_data(verbose="ERROR")]):
        raise NoTrialsError(f"{source} holds no epochs")
    # Laid end to end, they are cut like any recording.
    raw = mne.io.RawArray(np.hstack(trials), info, verbose="ERROR")
    recording = signals_of(raw, str(source))[0]
    del trials
    onsets, _, codes = np.concatenate([part.events for part in parts]).T
    names = {code: name for name, code in parts[0].event_id.items()}
    labels = [names.get(code, str(code)) if takes_events else "epoch" for code in codes]
    zeros = length * np.arange(len(codes)) - first
    recording.events = Events(zeros, zeros, np.array(labels))
    wanted = (takes_events and options.events) or sorted(set(labels))
    values = {"events": wanted, "tmin": tmin, "tmax": tmax, "segment": None}
    dataset = cut(recording, options.model_copy(update=values), False, False)
    dataset.y, dataset.names = dataset.y if takes_events else None, None
    # Events count time points as they were before decimation, or just count the epochs.
    assert dataset._spans is not None
    if 4 * (np.diff(np.unique(onsets)) == 1).sum() < len(onsets):
        onsets = np.round(onsets * rate / (getattr(parts[0], "_raw_sfreq", 0) or rate)).astype(int)
    else:
        onsets = onsets.astype(np.int64) * length
    # A list holds single epochs of one recording, or else several recordings.
    owners = [k * (len(parts) < len(codes)) for k, part in enumerate(parts) for _ in part.events]
    shifts = np.column_stack([owners, onsets - zeros, onsets - zeros])
    dataset._spans += shifts[dataset._spans[:, 1] // length]
    return dataset
