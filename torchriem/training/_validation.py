"""Choosing settings by cross-validation inside the training data."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import Design, block_folds, group_folds, validation_folds
from torchriem.training._config import Config
from torchriem.training._inputs import Examples, log_features
from torchriem.training._tasks._task import Task

FOLDS = 5
# A choice is made on at most this many samples.
MOST_SAMPLES = 4000
# Penalties, in units of the features' total variance over the number of samples.
_PENALTIES = tuple(10.0 ** (k / 2) for k in range(-6, 5))
_STEPS = 100


@dataclass
class Trials:
    """The training examples, and some `places` among them with their design."""

    task: Task
    examples: Examples
    places: np.ndarray
    design: Design
    seed: int
    adapts: bool  # and so is meant for new groups
    progress: bool
    train_and_run: Callable[
        [Config, np.ndarray, np.ndarray], Tensor
    ]  # outputs at the second places
    # If the front end uses labels: the examples behind one that has not seen these places.
    refitted_without: Callable[[np.ndarray], Examples] | None = None

    def at_most(self, count: int) -> "Trials":
        """A seeded draw, in which a rare class keeps a few samples for each fold."""
        order = np.random.default_rng([self.seed, 4]).permutation(len(self.places))
        strata = np.unique(self.design.strata, return_inverse=True)[1][order]
        is_late = np.ones(len(order), bool)
        for stratum in range(strata.max() + 1):
            is_late[np.flatnonzero(strata == stratum)[: 2 * FOLDS]] = False
        kept = np.sort(order[is_late.argsort(kind="stable")[:count]])
        return replace(self, places=self.places[kept], design=self.design.part(kept))

    @functools.cached_property
    def folds(self) -> np.ndarray:
        return validation_folds(self.design, FOLDS, self.seed)

    @functools.cached_property
    def blocks(self) -> np.ndarray:
        return block_folds(self.design, FOLDS)

    def schemes(self, count: int) -> list[np.ndarray]:
        """Each sample's fold: by whole groups if that can work, then by blocks within each."""
        whole = group_folds(self.design, count, self.seed)
        return (
            [whole, self.blocks] if 2 * self.is_known(whole).sum() > len(whole) else [self.blocks]
        )

    def is_known(self, folds: np.ndarray) -> Tensor:
        """Whether a sample's class occurs outside its fold. If not, its error means nothing."""
        codes = np.unique(self.design.strata, return_inverse=True)[1]
        cells = codes * (folds.max() + 1) + folds
        return torch.from_numpy(np.bincount(cells)[cells] < np.bincount(codes)[codes])

    def can_judge(self, is_known: Tensor) -> bool:
        """Whether these samples' held-out errors can tell models apart."""
        return len(np.unique(self.design.strata[is_known.numpy()])) >= (
            1 if self.task.is_numeric else 2
        )

    def least_loss(self, outputs: Tensor, places: np.ndarray) -> float:
        """At the outputs' best scale, so that a model does not lose by modesty alone."""
        targets, weights = self.examples.targets[places], self.examples.weights[places]
        losses = (
            self.task.validation_losses(2 ** (k / 3) * outputs, targets) for k in range(-3, 7)
        )
        return min(float(own.double() @ weights) for own in losses)


class LinearHead(NamedTuple):
    penalty: float
    outputs: Tensor  # held out by `Trials.folds`


def _centred_features(examples: Examples, places: np.ndarray) -> Tensor:
    features = log_features(examples.inputs, places).float()
    return features - features.mean(0)


def best_linear_head(trials: Trials) -> LinearHead:
    """The weight decay at which a linear head on the tangent space does best."""
    features = _centred_features(trials.examples, trials.places)
    unit = max(features.square().sum(1).mean().item(), 1e-12) / len(trials.examples.inputs)
    penalties = unit * features.new_tensor(_PENALTIES)
    targets = trials.examples.targets[trials.places]
    weights, axes = trials.examples.weights[trials.places], _principal(features)

    def totals(folds: np.ndarray, held: Tensor) -> Tensor:
        losses = (trials.task.validation_losses(own, targets) * weights for own in held)
        return torch.stack([torch.from_numpy(folds).bincount(own) for own in losses])

    def held_out(folds: np.ndarray) -> Tensor:
        if trials.refitted_without is None:
            return _held_out_outputs(*axes, torch.from_numpy(folds), trials, penalties)
        result = features.new_empty(len(penalties), len(folds), trials.task.outputs)
        for own in (folds == k for k in np.unique(folds)):
            examples = trials.refitted_without(trials.places[own])
            refitted = _principal(_centred_features(examples, trials.places))
            halves = torch.from_numpy(own).long()
            result[:, own] = _held_out_outputs(*refitted, halves, trials, penalties)[:, own]
        return result

    # Known groups may be predicted as well as new ones. Over the folds the mean is geometric,
    # so that one odd subject does not decide for all.
    is_alone = trials.adapts or np.array_equal(trials.folds, trials.blocks)
    kinds = [trials.folds] if is_alone else [trials.folds, trials.blocks]
    outputs = [held_out(own) for own in kinds]
    tables = map(totals, kinds, outputs)
    best = int(torch.stack([own.clamp_min(1e-30).log().mean(1) for own in tables]).sum(0).argmin())
    return LinearHead(float(f"{penalties[best]:.2g}"), outputs[0][best])


def _principal(features: Tensor) -> tuple[Tensor, Tensor]:
    """The features along their principal axes, with a constant, and each one's mean square."""
    is_wide = features.shape[1] > len(features)
    gram = features @ features.T if is_wide else features.T @ features
    squares, axes = (part.float() for part in torch.linalg.eigh(gram.double()))
    squares = squares.clamp_min(0)
    rotated = axes * squares.sqrt() if is_wide else features @ axes
    pad = torch.nn.functional.pad
    return pad(rotated, (1, 0), value=1), pad(squares / len(features), (1, 0), value=1)


def _held_out_outputs(
    z: Tensor, squares: Tensor, folds: Tensor, trials: Trials, penalties: Tensor
) -> Tensor:
    """(penalties, N, outputs), from one head for each fold and penalty, all trained at once.

    Nesterov's method, with the bound on the Hessian that is diagonal along the principal axes.
    """
    task, count = trials.task, int(folds.max()) + 1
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
