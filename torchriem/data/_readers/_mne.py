"""EEG and MEG files, raw or epoched, through MNE; and MNE's own Epochs."""

import contextlib
import functools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._errors import import_extra
from torchriem.data._dataset import Dataset
from torchriem.data._labels._values import from_text
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._text import MISSING, number, read_text, tables
from torchriem.data._readers._variables import reading
from torchriem.data._recordings._cutting import (
    Events,
    NoTrialsError,
    Recording,
    stated_rate,
    wanted_labels,
)
from torchriem.data._recordings._markers import marker_events
from torchriem.data._samples._channels import MARKER_NAME, notes_on_unusual, places_of, plain_name
from torchriem.data._samples._layout import dataset_of
from torchriem.data._summary import counted, listed

_BRAIN_TYPES = {"eeg", "csd", "ecog", "seeg", "dbs", "mag", "grad", "hbo", "hbr"}
_OTHER_SENSOR = re.compile(r"(eog|ecg|ekg|[hv]eog)", re.I)
_PRELOADED_BYTES = 1 << 30
_HARMLESS = re.compile(
    "naming conventions|Physical range is not defined|measurement date|Online software filter"
)


def is_epochs(x: object) -> bool:
    """Or a list of them, as scikit-learn makes of a fold."""
    first = x[0] if isinstance(x, list | tuple) and x else x
    return any(kind.__name__ == "BaseEpochs" for kind in type(first).__mro__)


