"""Covariances with their labels."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchriem._errors import BadSampleError
from torchriem.data._limits import DataError, chunks
from torchriem.linalg import _primitives
from torchriem.linalg._checks import ASYMMETRY, at_least_float32, require_finite, require_symmetric
from torchriem.linalg._twins import eye_like, sym, trace

# Negative eigenvalues within this share of the mean one are rounding, which shrinkage absorbs.
NEGATIVE_TOLERANCE = 5e-4


@dataclass
class Dataset:
    """What `load` returns.

    Attributes:
        X: covariances (N, n, n), in the file's precision and units. They may be singular.
        y: the N labels as the file has them, numbers or text; None if there are none.
        groups: each sample's subject, recording or area, or None.
        classes: the names `classes[y]` of integer labels, if the file gives them.
        split: "train", "val" or "test" for each sample, if the layout has a split.
        names: each sample's file or place, if it has one.
        sfreq: the sampling rate that the file states, if any.
        notes: choices made while reading that the user should know of.
    """

    X: Tensor
    y: np.ndarray | None = None
    groups: np.ndarray | None = None
    classes: np.ndarray | None = None
    split: np.ndarray | None = None
    names: list[str] | None = None
    sfreq: float | None = None
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.X)


def _fault(matrix: Tensor) -> str | None:
    try:
        require_finite(matrix, "")
        require_symmetric(matrix, "")
    except BadSampleError as error:
        return str(error).removeprefix(": the matrix ")
    if not matrix.any():
        return "is zero; remove it"
    values = torch.linalg.eigvalsh(sym(matrix))
    if values[0] < -NEGATIVE_TOLERANCE * values.mean():
        return f"is not a covariance: it has the negative eigenvalue {values[0].item():.3g}"
    return None


def check_covariances(x: Tensor, source: object, names: list[str] | None = None) -> None:
    """Refuse what is not symmetric, finite, non-zero and positive semidefinite."""
    n = x.shape[-1]
    for chunk in chunks(x.shape):
        part = at_least_float32(x[chunk])
        lifted = part + (NEGATIVE_TOLERANCE / n * trace(part))[:, None, None] * eye_like(part)
        suspects = _primitives.screen(lifted, 0.0, 0.0, asymmetry=ASYMMETRY / n)
        for index in [] if suspects is None else suspects.nonzero()[:, 0].tolist():
            if fault := _fault(part[index]):
                place = chunk.start + index
                name = f" ({names[place]})" if names else ""
                raise DataError(f"{source}: sample {place}{name} {fault}")
