"""Text such as "bands:8-30+delays:3x2" as layers. Stored models hold it, so it only ever grows."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass

from torch import nn

from torchriem.data.internal import MAX_MATRIX_SIZE
from torchriem.nn import DelayEmbedding, FilterBank, Prototypes, TimeBasis, TimeWindows, Xdawn
from torchriem.training._front_ends._learned import Learned
from torchriem.training._front_ends._steps import Components, Decimation, OwnWhitening, Waveform

_NUMBER = r"(\d*\.?\d+(?:e-\d+)?)"
_BAND = re.compile(rf"{_NUMBER}-{_NUMBER}(?:/{_NUMBER})?")
_MOST_BANDS = 512


@dataclass
class Layout:
    """Of the signals between two steps."""

    channels: int
    length: int
    sfreq: float | None
    outputs: int
    stack: int = 1  # how many bands or windows there are


def _whole(text: str, default: int | None = None) -> int:
    if not text and default:
        return default
    if not (text.isdecimal() and 0 < int(text) <= MAX_MATRIX_SIZE):
        raise ValueError(f"it needs a whole number from 1 to {MAX_MATRIX_SIZE}, not {text!r}")
    return int(text)


def _bands(text: str, now: Layout) -> nn.Module:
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
    return FilterBank(bands, now.sfreq or 1.0)


def _delays(text: str, now: Layout) -> nn.Module:
    copies, _, lag = text.partition("x")
    layer = DelayEmbedding(_whole(copies, 4), _whole(lag, 1))
    now.channels *= layer.copies
    now.length -= (layer.copies - 1) * layer.lag
    return layer


def _windows(text: str, now: Layout) -> nn.Module:
    layer = TimeWindows(_whole(text, 3))
    now.stack, now.length = now.stack * layer.count, -(-now.length // layer.count)
    return layer


def _basis(text: str, now: Layout) -> nn.Module:
    now.channels += _whole(text, 8)
    return TimeBasis(_whole(text, 8))


def _require_one_signal(now: Layout) -> None:
    if now.stack > 1:
        raise ValueError("it cannot follow several bands or windows")


def _xdawn(text: str, now: Layout) -> nn.Module:
    _require_one_signal(now)
    layer = Xdawn(now.channels, now.length, now.outputs, _whole(text, min(3, now.channels)))
    now.channels = 2 * len(layer.weight)
    return layer


def _prototypes(text: str, now: Layout) -> nn.Module:
    _require_one_signal(now)
    layer = Prototypes(now.channels, now.length, now.outputs)
    now.channels *= now.outputs + 1
    return layer


def _learned(text: str, now: Layout) -> nn.Module:
    _require_one_signal(now)
    size, _, taps = text.partition("x")
    layer = Learned(now.channels, _whole(size, 20), _whole(taps, 25))
    now.channels = layer.spatial.out_features
    return layer


def _components(text: str, now: Layout) -> nn.Module:
    layer = Components(now.channels, _whole(text))
    now.channels = len(layer.weight)
    return layer


def _decimate(text: str, now: Layout) -> nn.Module:
    step = _whole(text)
    now.length, now.sfreq = -(-now.length // step), now.sfreq and now.sfreq / step
    return Decimation(step)


def _waveform(text: str, now: Layout) -> nn.Module:
    _require_one_signal(now)
    now.length = _whole(text, 16)
    return Waveform(now.length)


STEPS: dict[str, Callable[[str, Layout], nn.Module]] = {
    "covariance": lambda *_: nn.Identity(),
    "bands": _bands,
    "delays": _delays,
    "windows": _windows,
    "basis": _basis,
    "xdawn": _xdawn,
    "prototypes": _prototypes,
    "learned": _learned,
    "components": _components,
    "decimate": _decimate,
    "whiten": lambda *_: OwnWhitening(),
    "waveform": _waveform,
}


def layers_of(text: str, layout: Layout) -> list[nn.Module]:
    """`layout` goes from that of the input to that of the output."""
    layers: list[nn.Module] = []
    for step in text.split("+"):
        name, _, argument = (part.strip() for part in step.partition(":"))
        try:
            if name not in STEPS:
                raise ValueError(f"there is no such step; choose from {', '.join(STEPS)}")
            if layers and isinstance(layers[-1], Waveform):
                raise ValueError("waveform must be the last step")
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
