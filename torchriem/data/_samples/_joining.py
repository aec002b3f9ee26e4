"""Several files' samples as one data set, with their channels matched by name."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np
import torch

from torchriem.data._dataset import Dataset
from torchriem.data._limits import DataError, check_bytes
from torchriem.data._options import LoadOptions, hint
from torchriem.data._samples._channels import (
    channel_key,
    numbered,
    stimulus_channels,
    with_channels,
)
from torchriem.data._samples._trials import ragged_trials, trial_shape
from torchriem.data._summary import listed

_DROPPED = re.compile(r"dropped (\d+) (.*)")
_MOST_RUNS = 1 << 12  # recordings in one file


def _matched(
    parts: Mapping[str, Dataset], options: LoadOptions, notes: list[str]
) -> dict[str, Dataset]:
    named = [name for own in parts.values() for name in own.channels or ()]
    for own in parts.values():  # where a channel of codes was left out, the rest are numbered
        if named and all(map(str.isdecimal, named)) and own.signals is not None:
            own.channels = own.channels or numbered(len(own.signals[0]))
    lists = {name: own.channels for name, own in parts.items() if own.channels}
    if len(lists) < len(parts):
        if lists:
            notes.append("some files do not name their channels, so all are taken in their order")
        return dict(parts)
    first, *others = lists.values()
    if all(own == first for own in others):
        return dict(parts)
    keys = {name: set(map(channel_key, own)) for name, own in lists.items()}
    shared = set.intersection(*keys.values())
    if 2 * len(shared) <= len(first):
        odd = min(keys, key=lambda name: len(keys[name] & set(map(channel_key, first))))
        raise DataError(
            f"{odd} has the channels {listed(lists[odd], 8)}, and {next(iter(lists))} has "
            f"{listed(first, 8)}; name those to use with {hint('channels')}"
        )
    lost = {
        channel_key(c): c for own in lists.values() for c in own if channel_key(c) not in shared
    }
    if lost:
        notes.append(f"left out the channel(s) {listed(lost.values())}, which not all files have")
    wanted = [name for name in first if channel_key(name) in shared]
    return {name: with_channels(own, wanted, options, name) for name, own in parts.items()}


def _merged(notes: list[str]) -> list[str]:
    """Each once, with the counts of what was dropped added up."""
    totals = Counter[str]()
    for match in filter(None, map(_DROPPED.fullmatch, notes)):
        totals[match[2]] += int(match[1])
    others = [note for note in dict.fromkeys(notes) if not _DROPPED.fullmatch(note)]
    return others + [f"dropped {count} {what}" for what, count in totals.items()]


def _column(parts: Mapping[str, Dataset], role: str) -> np.ndarray | None:
    values = {name: getattr(own, role) for name, own in parts.items()}
    if role == "y":  # files may number their classes differently
        values |= {k: own.classes[own.y] for k, own in parts.items() if own.classes is not None}
    missing = [name for name, own in values.items() if own is None]
    if missing and len(missing) < len(values):
        raise DataError(
            f"{missing[0]} has no {'labels' if role == 'y' else role}, as other files have"
        )
    return None if missing else np.concatenate(list(values.values()))


def joined(parts: Mapping[str, Dataset], options: LoadOptions, source: object) -> Dataset:
    notes = [note for own in parts.values() for note in own.notes]
    rates = {own.sfreq: name for name, own in parts.items() if own.sfreq}
    if rates and max(rates) > 1.005 * min(rates):
        slow, fast = min(rates), max(rates)
        raise DataError(
            f"{source}: {rates[slow]} is sampled at {slow:g} Hz, and {rates[fast]} at {fast:g} Hz; "
            "resample them to one rate"
        )
    parts = _matched(parts, options, notes)
    (first_name, first), sets = next(iter(parts.items())), list(parts.values())
    for name, own in parts.items():
        if own.X.shape[1:] != first.X.shape[1:]:
            sizes = [" x ".join(map(str, each.X.shape[1:])) for each in (own, first)]
            raise DataError(
                f"{source}: {name} gives a {sizes[0]} matrix, but {first_name} gives {sizes[1]}"
            )
    check_bytes(source, sum(own.X.nbytes for own in sets))
    dataset = Dataset(
        torch.cat([own.X for own in sets]), _column(parts, "y"), _column(parts, "groups"),
        split=_column(parts, "split"), sfreq=next(iter(rates), None), notes=_merged(notes),
        sample_weight=_column(parts, "sample_weight"), target_names=first.target_names,
        channels=first.channels, _positions=first._positions,
    )  # fmt: skip
    signals = [own.signals for own in sets if own.signals is not None]
    if len(signals) == len(sets):
        check_bytes(source, sum(trial.nbytes for own in signals for trial in own))
        are_alike = len({(own.ndim, *trial_shape(own)) for own in signals}) == 1
        dataset.signals = (
            np.concatenate(signals)
            if are_alike
            else ragged_trials([x for own in signals for x in own], source)
        )
    spans = [
        own._spans + np.array([k * _MOST_RUNS, 0, 0])
        for k, own in enumerate(sets)
        if own._spans is not None
    ]
    dataset._spans = np.concatenate(spans) if len(spans) == len(sets) else None
    runs = [own._repetitions for own in sets if own._repetitions is not None]
    if len(runs) == len(sets):
        firsts = np.cumsum([0, *(own.max() + 1 for own in runs[:-1])])
        dataset._repetitions = np.concatenate([a + b for a, b in zip(firsts, runs, strict=True)])
    # Codes that are constant in each file show only now.
    if (
        dataset.signals is None
        or options.channels
        or not (codes := stimulus_channels(dataset.signals))
    ):
        return dataset
    dataset.channels = names = dataset.channels or numbered(len(dataset.signals[0]))
    dataset.notes.append(f"left out the stimulus channel(s) {listed(names[k] for k in codes)}")
    rest = [name for k, name in enumerate(names) if k not in codes]
    return with_channels(dataset, rest, options, source)
