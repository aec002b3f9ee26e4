"""Choosing a network's settings by cross-validation inside the training data."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchriem._search import Examples, Space
from torchriem.training._config import Config
from torchriem.training._inputs import log_features
from torchriem.training._tasks._task import Task

# A choice is made on at most this many samples, or on fewer large ones.
_MOST_SAMPLES, _FEWEST_SAMPLES, _MOST_ENTRIES = 4000, 200, 1 << 24
# Penalties, in units of the features' total variance over the number of samples.
_PENALTIES = tuple(10.0 ** (k / 2) for k in range(-6, 5))
_STEPS = 100


@dataclass
class Validation:
    """What a model needs to choose its settings. Rows count among the training examples."""

    task: Task
    examples: Examples
    space: Space
    progress: bool
    distributed: bool
    # Trains a network on the first rows, and gives its outputs at the second.
    train_and_run: Callable[[Config, np.ndarray, np.ndarray], Tensor]
    # If the front end uses labels: the examples behind one that has not seen these rows.
    refitted_without: Callable[[np.ndarray], Examples] | None
    # Set by whatever chooses: the chosen model's logits for held-out samples, and their classes.
    held_out: tuple[Tensor, Tensor] | None = None

    def least_loss(self, outputs: Tensor, rows: np.ndarray) -> float:
        """The loss after temperature scaling, so that under-confidence is not penalised."""
        y, weight = self.examples.y[rows], self.examples.weight[rows]
        losses = (self.task.validation_losses(2 ** (k / 3) * outputs, y) for k in range(-3, 7))
        return min(float(loss.double() @ weight) for loss in losses)


class LinearHead(NamedTuple):
    penalty: float
    rows: np.ndarray  # that it was validated on
    folds: np.ndarray
    outputs: Tensor  # held out by those folds


def _centred_features(examples: Examples) -> Tensor:
    features = log_features(examples.x).float()
    return features - features.mean(0)


def best_linear_head(validation: Validation) -> LinearHead:
    """The weight decay at which a linear head on the tangent space does best."""
    affordable = max(_FEWEST_SAMPLES, _MOST_ENTRIES // math.prod(validation.space.shape))
    rows = validation.examples.draw(min(_MOST_SAMPLES, affordable))
    task, some = validation.task, validation.examples.part(rows)
    features = _centred_features(some)
    unit = max(features.square().sum(1).mean().item(), 1e-12) / len(validation.examples)
    penalties, axes = unit * features.new_tensor(_PENALTIES), _principal(features)

    def totals(folds: np.ndarray, held: Tensor) -> Tensor:
        losses = (task.validation_losses(scores, some.y) * some.weight for scores in held)
        return torch.stack([torch.from_numpy(folds).bincount(loss) for loss in losses])

    def held_out(folds: np.ndarray) -> Tensor:
        if validation.refitted_without is None:
            return _held_out_outputs(*axes, torch.from_numpy(folds), task, some, penalties)
        result = features.new_empty(len(penalties), len(folds), task.outputs)
        for in_fold in (folds == k for k in np.unique(folds)):
            refitted = _centred_features(validation.refitted_without(rows[in_fold]).part(rows))
            halves = torch.from_numpy(in_fold).long()
            outputs = _held_out_outputs(*_principal(refitted), halves, task, some, penalties)
            result[:, in_fold] = outputs[:, in_fold]
        return result

    # Known groups may be predicted as well as new ones. Over the folds the mean is geometric,
    # so that one odd subject does not decide for all.
    is_alone = some.domains is not None or np.array_equal(some.folds, some.blocks)
    schemes = [some.folds] if is_alone else [some.folds, some.blocks]
    outputs = [held_out(scheme) for scheme in schemes]
    tables = map(totals, schemes, outputs, strict=True)
    log_losses = torch.stack([table.clamp_min(1e-30).log().mean(1) for table in tables])
    best = int(log_losses.sum(0).argmin())
    if some.has_classes:
        is_known = some.is_known(some.folds)
        validation.held_out = outputs[0][best][is_known], some.y[is_known]
    return LinearHead(float(f"{penalties[best]:.2g}"), rows, some.folds, outputs[0][best])


def _principal(features: Tensor) -> tuple[Tensor, Tensor]:
    """The features along their principal axes, with a constant, and each one's mean square."""
    is_wide = features.shape[1] > len(features)
    gram = features @ features.T if is_wide else features.T @ features
    squares, axes = (part.float() for part in torch.linalg.eigh(gram.double()))
    squares = squares.clamp_min(0)
    rotated = axes * squares.sqrt() if is_wide else features @ axes
    return pad(rotated, (1, 0), value=1), pad(squares / len(features), (1, 0), value=1)


def _held_out_outputs(
    z: Tensor, squares: Tensor, folds: Tensor, task: Task, examples: Examples, penalties: Tensor
) -> Tensor:
    """(penalties, N, outputs), from one head for each fold and penalty, all trained at once.

    Nesterov's method, with the bound on the Hessian that is diagonal along the principal axes.
    """
    count = int(folds.max()) + 1
    weight = examples.weight.float().unsqueeze(1)
    weight = weight * (folds.unsqueeze(1) != torch.arange(count, device="cpu"))
    weight = weight / weight.sum(0).clamp_min(1e-30)
    shape = (count, len(penalties), task.outputs)
    decay = pad(penalties.expand(z.shape[1] - 1, -1), (0, 0, 1, 0))[:, None, :, None]
    rates = 1 / (task.curvature * len(z) * weight.max() * squares.view(-1, 1, 1, 1) + decay)
    targets = examples.y.repeat_interleave(math.prod(shape[:2]), 0)
    weight = weight.repeat_interleave(len(penalties), 1).flatten()
    heads = ahead = z.new_zeros(z.shape[1], *shape)
    for step in range(_STEPS):
        with torch.enable_grad():
            outputs = (z @ ahead.flatten(1)).requires_grad_()
            loss = task.losses(outputs.view(-1, task.outputs), targets) @ weight
        slopes = (z.T @ torch.autograd.grad(loss, outputs)[0]).view_as(ahead) + decay * ahead
        heads, before = ahead - rates * slopes, heads
        ahead = heads + step / (step + 3) * (heads - before)
    outputs = (z @ heads.flatten(1)).view(len(z), *shape)
    return outputs[torch.arange(len(z), device="cpu"), folds].transpose(0, 1)
