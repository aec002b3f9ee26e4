"""What the descent loop keeps for each problem."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.linalg import LinAlgError

from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import choose, scaled

MAX_BACKTRACKS = 40


def _pick(which: np.ndarray, new: Tensor | np.ndarray, old: Any) -> Tensor | np.ndarray:
    return choose(which, new, old) if isinstance(new, Tensor) else np.where(which, new, old)


@dataclass
class State:
    """The accepted point of each unfinished problem, and the line searched from it."""

    problem: np.ndarray
    frame: Tensor
    descent: Tensor
    direction: Tensor
    cost: np.ndarray
    norm: np.ndarray
    slope: np.ndarray  # of the cost along `direction`
    step: np.ndarray
    stride: np.ndarray  # the length of the last accepted step
    curvature: np.ndarray  # last seen along a line; its inverse is the Barzilai-Borwein step
    radius: np.ndarray  # of the trust region
    promise: np.ndarray  # the gain that the quadratic model predicts for `direction`
    cost_noise: np.ndarray
    best_norm: np.ndarray
    first_norm: np.ndarray
    true_norm: np.ndarray  # in the manifold's own metric, where the model has another
    unit: np.ndarray  # the length of a unit step in the coordinate that weighs least
    unit_slope: np.ndarray  # a gradient norm of 1 in the cost's own units, or with weights, `unit`
    goal: np.ndarray  # the gradient norm that counts as converged
    iterations: np.ndarray
    backtracks: np.ndarray
    restarts: np.ndarray
    idle: np.ndarray  # passes without progress
    has_idled: np.ndarray
    at_floor: np.ndarray
    at_kink: np.ndarray
    on_newton_line: np.ndarray
    is_degenerate: np.ndarray  # a Hessian on the way was not definite, or its step of no use

    def select(self, keep: np.ndarray) -> State:
        index = torch.from_numpy(keep).to(self.frame.device)
        values = (getattr(self, field.name) for field in fields(self))
        return State(*(value[index if isinstance(value, Tensor) else keep] for value in values))

    def update(self, which: np.ndarray, **values: Tensor | np.ndarray) -> None:
        """Set these fields for some problems."""
        if not which.all():
            values = {name: _pick(which, new, getattr(self, name)) for name, new in values.items()}
        vars(self).update(values)

    def model_along(
        self,
        model: LocalModel,
        which: np.ndarray,
        size: np.ndarray,
        direction: Tensor,
        subset: Tensor | None = None,
    ) -> LocalModel | None:
        """The model after a step of some problems, if it can be evaluated there."""
        try:
            step = scaled(np.where(which, size, 0), direction)
            return model.at(choose(which, model.moved(self.frame, step), self.frame), subset)
        except LinAlgError:  # the step overflowed, or left the cost's domain
            return None
