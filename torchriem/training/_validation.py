"""Choosing settings by cross-validation inside the training data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import validation_folds
from torchriem.training._config import Config
from torchriem.training._inputs import Examples
from torchriem.training._tasks._task import Task

FOLDS = 5
# A choice is made on an even spread of at most this many samples.
_MOST_SAMPLES = 4000
# Penalties, in units of the features' total variance over the number of samples.
_PENALTIES = tuple(10.0 ** (k / 2) for k in range(-6, 5))
_STEPS = 100


@dataclass
class Trials:
    """The training examples, some `places` among them, and each of those places' fold."""

    task: Task
    examples: Examples
    places: np.ndarray
    folds: np.ndarray
    score: Callable[[Config], float]  # trains on each fold, and gives the mean held-out score

    @classmethod
    def of(
        cls,
        task: Task,
        examples: Examples,
        strata: np.ndarray,
        groups: np.ndarray | None,
        seed: int,
        score: Callable[[Config], float],
    ) -> "Trials":
        count = len(strata)
        places = np.sort(np.random.default_rng([seed, 4]).permutation(count)[:_MOST_SAMPLES])
        folds = validation_folds(
            strata[places], None if groups is None else groups[places], FOLDS, seed
        )
        return cls(task, examples, places, folds, score)


class LinearHead(NamedTuple):
    penalty: float
    loss: float  # held out


def best_linear_head(features: Tensor, trials: Trials) -> LinearHead:
    """The weight decay at which a linear head on the features of `trials.places` does best."""
    features = features.float() - features.float().mean(0)
    unit = max(features.square().sum(1).mean().item(), 1e-12) / len(trials.examples.inputs)
    penalties = unit * features.new_tensor(_PENALTIES)
    held = _held_out_outputs(features, trials, penalties)
    targets, weights = (
        trials.examples.targets[trials.places],
        trials.examples.weights[trials.places],
    )
    folds = torch.from_numpy(trials.folds)
    totals = torch.stack(
        [folds.bincount(trials.task.losses(own, targets) * weights) for own in held]
    )
    # The geometric mean over the folds, so that one odd subject does not decide for all.
    losses = totals.clamp_min(1e-30).log().mean(1).tolist()
    best = int(np.argmin(losses))
    return LinearHead(float(f"{penalties[best]:.2g}"), losses[best])


def _principal(features: Tensor) -> tuple[Tensor, Tensor]:
    """The features along their principal axes, with a constant, and each one's mean square."""
    is_wide = features.shape[1] > len(features)
    gram = features @ features.T if is_wide else features.T @ features
    squares, axes = (part.float() for part in torch.linalg.eigh(gram.double()))
    squares = squares.clamp_min(0)
    rotated = axes * squares.sqrt() if is_wide else features @ axes
    pad = torch.nn.functional.pad
    return pad(rotated, (1, 0), value=1), pad(squares / len(features), (1, 0), value=1)


def _held_out_outputs(features: Tensor, trials: Trials, penalties: Tensor) -> Tensor:
    """(penalties, N, outputs), from one head for each fold and penalty, all trained at once.

    Nesterov's method, with the bound on the Hessian that is diagonal along the principal axes.
    """
    task, folds, count = trials.task, torch.from_numpy(trials.folds), int(trials.folds.max()) + 1
    z, squares = _principal(features)
    shares = trials.examples.weights[trials.places].float().unsqueeze(1)
    shares = shares * (folds.unsqueeze(1) != torch.arange(count, device="cpu"))
    shares = shares / shares.sum(0).clamp_min(1e-30)
    shape = (count, len(penalties), task.outputs)
    decay = torch.nn.functional.pad(penalties.expand(z.shape[1] - 1, -1), (0, 0, 1, 0))[
        :, None, :, None
    ]
    rates = 1 / (task.curvature * len(z) * shares.max() * squares.view(-1, 1, 1, 1) + decay)
    targets = trials.examples.targets[trials.places].repeat_interleave(math.prod(shape[:2]), 0)
    shares = shares.repeat_interleave(len(penalties), 1).flatten()
    heads = ahead = z.new_zeros(z.shape[1], *shape)
    for step in range(_STEPS):
        with torch.enable_grad():
            outputs = (z @ ahead.flatten(1)).requires_grad_()
            loss = task.losses(outputs.view(-1, task.outputs), targets) @ shares
        slopes = (z.T @ torch.autograd.grad(loss, outputs)[0]).view_as(ahead) + decay * ahead
        heads, before = ahead - rates * slopes, heads
        ahead = heads + step / (step + 3) * (heads - before)
    outputs = (z @ heads.flatten(1)).view(len(z), *shape)
    return outputs[torch.arange(len(z), device="cpu"), folds].transpose(0, 1)
