"""The gate between a private run's files and its examples.

One example must decide nothing about any other. The readers settle what the options leave open by
looking at the data, so whatever they could settle must be stated, or be as a fixed rule has it.
"""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchriem.data import Dataset
from torchriem.data.internal import LAND_COVER, EarthOptions, Guess, channel_key, trials
from torchriem.federated._config import FederatedConfig
from torchriem.training.internal import architecture_of, load_data

_RATE_TOLERANCE = 0.005
Needs = Iterator[str]  # each what to state, and why


class _Reading:
    """The data as the config has it read, to be compared with other readings."""

    def __init__(self, config: FederatedConfig, path: Path, roles: Sequence[str]) -> None:
        self.config, self.options, self.path, self.roles = config, config.data, path, roles
        self.dataset = self._read({})

    def _read(self, options: dict[str, Any]) -> Dataset:
        own = self.config.with_values({"data": self.options.with_values(options)})
        return load_data(own, self.path, self.roles)

    def under(self, options: dict[str, Any]) -> Dataset | None:
        try:
            return self._read(options)
        except ValueError:
            return None

    def stays_under(self, options: dict[str, Any]) -> bool:
        """Whether these options change nothing, nor spare the reader a choice that it noted."""
        own, other = self.dataset, self.under(options)
        return (
            other is not None
            and torch.equal(own.X, other.X)
            and np.array_equal(np.asarray(own.y), np.asarray(other.y))
            and set(own.notes) <= set(other.notes)
        )

    @property
    def has_signals(self) -> bool:
        return self.dataset.signals is not None or self.options.kind == "signals"

    @property
    def numbers(self) -> list[str]:
        """Of as many channels as were read."""
        x, signals = self.dataset.X, self.dataset.signals
        return [str(k + 1) for k in range(x.shape[-1] if signals is None else len(signals[0]))]

    @property
    def is_one_array(self) -> bool:
        """Its header then gives the channels and the rate, and belongs to no one example."""
        return self.path.is_file() and not self.options.cuts


def _cuts(reading: _Reading) -> Needs:
    options, spans = reading.options, reading.dataset._spans
    if options.segment and not reading.config.public.windows:
        yield (
            "data.events with data.tmax in place of data.segment, since one run of a label gives "
            "many windows and places them all; or public.windows: true, to protect single windows"
        )
    elif options.cuts and not options.segment and options.tmax is None:
        yield "data.tmax, since the shortest event would set every trial's length"
    if spans is not None:
        files, starts, stops = spans.T  # in the order of time
        if (
            (files[1:] == files[:-1]) & (starts[1:] < stops[:-1]) & (stops[1:] > starts[:-1])
        ).any():
            yield "data.tmin and data.tmax within which no trials overlap, since one is in another"


def _scenes(reading: _Reading) -> Needs:
    earth = reading.options.dynamic_earth_net or EarthOptions()
    if earth.stride < earth.window:
        yield f"data.dynamic_earth_net.stride: {earth.window} or more, since windows overlap"
    if earth.samples_per_scene is not None:
        yield "data.dynamic_earth_net.samples_per_scene: null, since one label changes the draw"


def _channels(reading: _Reading) -> Needs:
    dataset, options = reading.dataset, reading.options
    names, stated = dataset.channels, options.channels
    if names and not reading.is_one_array:
        # Numbers would not do: files are matched by name, against the first.
        is_fixed = [*map(channel_key, stated or ())] == [*map(channel_key, names)]
    elif stated or options.cuts:
        is_fixed = bool(stated)
    else:  # every channel is taken, unless a note says otherwise
        is_fixed = not dataset.notes or reading.stays_under({"channels": names or reading.numbers})
    if not is_fixed:
        which = f": {json.dumps(names, ensure_ascii=False)}" if names else ", by number from 1"
        yield f"data.channels{which}, since one trial or file could remove or reorder some"


def _rate(reading: _Reading) -> Needs:
    config, found, stated = reading.config, reading.dataset.sfreq, reading.options.sfreq
    if found and stated and abs(found / stated - 1) > _RATE_TOLERANCE:
        yield f"data.sfreq: {found:g}, as the data has it, not {stated:g}"
    elif found and not stated and not reading.is_one_array:
        takes_signals = "signals" in architecture_of(config.model.name).inputs
        if config.data.cuts or config.data.bands or takes_signals:
            yield f"data.sfreq: {found:g}, since one file or time stamp could change the rate"


