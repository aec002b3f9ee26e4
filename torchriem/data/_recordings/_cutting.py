"""Continuous recordings, and how they are cut into trials."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._labels._values import from_text
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions, hint
from torchriem.data._samples._channels import asked_places
from torchriem.data._samples._layout import dataset_of
from torchriem.data._summary import Guess, counted, listed


class EventsNeededError(DataError):
    """A recording was read, but nothing says how to cut it. The message describes it."""


class NoTrialsError(DataError):
    """One recording among several may well have none of the events."""


@dataclass
class Events:
    """In time points. An event with no duration stops where it starts."""

    starts: np.ndarray
    stops: np.ndarray
    names: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Events":
        return Events(self.starts[rows], self.stops[rows], self.names[rows])

    @classmethod
    def joined(cls, *parts: "Events") -> "Events":
        """In the order of time, and each only once."""
        rows = sorted({row for p in parts for row in zip(p.starts, p.stops, p.names, strict=True)})
        starts, stops, names = zip(*rows, strict=True) if rows else ((), (), ())
        return cls(np.array(starts, int), np.array(stops, int), np.array(names, str))


@dataclass
class Recording:
    source: str
    names: list[str] | None
    count: int  # of the channels, of which `usual` are signals in good order
    usual: list[int]
    length: int
    sfreq: float | None
    read: Callable[[list[int], int, int], np.ndarray]  # these channels, from a start to a stop
    events: Events
    bad: Events = field(default_factory=Events.joined)
    groups: np.ndarray | None = None  # for each time point
    dropped: list[str] = field(default_factory=list)  # notes on the channels that are not usual
    notes: list[str] = field(default_factory=list)
    positions: dict[str, list[float]] = field(default_factory=dict)
    targets: np.ndarray | None = None  # (time, targets), whose mean over a trial is its y

    def describe(self) -> str:
        rate = f"at {self.sfreq:g} Hz" if self.sfreq else "with no sampling rate"
        names = f" ({listed((self.names[k] for k in self.usual), 12)})" if self.names else ""
        events = (
            f"Its events are {counted(self.events.names, 40)}"
            if len(self.events.names)
            else "It has no events"
        )
        return (
            f"{self.source} is a recording of {len(self.usual)} channels{names} x {self.length} "
            f"time points {rate}. {events}"
        )


def _tags(name: str) -> list[set[str]]:
    """First as MNE compares them. BrainVision's "Stimulus/S  1" is then also "S1", and "1"."""
    squeezed = re.sub(r"\s+", "", name.casefold())
    short = re.sub(r"^(stimulus|response)/(?=[sr]\d)", "", squeezed)
    number = re.fullmatch(r"(?:stimulus/s)?0*(-?\d+)(?:\.0*)?", squeezed)
    return [set(name.split("/")), set(short.split("/")), {number[1] if number else squeezed}]


def wanted_labels(names: np.ndarray, wanted: list[str], notes: list[str]) -> np.ndarray:
    """For each event, the wanted name whose tags it has, or ""."""
    tags, labels = {name: _tags(name) for name in np.unique(names).tolist()}, dict[str, str]()
    for item in wanted:
        exact, *loose = (
            [n for n in tags if own <= tags[n][k]] for k, own in enumerate(_tags(item))
        )
        found = [n for n in next(filter(None, [exact, *loose]), []) if n == item or n not in wanted]
        note, is_loose = f"{item} takes the events {listed(found, 12)}", found and not exact
        notes += [Guess(note)] if is_loose else [note] * (len(found) > 1)
        for name in found:
            if labels.setdefault(name, item) != item:
                raise DataError(f"the events {labels[name]} and {item} both name {name!r}")
    return np.array([labels.get(name, "") for name in names.tolist()], str)


def _are_stray(events: Events, size: int, length: int) -> bool:
    """Marks, such as "Recording start", and no runs of labels."""
    durations = events.stops - events.starts
    return bool((durations < size).all() and 2 * durations.sum() < length)


def _windows(recording: Recording, events: Events, size: int, notes: list[str]) -> Events:
    counts = (np.minimum(events.stops, recording.length) - events.starts).clip(0) // size
    if short := int((counts == 0).sum()):
        notes.append(
            f"dropped {short} run(s) of one label that are shorter than {size} time points"
        )
    runs = np.repeat(np.arange(len(counts)), counts)
    starts = events.starts[runs] + size * (np.arange(len(runs)) - (counts.cumsum() - counts)[runs])
    return Events(starts, starts + size, events.names[runs])


def _around(recording: Recording, events: Events, options: LoadOptions, notes: list[str]) -> Events:
    if recording.sfreq is None:
        raise DataError(
            f"{recording.source} does not state its sampling rate, which tmin and tmax need; give "
            f"it with {hint('sfreq')}"
        )
    first, durations = round((options.tmin or 0) * recording.sfreq), events.stops - events.starts
    if options.tmax is not None:
        last = round(options.tmax * recording.sfreq)
    elif durations.min() > max(first + 1, 0.9 * durations.max()):
        last = int(durations.min())
        notes.append(f"with no tmax, a trial ends with its event, at {last / recording.sfreq:g} s")
    else:
        raise DataError(
            f"{recording.source}: say when a trial ends, in seconds, with {hint('tmax')}"
        )
    if last - first < 2:
        raise DataError(
            f"{recording.source}: from tmin to tmax, which are in seconds, is under two time points"
        )
    return Events.joined(Events(events.starts + first, events.starts + last, events.names))


