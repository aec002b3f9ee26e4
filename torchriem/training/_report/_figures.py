"""The geometry of the report's pictures, which its template draws."""

import importlib.util
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import torch
from torch import Tensor

from torchriem.data import Dataset
from torchriem.data.internal import channel_key

_TEN_TWENTY = {
    "cz",
    "fz",
    "pz",
    "oz",
    "c3",
    "c4",
    "o1",
    "o2",
    "f3",
    "f4",
    "p3",
    "p4",
    "t7",
    "af7",
    "tp9",
}


@dataclass
class Axis:
    """From values to the fraction of the plot's width or height."""

    title: str
    low: float
    high: float

    @classmethod
    def around(cls, title: str, values: Sequence[float] | np.ndarray) -> Axis:
        low, high = float(np.min(values)), float(np.max(values))
        margin = 0.05 * (high - low) or 0.05 * abs(high) or 1
        return cls(title, low - margin, high + margin)

    def at(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        rough = (self.high - self.low) / 6
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * k for k in (1, 2, 5, 10) if unit * k >= rough)
        values = step * np.arange(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        return [(self.at(value), f"{value + 0:.8g}") for value in values]


def plot(
    x_title: str, y_title: str, series: dict[str, np.ndarray], **style: bool
) -> dict[str, Any]:
    """Each series is points (N, 2). With `diagonal`, both axes have one range."""
    series = {name: xy[np.isfinite(xy).all(1)] for name, xy in series.items()}
    points = np.concatenate(list(series.values()))
    columns = (points, points) if style.get("diagonal") else points.T
    x, y = map(Axis.around, (x_title, y_title), columns, strict=True)
    placed = {name: [(x.at(a), y.at(b)) for a, b in xy.tolist()] for name, xy in series.items()}
    return {"x": x, "y": y, "series": placed} | style


def principal_plane(features: Tensor) -> np.ndarray:
    centred = features.double() - features.double().mean(0)
    values, vectors = torch.linalg.eigh(centred @ centred.T)
    plane = (vectors * values.clamp_min(0).sqrt()).flip(1)[:, :2].numpy()
    return np.pad(plane, ((0, 0), (0, 2 - plane.shape[1])))


def _standard_positions(names: list[str]) -> dict[str, list[float]]:
    keys = {channel_key(name): name for name in names}
    if not keys.keys() & _TEN_TWENTY or importlib.util.find_spec("mne") is None:
        return {}
    import mne

    builtin = mne.channels.get_builtin_montages()
    kind = "colin27_1005" if "colin27_1005" in builtin else "standard_1005"
    montage = mne.channels.make_standard_montage(kind)
    positions = mne.channels.transform_to_head(montage).get_positions()["ch_pos"]
    return {
        keys[name.lower()]: xyz.tolist() for name, xyz in positions.items() if name.lower() in keys
    }


def scalp(dataset: Dataset) -> dict[int, tuple[float, float]]:
    """Channel positions seen from above, with the ears at -1 and 1. Empty if most are unknown."""
    names = dataset.channels or []
    known = dataset._positions or _standard_positions(names)
    positions = {k: known[name] for k, name in enumerate(names) if name in known}
    if len(positions) < max(3, len(names) / 2):
        return {}
    x, y, z = np.array(list(positions.values())).T
    # The head's frame has its origin between the ears, below the centre of the skull.
    centre = 0.4 * np.median(np.sqrt(x**2 + y**2 + z**2))
    radius = np.arctan2(np.hypot(x, y), z - centre) / (0.56 * np.pi)
    radius, angle = radius / max(1, radius.max() / 1.1), np.arctan2(y, x)
    points = zip(radius * np.cos(angle), radius * np.sin(angle), strict=True)
    return dict(zip(positions, points, strict=True))


def scalp_cells(
    places: dict[int, tuple[float, float]], values: np.ndarray
) -> list[tuple[float, float, float]]:
    """Points 0.1 apart, each with a value from -1 to 1 that is interpolated from the channels'.

    Far from every channel nothing is known, so nothing is drawn there.
    """
    known, own = np.array([*places.values()]), values[[*places]]
    grid = np.mgrid[-11:12, -11:12].reshape(2, -1).T / 10
    distances = scipy.spatial.distance.cdist(grid, known)
    is_drawn = (distances.min(1) < 0.25) & (np.hypot(*grid.T) < 1.12)
    weights = 1 / (distances[is_drawn] ** 2 + 0.01) ** 3
    inside = weights @ own / weights.sum(1) / (abs(own).max() or 1)
    return [(x, y, value) for (x, y), value in zip(grid[is_drawn], inside, strict=True)]