def _kind(reading: _Reading) -> Needs:
    options, dataset = reading.options, reading.dataset
    if dataset.signals is not None and options.kind is None and not options.cuts:
        if (trials.lengths(dataset.signals) == len(dataset.signals[0])).any():
            yield "data.kind, since the first file tells square signals from covariances"
    elif options.triangle == "both" or (options.triangle and options.diagonal):
        return
    # Rebuilt matrices come with a note. Stored ones can also be read as square signals.
    elif not reading.has_signals and dataset.notes and dataset.X.ndim == 3:
        square = reading.under({"kind": "signals", "channels": reading.numbers})
        if square is None or square.signals is None:
            yield (
                "data.triangle and data.diagonal for rows that are matrices, or data.kind: signals "
                "for rows that are signals, since their values would decide"
            )


def _layout(reading: _Reading) -> Needs:
    options, dataset, fixed = reading.options, reading.dataset, dict[str, Any]()
    # Matrices (N, n, n) are sure of their axes, since every one of them must be symmetric.
    has_open_axes = reading.has_signals or dataset.X.ndim > 3 or options.triangle
    if has_open_axes and not options.cuts:
        fixed = {"sample_axis": "first"} if options.sample_axis is None else {}
        if "channels_last" not in options.model_fields_set:
            fixed["channels_last"] = False
    if options.cuts and options.onset_unit is None:
        fixed["onset_unit"] = "samples"
    may_be_text = (
        reading.path.suffix not in (".npz", ".npy") or reading.config.task != "classification"
    )
    if options.decimal is None and may_be_text:
        fixed["decimal"] = "."
    if fixed and not reading.stays_under(fixed):
        keys = [key for key, value in fixed.items() if not reading.stays_under({key: value})]
        yield from (f"data.{key}, which was guessed from the data" for key in keys or fixed)


def _labels(reading: _Reading) -> Needs:
    config, dataset = reading.config, reading.dataset
    classes = config.public.classes or []
    # A label outside the file's own list of classes leaves all labels as their codes.
    codes = [] if dataset.classes is None else np.unique(np.asarray(dataset.y)).tolist()
    is_renamed = any(np.asarray(dataset.classes)[code] != str(code) for code in codes)
    has_codes = is_renamed and all(str(code) in classes for code in codes)
    if has_codes:
        yield "the labels as text, since their values decide how they are numbered"
    numbers = [float(name) for name in classes if re.fullmatch(r"[+-]?\d+(\.\d*)?", name)]
    if len(set(numbers)) < len(numbers):
        yield "public.classes with each number once, since one label decides how all are spelt"


def _guesses(reading: _Reading) -> Needs:
    for note in (note for note in reading.dataset.notes if isinstance(note, Guess)):
        yield f"options that settle this guess, or else the trials as one array: {note}"


def _own_split(reading: _Reading) -> Needs:
    config, dataset = reading.config, reading.dataset
    # With its last test sample the data's own split ends, and one by chance would take over.
    is_slight = dataset.split is not None and (dataset.split != "train").sum() < 2
    splits = "groups" in reading.roles and not (config.data.split or config.split.test_groups)
    if is_slight and splits and config.split.test_fraction:
        yield "split.test_fraction: 0, since one sample decides whether the data has its own split"


def _input(reading: _Reading) -> Needs:
    config, signals = reading.config, reading.dataset.signals
    is_open = config.model.input is None and len(architecture_of(config.model.name).inputs) > 1
    is_usable = signals is not None and not trials.is_ragged(signals)
    if is_open and reading.has_signals and not is_usable and not config.data.bands:
        yield "model.input: covariances, since one trial's length decides if the signals are used"


def private_data(
    config: FederatedConfig, path: Path | None = None, roles: Sequence[str] = ("y", "groups")
) -> Dataset:
    """`load_data` for a private run. The data's rate is only ever a public one."""
    if path is None and config.data.path is None:
        return load_data(config)  # which says so
    reading = _Reading(config, path or Path(str(config.data.path)), roles)
    dataset, options = reading.dataset, config.data
    is_earth = dataset.classes is not None and tuple(dataset.classes) == LAND_COVER
    is_earth &= reading.path.is_dir()
    checks = [_scenes] if is_earth else [_cuts, _channels, _rate, _kind, _layout, _input]
    if needs := [
        need for check in (*checks, _labels, _guesses, _own_split) for need in check(reading)
    ]:
        raise ValueError(
            f"{reading.path}: under privacy no example may decide how the others are read. Give "
            + ". Give ".join(needs)
        )
    dataset.sfreq = options.sfreq or (dataset.sfreq if reading.is_one_array else None)
    config.data = options.with_values({"sfreq": dataset.sfreq})
    return dataset
