"""Several files' samples as one data set, with their channels matched by name."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import torch

from torchriem.data._dataset import Dataset
from torchriem.data._limits import DataError, check_bytes
from torchriem.data._options import LoadOptions, hint
from torchriem.data._samples._channels import channel_key, numbered, with_channels, without_codes
from torchriem.data._samples._trials import ragged_trials, trial_shape
from torchriem.data._summary import guesses_among, listed

Parts = Mapping[str, Dataset]
_DROPPED = re.compile(r"dropped (\d+) (.*)")
_MOST_RUNS = 1 << 12  # recordings in one file


def _matched(parts: Parts, options: LoadOptions, notes: list[str]) -> Parts:
    named = {channel_key(name): name for own in parts.values() for name in own.channels or ()}
    for own in parts.values():  # where a channel of codes was left out, the rest are numbered
        if named and all(map(str.isdecimal, named)) and own.signals is not None:
            own.channels = own.channels or numbered(len(own.signals[0]))
    lists = {name: own.channels for name, own in parts.items() if own.channels}
    if 0 < len(lists) < len(parts):
        notes.append("some files do not name their channels, so all are taken in their order")
    if len(lists) < len(parts) or len(set(map(tuple, lists.values()))) == 1:
        return parts
    keys = {name: set(map(channel_key, own)) for name, own in lists.items()}
    (first_name, first), shared = next(iter(lists.items())), set.intersection(*keys.values())
    if 2 * len(shared) <= len(first):
        odd = min(keys, key=lambda name: len(keys[name] & keys[first_name]))
        raise DataError(
            f"{odd} has the channels {listed(lists[odd], 8)}, and {first_name} has "
            f"{listed(first, 8)}; name those to use with {hint('channels')}"
        )
    if lost := [named.get(key, key) for key in sorted(set.union(*keys.values()) - shared)]:
        notes.append(f"left out the channel(s) {listed(lost)}, which not all files have")
    wanted = [name for name in first if channel_key(name) in shared]
    return {name: with_channels(own, wanted, options, name) for name, own in parts.items()}


def _merged(notes: list[str]) -> list[str]:
    """Each once, with the counts of what was dropped added up."""
    totals = Counter[str]()
    for match in filter(None, map(_DROPPED.fullmatch, notes)):
        totals[match[2]] += int(match[1])
    # The same words may be a guess about one file and a fact about another.
    guesses: dict[str, str] = {guess: guess for guess in guesses_among(notes)}
    others = [guesses.get(n, n) for n in dict.fromkeys(notes) if not _DROPPED.fullmatch(n)]
    return others + [f"dropped {count} {what}" for what, count in totals.items()]


def _column(parts: Parts, role: str) -> np.ndarray | None:
    values = {name: getattr(own, role) for name, own in parts.items()}
    if role == "y":  # files may number their classes differently
        values |= {k: own.classes[own.y] for k, own in parts.items() if own.classes is not None}
    missing = [name for name, own in values.items() if own is None]
    if missing and len(missing) < len(values):
        what = "labels" if role == "y" else role
        raise DataError(f"{missing[0]} has no {what}, as other files have")
    return None if missing else np.concatenate(list(values.values()))


def joined(parts: Parts, options: LoadOptions, source: object) -> Dataset:
    notes = [note for own in parts.values() for note in own.notes]
    rates = {own.sfreq: name for name, own in parts.items() if own.sfreq}
    if rates and max(rates) > 1.005 * min(rates):
        slow, fast = (f"{rates[hz]} is sampled at {hz:g} Hz" for hz in (min(rates), max(rates)))
        raise DataError(f"{source}: {slow}, and {fast}; resample them to one rate")
    parts = _matched(parts, options, notes)
    (first_name, first), sets = next(iter(parts.items())), list(parts.values())
    for name, own in parts.items():
        if own.X.shape[1:] != first.X.shape[1:]:
            odd, size = (" x ".join(map(str, each.X.shape[1:])) for each in (own, first))
            raise DataError(f"{source}: {name} gives a {odd} matrix, but {first_name} gives {size}")
    check_bytes(source, sum(own.X.nbytes for own in sets))
    dataset = Dataset(
        torch.cat([own.X for own in sets]), _column(parts, "y"), _column(parts, "groups"),
        split=_column(parts, "split"), sfreq=next(iter(rates), None), notes=_merged(notes),
        sample_weight=_column(parts, "sample_weight"), target_names=first.target_names,
        channels=first.channels, _positions=first._positions,
    )  # fmt: skip
    signals = [own.signals for own in sets if own.signals is not None]
    if len(signals) == len(sets):
        trials = [trial for own in signals for trial in own]
        check_bytes(source, sum(trial.nbytes for trial in trials))
        are_alike = len({(own.ndim, *trial_shape(own)) for own in signals}) == 1
        dataset.signals = np.concatenate(signals) if are_alike else ragged_trials(trials, source)
    spans = [own._spans for own in sets if own._spans is not None]
    if len(spans) == len(sets):
        dataset._spans = np.concatenate(spans)
        dataset._spans[:, 0] += _MOST_RUNS * np.repeat(range(len(sets)), list(map(len, spans)))
    runs = [own._repetitions for own in sets if own._repetitions is not None]
    if len(runs) == len(sets):
        firsts = np.cumsum([0, *(own.max() + 1 for own in runs[:-1])])
        dataset._repetitions = np.concatenate([a + b for a, b in zip(firsts, runs, strict=True)])
    return dataset if options.channels else without_codes(dataset, options, source)
