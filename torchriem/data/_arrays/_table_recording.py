"""A table of time points as a recording."""

from dataclasses import dataclass

import numpy as np

from torchriem.data import _limits
from torchriem.data._arrays._columns import Columns, pauses, taken
from torchriem.data._arrays._roles import Annotations
from torchriem.data._labels._names import names_in, repetition_among
from torchriem.data._labels._values import as_numbers, from_text, without_gaps
from torchriem.data._limits import DataError, narrowest
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._exports import counts_packets
from torchriem.data._recordings._cutting import Events, Recording, stated_rate
from torchriem.data._recordings._markers import as_texts, marker_events
from torchriem.data._samples._channels import MARKER_NAME, plain_name
from torchriem.data._summary import Guess


@dataclass
class TableRecording(Recording):
    repetitions: np.ndarray | None = None  # for each time point, if a column numbers them


def _without_event_rows(
    table: np.ndarray, vectors: dict[str, np.ndarray]
) -> tuple[np.ndarray | slice, dict[str, np.ndarray]]:
    """The rows that are time points. One that holds only an event gives it to the next."""
    texts = {name: values != "" for name, values in vectors.items() if values.dtype == object}
    is_empty = np.isnan(table).sum(1) >= max(2, table.shape[1] - 1) if texts else False
    marks = {name: own for name, own in texts.items() if own.any() and np.all(is_empty, where=own)}
    if not marks:
        return slice(None), vectors
    kept = np.flatnonzero(~np.any(list(marks.values()), 0))
    shorter = {name: values[kept] for name, values in vectors.items()}
    for name, own in marks.items():
        rows, order = np.flatnonzero(own), np.arange(own.sum())
        places = np.maximum.accumulate(kept.searchsorted(rows) - order) + order  # one to a row
        shorter[name][places[places < len(kept)]] = vectors[name][rows[places < len(kept)]]
    return kept, shorter


def _targets(columns: Columns, options: LoadOptions, source: str) -> np.ndarray | None:
    """Quantities (time, targets) that change all the time, unlike labels, which they leave."""
    if not (options.numeric_y and options.y):
        return None
    names = [str(columns.chosen("y", name, source)) for name in names_in("y", options)]
    parts = [as_numbers(columns.labels[n], f"{source}: {n}", options.decimal) for n in names]
    table = without_gaps(np.column_stack(parts), f"{source}: {options.y}")
    if table.shape[1] == 1 and (table[1:] != table[:-1]).mean() <= 0.05:
        return None
    columns.labels = {name: own for name, own in columns.labels.items() if name not in names}
    return table


def _notes_on_time(columns: Columns, sfreq: float | None, is_told: bool) -> list[str]:
    if not (columns.sfreq and sfreq) or (steps := columns.steps) is None:
        return []
    notes = [f"the time column gives the sampling rate, {sfreq:g} Hz"] * (not is_told)
    if abs(columns.sfreq / sfreq - 1) > 0.02:
        notes.append(f"the time column suggests {columns.sfreq:g} Hz, but {sfreq:g} Hz is used")
    if (share := (steps > 1.9 * np.median(steps))[~pauses(steps)].mean()) > 0.005:
        notes.append(
            f"{share:.0%} of the steps in time are long: rows may be lost or come in packets, so "
            "check the rate, or give sfreq"
        )
    return notes


def _runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column's distinct values as labels, and which of them each row has."""
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    distinct, codes = np.unique(as_texts(values[starts]), return_inverse=True)
    return from_text(distinct.tolist()), np.repeat(codes, np.diff(starts, append=len(values)))


