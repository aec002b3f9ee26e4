"""Recordings as tables of time points by columns, of which not all are signals."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchriem.data._labels._values import as_numbers, from_text, names_in, role_of
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._recordings._cutting import Events, Recording
from torchriem.data._recordings._markers import as_texts, marker_events
from torchriem.data._samples._channels import MARKER_NAME, plain_name, step_like
from torchriem.data._summary import listed

_TIME = re.compile(
    r".*timestamps?.*|(elapsed|unix|lsl|system)?times?(s|sec|seconds|ms|us|ns|\d+hz)?|seconds?|zeit\w?\w?"
)
_INDEX = re.compile(
    r"|unnamed\d+|index|idx|rows?|(sample|frame|packet)s?(index|number|no|id|counter)?|\w*counter"
)
_LABEL = re.compile(r"(gesture|activity|action|movement|state|stage|task)s?(id|label)?")
_BREAK = re.compile(r"(trial|epoch|run|block|(re)?repetition|rep)s?(id|no|number|index)?")
_EEG = re.compile(r"e[ex]g", re.I)
_DEVICE = re.compile(r"^event|marker|battery|interpolated|rawcq|^cq")
_UNITS = {
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
    "s": 1,
    "sec": 1,
    "seconds": 1,
}


def is_label_name(name: str) -> bool:
    key = plain_name(name)
    return bool(MARKER_NAME.fullmatch(key) or _LABEL.fullmatch(key) or role_of(name) == "y")


def _counts_up(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(steps) >= 7 and bool((steps >= 0).all() and steps.std() < 0.3 * steps.mean())


def _pauses(steps: np.ndarray) -> np.ndarray:
    """Long steps that are rare, unlike those between a recorder's packets."""
    is_long = np.abs(steps) > 20 * np.abs(steps).mean()
    return is_long & (is_long.mean() < 0.005)


def _rate_of(steps: np.ndarray, name: str) -> float | None:
    """None if the column's unit is open: whole steps may be milliseconds, or a count."""
    step = steps[~_pauses(steps)].mean()
    words = [word for word in re.findall(r"[^\W\d_]+", name.lower()) if word in _UNITS]
    unit = _UNITS[words[-1]] if words else 1 if step < 0.2 else None
    if not (unit and step > 0):
        return None
    rate = 1 / (unit * step)
    return float(round(rate)) if abs(rate - round(rate)) < 2e-3 * rate else float(f"{rate:.6g}")


@dataclass
class Columns:
    """A table's columns, sorted by what they hold."""

    signals: list[int] = field(default_factory=list)
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    groups: dict[str, np.ndarray] = field(default_factory=dict)
    others: dict[str, np.ndarray] = field(default_factory=dict)  # which end a run when they change
    sfreq: float | None = None
    steps: np.ndarray | None = None  # of the time
    dropped: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls,
        table: np.ndarray,
        names: list[str] | None,
        beside: dict[str, np.ndarray],
        options: LoadOptions,
    ) -> "Columns":
        """`beside` are further columns, which are no signals."""
        self, some = cls(), table[:: max(1, len(table) >> 22)]
        is_code, codes = step_like(some.T), dict[str, np.ndarray]()
        titles = names or [str(k + 1) for k in range(table.shape[1])]
        columns = [
            *zip(titles, table.T, range(len(titles)), strict=True),
            *((*c, None) for c in beside.items()),
        ]
        asked = {str(name).lower(): "y" for name in names_in(options.y, options)}
        asked[str(options.groups).lower()] = "groups"
        has_eeg = sum(bool(_EEG.match(title)) for title in titles) > 1
        for title, values, place in columns:
            name = title.rpartition(".")[2] if place is None else title
            key, is_real = plain_name(name), values.dtype.kind in "iuf"
            role = asked.get(title.lower()) or asked.get(name.lower())
            if role == "y" or (role is None and is_label_name(name)):
                self.labels[title], why = values, "labels"
            elif role == "groups" or role_of(name) == "groups":
                self.groups[title], why = values, "groups"
            elif _INDEX.fullmatch(key):
                why = "index"
            elif _TIME.fullmatch(key) or (is_real and _counts_up(values)):
                steps, why = np.diff(values.astype(float)) if is_real else np.zeros(0), "time"
                if self.sfreq is None and np.isfinite(steps).any():
                    self.steps = np.where(np.isfinite(steps), steps, np.nanmedian(steps))
                    self.sfreq = _rate_of(self.steps, name)
            elif place is not None and (_DEVICE.search(key) or (has_eeg and not _EEG.match(title))):
                why = "no signal"
            elif _BREAK.fullmatch(key):
                self.others[title], why = values, "count"
            elif place is None or is_code[place]:
                is_whole = values.ndim == 1 and (
                    not is_real or bool((values == values.round()).all())
                )
                codes, why = codes | ({title: values} if is_whole else {}), "codes"
            else:
                self.signals.append(place)
                continue
            self.dropped += [f"{title or 'the first'} ({why})"] * (place is not None)
        varied = {k: v for k, v in self.labels.items() if (v != v[0]).any() or k.lower() in asked}
        self.labels = varied or self.labels or codes
        return self

    def notes(self) -> list[str]:
        return [f"these columns are not channels: {listed(self.dropped)}"] * bool(self.dropped)

    def chosen(self, role: str, options: LoadOptions, source: object) -> str | None:
        found, wanted = list(self.labels if role == "y" else self.groups), getattr(options, role)
        if wanted is not None:
            found = [
                n for n in found if wanted.lower() in (n.lower(), n.lower().rpartition(".")[2])
            ]
            if not found:
                raise DataError(f"{source} has no column {wanted!r}, as {role} asks")
        if role == "groups" and len(found) > 1:
            found = [name for name in found if not plain_name(name).startswith("session")]
        if len(found) > 1:
            raise DataError(
                f"{source}: {listed(found)} could each be {role}; choose with {hint(role)}"
            )
        return next(iter(found), None)


