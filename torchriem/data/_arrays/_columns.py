"""What the columns of a table of time points hold, of which not all are signals."""

import re
from dataclasses import dataclass, field

import numpy as np

from torchriem.data._labels._names import (
    holds_labels,
    is_id_name,
    is_label_name,
    names_in,
    only,
    role_of,
)
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._exports import counts_packets
from torchriem.data._samples._channels import plain_name, step_like
from torchriem.data._samples._sensors import SENSOR, SITE
from torchriem.data._summary import listed

_TIME = re.compile(
    r".*timestamps?.*|(elapsed|unix|lsl|system)?times?(s|sec|seconds|ms|us|ns|\d+hz)?|seconds?|zeit\w?\w?"
)
INDEX = re.compile(
    r"|unnamed\d+|index|idx|rows?|(sample|frame|packet)s?(index|number|no|id|counter)?|\w*counter"
)
_BREAK = re.compile(r"(trial|epoch|run|block|(re)?repetition|rep)s?(id|no|num|number|index)?")
_EEG = re.compile(rf"eeg|exgchannel|raw{SITE}$")  # a bare EXG1 is an extra, beside a cap
_STATUS = re.compile(r"^event|marker|battery|interpolated|rawcq|^cq|^adc(status|sequence)|headband")
_SENSOR = re.compile(rf"{SENSOR.pattern}|x[123]\w*|timeoffset")
_UNITS = {"ms": 1e-3, "ns": 1e-9} | dict.fromkeys(("us", "µs", "μs"), 1e-6)
_UNITS |= dict.fromkeys(("s", "sec", "seconds"), 1)
_DEVICE_RATES = (100, 125, 128, 200, 220, 250, 256, 300, 500, 512, 1000)


def _is_time(values: np.ndarray) -> bool:
    """It counts up steadily, or is a Unix time, which may come in packets."""
    if len(values) < 8 or (np.diff(values[:999].astype(float)) >= 0).mean() < 0.8:
        return False
    steps = np.diff(values.astype(float))
    is_unix = values[0] > 1e9 and 0 < values[-1] - values[0] < 1e-3 * values[0]
    return bool(is_unix or ((steps >= 0).all() and steps.std() < 0.3 * steps.mean()))


def pauses(steps: np.ndarray) -> np.ndarray:
    """Long steps, and new starts. A recorder's packets and a coarse clock's ticks are none."""
    is_long = np.abs(steps) > 20 * np.abs(steps).mean()
    ahead = steps[is_long & (steps > 0)]
    are_ticks = len(ahead) and not steps[~is_long].any()
    are_packets = are_ticks or len(ahead) >= max(3, 0.005 * len(steps))
    return np.abs(steps) > 5 * np.median(ahead) if are_packets else is_long


def _rate_of(steps: np.ndarray, name: str) -> float | None:
    """None if the column's unit is open: whole steps may be milliseconds, or a count."""
    steps = steps[~pauses(steps)]
    ticks = np.flatnonzero(steps > 3 * steps.mean())
    if len(ticks) > 1 and steps[ticks].sum() > steps.sum() / 2:  # only whole packets count
        steps = steps[ticks[0] : ticks[-1]]
    words = [word for word in re.findall(r"[^\W\d_]+", name.lower()) if word in _UNITS]
    unit = _UNITS[words[-1]] if words else 1 if steps.mean() < 0.2 else None
    if not (unit and steps.mean() > 0):
        return None
    rate = 1 / (unit * steps.mean())
    # Times of arrival give the device's rate only roughly.
    near = [r for r in _DEVICE_RATES if abs(r / rate - 1) < 0.01 and steps.std() > steps.mean()]
    near += [round(rate)] * int(abs(rate - round(rate)) < 2e-3 * rate)
    return float(near[0] if near else f"{rate:.6g}")


def _no_signals(keys: list[str]) -> list[bool]:
    """A device's status; and beside its electrodes, its other sensors and what it derives."""
    has_eeg = sum(bool(_EEG.match(key)) for key in keys) > 1
    # A series such as p1, p2 or t1, t2 is as likely to be pressures or temperatures.
    series = {key[0] for key in keys if re.fullmatch("[fcpt][01]", key)}
    sites = {key for key in keys if re.fullmatch(rf"{SITE}|exg\d+", key)}
    sites = {key for key in sites if key.rstrip("0123456789") not in series}
    if has_eeg:
        others = {key for key in keys if not (_EEG.match(key) or re.fullmatch(SITE, key))}
    else:
        others = set(filter(_SENSOR.fullmatch, keys)) if len(sites) > 1 else set()
    return [key in others or bool(_STATUS.search(key)) for key in keys]


