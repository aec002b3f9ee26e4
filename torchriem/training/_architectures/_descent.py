"""Gradient descent on a network whose heads are solved, for as long as held-out samples gain."""

import copy
import math

import numpy as np
import torch.distributed as dist
from torch import Tensor
from torch.nn import Module

from torchriem import nn
from torchriem._search import Blend, Space, solved
from torchriem.nn.internal import some_of
from torchriem.training._architectures._architecture import changed_keys
from torchriem.training._architectures._own import in_precision
from torchriem.training._config import Config
from torchriem.training._loop import DivergenceError, Job, Loop, Loss, usable_device
from torchriem.training._preprocessing import step_of
from torchriem.training._validation import Validation

# Each is tried from the solved start, since only the end of a run's decaying rate shows its worth.
_EPOCHS = (2, 6, 18, 54)
_MOST_SEEN = 600_000  # samples in all the epochs of a run
_MOST_IN_A_TRIAL, _FEWEST_HELD_OUT = 20_000, 100
_STANDARD_ERRORS = 1.5
# The rate and the batch for this many samples or more. Fewer get smaller steps.
_MANY, _RATE, _BATCH = 20_000, 0.01, 256


def to_device(network: Module, space: Space, config: Config) -> None:
    """What stands before a branch's Cast stays on the CPU, in double precision."""
    for view in step_of(network, nn.Ensemble).members:
        start = next((k for k, step in enumerate(view) if isinstance(step, nn.Cast)), 0)
        in_precision(view[start:], space.dtype).to(usable_device(config.training.device))


def descent(job: Job, epochs: int, loss: Loss | None) -> Loop:
    """A loop with the job's training settings, and this recipe for those that are unset."""
    scale = math.sqrt(min(1, len(job.train) / _MANY))
    recipe = {"lr": _RATE * scale**2, "manifold_lr": 0.3 * _RATE}
    recipe["batch_size"] = max(job.config.training.batch_size, round(_BATCH * scale))
    given = changed_keys(job.config.training)
    values = {f"training.{key}": value for key, value in recipe.items() if key not in given}
    config = job.config.with_values(values | {"training.epochs": epochs})
    return Loop(job._replace(config=config), loss, by_length=True)


def _losses_and_errors(loop: Loop) -> tuple[Tensor, Tensor]:
    """Of each held-out sample, with its weight. In regression the error is the loss."""
    held = loop.validation
    assert held is not None
    outputs = loop._outputs_for(held)
    losses = loop._losses(outputs, held.y)
    errors = outputs.argmax(1) != held.y if held.has_classes else losses
    return losses * held.weight, errors * held.weight


def _is_lower(new: Tensor, old: Tensor) -> bool:
    gains = old - new
    return bool(gains.mean() > _STANDARD_ERRORS * gains.std() / math.sqrt(len(gains)))


def epochs_that_pay(config: Config, blend: Blend, validation: Validation, loss: Loss | None) -> int:
    """The longest run that clearly beats the shorter ones on a fold that is held out; or 0."""
    examples, space = validation.examples, validation.space
    is_known = examples.is_known(examples.folds).numpy()
    held = some_of(np.flatnonzero((examples.folds == 0) & is_known), _MOST_IN_A_TRIAL // 4)
    rest = some_of(np.flatnonzero(examples.folds), _MOST_IN_A_TRIAL)
    if min(len(held), len(rest)) < _FEWEST_HELD_OUT:
        return 0
    train, config = examples.part(rest), config.with_values({"training.patience": None})
    start = solved(blend, train, space)
    to_device(start, space, config)
    job = Job(start, validation.task, train, examples.part(held), config, space, False)
    best, scores = [0], _losses_and_errors(descent(job, 1, loss))
    most = max(1, _MOST_SEEN // len(examples))
    for epochs in _EPOCHS:
        loop = descent(job._replace(network=copy.deepcopy(start), validation=None), epochs, loss)
        try:
            loop.run(lambda: None, f"trying {epochs} epochs" if validation.progress else None)
        except DivergenceError:
            if config.training.lr:  # the user's own rate, which the error asks to lower
                raise
            break
        loop.validation = job.validation
        losses, errors = _losses_and_errors(loop)
        if not (losses.sum() < scores[0].sum() and _is_lower(errors, scores[1])):
            break
        best, scores = [min(epochs, most)], (losses, errors)
        if epochs >= most:
            break
    if validation.distributed:  # so that rounding cannot part the ranks
        dist.broadcast_object_list(best)
    return best[0]
