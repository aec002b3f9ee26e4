"""Text such as "bands:8-30+delays:3x2" as layers. Stored models hold it, so it only ever grows."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import Module

from torchriem import nn
from torchriem.data.internal import MAX_MATRIX_SIZE
from torchriem.nn.internal import Samples, entries_of, is_fitted, lengths_of, some_of, take

_NUMBER = r"(\d*\.?\d+(?:e-\d+)?)"
_BAND = re.compile(rf"{_NUMBER}-{_NUMBER}(?:/{_NUMBER})?")
_MOST_BANDS = 512
_TRIALS_IN_A_FIT, _ENTRIES_IN_A_FIT = 300, 1 << 26


@dataclass
class Layout:
    """The shape and sampling rate of the signals between two steps."""

    channels: int
    length: int
    sfreq: float | None
    outputs: int
    seed: int = 0
    stack: int = 1  # how many bands or windows there are


def _whole(text: str, default: int | None = None) -> int:
    if not text and default:
        return default
    if not (text.isdecimal() and 0 < int(text) <= MAX_MATRIX_SIZE):
        raise ValueError(f"it needs a whole number from 1 to {MAX_MATRIX_SIZE}, not {text!r}")
    return int(text)


def _bands(text: str, now: Layout) -> Module:
    bands: list[tuple[float, float]] = []
    for part in text.split(","):
        if not (match := _BAND.fullmatch(part.strip())):
            raise ValueError("write bands as 8-12,12-30, or as 4-40/4 for a band every 4 Hz")
        low, high = float(match[1]), float(match[2])
        count = max(1, round((high - low) / (float(match[3] or 0) or high - low or 1)))
        if count > _MOST_BANDS:
            raise ValueError(f"it makes {count} bands, and the limit is {_MOST_BANDS}")
        edges = [*(low + (high - low) * k / count for k in range(count)), high]
        bands += itertools.pairwise(edges)
    if now.sfreq is None and max(high for _, high in bands) > 0.5:
        raise ValueError("bands in Hz need the sampling rate; give sfreq (--sfreq)")
    now.stack *= len(bands)
    return nn.FilterBank(bands, now.sfreq or 1.0)


def _delays(text: str, now: Layout) -> Module:
    copies, _, lag = text.partition("x")
    layer = nn.DelayEmbedding(_whole(copies, 4), _whole(lag, 1))
    now.channels *= layer.copies
    now.length -= (layer.copies - 1) * layer.lag
    return layer


def _windows(text: str, now: Layout) -> Module:
    layer = nn.TimeWindows(_whole(text, 3))
    now.stack, now.length = now.stack * layer.count, -(-now.length // layer.count)
    return layer


def _basis(text: str, now: Layout) -> Module:
    now.channels += _whole(text, 8)
    return nn.TimeBasis(_whole(text, 8))


def _require_one_signal(now: Layout) -> None:
    if now.stack > 1:
        raise ValueError("it cannot follow several bands or windows")


def _xdawn(text: str, now: Layout) -> Module:
    _require_one_signal(now)
    layer = nn.Xdawn(now.channels, now.length, now.outputs, _whole(text, min(3, now.channels)))
    now.channels = 2 * len(layer.weight)
    return layer


def _prototypes(text: str, now: Layout) -> Module:
    _require_one_signal(now)
    layer = nn.Prototypes(now.channels, now.length, now.outputs)
    now.channels *= now.outputs + 1
    return layer


def _learned(text: str, now: Layout) -> Module:
    _require_one_signal(now)
    size, _, taps = text.partition("x")
    sizes = _whole(size, 20), _whole(taps, 25)
    layer = nn.SpatioTemporalFilters(now.channels, *sizes, seed=now.seed)
    now.channels = layer.size
    return layer


def _components(text: str, now: Layout) -> Module:
    now.channels = min(now.channels, _whole(text))
    return nn.Components(now.channels)


def _decimate(text: str, now: Layout) -> Module:
    step = _whole(text)
    now.length, now.sfreq = -(-now.length // step), now.sfreq and now.sfreq / step
    return nn.Decimate(step)


def _waveform(text: str, now: Layout) -> Module:
    _require_one_signal(now)
    now.length = _whole(text, 16)
    return nn.Waveform(now.length)


def _local(text: str, now: Layout) -> Module:
    counts, _, centre = text.partition("/")
    windows = [_whole(count.strip()) for count in (counts or "1,3").split(",")]
    layer = nn.LocalCovariance(windows, centre=centre.strip() or None)
    now.stack *= sum(windows)
    now.channels = 2 * now.channels + (layer.centre != "window")
    return layer


def _joints(text: str, now: Layout, apart: bool = False) -> Module:
    if not (match := re.fullmatch(r"(\d+(?:,\d+)*)/(\d+)", text.replace(" ", ""))):
        raise ValueError("write the joints and then the one that they are seen from, as 5,9,17/1")
    layer = nn.RelativeJoints([*map(int, match[1].split(","))], int(match[2]), apart=apart)
    layer(torch.zeros(now.channels, 2, device="cpu"))  # which checks the number of channels
    now.channels = 6 if apart else 3 * len(layer.joints) + 3
    now.stack *= len(layer.joints) if apart else 1
    return layer


STEPS: dict[str, Callable[[str, Layout], Module | None]] = {
    "covariance": lambda *_: None,
    "bands": _bands,
    "delays": _delays,
    "windows": _windows,
    "basis": _basis,
    "xdawn": _xdawn,
    "prototypes": _prototypes,
    "learned": _learned,
    "components": _components,
    "decimate": _decimate,
    "whiten": lambda *_: nn.TrialWhitening(),
    "waveform": _waveform,
    "local": _local,
    "joints": _joints,
    "limbs": lambda text, now: _joints(text, now, apart=True),
}


def _layers_of(text: str, layout: Layout) -> list[Module | None]:
    layers: list[Module | None] = []
    for step in text.split("+"):
        name, _, argument = (part.strip() for part in step.partition(":"))
        try:
            if name not in STEPS:
                raise ValueError(f"there is no such step; choose from {', '.join(STEPS)}")
            if layers and isinstance(layers[-1], nn.Waveform | nn.LocalCovariance):
                last = "waveform" if isinstance(layers[-1], nn.Waveform) else "local"
                raise ValueError(f"{last} must be the last step")
            if argument and name in ("covariance", "prototypes", "whiten"):
                raise ValueError("it takes no value")
            layers.append(STEPS[name](argument, layout))
            if layout.length < 2 and name != "waveform":
                raise ValueError("the trials are shorter than it")
            if layout.channels > MAX_MATRIX_SIZE:
                raise ValueError(f"it makes more than {MAX_MATRIX_SIZE} channels")
        except ValueError as error:
            raise ValueError(f"the front end's step {step.strip()!r}: {error}") from None
    return layers


def front_end(text: str, layout: Layout) -> tuple[nn.Pipeline, tuple[int, ...]]:
    """Its steps, and the shape of what they give: matrices, or a waveform's features."""
    with torch.device("cpu"):
        layers = _layers_of(text, layout)
    if isinstance(last := layers[-1], nn.FilterBank):
        layers[-1] = nn.BandCovariance(last.bands, last.sfreq)
    elif not isinstance(last, nn.Waveform | nn.LocalCovariance):
        has_basis = any(isinstance(layer, nn.TimeBasis) for layer in layers)
        layers.append(nn.Covariance(assume_centered=has_basis))
    steps, axes = nn.Pipeline(), 0
    for layer in (layer for layer in layers if layer is not None):
        steps.append(layer)
        count = len(layer.bands) if isinstance(layer, nn.FilterBank) else 0
        count = layer.count if isinstance(layer, nn.TimeWindows) else count
        count = sum(layer.windows) if isinstance(layer, nn.LocalCovariance) else count
        count = len(layer.joints) if getattr(layer, "apart", False) else count  # type: ignore[arg-type]
        axes += count > 1
        if count == 1:  # a single band or window needs no axis
            steps.append(torch.nn.Flatten(-3, -2))
    if isinstance(last, nn.Waveform):
        return steps, (layout.channels * layout.length,)
    matrix = (layout.channels, layout.channels)
    if axes > 1:
        steps.append(torch.nn.Flatten(1, -3))
    return steps, (layout.stack, *matrix) if axes else matrix


def needs_one_unit(text: str | None) -> bool:
    """Whether a step subtracts channels, which must then not be scaled one by one."""
    return bool(re.search(r"\b(joints|limbs)\b", text or ""))


def uses_labels(steps: Module) -> bool:
    return any(isinstance(m, nn.Prototypes | nn.SpatioTemporalFilters) for m in steps.modules())


def fit_front_end(
    steps: nn.Pipeline, text: str, x: Samples, y: torch.Tensor, rows: np.ndarray
) -> None:
    """Fit the steps on these rows, or on a few hundred of them if they use no labels."""
    if any(isinstance(step, nn.Prototypes) for step in steps.modules()):
        if y.is_floating_point():
            raise ValueError(f"the front end {text} needs classes, and the task has none")
        if len(np.unique(lengths_of(x))) > 1:
            raise ValueError(f"the front end {text} needs trials of one length")
    if not is_fitted(steps):
        most = _ENTRIES_IN_A_FIT // entries_of(x) if uses_labels(steps) else 0
        rows = some_of(rows, max(_TRIALS_IN_A_FIT, most))
        steps.fit(take(x, rows), y[rows])