@contextlib.contextmanager
def _noting(path: Path, notes: list[str]) -> Iterator[Any]:
    """MNE, whose warnings, such as that of a truncated file, become notes."""
    mne = import_extra("mne", "eeg", f"A {path.suffix} file")
    with (
        reading(path, path.suffix),
        mne.use_log_level("WARNING"),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        mne.utils.logger.addFilter(_never)  # its log goes to standard output
        try:
            yield mne
        finally:
            mne.utils.logger.removeFilter(_never)
    said = (str(each.message).split("\n")[0] for each in caught if each.category is RuntimeWarning)
    notes += [
        f"{path.name}: {text:.200}" for text in dict.fromkeys(said) if not _HARMLESS.search(text)
    ]


def _never(record: object) -> bool:
    return False


def _sidecar(path: Path, kind: str) -> list[dict[str, str]]:
    """The rows of a BIDS recording's _events.tsv or _channels.tsv."""
    file = path.with_name(f"{path.name.rpartition('_')[0]}_{kind}.tsv")
    if not (path.name.startswith("sub-") and file.exists()):
        return []
    header, *rows = next(tables(file, read_text(file)))[1]
    return [dict(zip(header.cells, row.cells, strict=False)) for row in rows]


def _usual_channels(
    info: Any, rows: list[dict[str, str]]
) -> tuple[list[int], list[int], list[str]]:
    """The signals in good order, the stimulus channels, and notes on what is left out."""
    names, kinds = (
        info["ch_names"],
        dict(zip(info["ch_names"], info.get_channel_types(), strict=True)),
    )
    for name in names:  # EDF and others call every channel EEG
        if MARKER_NAME.fullmatch(plain_name(name)):
            kinds[name] = "stim"
        elif _OTHER_SENSOR.match(name):
            kinds[name] = "misc"
    for row in rows:
        kind = row.get("type", "").lower()
        if kind in ("trig", "eog", "veog", "heog", "ecg", "emg", "misc"):
            kinds[row["name"]] = "stim" if kind == "trig" else "misc"
    bads = {*info["bads"], *(row["name"] for row in rows if row.get("status") == "bad")}
    has_brain = bool(_BRAIN_TYPES & set(kinds.values()))
    reasons = {
        "stimulus": [name for name in names if kinds[name] == "stim"],
        "bad": [name for name in names if name in bads],
        "other": [
            name for name in names if has_brain and kinds[name] not in {"stim", *_BRAIN_TYPES}
        ],
    }
    dropped = {name for own in reasons.values() for name in own}
    notes = [f"left out the {why} channel(s) {listed(own)}" for why, own in reasons.items() if own]
    usual = [k for k, name in enumerate(names) if name not in dropped]
    return usual, [names.index(name) for name in reasons["stimulus"]], notes


def _positions(info: Any) -> dict[str, list[float]]:
    places = {channel["ch_name"]: channel["loc"][:3] for channel in info["chs"]}
    return {
        name: xyz.tolist() for name, xyz in places.items() if np.isfinite(xyz).all() and xyz.any()
    }


def _annotated(raw: Any, path: Path, column: str | None) -> Events:
    """A BIDS table of events replaces the annotations, but for the bad spans."""
    notes, rate = raw.annotations, raw.info["sfreq"]
    spans = list(zip(notes.onset - raw.first_time, notes.duration, notes.description, strict=True))
    if rows := _sidecar(path, "events"):
        spans = [span for span in spans if span[2].lower().startswith("bad")]
        for row in rows:
            names = [
                row[key]
                for key in ([column] if column else ["trial_type", "value"])
                if not MISSING.fullmatch(row.get(key, ""))
            ]
            duration = number(row.get("duration", ""), ".") or 0
            spans += [(float(row["onset"]), duration.real, name) for name in names[:1]]
    times = np.array([span[:2] for span in spans], float).reshape(-1, 2)
    starts, stops = (np.round(times.cumsum(1) * rate).astype(int)).T
    return Events(starts, stops, np.array([span[2] for span in spans], str))


def _triggers(codes: np.ndarray, path: Path, notes: list[str]) -> Events:
    if path.suffix.lower() == ".bdf":  # BioSemi keeps its own state above the triggers' 16 bits
        codes = codes.astype(np.int64) & 0xFFFF
        if stuck := int(np.bitwise_and.reduce(codes)) & 0xFF00:
            notes.append(f"the trigger bits {stuck} are always high, and are ignored")
            codes = codes - stuck
    events = marker_events(codes)
    is_analog = len(events.names) > len(codes) / 2
    return events[(events.names != "0") & (not is_analog)]


def _recording(raw: Any, path: Path, options: LoadOptions, notes: list[str]) -> Recording:
    usual, stimuli, dropped = _usual_channels(raw.info, _sidecar(path, "channels"))
    check_bytes(f"{path}: one channel", 8 * raw.n_times)
    if 8 * raw.n_times * len(raw.ch_names) < _PRELOADED_BYTES:
        raw.load_data()
    annotated, coded = _annotated(raw, path, options.y), []
    is_bad = np.array([name.lower().startswith(("bad", "edge")) for name in annotated.names], bool)
    # Where one channel sums up the trigger lines, the others repeat it.
    stimuli = [k for k in stimuli if raw.ch_names[k] in ("STI101", "STI 014")] or stimuli
    for place in [] if _sidecar(path, "events") else stimuli:
        coded.append(_triggers(raw.get_data([place])[0], path, notes))

    def read(places: list[int], start: int, stop: int) -> np.ndarray:
        with reading(path, path.suffix):
            return raw.get_data(places, start, stop, verbose="ERROR")

    return Recording(
        str(path), list(raw.ch_names), len(raw.ch_names), usual, raw.n_times,
        stated_rate(path, raw.info["sfreq"], options, notes), read,
        Events.joined(annotated[~is_bad], *coded), annotated[is_bad],
        dropped=dropped, notes=notes, positions=_positions(raw.info),
    )  # fmt: skip


def epochs_dataset(epochs: Any, options: LoadOptions, source: object) -> Dataset:
    """The trials of Epochs, or of a list of them, with their rate and channels but no labels."""
    parts = list(epochs) if isinstance(epochs, list | tuple) else [epochs]
    info, rate = parts[0].info, parts[0].info["sfreq"]
    if any(part.ch_names != info["ch_names"] or part.info["sfreq"] != rate for part in parts):
        raise DataError(f"{source}: the Epochs differ in their channels or their sampling rate")
    places, _, notes = _usual_channels(info, [])
    if options.channels:
        usual, places = (
            places,
            places_of(options.channels, info["ch_names"], len(info["chs"]), source),
        )
        notes = notes_on_unusual([info["ch_names"][k] for k in places if k not in usual])
    if not places:
        raise DataError(f"{source} has no signal that is not marked bad")
    times = np.round(parts[0].times * rate)
    first = times[0] if options.tmin is None else round(options.tmin * rate)
    last = times[-1] + 1 if options.tmax is None else round(options.tmax * rate)
    if first < times[0] or last > times[-1] + 1:
        raise DataError(
            f"{source}: the epochs reach from {times[0] / rate:g} up to {(times[-1] + 1) / rate:g} "
            "s, and tmin and tmax must lie within that"
        )
    check_matrix_size(source, len(places))
    check_bytes(source, 8 * sum(len(part.events) for part in parts) * len(places) * len(times))
    signals = np.concatenate([part.get_data(places, verbose="ERROR") for part in parts])
    if not len(signals):
        raise NoTrialsError(f"{source} holds no epochs")
    values = {"kind": "signals", "channels_last": False, "sfreq": rate}
    kept = slice(int(first - times[0]), int(last - times[0]))
    dataset = dataset_of(signals[..., kept], options.with_values(values), source)
    dataset.sfreq, dataset.channels = rate, [info["ch_names"][k] for k in places]
    dataset.notes, dataset._positions = notes, _positions(info)
    return dataset


def _epoched(epochs: Any, path: Path, options: LoadOptions, notes: list[str]) -> Dataset:
    if options.segment:
        raise DataError(f"{path} is already cut into epochs; remove {hint('segment')}")
    names = {code: name for name, code in epochs.event_id.items()}
    labels = np.array([names.get(code, str(code)) for code in epochs.events[:, 2]], str)
    if options.events:
        own, labels = labels, wanted_labels(labels, options.events)
        if (labels == "").all():
            raise NoTrialsError(
                f"{path} has no event {' or '.join(options.events)}, only {counted(own)}"
            )
        notes += [f"left out the events {counted(own[labels == ''])}"] * bool((labels == "").any())
        epochs, labels = epochs[np.flatnonzero(labels != "")], labels[labels != ""]
    stated_rate(path, epochs.info["sfreq"], options, notes)
    dataset, starts = epochs_dataset(epochs, options, path), epochs.events[:, 0]
    dataset.y, dataset._source = from_text(labels.tolist()), str(path)
    dataset.notes = notes + dataset.notes
    dataset._spans = np.column_stack([0 * starts, starts, starts + 1])
    return dataset


def read_mne_file(path: Path, options: LoadOptions) -> Recording | Dataset:
    notes, name = list[str](), path.name.lower()
    for role, columns in (("y", next(iter(_sidecar(path, "events")), {})), ("groups", {})):
        if (wanted := getattr(options, role)) and wanted not in columns:
            raise DataError(f"{path}: no table has a column {wanted!r}, as {role} asks")
    if name.endswith((".set", ".gz")):  # these are read whole
        for file in filter(Path.exists, (path, path.with_suffix(".fdt"))):
            check_bytes(file, 2 * file.stat().st_size)
    with _noting(path, notes) as mne:
        try:
            raw = mne.io.read_raw(path)
        except (TypeError, ValueError) as error:
            lazily = functools.partial(mne.read_epochs, preload=False)
            as_epochs = mne.io.read_epochs_eeglab if name.endswith(".set") else lazily
            if not re.search("trials|epochs|No raw data", str(error), re.I):
                raise
            result: Recording | Dataset = _epoched(as_epochs(path), path, options, [])
        else:
            result = _recording(raw, path, options, [])
    result.notes[:0] = notes
    return result