def _targets(columns: Columns, options: LoadOptions, source: str) -> np.ndarray | None:
    """Quantities (time, targets) that change all the time, unlike labels."""
    if not (options.numeric_y and options.y):
        return None
    named = (options.with_values({"y": name}) for name in names_in(options.y, options))
    parts = [columns.labels[str(columns.chosen("y", own, source))] for own in named]
    table = np.column_stack(
        [as_numbers(part, f"{source}: {options.y}", options.decimal) for part in parts]
    )
    return table if table.shape[1] > 1 or (table[1:] != table[:-1]).mean() > 0.05 else None


def _notes_on_time(columns: Columns, sfreq: float | None, is_told: bool) -> list[str]:
    if not (columns.sfreq and sfreq) or columns.steps is None:
        return []
    notes, steps = (
        [f"the time column gives the sampling rate, {sfreq:g} Hz"] * (not is_told),
        columns.steps,
    )
    if abs(columns.sfreq / sfreq - 1) > 0.02:
        notes.append(f"the time column suggests {columns.sfreq:g} Hz, but {sfreq:g} Hz is used")
    if (share := (steps > 1.9 * np.median(steps))[~_pauses(steps)].mean()) > 0.005:
        notes.append(
            f"{share:.0%} of the steps in time are long: rows may be lost or come in packets, so "
            "check the rate, or give sfreq"
        )
    return notes


def table_recording(
    table: np.ndarray,
    names: list[str] | None,
    columns: Columns,
    stated: float | None,
    options: LoadOptions,
    source: str,
    events: Events | None = None,
) -> Recording:
    """`events` are those that the file lists by their time points, if it does."""
    targets, label = _targets(columns, options, source), None
    if targets is not None:
        asked = [str(name).lower() for name in names_in(options.y, options)]
        columns.labels = {
            k: v for k, v in columns.labels.items() if k.lower().rpartition(".")[2] not in asked
        }
        options = options.with_values({"y": None})
    if targets is None or options.events:
        label = columns.chosen("y", options, source)
    group, sfreq = (
        columns.chosen("groups", options, source),
        stated or options.sfreq or columns.sfreq,
    )
    notes = _notes_on_time(columns, sfreq, bool(stated or options.sfreq))
    # No trial spans a pause, or two subjects.
    seams = np.zeros(len(table) - 1, bool) if columns.steps is None else _pauses(columns.steps)
    notes += [f"the time column has {seams.sum()} pause(s)"] * bool(seams.any())
    groups = None
    if group is not None:
        distinct, codes = np.unique(as_texts(columns.groups[group]), return_inverse=True)
        groups, seams = from_text(distinct.tolist())[codes], seams | (codes[1:] != codes[:-1])
    breaks = seams.copy()
    for values in (*columns.groups.values(), *columns.others.values()):
        breaks |= values[1:] != values[:-1]
    if label is not None and (events is None or options.y):
        events = marker_events(columns.labels[label], breaks)
        notes.append(f"the events are the values of {'column ' * label.isdecimal()}{label}")
        # Between markers there is no event, but between long runs 0 is a label like the others.
        if np.median((events.stops - events.starts)[events.names != "0"].tolist() or [0]) < 8:
            events = events[events.names != "0"]
    places = np.flatnonzero(seams) + 1
    return Recording(
        source, names, table.shape[1], columns.signals, len(table), sfreq,
        lambda places, start, stop: table[start:stop, places].T, events or Events.joined(),
        Events(places, places, places.astype(str)), groups, columns.notes(), notes, targets=targets,
    )  # fmt: skip
