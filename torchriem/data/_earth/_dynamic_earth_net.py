"""DynamicEarthNet's GeoTIFF layout, read a strip at a time."""

import bisect
import contextlib
import os
import re
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem._errors import import_extra
from torchriem.data import _limits
from torchriem.data._dataset import Dataset
from torchriem.data._earth._images import LAND_COVER, cube_covariances, window_centres
from torchriem.data._folders._listing import walk
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import EarthOptions
from torchriem.data._readers._text import read_text
from torchriem.data._readers._variables import reading

_DATE = re.compile(r"(\d{4})[-_](\d\d)[-_](\d\d)\.tiff?$", re.I)
_GDAL_CACHE_BYTES = 128 << 20


@dataclass(frozen=True)
class Scene:
    """One area in one month: its first days' images, and its label file if it has one."""

    area: str
    month: str
    images: tuple[Path, ...]
    label: Path | None
    split: str | None


def _image_folders(root: Path) -> Iterator[Path]:
    return (folder for folder, _ in walk(root, 8) if folder.name == "PF-SR")


def is_dynamic_earth_net(root: Path) -> bool:
    return next(_image_folders(root), None) is not None


def _by_month(files: Iterator[Path]) -> dict[str, list[Path]]:
    months: dict[str, list[Path]] = {}
    for file in sorted(files):
        if (date := _DATE.search(file.name)) and file.name[0] != ".":
            months.setdefault(f"{date[1]}-{date[2]}", []).append(file)
    return months


def _published_splits(root: Path) -> dict[tuple[str, str], str]:
    splits = {}
    for name in ("train", "val", "test"):
        file = root / "dynnet_training_splits" / f"{name}.txt"
        for line in read_text(file).splitlines() if file.exists() and file.stat().st_size else []:
            if len(words := line.split()) >= 2:
                splits[Path(words[0]).parent.name, words[-1]] = name
    return splits


def _find_scenes(root: Path, options: EarthOptions) -> Iterator[Scene]:
    splits, label_folders = _published_splits(root), list(root.glob("**/labels/*"))
    for folder in _image_folders(root):
        area = folder.parent.name
        if options.areas is not None and area not in options.areas:
            continue
        own = [f for f in label_folders if f.name.replace("-", "_").startswith(area + "_")]
        labels = _by_month(file for f in own for file in f.glob("**/Raster/*/*"))
        for month, images in _by_month(folder.iterdir()).items():
            if options.months is not None and month not in options.months:
                continue
            label = labels.get(month, [None])[0]
            if len(images) >= options.days:
                days = tuple(images[: options.days])
                yield Scene(area, month, days, label, splits.get((area, month)))
            elif label is not None:
                raise DataError(f"{folder} has {len(images)} days of {month}, not {options.days}")


@contextlib.contextmanager
def _opened(files: Sequence[Path]) -> Iterator[list[Any]]:
    rasterio = import_extra("rasterio", "geotiff", "DynamicEarthNet")
    with contextlib.ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_GDAL_CACHE_BYTES))
        rasters = []
        for file in files:
            with reading(file, "GeoTIFF"), warnings.catch_warnings(action="ignore"):
                rasters.append(stack.enter_context(rasterio.open(file, driver="GTiff")))
            if (rasters[-1].count, rasters[-1].shape) != (rasters[0].count, rasters[0].shape):
                raise DataError(f"{file} differs from {files[0]} in size or in its number of bands")
        yield rasters


def _read_window(raster: Any, top: int, height: int, left: int, width: int) -> np.ndarray:
    with reading(Path(raster.name), "GeoTIFF"):
        return raster.read(window=((top, top + height), (left, left + width)))


