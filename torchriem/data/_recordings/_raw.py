"""MNE's Raw as a recording: which of its channels are signals, and its events."""

import re
from functools import partial
from typing import Any

import numpy as np

from torchriem.data._options import LoadOptions
from torchriem.data._recordings._cutting import Events, Recording, wanted_labels
from torchriem.data._samples._channels import MARKER_NAME, places_of, plain_name, step_like
from torchriem.data._samples._sensors import other_sensors
from torchriem.data._summary import Guess, listed

_BRAIN = re.compile("eeg|csd|ecog|seeg|dbs|mag|grad|hb[or]|fnirs")
_CODE_NAME = re.compile(r"(labels?|class|codes?|digital|photo(diode)?|sync)[\W\d_]*$", re.I)
# How EEGLAB, BrainVision and GDF mark a break in time.
BREAK = re.compile(r"(comment/)?(boundary|edge( boundary)?)$|new segment|32766$", re.I)
BAD = re.compile(r"(comment/)?bad", re.I)


def _left_out(raw: Any) -> dict[str, list[str]]:
    """The channels that are no signals, by the reason."""
    names, starts = raw.ch_names, np.arange(8) * (raw.n_times // 8)
    kinds = dict(zip(names, raw.get_channel_types(), strict=True))
    stimuli = [n for n in names if kinds[n] == "stim" or MARKER_NAME.fullmatch(plain_name(n))]
    sensors = {name for name in other_sensors(names) if not _CODE_NAME.match(name)}
    rest = [name for name in names if name not in stimuli]
    signals = [name for name in rest if _BRAIN.match(kinds[name]) and name not in sensors] or rest
    # Only a channel that rests in some pieces is read whole, beside the one that rests least.
    piece = np.nan_to_num(np.hstack([raw.get_data(None, start, start + 500) for start in starts]))
    rests = dict(zip(names, (np.diff(piece) == 0).mean(1), strict=True))
    lively = names.index(min(signals or names, key=rests.__getitem__))
    quiet = [names.index(name) for name in signals if rests[name] > 0.45 and name != names[lively]]
    codes = [names[k] for k in quiet if step_like(raw.get_data([lively, k]).real)[1]]
    codes += [name for name in signals if _CODE_NAME.match(name) and name not in codes]
    codes = codes if len(codes) < len(signals) else []
    others = [name for name in rest if name not in signals]
    return {"stimulus": stimuli, "code": codes, "bad": list(raw.info["bads"]), "other": others}


def signals_of(raw: Any, source: str) -> tuple[Recording, dict[str, list[str]]]:
    """A recording that has no events yet, and the channels that it leaves out."""
    names, left_out = list(raw.ch_names), _left_out(raw)
    usual = [k for k, name in enumerate(names) if not any(name in own for own in left_out.values())]
    notes = [f"left out the {why} channel(s) {listed(own)}" for why, own in left_out.items() if own]
    places = {own["ch_name"]: own["loc"][:3] for own in raw.info["chs"]}
    known = {name: xyz.tolist() for name, xyz in places.items() if 0 < abs(xyz).sum() < np.inf}
    return Recording(
        source, names, len(names), usual, raw.n_times, raw.info["sfreq"],
        partial(raw.get_data, verbose="ERROR"), Events.joined(), dropped=notes, positions=known,
    ), left_out  # fmt: skip


def annotate_by_clock(mne: Any, raw: Any, clock: np.ndarray, notes: list[Any]) -> None:
    """From (onset, duration, name) by a clock that times each point, and jumps at each break."""
    notes, steps, rate = [note for note in notes if note[2]], np.diff(clock), raw.info["sfreq"]
    step, names = np.median(steps), np.array([note[2] for note in notes], str)
    spans = np.array([note[:2] for note in notes], float).reshape(-1, 2).cumsum(1).T
    starts, stops = np.interp(spans, np.append(clock, clock[-1] + step), range(len(clock) + 1))
    is_kept = np.abs(clock.take(starts.round().astype(int), mode="clip") - spans[0]) <= step
    if not (is_kept := is_kept | matches(BAD, names)).all():
        mne.utils.warn(f"{(~is_kept).sum()} event(s) lie where nothing was recorded")
    own = raw.set_annotations(None).annotations
    own.append((np.flatnonzero(np.abs(steps - step) > step / 2) + 1) / rate, 0, "boundary")
    own.append(starts[is_kept] / rate, (stops - starts)[is_kept] / rate, names[is_kept])


def matches(pattern: re.Pattern[str], names: Any) -> np.ndarray:
    return np.array([bool(pattern.match(name)) for name in names], bool)


def _annotated(mne: Any, raw: Any, wanted: list[str]) -> tuple[Events, Events]:
    """The events, and the spans that no trial may touch."""
    notes, rate = raw.annotations, raw.info["sfreq"]
    names, onsets = np.array(notes.description.tolist(), str), notes.onset - raw.first_time
    starts = mne.events_from_annotations(raw, lambda _: 1, None)[0][:, 0] - raw.first_samp
    ends = onsets + np.nan_to_num(notes.duration)
    stops, seams = np.round(ends * rate).astype(int), np.ceil(onsets * rate - 0.25).astype(int)
    is_bad, is_break = matches(BAD, names), matches(BREAK, names)
    events = Events(starts, stops, names)[~(is_bad | is_break) | np.isin(names, wanted)]
    # As in mne.Epochs, a bad span takes each time point that it touches. A break takes none.
    bad = Events(starts - (onsets < starts / rate), stops + (ends > stops / rate), names)
    return events, Events.joined(bad[is_bad], Events(seams, seams, names)[is_break])


def _codes(row: np.ndarray, source: str, notes: list[str]) -> np.ndarray:
    """As the whole numbers that they were before MNE took them for microvolts."""
    levels = np.unique(row)
    scales = (s for s in (1, 1e3, 1e6) if len(np.unique((s * levels).round())) == len(levels))
    codes = ((scale := next(scales, 1)) * row).round().astype(np.int64)
    notes += [Guess(f"the trigger's values times {scale:g} are its codes")] * (scale != 1)
    if source.lower().endswith(".bdf"):  # BioSemi keeps its own state above the triggers' 16 bits
        stuck = int(np.bitwise_and.reduce(codes)) & 0xFF00
        notes += [Guess(f"the trigger bits {stuck} are always high, and are ignored")] * bool(stuck)
        codes &= 0xFFFF - stuck
    return codes


def _passes_wanted_codes(row: np.ndarray, source: str, options: LoadOptions) -> bool:
    """Whether a line would give trials, if it were taken for a trigger."""
    codes = np.unique(row.round()).astype(np.int64)
    codes = codes & 0xFFFF if source.lower().endswith(".bdf") else codes
    names = codes[codes != 0].astype(np.int32).astype(str)
    if options.events:
        return any(wanted_labels(names, options.events, []))
    return bool(options.segment and len(names))


def _triggers(mne: Any, codes: np.ndarray, options: LoadOptions, notes: list[str]) -> Events:
    """For `segment` they are runs of labels: each step counts, and so does the first code."""
    raw = mne.io.RawArray([codes % (1 << 32)], mne.create_info(1, 1, "stim"))  # -1 is not 1
    are_runs = bool(options.segment)
    steps = mne.find_events(raw, "0", "step", True, shortest_event=1, initial_event=are_runs)
    starts, before, after = steps.astype(np.int64).T
    widths, names = np.diff(starts, append=len(codes)), after.astype(np.int32).astype(str)
    is_long, then = (after > 0) & (widths > 1), np.append(after[1:], 0)
    # For one time point, while its bits settle, a code may be any other.
    is_edge = (after > 0) & (widths == 1) & (np.roll(is_long, 1) | np.roll(is_long, -1))
    # If asked for it stays, unless it lasts longer elsewhere and has only its neighbours' bits.
    is_asked = wanted_labels(names, options.events or [], []) != ""
    is_edge &= ~is_asked | (np.isin(after, after[is_long]) & (after & ~(before | then) == 0))
    # Where pulses overlap, the end of one leaves the other. Codes that are held have no such ends.
    is_rest = (after < before) & ((after & before == after) | (after == np.roll(before, 1)))
    is_rest &= ~np.roll(is_edge, 1) & ((after == 0).sum() > 1 + len(steps) / 10) & (not are_runs)
    if (is_dropped := (is_edge | is_rest) & (after > 0)).any():
        notes.append(f"dropped {is_dropped.sum()} step(s) of a trigger at the edge of another code")
    if (is_dropped & (is_rest | is_asked)).any():
        notes.append(Guess("the triggers are taken as pulses that overlap, or whose bits settle"))
    return Events(starts, starts + widths, names)[(after > 0) & ~is_dropped]


def _merged(known: Events, more: Events, options: LoadOptions, rate: float) -> Events:
    """An event that both have, with one label and at about one time, counts once."""
    names = np.append(known.names, more.names)
    labels = wanted_labels(names, options.events or [], [])
    own, theirs = np.split(np.where(labels == "", names, labels), [len(known.names)])
    # With no events named, each long one gives windows, so a second name would give them twice.
    is_cut = known.stops - known.starts >= (np.inf if options.events else options.segment or np.inf)
    is_new, stops = np.ones(len(theirs), bool), known.stops.copy()
    for k, label in enumerate(theirs):
        near = np.flatnonzero(np.abs(known.starts - more.starts[k]) <= max(8, 0.05 * rate))
        twins = near[own[near] == label]
        is_new[k] = not (twins.size or is_cut[near].any())
        stops[twins] = stops[twins].clip(more.stops[k])
    return Events.joined(Events(known.starts, stops, known.names), more[is_new])


def recording_of(
    mne: Any, raw: Any, source: str, options: LoadOptions, has_all_events: bool
) -> Recording:
    """`y` may name the channel of events. With `has_all_events`, the annotations are all."""
    recording, left_out = signals_of(raw, source)
    wanted = options.events or []
    events, recording.bad = _annotated(mne, raw, wanted)
    # A trigger line repeats the annotations of its name, or a channel that sums up all lines.
    stimuli = [name for name in left_out["stimulus"] if name not in events.names]
    if len(stimuli) < len(left_out["stimulus"]) and not (options.y or has_all_events):
        note = "a stimulus channel is skipped, as annotations have its name; to read it, set y"
        recording.notes.append(Guess(note))
    stimuli = [name for name in stimuli if name in ("STI101", "STI 014")] or stimuli
    is_found = has_all_events or stimuli or any(wanted_labels(events.names, wanted, []))
    if len(left_out["code"]) == 1 and not is_found and (wanted or not options.segment):
        stimuli = left_out["code"]
        recording.notes.append(Guess(f"the codes of {stimuli[0]} are taken as events"))
    if options.y and not has_all_events:
        events, stimuli = Events.joined(), [options.y]
    for place in [] if has_all_events else places_of(stimuli, raw.ch_names, 0, source):
        row = np.nan_to_num(raw.get_data([place])[0].real)
        if options.y or (row[1:] != row[:-1]).mean() < 0.5:  # an analogue line only if asked for
            found = _triggers(mne, _codes(row, source, recording.notes), options, recording.notes)
            events = _merged(events, found, options, raw.info["sfreq"])
        elif _passes_wanted_codes(row, source, options):
            note = f"{raw.ch_names[place]} changes too often to hold events; if it does, name it"
            recording.notes.append(Guess(f"{note} with y"))
    recording.events = Events.joined(events)
    if pending := [each["desc"] for each in raw.info["projs"] if not each["active"]]:
        raw.info["bads"] = list({*left_out["bad"], *left_out["code"], *left_out["stimulus"]})
        raw.apply_proj()  # without the codes, which an average would carry into every channel
        note, coded = f"applied the projector(s) {listed(pending, 4)}", left_out["code"]
        recording.notes.append(Guess(f"{note} without {listed(coded)}") if coded else note)
    return recording
