"""What a model remembers of its training samples beside its weights."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem import nn
from torchriem.nn.internal import Samples, described, members_of, rebuilt, some_of
from torchriem.training._patterns import Patterns

_MOST_SAMPLES, _FEWEST_SAMPLES, _MOST_ENTRIES = 1000, 100, 1 << 21
_TRIALS_OF_A_PERSONS_CLASS, _FEWEST_GROUPS = 4, 6
_MOST_PROBABILITIES = 2000


@dataclass
class Experience:
    """Any part may be missing, as in a model from a federation or from an earlier version."""

    familiarity: nn.Familiarity | None = None
    population: nn.Population | None = None
    patterns: Patterns | None = None
    # The probabilities that held-out samples got for their true classes, rising.
    held_out: Tensor | None = None
    # Of the length that the trials had, if the model made covariances of them.
    trial_shape: tuple[int, ...] | None = None
    is_centred: bool = False  # on one recording, by calibration

    def state(self) -> dict[str, Any]:
        steps = {"familiarity": self.familiarity, "population": self.population}
        packed = {key: step and (described(step), step.state_dict()) for key, step in steps.items()}
        return vars(self) | packed | {"patterns": self.patterns and self.patterns._state()}

    @classmethod
    def of_state(cls, state: dict[str, Any]) -> Experience:
        steps = {key: state[key] for key in ("familiarity", "population") if state.get(key)}
        for key, (layout, tensors) in steps.items():
            steps[key] = rebuilt(layout)
            steps[key].load_state_dict(tensors, assign=True)
        steps["patterns"] = state.get("patterns") and Patterns._of_state(state["patterns"])
        return cls(**state | steps)


@dataclass
class LabelledTrials:
    """Those of the person that a model is calibrated for, as the model's first layer takes them."""

    x: Samples
    y: Tensor
    needs_centring: bool  # as a model that was trained with adapt does


def true_probabilities(outputs: Tensor, classes: Tensor) -> Tensor:
    rows = some_of(len(classes), _MOST_PROBABILITIES)
    return outputs[rows].double().softmax(1).gather(1, classes[rows, None])[:, 0].sort().values


def rows_to_remember(
    count: int, shape: tuple[int, ...], classes: Tensor | None, groups: np.ndarray | None
) -> np.ndarray:
    """Some of `count` samples: of every class, and of few enough groups that each has repeats."""
    most = int(np.clip(_MOST_ENTRIES // math.prod(shape), _FEWEST_SAMPLES, _MOST_SAMPLES))
    rows, labels = np.arange(count), np.zeros(count) if classes is None else classes.numpy()
    if groups is not None and count > most:
        names, each = np.unique(groups), _TRIALS_OF_A_PERSONS_CLASS * len(np.unique(labels))
        wanted = max(_FEWEST_GROUPS, most // each, math.ceil(most * len(names) / count))
        rows = rows[np.isin(groups, names[some_of(len(names), wanted)])]
    firsts = [own[0] for own in members_of(labels)]
    return np.union1d(some_of(rows, most), firsts)


def conformal_sets(probabilities: Tensor, held_out: Tensor | None, coverage: float) -> Tensor:
    """Split conformal prediction, with the likeliest class always in the set.

    With nothing `held_out`, the likeliest classes are taken until they sum to the coverage.
    """
    if held_out is None:
        ordered, order = probabilities.sort(1, descending=True)
        is_needed = ordered.cumsum(1) - ordered < coverage
        return torch.zeros_like(is_needed).scatter(1, order, is_needed)
    misses = math.floor((1 - coverage) * (len(held_out) + 1) + 1e-9)
    least = held_out[misses - 1].item() if misses else 0
    return probabilities >= probabilities.amax(1, keepdim=True).clamp_max(least)