class DynamicEarthNet(torch.utils.data.Dataset[tuple[Tensor, int]]):
    """Covariances of days x bands over sliding windows, labelled by their centre pixels.

    An item is a covariance and its class, an index into `classes`, or -1 if it has no label.
    `load` samples the windows for training, and `predict_map` classifies all of a scene's.

    Options: `days` (28), `window` (17), `stride` (7), `estimator` ("ledoit-wolf"), lists of
    `areas` and `months` ("2018-01"), and `samples_per_scene` (200; None for all) for `load`.

    Example:
        >>> from torchriem.data import DynamicEarthNet
        >>> DynamicEarthNet.classes[:3]
        ('impervious', 'agriculture', 'forest')
        >>> windows = DynamicEarthNet("archive", months=["2018-01"]).load()  # doctest: +SKIP
    """

    classes = LAND_COVER

    def __init__(self, root: str | os.PathLike[str], **options: Any) -> None:
        self.root, self.options = Path(root), EarthOptions.parse(options, "DynamicEarthNet")
        self.scenes = list(_find_scenes(self.root, self.options))
        missing = set(self.options.areas or ()) - {scene.area for scene in self.scenes}
        if missing or not self.scenes:
            area = min(missing, default="<area>")
            raise DataError(
                f"{root} has no {area}/PF-SR folder with {self.options.days} days of a month"
            )
        self._sizes: dict[str, tuple[int, int]] = {}
        for scene in self.scenes:
            if scene.area not in self._sizes:
                with _opened(scene.images[:1]) as (raster,):
                    self._sizes[scene.area], self.n = raster.shape, raster.count * self.options.days
                check_matrix_size(scene.images[0], self.n)
                if min(raster.shape) < self.options.window:
                    raise DataError(f"{scene.images[0]} is smaller than the window")
        self._ends = np.cumsum([np.prod(self._grid(scene)) for scene in self.scenes]).tolist()

    def _centres(self, scene: Scene) -> list[np.ndarray]:
        window, stride = self.options.window, self.options.stride
        return [window_centres(size, window, stride) for size in self._sizes[scene.area]]

    def _grid(self, scene: Scene) -> tuple[int, ...]:
        return tuple(map(len, self._centres(scene)))

    def _covariances(self, rasters: list[Any], row: int, columns: np.ndarray) -> Tensor:
        window, stride = self.options.window, self.options.stride
        starts = (columns - columns[0]) * stride
        place = (row * stride, window, int(columns[0]) * stride, int(starts[-1]) + window)
        strip = np.stack([_read_window(raster, *place) for raster in rasters]).astype(np.float32)
        fills = np.array([[raster.nodata] for raster in rasters], np.float32)[..., None, None]
        gaps = (~np.isfinite(strip) | (strip == fills)).any((0, 1, 2))
        places = starts[:, None] + np.arange(window)
        # A window that touches a pixel with no data becomes blank.
        is_whole = np.repeat(~gaps[places].any(1), window)
        side_by_side = np.where(is_whole, strip[..., places.ravel()], 0)
        return cube_covariances(side_by_side, window, window, self.options.estimator)[0]

    def labels(self, scene: Scene) -> np.ndarray:
        """The class of each window, (rows, columns), with -1 where there is none."""
        rows, columns = self._centres(scene)
        if scene.label is None:
            return np.full((len(rows), len(columns)), -1)
        with _opened([scene.label]) as (raster,):
            if (raster.count, raster.shape) != (len(LAND_COVER), self._sizes[scene.area]):
                raise DataError(f"{scene.label} must have 7 bands of the size of the area's images")
            lines = [_read_window(raster, row, 1, 0, raster.width)[:, 0, columns] for row in rows]
        one_hot = np.stack(lines, 1)
        return np.where(one_hot.any(0), one_hot.argmax(0), -1)

    def __len__(self) -> int:
        return self._ends[-1]

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        index = range(len(self))[index]
        place = bisect.bisect_right(self._ends, index)
        scene = self.scenes[place]
        row, column = divmod(index - (self._ends[place - 1] if place else 0), self._grid(scene)[1])
        with _opened(scene.images) as rasters:
            x = self._covariances(rasters, row, np.array([column]))[0]
        return x, int(self.labels(scene)[row, column])

    def _windows(
        self, scene: Scene, wanted: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, Tensor]]:
        """By rows, the wanted windows that hold data: a blank one has no covariance."""
        with _opened(scene.images) as rasters:
            for row in np.flatnonzero(wanted.any(1)).tolist():
                columns = np.flatnonzero(wanted[row])
                x = self._covariances(rasters, row, columns)
                varies = x.flatten(1).any(1)
                if varies.any():
                    yield row, columns[varies.numpy()], x[varies]

    def _sample(self, scene: Scene, candidates: np.ndarray) -> np.ndarray:
        """The same windows on every run, and whichever other scenes are read."""
        places, limit = np.flatnonzero(candidates), self.options.samples_per_scene
        random = np.random.default_rng(zlib.crc32(f"{scene.area} {scene.month}".encode()))
        chosen = np.zeros_like(candidates)
        chosen.flat[random.permutation(places)[:limit]] = True
        return chosen

    def load(self, *, labelled: bool = True) -> Dataset:
        """Sampled windows, with areas as groups. A large result lives in a temporary file."""
        scenes = [scene for scene in self.scenes if scene.label or not labelled]
        if labelled and any(scene.split for scene in scenes):
            scenes = [scene for scene in scenes if scene.split]
        labels = [self.labels(scene).astype(np.int8) for scene in scenes]
        usable = [(own >= 0) | (not labelled) for own in labels]
        wanted = list(map(self._sample, scenes, usable, strict=True))
        shape = (sum(int(mask.sum()) for mask in wanted), self.n, self.n)
        size = 4 * shape[0] * self.n**2
        check_bytes(self.root, size, _limits.MAX_MAPPED_BYTES)
        if size < _limits.MAPPED_FROM_BYTES:
            store = np.empty(shape, np.float32)
        else:
            with tempfile.TemporaryFile() as file:
                store = np.memmap(file, np.float32, "w+", shape=shape)
        records: list[tuple[int, str, str | None, str]] = []
        for scene, own, mask in zip(scenes, labels, wanted, strict=True):
            for row, columns, x in self._windows(scene, mask):
                store[len(records) : len(records) + len(x)] = x.numpy()
                for k in columns:
                    name = f"{scene.area}/{scene.month}/{row}/{k}"
                    records.append((int(own[row, k]), scene.area, scene.split, name))
        if not records:
            raise DataError(
                f"{self.root} has no labelled window with data; labels belong in labels/"
            )
        y, groups, split, names = zip(*records, strict=True)
        blank = shape[0] - len(records)
        return Dataset(
            torch.from_numpy(store[: len(records)]),
            np.array(y) if labelled else None,
            np.array(groups),
            np.array(LAND_COVER),
            np.array(split) if all(split) else None,
            list(names),
            notes=[f"dropped {blank} window(s) that are blank or touch a gap"] * bool(blank),
            _source=f"{self.root}: {len(scenes)} scene(s) of DynamicEarthNet",
        )

    def predict_map(self, predict: Callable[[Tensor], ArrayLike], scene: Scene) -> np.ndarray:
        """Each window's class, or -1 where blank. `predict` returns indices or class names."""
        result = np.full(self._grid(scene), -1)
        for row, columns, x in self._windows(scene, np.ones(result.shape, bool)):
            found = np.asarray(predict(x)).tolist()
            result[row, columns] = [LAND_COVER.index(k) if isinstance(k, str) else k for k in found]
        return result
