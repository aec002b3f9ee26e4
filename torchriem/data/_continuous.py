"""Recordings as tables of time points by columns, of which not all are signals."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchriem.data._channels import MARKER_NAME, plain_name, step_like
from torchriem.data._labels import from_text, role_of
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._recordings import Events, Recording
from torchriem.data._summary import listed
from torchriem.data._text import MISSING, number

_TIME = re.compile(
    r".*timestamps?.*|(elapsed|unix|lsl|system)?times?(s|sec|seconds|ms|us|ns|\d+hz)?|seconds?|zeit\w?\w?"
)
_INDEX = re.compile(
    r"|unnamed\d+|index|idx|rows?|(sample|frame|packet)s?(index|number|no|id|counter)?|counter"
)
_LABEL = re.compile(r"(gesture|activity|action|movement|state|stage|task)s?(id|label)?")
_BREAK = re.compile(r"(trial|epoch|run|block|(re)?repetition|rep)s?(id|no|number|index)?")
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


def _texts(values: np.ndarray) -> np.ndarray:
    """Each value as an event's name, where 1.0 is "1" and what is missing is ""."""
    distinct, codes = np.unique(values, return_inverse=True)

    def text(value: object) -> str:
        read = number(value, "," if "," in value else ".") if isinstance(value, str) else value
        if MISSING.fullmatch(str(value)):
            return ""
        return f"{read + 0:.15g}" if isinstance(read, int | float) else str(value)

    return np.array([text(value) for value in distinct.tolist()], str)[codes]


def marker_events(values: np.ndarray, breaks: np.ndarray | None = None) -> Events:
    """Each run of one value. `breaks` marks the points at which a new run starts in any case."""
    changes = values[1:] != values[:-1]
    if values.dtype.kind == "f":
        changes &= ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
    starts = np.flatnonzero(np.append(True, changes if breaks is None else changes | breaks))
    events = Events(starts, np.append(starts[1:], len(values)), _texts(values[starts]))
    return events[events.names != ""]


def _counts_up(values: np.ndarray) -> bool:
    steps = np.diff(values.astype(float))
    return len(steps) >= 7 and bool((steps >= 0).all() and steps.std() < 0.3 * steps.mean())


def _rate_of(times: np.ndarray, name: str) -> float | None:
    """None if the column's unit is open: whole steps may be milliseconds, or a count."""
    steps = np.diff(times.astype(float))
    steps = steps[np.isfinite(steps)]
    step = steps[np.abs(steps) <= 20 * np.abs(steps).mean()].mean() if len(steps) else 0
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
        asked = {str(getattr(options, role)).lower(): role for role in ("groups", "y")}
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
                self.sfreq, why = (
                    self.sfreq or (_rate_of(values, name) if is_real else None),
                    "time",
                )
            elif _BREAK.fullmatch(key):
                self.others[title], why = values, "count"
            elif place is None or is_code[place]:
                is_whole = not is_real or bool((values == values.round()).all())
                codes, why = codes | ({title: values} if is_whole else {}), "codes"
            else:
                self.signals.append(place)
                continue
            self.dropped += [f"{title or 'the first'} ({why})"] * (place is not None)
        self.labels = self.labels or codes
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
    label, group = (columns.chosen(role, options, source) for role in ("y", "groups"))
    notes, sfreq = [], stated or options.sfreq or columns.sfreq
    if columns.sfreq and sfreq and abs(columns.sfreq / sfreq - 1) > 0.02:
        notes.append(f"the time column suggests {columns.sfreq:g} Hz, but {sfreq:g} Hz is used")
    elif columns.sfreq and not (stated or options.sfreq):
        notes.append(f"the time column gives the sampling rate, {sfreq:g} Hz")
    breaks = np.zeros(len(table) - 1, bool)
    for values in (*columns.groups.values(), *columns.others.values()):
        breaks |= values[1:] != values[:-1]
    if label is not None and (events is None or options.y):
        events = marker_events(columns.labels[label], breaks)
        notes.append(f"the events are the values of {'column ' * label.isdecimal()}{label}")
        # Between markers there is no event, but between long runs 0 is a label like the others.
        if np.median((events.stops - events.starts)[events.names != "0"].tolist() or [0]) < 8:
            events = events[events.names != "0"]
    groups = None
    if group is not None:
        distinct, codes = np.unique(_texts(columns.groups[group]), return_inverse=True)
        groups = from_text(distinct.tolist())[codes]
    # A trial must not span two subjects.
    seams = (
        np.flatnonzero(groups[1:] != groups[:-1]) + 1 if groups is not None else np.zeros(0, int)
    )
    return Recording(
        source, names, table.shape[1], columns.signals, len(table), sfreq,
        lambda places, start, stop: table[start:stop, places].T, events or Events.joined(),
        Events(seams, seams, seams.astype(str)), groups, columns.notes(), notes,
    )  # fmt: skip
