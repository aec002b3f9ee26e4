"""Front ends on whole data sets."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchriem.data import Dataset
from torchriem.data.internal import limits
from torchriem.training._config import ModelRunConfig
from torchriem.training._front_ends._chain import FrontEnd
from torchriem.training._front_ends._steps import Batch
from torchriem.training._inputs import Inputs
from torchriem.training._preprocessing import Preprocessing, some_of
from torchriem.training._tasks._task import Task

_TRIALS_IN_A_FIT, _ENTRIES_IN_A_FIT = 300, 1 << 26


def new_front_end(config: ModelRunConfig, signals: Sequence[int], outputs: int) -> FrontEnd:
    """`model.front_end`, for a network that stands behind it. It meets the data's own units."""
    text = str(config.model.front_end)
    if ";" in text or "waveform" in text:
        raise ValueError(f"only the model auto takes a waveform, or several front ends: {text!r}")
    return FrontEnd(text, signals, config.data.sfreq, outputs, config.seed).double()


def raw_trials(dataset: Dataset, rows: np.ndarray) -> Inputs:
    return Inputs(dataset, rows, Preprocessing(1.0, 0.0), torch.float64, as_signals=True)


def fit_front_end(
    front: FrontEnd, inputs: Inputs, targets: Tensor, places: np.ndarray, task: Task
) -> None:
    device = front.gain.device
    most = max(_TRIALS_IN_A_FIT, front.uses_labels * _ENTRIES_IN_A_FIT // math.prod(inputs.shape))
    pieces = inputs.pieces(some_of(places, most))
    front.fit([Batch(inputs[own].to(device), targets[own].to(device)) for own in pieces], task)


@torch.no_grad()
def behind(front: FrontEnd, dataset: Dataset, rows: np.ndarray) -> Dataset:
    """These samples' matrices."""
    limits.check_bytes(f"what {front.text} makes", 8 * len(rows) * math.prod(front.shape))
    return Dataset(raw_trials(dataset, rows).map(front))
