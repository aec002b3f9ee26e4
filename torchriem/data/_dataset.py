"""Covariances with their labels."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torchriem._errors import BadSampleError
from torchriem.data._limits import DataError, chunks
from torchriem.data._options import hint
from torchriem.data._summary import listed, summary_lines
from torchriem.linalg.internal import (
    ASYMMETRY,
    at_least_float32,
    deviations,
    require_finite,
    require_symmetric,
    screen,
    standardised,
    sym,
    trace,
)

# A correlation matrix's eigenvalue this far below zero is rounding, which shrinkage absorbs.
NEGATIVE_TOLERANCE = 5e-4
_MOST_DECIMALS = 12
# The arrays of a Dataset that have a row for each sample.
PER_SAMPLE = ("X", "y", "groups", "split", "signals", "sample_weight", "_spans", "_repetitions")


@dataclass
class Dataset:
    """What `load` returns.

    Attributes:
        X: covariances (N, n, n) or (N, bands, n, n), in the file's precision and units. They may
            be singular.
        y: the N labels as the file has them, numbers or text; None if there are none.
        groups: each sample's subject, recording or area, or None.
        classes: the names `classes[y]` of integer labels, if the file gives them.
        split: "train", "val" or "test" for each sample, if the layout has a split.
        names: each sample's file or place, if it has one.
        sfreq: the sampling rate that the file states, if any.
        notes: choices made while reading that the user should know of.
        signals: the trials (N, channels, time) that X was estimated from, if there are such.
            Trials of unequal length are an array of N objects (channels, time).
        sample_weight: each sample's weight, if that was asked for.
        target_names: the names of y's columns, if it has several with names.
        channels: the channels' names, if the file gives them.

    Example:
        >>> import torch
        >>> from torchriem.data import Dataset
        >>> print(Dataset(torch.eye(3).repeat(4, 1, 1)).describe())
        4 covariances of 3 x 3
        no labels
        no groups
    """

    X: Tensor
    y: np.ndarray | None = None
    groups: np.ndarray | None = None
    classes: np.ndarray | None = None
    split: np.ndarray | None = None
    names: list[str] | None = None
    sfreq: float | None = None
    notes: list[str] = field(default_factory=list)

    signals: np.ndarray | None = None
    sample_weight: np.ndarray | None = None
    target_names: list[str] | None = None

    channels: list[str] | None = None

    _source: str = field(default="", repr=False)  # the file and the variable
    # (N, 3): the number of each trial's recording, and where in it the trial starts and stops.
    _spans: np.ndarray | None = field(default=None, repr=False)
    # Samples from one run of one label, or from one repetition that the file marks, share a number.
    _repetitions: np.ndarray | None = field(default=None, repr=False)
    _positions: dict[str, list[float]] = field(default_factory=dict, repr=False)  # on the head
    _ids: list[str] | None = field(default=None, repr=False)  # of a table's rows
    _has_subjects: bool = field(default=False, repr=False)  # as its groups, and not sessions

    def __len__(self) -> int:
        return len(self.X)

    def describe(self) -> str:
        """What was read, in a few lines, without the `notes`."""
        return "\n".join(summary_lines(self))


def _last_decimal(matrix: Tensor) -> float:
    """The place to which the entries were rounded, such as 0.001 in a text file, or else 0."""
    entries, eps = matrix.real.double(), torch.finfo(matrix.dtype).eps
    for decimals in range(1, _MOST_DECIMALS + 1):
        steps = entries * 10**decimals
        if eps * steps.abs().max() > 0.01:
            break
        if ((steps - steps.round()).abs() <= 2 * eps * steps.abs()).all():
            # Whole numbers that small are exact, not rounded.
            return 10.0**-decimals if steps.abs().max() >= 100 else 0.0
    return 0.0


def _fault(matrix: Tensor) -> str | None:
    diagonal = matrix.diagonal().real
    if 0 < len(absent := ((~matrix.isnan()).sum(1) <= 1).nonzero()[:, 0] + 1) < len(matrix) - 1:
        return (
            f"is not finite: it has no values for channel {listed(absent.tolist())}; list the "
            f"others, from 1, with {hint('channels')}"
        )
    largest = matrix.abs().nan_to_num(posinf=0).max()
    if largest and not (diagonal.isfinite() & (diagonal.abs() > 1e-6 * largest)).any():
        return (
            "is not a covariance: its diagonal is zero or not finite. For a connectome, undo any "
            "Fisher transform with tanh, and set the diagonal to 1"
        )
    try:
        require_finite(matrix, "")
        require_symmetric(matrix, "")
    except BadSampleError as error:
        return str(error).removeprefix(": the matrix ")
    if not matrix.any():
        return "is zero; remove it"
    slack = NEGATIVE_TOLERANCE * deviations(matrix).square()
    slack += min(len(matrix) ** 0.5 * _last_decimal(matrix), NEGATIVE_TOLERANCE * trace(matrix))
    smallest = torch.linalg.eigvalsh(standardised(sym(matrix) + slack.diag()))[0]
    if smallest < 0:
        own = torch.linalg.eigvalsh(sym(matrix))[0].item()
        value = f" {own:.3g}" if own < 0 else ""
        cause = "; undo any Fisher transform or threshold" * bool((diagonal == diagonal[0]).all())
        article = "the" if value else "a"
        return f"is not a covariance: it has {article} negative eigenvalue{value}{cause}"
    return None


def check_covariances(x: Tensor, source: object, names: list[str] | None = None) -> None:
    """Refuse what is not symmetric, finite, non-zero and positive semidefinite, in any units."""
    for chunk in chunks(x.shape):
        part, bands = at_least_float32(x[chunk]).flatten(0, -3), x.shape[1:-2].numel()
        suspects = screen(part, asymmetry=ASYMMETRY)
        if suspects is None:
            continue
        # Most suspects are merely singular.
        places = suspects.nonzero()[:, 0]
        sizes = deviations(part[places]) * part[places].flatten(1).any(1, keepdim=True)
        lifted = part[places] + NEGATIVE_TOLERANCE * sizes.square().diag_embed()
        suspects = screen(lifted, asymmetry=ASYMMETRY)
        for index in [] if suspects is None else places[suspects].tolist():
            if fault := _fault(part[index]):
                place = chunk.start + index // bands
                name = f" ({names[place]})" if names else ""
                band = f", band {index % bands}," if x.ndim == 4 else ""
                raise DataError(f"{source}: sample {place}{name}{band} {fault}")
