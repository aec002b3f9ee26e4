"""Limited-memory BFGS, in the matrix form of Byrd, Nocedal and Schnabel (1994)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import as_rows, choose_rows, from_rows, row_products

_PAIRS = 20


def _combined(weights: np.ndarray, rows: Any) -> Any:
    """(problems, k) and (problems, k, size) give (problems, size)."""
    if isinstance(rows, Tensor):
        return (torch.from_numpy(weights).to(rows.dtype).to(rows.device)[:, None] @ rows)[:, 0]
    return (weights.astype(rows.dtype, copy=False)[:, None] @ rows)[:, 0]


def _rows_of(model: LocalModel) -> tuple[Any, Any, Any]:
    """The point, minus the gradient, and minus the differential."""
    descent = as_rows(model.descent)
    covector = descent if model.has_ambient_metric else as_rows(model.lowered(model.descent))
    return as_rows(model.frame), descent, covector


class Memory:
    """Each problem's last steps s, and the changes y of the cost's differential over them.

    A step and a differential pair up with no metric, so the pairs stay in ambient coordinates
    and are never transported. The metric is the first guess of the Hessian.
    """

    def __init__(self, model: LocalModel) -> None:
        self.point, self.descent, self.covector = _rows_of(model)
        count = len(model.frame)
        blank = model.frame.new_zeros(2 * count * _PAIRS, *model.frame.shape[1:])
        self.steps, self.changes = as_rows(blank).reshape(2, count, _PAIRS, -1)
        self.pairings = np.zeros((count, _PAIRS))  # s_i . y_i
        # The inverse of R, with R_ij = s_i . y_j unless i is newer than j.
        self.inverse = np.zeros((count, _PAIRS, _PAIRS))
        self.learned = np.zeros(count, int)
        self.scale = np.full(count, np.nan)

    def keep(self, problems: np.ndarray) -> None:
        vars(self).update({name: part[problems] for name, part in vars(self).items()})

    def forget(self, model: LocalModel, which: np.ndarray) -> None:
        self.inverse[which], self.learned[which] = 0, 0
        self._move(model, which)

    def _move(self, model: LocalModel, which: np.ndarray) -> None:
        new, old = _rows_of(model), (self.point, self.descent, self.covector)
        parts = (
            new
            if which.all()
            else (choose_rows(which, *pair) for pair in zip(new, old, strict=True))
        )
        self.point, self.descent, self.covector = parts

    def learn(self, model: LocalModel, which: np.ndarray) -> None:
        """Add the step to the model's point, in place of the oldest, if the cost curved upwards."""
        point, descent, covector = self.point, self.descent, self.covector
        self._move(model, which)
        step, change = self.point - point, covector - self.covector
        pairing = row_products(step, change)
        # Barzilai and Borwein's short step. Across a change of the metric its sign may be wrong.
        scale = np.abs(pairing / row_products(change, descent - self.descent))
        (rows,) = (which & (pairing > 0) & (scale < np.inf)).nonzero()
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
        covector, like = self.covector, model.frame
        first = np.vecdot(self.inverse, row_products(self.steps, covector[:, None])[:, None])
        guess = covector - _combined(first, self.changes)
        if not model.has_ambient_metric:
            guess = as_rows(model.raised(from_rows(guess, like)))
        scale = np.where(self.learned > 0, self.scale, 1 / curvature)
        guess = _combined(scale[:, None], guess[:, None])
        missed = first * self.pairings - row_products(self.changes, guess[:, None])
        correction = _combined(_combined(missed, self.inverse), self.steps)
        return model.carry(from_rows(guess + correction, like))
