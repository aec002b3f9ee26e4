"""The held-out scores of ridge heads on a view, without fitting each fold anew."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchriem._search._blend import cosine_head
from torchriem._search._examples import FOLDS, Examples
from torchriem._search._front_ends import uses_labels
from torchriem._search._views import Space, View
from torchriem.nn.internal import KERNELS, factor, half_squares, members_of, target_table

PENALTIES = {
    "linear": (0.01, 0.1, 0.5, 3, 30),
    "gaussian": (0.03, 0.3),
    "narrow gaussian": (0.03, 0.3),
    "laplacian": (0.03, 0.3),
}
# The cost of a head grows with the cube of the number of samples.
_MOST_SAMPLES, _FEWEST_SAMPLES, _MOST_ENTRIES = 2000, 600, 1 << 26
_WIDEST_FOR_A_KERNEL = 3300
# How much the folds of whole groups count against the blocks.
_SCHEME_WEIGHTS = (0.75, 0.25)
Folds = list[list[Tensor]]  # for each scheme, each fold's rows


class Task(NamedTuple):
    """A view, and the kernels to try on it beside the linear one."""

    front_end: str | None
    chart: str
    kernels: Sequence[str] = ()
    defaults: Sequence[tuple[str, float]] = ()  # heads, by kernel and penalty

    def member(self, kernel: str, penalty: float, band: int | None = None) -> dict[str, Any]:
        view = {"front_end": self.front_end, "chart": self.chart}
        return view | {"kernel": kernel, "penalty": penalty, "band": band}


@dataclass
class Candidate:
    member: dict[str, Any]
    scores: Tensor  # (schemes, N, outputs), held out, less the mean target
    is_default: bool = False  # if so, it has a share whatever its scores are

    @property
    def view(self) -> tuple[str | None, str]:
        return self.member["front_end"], self.member["chart"]


class CrossValidation:
    """Cross-validates ridge heads on some of the training samples.

    With a number of `cosines`, they stand in for each kernel, as in the heads of a ChartNet.
    """

    def __init__(self, examples: Examples, space: Space, cosines: int | None = None) -> None:
        affordable = max(_FEWEST_SAMPLES, _MOST_ENTRIES // math.prod(space.shape))
        self.examples = examples = examples.part(examples.draw(min(_MOST_SAMPLES, affordable)))
        self.space, self.weight, self.cosines = space, examples.weight.float(), cosines
        table = target_table(examples.y, examples.outputs).float()
        self.mean = self.weight @ table / self.weight.sum()
        self.targets = table - self.mean
        schemes = examples.schemes(FOLDS if space.are_signals else 2 * FOLDS)
        self.folds = [list(map(torch.from_numpy, members_of(scheme))) for scheme in schemes]
        votes = self.weight * torch.stack([examples.is_known(scheme) for scheme in schemes])
        votes *= votes.new_tensor(_SCHEME_WEIGHTS[: len(schemes)]).unsqueeze(1)
        self.votes = votes / votes.sum().clamp_min(1e-30)  # of each held-out score
        self.is_known, self.log_prior = self.votes[0] > 0, self.mean.clamp_min(1e-6).log()

    def flat(self, scores: Tensor) -> Tensor:
        """Vectors whose square norm is the scores' weighted mean square."""
        return (scores * self.votes.sqrt().unsqueeze(-1)).flatten(-3).double()

    def merit(self, scores: Tensor) -> float:
        return torch.cosine_similarity(self.flat(scores), self.flat(self.targets), 0).item()

    def _by_features(self, z: Tensor, penalties: Tensor, schemes: Folds) -> Tensor:
        """(penalties, schemes, N, outputs), by taking each fold out of the normal equations."""
        z = torch.nn.functional.pad(z, (1, 0), value=1).double()
        weighted, targets = z * self.weight.unsqueeze(1), self.targets.double()
        left = weighted.T @ z + penalties.view(-1, 1, 1) * torch.ones_like(z[0]).diag()
        right = weighted.T @ targets
        scores = z.new_zeros(len(penalties), len(schemes), *targets.shape)
        for scheme, folds in enumerate(schemes):
            for rows in folds:
                lower = torch.linalg.cholesky_ex(left - weighted[rows].T @ z[rows])[0]
                slopes = torch.cholesky_solve(right - weighted[rows].T @ targets[rows], lower)
                scores[:, scheme, rows] = z[rows] @ slopes
        return scores.float()

    def _by_samples(self, gram: Tensor, penalty: float, schemes: Folds) -> Tensor:
        """With A the inverse of the system, a fold's errors are inv(A_ff) (A targets)_f."""
        if len(schemes) == 1 == len(schemes[0]):  # one fold needs no inverse
            rest = torch.from_numpy(np.delete(np.arange(len(gram)), schemes[0][0]))
            lower = factor(gram[rest][:, rest], penalty, self.weight[rest])
            dual = torch.cholesky_solve(self.targets[rest].to(lower), lower)
            return (gram[:, rest].to(lower) @ dual)[None].float()
        inverse = torch.cholesky_inverse(factor(gram, penalty, self.weight))
        dual = inverse @ self.targets.to(inverse)
        errors = dual.new_empty(len(schemes), *dual.shape)
        for k, folds in enumerate(schemes):
            for rows in folds:
                errors[k, rows] = torch.linalg.solve_ex(inverse[rows[:, None], rows], dual[rows])[0]
        return self.targets - errors.float()

    def _grams(self, z: Tensor, task: Task) -> Iterator[Tensor]:
        """The Gram matrix for each of the task's kernels, plus the constant for the bias."""
        if self.cosines is None:
            squares = half_squares(z, z)
            yield from (1 + KERNELS[kernel](squares) for kernel in task.kernels)
            return
        for kernel in task.kernels:
            hidden = cosine_head(
                task.chart, kernel, z.shape[1], self.cosines, self.space
            )._features(z)
            yield 1 + hidden @ hidden.T

    def _heads(self, features: Tensor, task: Task, schemes: Folds) -> dict[Any, Tensor]:
        """Held-out scores by kernel, penalty and band. A constant stands for the bias."""
        results, penalties = dict[Any, Tensor](), PENALTIES["linear"]
        bands = features.shape[1] if features.ndim > 2 else 1
        for band in (None, *range(bands if bands > 1 else 0)):
            z = features.flatten(1) if band is None else features[:, band] * math.sqrt(bands)
            keys = [("linear", penalty, band) for penalty in penalties]
            if z.shape[1] < len(z) / 3:
                scores = self._by_features(z, z.new_tensor(penalties).double(), schemes)
                results |= dict(zip(keys, scores, strict=True))
            elif band is None or len(z) <= _FEWEST_SAMPLES:
                gram = 1 + z @ z.T
                results |= {key: self._by_samples(gram, key[1], schemes) for key in keys}
        z = features.flatten(1)
        if task.kernels and (z.shape[1] <= _WIDEST_FOR_A_KERNEL or not self.space.are_signals):
            for kernel, gram in zip(task.kernels, self._grams(z, task), strict=True):
                for penalty in PENALTIES[kernel]:
                    results[kernel, penalty, None] = self._by_samples(gram, penalty, schemes)
        return results

    @torch.no_grad()
    def candidates(self, task: Task) -> list[Candidate]:
        """The view's best head for each kernel, its best linear one for each band, its defaults."""
        text, chart = task.front_end, task.chart

        def heads(seen: np.ndarray | None, schemes: Folds) -> dict[Any, Tensor]:
            features = View(text, chart, self.space).fit_transform(self.examples, seen)
            return self._heads(features.float(), task, schemes)

        if not uses_labels(View(text, chart, self.space).front):
            results = heads(None, self.folds)
        else:
            results = {}
            for rows in self.folds[0]:
                seen = np.delete(np.arange(len(self.examples)), rows.numpy())
                for key, scores in heads(seen, [[rows]]).items():
                    empty = self.targets.new_zeros(len(self.folds), *self.targets.shape)
                    results.setdefault(key, empty)[:, rows] = scores[0, rows]
        best: dict[Any, tuple[float, Candidate]] = {}
        defaults = []
        for (kernel, penalty, band), scores in results.items():
            member = task.member(kernel, penalty, band)
            if (merit := self.merit(scores)) > best.get((kernel, band), (-1,))[0]:
                best[kernel, band] = merit, Candidate(member, scores)
            if band is None and (kernel, penalty) in task.defaults:
                defaults.append(Candidate(member, scores, is_default=True))
        return [candidate for _, candidate in best.values()] + defaults
