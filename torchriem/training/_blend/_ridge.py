"""Kernel ridge regression, in closed form."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchriem.training._tasks._task import Task

# Added to the landmarks' own Gram matrix, so that like landmarks get no huge, cancelling weights.
_JITTER = 1e-3
_STRIPS = 4
# Up to this many samples, every one is a landmark.
MOST_EXACT = 4000
_MOST_GAIN = 60.0


def ridge_targets(task: Task, targets: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """(N, outputs) about their mean, and that mean. A class is a one among zeros."""
    table = targets if task.is_numeric else torch.nn.functional.one_hot(targets, task.outputs)
    mean = weights @ table.double() / weights.sum()
    return table - mean, mean


def factor(gram: Tensor, penalty: float, weights: Tensor) -> Tensor:
    """Cholesky's, of the system whose solution is the samples' coefficients."""
    noise = penalty / weights.clamp_min(1e-12)
    for precision in (gram.dtype, torch.float64):
        system = gram.to(precision, copy=True)
        # A far outlier's row is rounded by more than the penalty.
        rounding = 16 * torch.finfo(gram.dtype).eps * gram.diagonal()
        system.diagonal().add_(noise.to(system).maximum(rounding))
        lower, failed = torch.linalg.cholesky_ex(system)
        if not failed:
            return lower
    system.diagonal().add_(len(gram) * rounding)
    return torch.linalg.cholesky(system)


def held_out_errors(lower: Tensor, targets: Tensor, schemes: Sequence[Sequence[Tensor]]) -> Tensor:
    """(schemes, N, outputs): each fold's targets, less what the other folds predict for them."""
    inverse = torch.cholesky_inverse(lower)
    coefficients = inverse @ targets.to(inverse)
    errors = coefficients.new_empty(len(schemes), *targets.shape)
    for own, folds in zip(errors, schemes, strict=True):
        for rows in folds:
            own[rows] = torch.linalg.solve_ex(inverse[rows[:, None], rows], coefficients[rows])[0]
    return errors.float()


def gains(scores: Tensor, truth: Tensor, weights: Tensor, bias: Tensor | float = 0.0) -> Tensor:
    """The factors (members, 1, 1) on scores (members, N, classes) that are likeliest, by Newton."""
    # As in Platt's method, so that few samples, all of them right, do not prove certainty.
    truth = truth.lerp(truth.new_tensor(1 / truth.shape[1]), 2 / (len(truth) + 2))
    factors, wanted = scores.new_ones(len(scores), 1, 1), (scores * truth).sum(2)
    for _ in range(12):
        shares = (factors * scores + bias).softmax(2)
        mean = (shares * scores).sum(2)
        curvature = (shares * (scores - mean.unsqueeze(2)).square()).sum(2) @ weights
        step = (((mean - wanted) @ weights) / (curvature + 1e-9)).view(-1, 1, 1)
        factors = (factors - step).clamp(factors / 3, factors * 3).clamp(0.01, _MOST_GAIN)
    return factors


def rounded(value: Tensor | float) -> float:
    return float(f"{float(value):.3g}")


class LandmarkSums:
    """The normal equations of heads on landmarks (Nystrom's method), a few samples at a time."""

    def __init__(self, own_gram: Tensor, outputs: int) -> None:
        self.prior = own_gram.double()
        self.prior.diagonal().add_(_JITTER)
        self.left, self.right = (
            torch.zeros_like(self.prior),
            self.prior.new_zeros(len(own_gram), outputs),
        )

    def add(self, gram: Tensor, targets: Tensor, weights: Tensor) -> None:
        roots = weights.sqrt().unsqueeze(1)
        gram, step = gram.double().mul_(roots), -(-gram.shape[1] // _STRIPS)
        self.right += gram.T @ (roots * targets)
        for top in range(0, gram.shape[1], step):  # the lower triangle is all that is read
            end = top + step
            self.left[top:end, :end].addmm_(gram[:, top:end].T, gram[:, :end])

    def solved(self, penalties: Iterable[float]) -> list[Tensor]:
        left = self.left.tril() + self.left.tril(-1).T
        return [
            torch.linalg.solve(left + penalty * self.prior, self.right) for penalty in penalties
        ]
