"""Limited-memory BFGS, in the matrix form of Byrd, Nocedal and Schnabel (1994)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import as_rows, choose, from_rows, row_products

_PAIRS = 10


def _combined(weights: np.ndarray, rows: Any) -> Any:
    """(problems, k) and (problems, k, size) give (problems, size)."""
    if isinstance(rows, Tensor):
        return (torch.from_numpy(weights).to(rows.dtype).to(rows.device)[:, None] @ rows)[:, 0]
    return (weights.astype(rows.dtype, copy=False)[:, None] @ rows)[:, 0]


class Memory:
    """Each problem's last steps s, and the changes y of the cost's differential over them.

    A step and a differential pair up with no metric, so the pairs stay in ambient coordinates
    and are never transported. The metric is the first guess of the Hessian.
    """

    def __init__(self, model: LocalModel) -> None:
        count, self.frame, self.covector = (
            len(model.frame),
            model.frame,
            model.lowered(model.descent),
        )
        self.steps, self.changes = (
            as_rows(self.frame.new_zeros(count * _PAIRS, *self.frame.shape[1:])).reshape(
                count, _PAIRS, -1
            )
            for _ in range(2)
        )
        self.pairings = np.zeros((count, _PAIRS))  # s_i . y_i
        # The inverse of R, with R_ij = s_i . y_j unless i is newer than j.
        self.inverse = np.zeros((count, _PAIRS, _PAIRS))
        self.learned = np.zeros(count, int)
        self.scale = np.full(count, np.nan)

    def keep(self, problems: np.ndarray) -> None:
        vars(self).update({name: part[problems] for name, part in vars(self).items()})

    def forget(self, model: LocalModel, which: np.ndarray) -> None:
        self.inverse[which], self.learned[which] = 0, 0
        self.frame = choose(which, model.frame, self.frame)

    def learn(self, model: LocalModel, which: np.ndarray) -> None:
        """Add the step to the model's point, in place of the oldest, if the cost curved upwards."""
        covector = model.lowered(model.descent)
        step = as_rows(model.frame) - as_rows(self.frame)
        change = raised = as_rows(self.covector) - as_rows(covector)
        self.frame = choose(which, model.frame, self.frame)
        self.covector = choose(which, covector, self.covector)
        if not model.has_ambient_metric:
            raised = as_rows(model.raised(from_rows(change, self.frame)))
        pairing = row_products(step, change)
        scale = pairing / row_products(change, raised)
        (rows,) = (which & (pairing > 0) & (scale > 0) & (scale < np.inf)).nonzero()
        slots, pairing = self.learned[rows] % _PAIRS, pairing[rows]
        self.inverse[rows, slots] = self.inverse[rows, :, slots] = 0
        column = np.vecdot(self.inverse, row_products(self.steps, change[:, None])[:, None])
        self.inverse[rows, :, slots] = column[rows] / -pairing[:, None]
        self.inverse[rows, slots, slots], self.pairings[rows, slots] = 1 / pairing, pairing
        self.steps[rows, slots], self.changes[rows, slots] = step[rows], change[rows]
        self.scale[rows] = scale[rows]
        self.learned[rows] += 1

    def direction(self, model: LocalModel, curvature: np.ndarray) -> Tensor:
        """The quasi-Newton step. With no pairs yet, `curvature` stands for the Hessian."""
        covector = as_rows(self.covector)
        first = np.vecdot(self.inverse, row_products(self.steps, covector[:, None])[:, None])
        guess = covector - _combined(first, self.changes)
        if not model.has_ambient_metric:
            guess = as_rows(model.raised(from_rows(guess, self.frame)))
        scale = np.where(self.learned > 0, self.scale, 1 / curvature)
        guess = _combined(scale[:, None], guess[:, None])
        missed = first * self.pairings - row_products(self.changes, guess[:, None])
        correction = _combined(_combined(missed, self.inverse), self.steps)
        return model.carry(from_rows(guess + correction, self.frame))