def _trials(recording: Recording, options: LoadOptions, is_whole: bool, notes: list[str]) -> Events:
    events = recording.events
    if options.events:
        labels = wanted_labels(events.names, options.events, notes)
        if (labels == "").all():
            raise NoTrialsError(
                f"{recording.describe()}, and none is {' or '.join(options.events)}"
            )
        if unused := set(events.names[labels == ""].tolist()):
            notes.append(f"left out the events {listed(sorted(unused), 12)}")
        events = Events(events.starts, events.stops, labels)[labels != ""]
    elif not options.segment:
        raise EventsNeededError(
            f"{recording.describe()}. Cut trials at some with {hint('events')}, with tmin and "
            f"tmax; or cut windows with {hint('segment')}"
        )
    elif is_whole or _are_stray(events, options.segment, recording.length):
        if len(events.names) and not is_whole:
            notes.append(Guess("the windows ignore the events, which are all shorter than one"))
        events = Events(np.array([0]), np.array([recording.length]), np.array([""]))
    if options.segment:
        return _windows(recording, events, options.segment, notes)
    return _around(recording, events, options, notes)


def cut(
    recording: Recording, options: LoadOptions, is_for_a_model: bool, is_whole: bool
) -> Dataset:
    """If `is_whole`, the label comes from elsewhere, and `segment` ignores the events."""
    notes, source, names = list(recording.notes), recording.source, recording.names
    if (places := asked_places(options, names, recording.count, source, is_for_a_model)) is None:
        places, notes = recording.usual, notes + recording.dropped
    elif odd := [names[k] if names else k + 1 for k in places if k not in recording.usual]:
        notes.append(f"{listed(odd)} would be left out as bad or as no signal, but are asked for")
    if not places:
        raise DataError(
            f"{source} has no signal that is not marked bad; name some with {hint('channels')}"
        )
    trials = _trials(recording, options, is_whole, notes)
    is_inside = (trials.starts >= 0) & (trials.stops <= recording.length)
    is_bad = np.zeros_like(is_inside)
    for start, stop in zip(recording.bad.starts, recording.bad.stops, strict=True):
        is_bad |= is_inside & (trials.starts < stop) & (trials.stops > start)
    for mask, why in (
        (~is_inside, "reach past the recording's ends"),
        (is_bad, "overlap a bad span or a pause"),
    ):
        notes += [f"dropped {mask.sum()} trial(s) that {why}"] * bool(mask.any())
    goes_on = (trials.starts[1:] == trials.stops[:-1]) & (trials.names[1:] == trials.names[:-1])
    repetitions = np.cumsum([0, *~goes_on])[: len(is_bad)][is_inside & ~is_bad]
    trials = trials[is_inside & ~is_bad]
    if not len(trials.names):
        raise NoTrialsError(f"{recording.describe()}. No trial is left: {'; '.join(notes[-2:])}")
    check_matrix_size(source, len(places))
    check_bytes(
        f"{source}: the array of trials",
        8 * len(places) * int((trials.stops - trials.starts).sum()),
    )
    spans, rate = list(zip(trials.starts, trials.stops, strict=True)), recording.sfreq
    signals = np.stack([recording.read(places, *span) for span in spans])
    values = {"kind": "signals", "channels_last": False, "sfreq": rate}
    times = [f"at {start / rate:.3f} s" if rate else f"at {start}" for start in trials.starts]
    dataset = dataset_of(signals, options.with_values(values), source, times)
    dataset.y = from_text(trials.names.tolist()) if trials.names[0] else None
    if recording.targets is not None:
        means = np.array([recording.targets[start:stop].mean(0) for start, stop in spans])
        dataset.y = means[:, 0] if means.shape[1] == 1 else means
        notes.append("a trial's target is its mean over the trial")
    if recording.groups is not None:
        dataset.groups = recording.groups[(trials.starts + trials.stops) // 2]
    dataset.channels = names and [names[k] for k in places]
    dataset.sfreq, dataset.notes, dataset._positions = rate, notes, recording.positions
    dataset.names, dataset._source = times, source
    dataset._spans = np.column_stack([0 * trials.starts, trials.starts, trials.stops])
    dataset._repetitions = repetitions if options.segment and recording.targets is None else None
    return dataset


def stated_rate(
    path: Path, stated: float | None, options: LoadOptions, notes: list[str]
) -> float | None:
    if stated and options.sfreq not in (None, stated):
        notes.append(f"{path} states a sampling rate of {stated:g} Hz, which is used")
    return stated or options.sfreq