def _mark(
    recording: TableRecording, columns: Columns, label: str | None, options: LoadOptions
) -> None:
    """Its events, and its seams: no trial spans a pause, or two subjects."""
    seams = np.zeros(recording.length - 1, bool) if columns.steps is None else pauses(columns.steps)
    recording.notes += [Guess(f"the time column has {seams.sum()} pause(s)")] * bool(seams.any())
    if (group := columns.chosen("groups", options.groups, recording.source)) is not None:
        distinct, codes = _runs(columns.groups[group])
        recording.groups, seams = distinct[codes], seams | (codes[1:] != codes[:-1])
    places = np.flatnonzero(seams) + 1
    recording.bad = Events.joined(recording.bad, Events(places, places, places.astype(str)))
    for values in (*columns.groups.values(), *columns.others.values()):
        seams |= values[1:] != values[:-1]
    if (place := repetition_among(list(columns.others))) is not None:
        distinct, codes = _runs(list(columns.others.values())[place])
        # Ninapro numbers no rest: all of it is repetition 0 of the label 0.
        is_rest = np.isin(distinct.astype(str), ("0", ""))[codes]
        labels = columns.labels.get(str(label), np.ones(1))
        is_rest &= np.array_equal(is_rest, (labels == 0) | (labels == "0"))
        rests = len(distinct) + np.cumsum(np.append(False, seams))
        recording.repetitions = np.where(is_rest, rests, codes)
    if label is not None and (not len(recording.events.names) or options.y):
        events = marker_events(columns.labels[label], seams)
        note = f"the events are the values of {'column ' * label.isdecimal()}{label}"
        # Between markers there is no event, but between long runs 0 is a label like the others.
        lengths = (events.stops - events.starts)[events.names != "0"]
        is_label = "0" in (options.events or ()) or np.median(lengths.tolist() or [0]) >= 8
        is_guess = (columns.chose_labels and not options.y) or not (is_label or options.events)
        recording.notes.append(Guess(note) if is_guess else note)
        recording.events = events if is_label else events[events.names != "0"]
    elif label is not None and len(recording.events.names) == 1:
        recording.notes.append(Guess(f"one listed event replaces the values of {label}"))
    elif columns.doubted and not (options.y or len(recording.events.names)):
        note = f"{columns.doubted[0]} has too many values to hold events; if it does, name it"
        recording.notes.append(Guess(f"{note} with y"))


def table_recording(
    beside: Annotations, table: np.ndarray, options: LoadOptions, source: str
) -> Recording | None:
    """What a 2-D array is, if it is to be cut or has markers."""
    data, names, notes = beside.data, beside.channels(), list[str]()
    is_wide = len(table) < table.shape[1] and not data.columns
    table, names = (table.T, data.row_names or names) if is_wide else (table, names)
    names = names if names and len(names) == table.shape[1] else None
    stated = stated_rate(beside.path, beside.sampling_rate(), options, notes)
    vectors, events = beside.along(len(table)), beside.listed_events(len(table), stated)
    has_markers = any(MARKER_NAME.fullmatch(plain_name(n.rpartition(".")[2])) for n in vectors)
    # Too narrow to be the lags of single signals, and too long to be anything else.
    is_narrow = table.shape[1] <= options.window and len(table) > 20 * table.shape[1]
    is_likely = has_markers or events or is_narrow or data.columns
    if not (options.cuts or (options.kind is None and is_likely)):
        return None
    kept, vectors = _without_event_rows(table, vectors)
    table, lines = table[kept], None if is_wide or data.lines is None else data.lines[kept]
    columns = Columns.of(table, names, vectors, options)
    if not (options.cuts or columns.labels or events):
        return None
    if not (names or options.channels) and counts_packets(table[:, 0]) and table[0].max() > 1e9:
        raise DataError(
            f"{source} seems to be a device's export, with a counter and a time but no names; "
            f"list the columns of its electrodes, from 1, with {hint('channels')}"
        )

    is_large = data.is_text and table.size > _limits.MOST_DOUBLES
    types = [narrowest(column) if is_large else table.dtype for column in table.T]

    def read(places: list[int], start: int, stop: int) -> np.ndarray:
        values = taken(table[start:stop], places)
        if lines is not None:
            data.require_values(values, places, lines[start:stop])
        return values.T.astype(np.result_type(*{types[k] for k in places}), copy=False)

    targets, sfreq = _targets(columns, options, source), stated or columns.sfreq
    notes = _notes_on_time(columns, sfreq, bool(stated)) + notes
    lost = marker_events(np.isnan(table)[:, columns.signals].all(1).view(np.int8))
    recording = TableRecording(
        source, names, table.shape[1], columns.signals, len(table), sfreq, read,
        events or Events.joined(), lost[lost.names == "1"],
        dropped=columns.notes(), notes=notes, targets=targets,
    )  # fmt: skip
    options = options if targets is None else options.with_values({"y": None})
    label = columns.chosen("y", options.y, source) if targets is None or options.events else None
    _mark(recording, columns, label, options)
    return recording