def taken(table: np.ndarray, places: list[int]) -> np.ndarray:
    """These columns, with no copy if they lie side by side."""
    start = places[0] if places else 0
    is_run = places == list(range(start, start + len(places)))
    return table[:, start : start + len(places)] if is_run else table[:, places]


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
    chose_labels: bool = False  # by their values, since the names did not settle it
    doubted: list[str] = field(default_factory=list)  # named like labels, but continuous

    @classmethod
    def of(
        cls,
        table: np.ndarray,
        names: list[str] | None,
        beside: dict[str, np.ndarray],
        options: LoadOptions,
    ) -> Columns:
        """`beside` are further columns, which are no signals."""
        self, codes = cls(), dict[str, np.ndarray]()
        titles = names or [str(k + 1) for k in range(table.shape[1])]
        is_code = step_like(table[:: max(1, len(table) >> 22)].T)
        is_other = _no_signals(list(map(plain_name, titles)))
        asked = {name.lower(): role for role in ("y", "groups") for name in names_in(role, options)}
        for k, (title, values) in enumerate([*zip(titles, table.T, strict=True), *beside.items()]):
            is_within, is_real = k < len(titles), values.dtype.kind in "iuf"
            title = str(k + 1) if is_within and str(k + 1) in asked.keys() - titles else title
            name = title if is_within else title.rpartition(".")[2]
            key, role = plain_name(name), asked.get(title.lower()) or asked.get(name.lower())
            is_labels = role is None and holds_labels(name, titles * is_within, values)
            if role is None and not is_labels and name.lower() != "y" and is_label_name(name):
                self.doubted.append(title)
            if role == "y" or is_labels:
                self.labels[title], why = values, "labels"
            elif role == "groups" or role_of(name) == "groups":
                self.groups[title], why = values, "groups"
            elif INDEX.fullmatch(key):
                why = "index"
            elif _TIME.fullmatch(key) or (is_real and _is_time(values)):
                steps, why = np.diff(values.astype(float)) if is_real else np.zeros(0), "time"
                if self.sfreq is None and np.isfinite(steps).any():
                    self.steps = np.where(np.isfinite(steps), steps, np.nanmedian(steps))
                    self.sfreq = _rate_of(self.steps, name)
            elif is_within and (is_other[k] or (is_real and counts_packets(values))):
                why = "no signal"
            elif _BREAK.fullmatch(key) or (is_id_name(name) and not (is_real and values[0] % 1)):
                self.others[title], why = values, "count"
            elif not is_within or is_code[k]:
                is_whole = values.ndim == 1 and (not is_real or (values == values.round()).all())
                is_empty = values.dtype == object and not values.any()
                codes, why = codes | ({title: values} if is_whole and not is_empty else {}), "codes"
            else:
                self.signals.append(k)
                continue
            if is_within or values.dtype == object:
                self.dropped.append(f"{title or 'the first'} ({why})")
        varied = {k: v for k, v in self.labels.items() if (v != v[0]).any() or k.lower() in asked}
        self.chose_labels = not self.labels or 0 < len(varied) < len(self.labels)
        self.labels = varied or self.labels or codes
        return self

    def notes(self) -> list[str]:
        return [f"these columns are not channels: {listed(self.dropped)}"] * bool(self.dropped)

    def chosen(self, role: str, wanted: str | None, source: object) -> str | None:
        found = list(self.labels if role == "y" else self.groups)
        if wanted is None:  # a session is a part of a subject, and a marker's type says little
            lesser = [name for name in found if re.match("session|markertype", plain_name(name))]
            return only(source, [name for name in found if name not in lesser] or found, role)
        found = [n for n in found if wanted.lower() in (n.lower(), n.lower().rpartition(".")[2])]
        if not found:
            raise DataError(f"{source} has no column {wanted!r}, as {role} asks")
        return only(source, found, role)
