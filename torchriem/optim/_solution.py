"""What the solvers return."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchriem._errors import ConvergenceWarning, name_sample


@dataclass(frozen=True)
class Solution:
    """A point, and how it was reached. Every field has one entry for each problem in the batch.

    `history` is (most iterations + 1, *batch): the gradient norm at the start and after each
    step. A problem that finished early repeats its last value.

    Example:
        >>> import torch
        >>> from torchriem import stats
        >>> points = torch.stack([torch.eye(2), 4 * torch.eye(2)])
        >>> solution = stats.solve_karcher_mean(points)
        >>> solution.point.diagonal().round(decimals=3), solution.converged
        (tensor([2., 2.]), tensor(True))
        >>> len(solution.history) == int(solution.iterations) + 1
        True
    """

    point: Tensor
    converged: Tensor
    iterations: Tensor
    grad_norm: Tensor
    history: Tensor


@dataclass
class Report:
    """The host's record of P problems."""

    converged: np.ndarray
    iterations: np.ndarray
    at_floor: np.ndarray
    history: np.ndarray  # (steps + 1, P)
    tol: float | np.ndarray
    stalled: np.ndarray | None = None  # no step gains, although the gradient is not small

    @classmethod
    def of_exact(cls, problems: int) -> Report:
        done = np.ones(problems, bool)
        return cls(done, np.zeros(problems, int), ~done, np.zeros((1, problems)), 0.0)

    def as_solution(self, point: Tensor, batch: torch.Size) -> Solution:
        def shaped(array: np.ndarray, dtype: torch.dtype) -> Tensor:
            return torch.from_numpy(array).to(dtype).to(point.device).view(array.shape[:-1] + batch)

        history = shaped(self.history, point.real.dtype)
        converged = shaped(self.converged, torch.bool)
        iterations = shaped(self.iterations, torch.long)
        return Solution(point, converged, iterations, history[-1], history)

    def extend(self, problems: np.ndarray, later: Report) -> None:
        """Add a further descent of some problems."""
        earlier = self.iterations[problems] + 1
        extra = max(0, (earlier + later.iterations).max() + 1 - len(self.history))
        self.history = np.pad(self.history, ((0, extra), (0, 0)), "edge")
        offset = np.arange(len(self.history))[:, None] - earlier
        continued = np.take_along_axis(later.history, offset.clip(0, len(later.history) - 1), 0)
        self.history[:, problems] = np.where(offset < 0, self.history[:, problems], continued)
        self.iterations[problems] = earlier + later.iterations
        self.converged[problems], self.at_floor[problems] = later.converged, later.at_floor

    def warn_unless_converged(self, caller: str, batch: torch.Size) -> None:
        if self.converged.all():
            return
        first = np.argmin(self.converged)
        tol = np.broadcast_to(self.tol, self.converged.shape)[first]
        remedy = (
            "Rounding allows no less here: raise tol or use float64"
            if self.at_floor[first]
            else "Raise max_iter, or give a nearer start"
        )
        if self.stalled is not None and self.stalled[first] and not self.at_floor[first]:
            remedy = (
                "No step lowers the cost, as at a kink, which may or may not be a minimum: "
                "make the cost smooth, for instance with sqrt(t^2 + 1e-6) in place of |t|"
            )
        warnings.warn(
            f"{caller}: {name_sample(torch.from_numpy(~self.converged).view(batch), 'problem')} "
            f"did not converge in {self.iterations[first]} iterations: the gradient norm is "
            f"{self.history[-1, first]:.2g}, and tol is {tol:.2g}. {remedy}",
            ConvergenceWarning,
            stacklevel=4,
        )
