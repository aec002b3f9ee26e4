"""Limited-memory BFGS, in the matrix form of Byrd, Nocedal and Schnabel (1994)."""

import numpy as np
import torch
from torch import Tensor

from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import choose, dot, fetch, scaled

_PAIRS = 10


def _as_rows(u: Tensor) -> Tensor:
    """(problems, 1, real coordinates)."""
    return (torch.view_as_real(u.resolve_conj()) if u.is_complex() else u).reshape(len(u), 1, -1)


def _from_rows(rows: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        return torch.view_as_complex(rows.view(*like.shape, 2))
    return rows.view(like.shape)


class Memory:
    """Each problem's last steps s, and the changes y of the cost's differential over them.

    A step and a differential pair up with no metric, so the pairs stay in ambient coordinates
    and are never transported. The metric is the first guess of the Hessian.
    """

    def __init__(self, model: LocalModel) -> None:
        self.frame, self.covector = model.frame, model.lowered(model.descent)
        count, _, size = (rows := _as_rows(model.frame)).shape
        self.steps, self.changes = rows.new_zeros(2, count, _PAIRS, size)
        self.pairings = np.zeros((count, 1, _PAIRS))  # s_i . y_i
        # The inverse of R, with R_ij = s_i . y_j unless i is newer than j.
        self.inverse = np.zeros((count, _PAIRS, _PAIRS))
        self.learned = np.zeros(count, int)
        self.scale = np.ones(count)

    def forget(self, which: np.ndarray) -> None:
        self.inverse[which], self.learned[which] = 0, 0

    def learn(self, model: LocalModel, which: np.ndarray) -> None:
        """Add the step to the model's point, in place of the oldest, if the cost curved upwards."""
        covector = model.lowered(model.descent)
        step, change = model.frame - self.frame, self.covector - covector
        self.frame = choose(which, model.frame, self.frame)
        self.covector = choose(which, covector, self.covector)
        pairing = fetch(dot(step, change))
        scale = pairing / fetch(dot(change, model.raised(change)))
        rows = np.flatnonzero(which & (pairing > 0) & (scale > 0) & (scale < np.inf))
        if not len(rows):
            return
        slots, pairing, change = self.learned[rows] % _PAIRS, pairing[rows], _as_rows(change)
        self.inverse[rows, slots] = self.inverse[rows, :, slots] = 0
        column = (self.inverse @ fetch(change @ self.steps.mT).mT)[rows, :, 0]
        self.inverse[rows, :, slots] = -column / pairing[:, None]
        self.inverse[rows, slots, slots], self.pairings[rows, 0, slots] = 1 / pairing, pairing
        self.scale[rows] = scale[rows]
        self.learned[rows] += 1
        source, target = torch.from_numpy(np.stack([rows, rows * _PAIRS + slots])).to(step.device)
        for store, new in ((self.steps, _as_rows(step)), (self.changes, change)):
            store.flatten(0, 1).index_copy_(0, target, new[:, 0].index_select(0, source))

    def direction(self, model: LocalModel, curvature: np.ndarray) -> Tensor:
        """The quasi-Newton step. With no pairs yet, `curvature` stands for the Hessian."""

        def beside(weights: np.ndarray) -> Tensor:
            return torch.from_numpy(weights).to(self.steps.dtype).to(self.steps.device)

        covector = _as_rows(self.covector)
        first = fetch(covector @ self.steps.mT) @ self.inverse.mT
        rest = torch.baddbmm(covector, beside(first), self.changes, alpha=-1)
        scale = np.where(self.learned > 0, self.scale, 1 / curvature)
        guess = _as_rows(scaled(scale, model.raised(_from_rows(rest, self.frame))))
        second = (first * self.pairings - fetch(guess @ self.changes.mT)) @ self.inverse
        return model.carry(_from_rows(torch.baddbmm(guess, beside(second), self.steps), self.frame))
