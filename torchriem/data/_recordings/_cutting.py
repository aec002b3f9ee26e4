"""Continuous recordings, and how they are cut into trials."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._labels._values import from_text
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions, SlidingOptions, hint
from torchriem.data._samples._channels import asked_places
from torchriem.data._samples._layout import dataset_of
from torchriem.data._summary import Guess, counted, guesses_among, listed


class EventsNeededError(DataError):
    """A recording was read, but nothing says how to cut it. The message describes it."""


class NoTrialsError(DataError):
    """One recording among several may well have none of the events.

    A guess may be why, so those among the `notes` are kept for whoever skips the recording.
    """

    def __init__(self, message: str, notes: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.guesses = guesses_among(notes)


class NoEventsError(NoTrialsError):
    """The recording has no events of any name."""


@dataclass
class Events:
    """In time points. An event with no duration stops where it starts."""

    starts: np.ndarray
    stops: np.ndarray
    names: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> Events:
        return Events(self.starts[rows], self.stops[rows], self.names[rows])

    @classmethod
    def joined(cls, *parts: Events) -> Events:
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
        size = f"{len(self.usual)} channels{names} x {self.length} time points {rate}"
        events = counted(self.events.names, 40)
        events = f"Its events are {events}" if events else "It has no events"
        return f"{self.source} is a recording of {size}. {events}"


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
        forms = enumerate(_tags(item))
        exact, *loose = ([name for name in tags if own <= tags[name][k]] for k, own in forms)
        found = [n for n in next(filter(None, [exact, *loose]), []) if n == item or n not in wanted]
        note, is_loose = f"{item} takes the events {listed(found, 12)}", found and not exact
        notes += [Guess(note)] if is_loose else [note] * (len(found) > 1)
        for name in found:
            if labels.setdefault(name, item) != item:
                raise DataError(f"the events {labels[name]} and {item} both name {name!r}")
    return np.array([labels.get(name, "") for name in names.tolist()], str)


def _windows(recording: Recording, events: Events, size: int, notes: list[str]) -> Events:
    counts = (np.minimum(events.stops, recording.length) - events.starts).clip(0) // size
    if short := int((counts == 0).sum()):
        notes.append(f"dropped {short} run(s) of one label shorter than {size} time points")
    runs = np.repeat(np.arange(len(counts)), counts)
    starts = events.starts[runs] + size * (np.arange(len(runs)) - (counts.cumsum() - counts)[runs])
    return Events(starts, starts + size, events.names[runs])


def _around(recording: Recording, events: Events, options: LoadOptions, notes: list[str]) -> Events:
    source, rate = recording.source, recording.sfreq
    if rate is None:
        remedy = f"which tmin and tmax need; give it with {hint('sfreq')}"
        raise DataError(f"{source} does not state its sampling rate, {remedy}")
    first, durations = round((options.tmin or 0) * rate), events.stops - events.starts
    if options.tmax is not None:
        last = round(options.tmax * rate)
    elif (last := int(durations.min())) > max(first + 1, 0.9 * durations.max()):
        notes.append(f"with no tmax, a trial ends with its event, at {last / rate:g} s")
    else:
        raise DataError(f"{source}: say when a trial ends, in seconds, with {hint('tmax')}")
    if last - first < 2:
        raise DataError(f"{source}: from tmin to tmax, in seconds, is under two time points")
    return Events.joined(Events(events.starts + first, events.starts + last, events.names))


def _trials(recording: Recording, options: LoadOptions, is_whole: bool, notes: list[str]) -> Events:
    events, durations = recording.events, recording.events.stops - recording.events.starts
    if isinstance(options, SlidingOptions) and options.segment:
        starts = np.arange(0, max(1, recording.length - options.segment + 1), options.step)
        return Events(starts, starts + options.segment, np.full(len(starts), ""))
    if options.events:
        labels = wanted_labels(events.names, options.events, notes)
        if (labels == "").all():
            wanted = " or ".join(options.events)
            kind = NoTrialsError if len(events.names) else NoEventsError
            raise kind(f"{recording.describe()}, and none is {wanted}", notes)
        if unused := set(events.names[labels == ""].tolist()):
            notes.append(f"left out the events {listed(sorted(unused), 12)}")
        events = Events(events.starts, events.stops, labels)[labels != ""]
    elif not options.segment:
        raise EventsNeededError(
            f"{recording.describe()}. Cut trials at some with {hint('events')}, with tmin and "
            f"tmax; or cut windows with {hint('segment')}"
        )
    # Short and rare events are marks, such as "Recording start", and no runs of labels.
    elif is_whole or (all(durations < options.segment) and 2 * sum(durations) < recording.length):
        if len(events.names) and not is_whole:
            notes.append(Guess("the windows ignore the events, which are all shorter than one"))
        events = Events(np.array([0]), np.array([recording.length]), np.array([""]))
    if options.segment:
        return _windows(recording, events, options.segment, notes)
    return _around(recording, events, options, notes)


def trials_with_signal(trials: np.ndarray) -> np.ndarray:
    """Which of (N, channels, time) are finite, and not flat in every channel."""
    return np.array([np.isfinite(x).all() and (x != x[:, :1]).any() for x in trials], bool)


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
        raise DataError(f"{source} has no usable signal; name some with {hint('channels')}")
    trials = _trials(recording, options, is_whole, notes)
    is_inside = (trials.starts >= 0) & (trials.stops <= recording.length)
    is_bad = np.zeros_like(is_inside)
    for start, stop in zip(recording.bad.starts, recording.bad.stops, strict=True):
        is_bad |= is_inside & (trials.starts < stop) & (trials.stops > start)
    if not is_inside.all():
        notes.append(f"dropped {(~is_inside).sum()} trial(s) that reach past the recording's ends")
    if is_bad.any():
        notes.append(f"dropped {is_bad.sum()} trial(s) that overlap a bad span or a pause")
    goes_on = (trials.starts[1:] == trials.stops[:-1]) & (trials.names[1:] == trials.names[:-1])
    repetitions = np.cumsum([0, *~goes_on])[: len(is_bad)][is_inside & ~is_bad]
    trials = trials[is_inside & ~is_bad]
    if not len(trials.names):
        why = "; ".join(notes[-2:])
        raise NoTrialsError(f"{recording.describe()}. No trial is left: {why}", notes)
    check_matrix_size(source, len(places))
    spans, rate = np.column_stack([trials.starts, trials.stops]), recording.sfreq
    check_bytes(f"{source}: the array of trials", 8 * len(places) * int(np.diff(spans).sum()))
    # The layout in memory sets a covariance's last digits, which a resumed run compares.
    signals = np.stack([np.ascontiguousarray(recording.read(places, *span)) for span in spans])
    if isinstance(options, SlidingOptions):
        is_usable = trials_with_signal(signals)
        if is_usable.any() and not is_usable.all():
            notes.append(f"dropped {(~is_usable).sum()} window(s) that are flat or hold NaN")
            signals, spans, trials = signals[is_usable], spans[is_usable], trials[is_usable]
            repetitions = repetitions[is_usable]
    values = {"kind": "signals", "channels_last": False, "sfreq": rate}
    times = [f"at {start / rate:.3f} s" if rate else f"at {start}" for start in trials.starts]
    dataset = dataset_of(signals, options.with_values(values), source, times)
    dataset.y = from_text(trials.names.tolist()) if trials.names[0] else None
    if recording.targets is not None:
        means = np.array([recording.targets[start:stop].mean(0) for start, stop in spans])
        dataset.y = means[:, 0] if means.shape[1] == 1 else means
        notes.append("a trial's target is its mean over the trial")
    if recording.groups is not None:
        dataset.groups = recording.groups[spans.sum(1) // 2]
    dataset.channels = names and [names[k] for k in places]
    dataset.sfreq, dataset.notes, dataset._positions = rate, notes, recording.positions
    dataset.names, dataset._source = times, source
    dataset._spans = np.insert(spans, 0, 0, axis=1)
    dataset._repetitions = repetitions if options.segment and recording.targets is None else None
    return dataset


def stated_rate(
    path: Path, stated: float | None, options: LoadOptions, notes: list[str]
) -> float | None:
    if stated and options.sfreq not in (None, stated):
        notes.append(f"{path} states a sampling rate of {stated:g} Hz, which is used")
    return stated or options.sfreq
