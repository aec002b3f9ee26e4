"""Image series to covariances, and land-cover scores and pictures."""

import os
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem._errors import import_extra
from torchriem.data._limits import check_matrix_size
from torchriem.linalg.internal import working_tensor
from torchriem.stats import covariance

LAND_COVER = ("impervious", "agriculture", "forest", "wetlands", "soil", "water", "snow")
_COLOURS = ("#606060", "#cccc00", "#00a000", "#000099", "#994c00", "#0080ff", "#8ab2c6")


def window_centres(size: int, window: int, stride: int) -> np.ndarray:
    """Along one axis of `size` pixels, the centre pixel of each window."""
    return np.arange(0, size - window + 1, stride) + window // 2


def cube_covariances(
    cube: ArrayLike | Tensor, window: int = 17, stride: int = 7, estimator: str = "ledoit-wolf"
) -> Tensor:
    """From images (days, bands, height, width) to covariances (rows, columns, n, n).

    The n = days x bands values of a pixel are one observation, and a window's pixels its sample.

    Example:
        >>> import torch
        >>> from torchriem.data import cube_covariances
        >>> cube_covariances(torch.rand(3, 4, 20, 30), window=10, stride=10).shape
        torch.Size([2, 3, 12, 12])
    """
    cube = working_tensor(cube)
    if cube.ndim != 4 or not 2 <= window <= min(cube.shape[2:]) or stride < 1:
        raise ValueError(
            f"expected (days, bands, height, width) that holds a window of {window} >= 2 pixels "
            f"at a stride {stride} >= 1, not {tuple(cube.shape)}"
        )
    check_matrix_size("the cube", cube.shape[0] * cube.shape[1])
    windows = cube.flatten(0, 1).unfold(1, window, stride).unfold(2, window, stride)
    rows = (row.movedim(1, 0).flatten(-2) for row in windows.unbind(1))
    return torch.stack([covariance(row, estimator) for row in rows])


def mean_iou(truth: ArrayLike, predicted: ArrayLike, classes: Sequence[object] = range(6)) -> float:
    """The mean intersection over union of those `classes` that occur. Negative truth is unlabelled.

    The default is DynamicEarthNet's six scored classes.

    Example:
        >>> from torchriem.data import mean_iou
        >>> mean_iou([0, 0, 0, 0, 1], [0, 0, 0, 1, 1])  # of 3/4 and 1/2
        0.625
    """
    truth, predicted = np.asarray(truth), np.asarray(predicted)
    if truth.shape != predicted.shape:
        raise ValueError(f"truth has the shape {truth.shape}, and predicted {predicted.shape}")
    if truth.dtype.kind == "i":
        truth, predicted = truth[truth >= 0], predicted[truth >= 0]
    masks = [(truth == label, predicted == label) for label in classes]
    scores = [(a & b).sum() / (a | b).sum() for a, b in masks if (a | b).any()]
    if not scores:
        raise ValueError(f"none of the classes {list(classes)} occurs")
    return float(np.mean(scores))


def save_land_cover(
    path: str | os.PathLike[str],
    predicted: ArrayLike,
    truth: ArrayLike | None = None,
    classes: Sequence[str] = LAND_COVER,
) -> None:
    """Draw a map of indices into `classes`, beside the true one if given. Negative is blank.

    Example:
        >>> import pathlib, tempfile
        >>> from torchriem.data import save_land_cover
        >>> path = pathlib.Path(tempfile.mkdtemp(), "map.png")
        >>> save_land_cover(path, [[0, 2], [5, -1]])
        >>> path.exists()
        True
    """
    figures = import_extra("matplotlib.figure", "plots", "A land-cover map")
    from matplotlib import colormaps, colors, patches

    palette = _COLOURS if tuple(classes) == LAND_COVER else colormaps["tab20"](range(len(classes)))
    maps = {"Predicted": predicted} | ({} if truth is None else {"Labelled": truth})
    figure = figures.Figure((4 * len(maps) + 2, 4), layout="constrained")
    for place, (title, image) in enumerate(maps.items(), 1):
        axes = figure.add_subplot(1, len(maps), place)
        shown = np.ma.masked_less(np.asarray(image), 0)
        style = {"vmin": -0.5, "vmax": len(classes) - 0.5, "interpolation": "nearest"}
        axes.imshow(shown, cmap=colors.ListedColormap(palette), **style)
        axes.set(title=title, xticks=[], yticks=[])
    keys = [patches.Patch(color=c, label=name) for c, name in zip(palette, classes, strict=True)]
    figure.legend(handles=keys, loc="outside right center")
    figure.savefig(path, dpi=100)
