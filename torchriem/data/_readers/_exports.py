"""What the exports of devices and programs say in place of a header: names, and a rate."""

import re
from pathlib import Path

import numpy as np
import scipy

from torchriem.data._readers._variables import Variable, reading

# As OpenBCI, DSI, Emotiv and OpenSignals write it.
_RATE = re.compile(
    r"""sampl(?:e|ing)[ _]?(?:rate|frequency)(?:[ _]?\(hz\))?[\s"=:,;]+(?:eeg_)?"""
    r"(\d+(?:\.\d+)?)(?![\d.]| ?khz)",
    re.I,
)
_ATTRIBUTE = re.compile(r"""^\s*@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(\S+)""", re.I | re.M)
# By the number of its columns, the EEG channels of a Ganglion, a Cyton and a Cyton with Daisy.
_BRAINFLOW = {15: 4, 24: 8, 32: 16}


def rate_in(titles: str) -> float | None:
    return float(match[1]) or None if (match := _RATE.search(titles)) else None


def arff_attributes(text: str) -> list[tuple[str, str]]:
    """Their names and types."""
    return [(name.strip("'\""), kind.lower()) for name, kind in _ATTRIBUTE.findall(text)]


def relational_arff(path: Path) -> list[Variable]:
    """As in the UEA archive, where a row holds a sample's channels, and then its class."""
    from numpy.lib.recfunctions import structured_to_unstructured

    with reading(path, "relational ARFF"):
        rows, meta = scipy.io.arff.loadarff(path)
        signals = np.stack([structured_to_unstructured(x) for x in rows[meta.names()[0]]])
        labels = rows[meta.names()[-1]].astype(str)
    return [Variable.of(path, "X", signals), Variable.of(path, "y", labels)]


def counts_packets(values: np.ndarray) -> bool:
    """A device's counter rises by one, or once in two rows, and starts again within a byte."""
    some, steps = values[:5000], np.diff(values[:5000])
    is_byte = len(steps) > 20 and some.min() >= 0 and some.max() < 256
    return bool(is_byte and np.isin(steps, (0, 1, 2)).mean() > 0.95 and (steps > 0).mean() > 0.45)


def device_names(titles: str, table: np.ndarray) -> list[str] | None:
    """For the columns of a table with no header."""
    width, count, last = table.shape[1], None, list[str]()
    if labels := re.search(r"\blabels:\s*([^,]+)", titles):  # Emotiv's
        return labels[1].split() if len(labels[1].split()) == width else None
    if "First Column = SampleIndex" in titles:  # then three axes, and perhaps a time
        last = ["Timestamp"] * bool(table[0, -1] > 1e9)
        count = next((n for n in (16, 8, 4) if width - len(last) - n in (1, 4)), None)
    elif width in _BRAINFLOW and 1e9 < table[0, -2] < 1e10 and counts_packets(table[:, 0]):
        count, last = _BRAINFLOW[width], ["Timestamp", "Marker"]
    if count is None:
        return None
    others = [f"Other {k}" for k in range(width - 1 - count - len(last))]
    return ["Sample Index", *(f"EXG Channel {k}" for k in range(count)), *others, *last]
