"""The held-out scores of ridge heads on a view."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem.training._blend._gram import KERNELS, Pairs
from torchriem.training._blend._ridge import factor, held_out_errors, ridge_targets
from torchriem.training._config import Config
from torchriem.training._inputs import members_of
from torchriem.training._signal_blend._view import View
from torchriem.training._validation import FOLDS, Trials

_MOST_SAMPLES, _FEWEST_SAMPLES, _MOST_ENTRIES = 2000, 600, 1 << 26
_LINEAR_PENALTIES = (0.01, 0.1, 0.5, 3, 30)
_WIDEST_FOR_A_KERNEL = 3300
# How much the folds of whole groups count against the blocks.
_SCHEME_WEIGHTS = (0.75, 0.25)


@dataclass
class Candidate:
    member: dict[str, Any]
    scores: Tensor  # (schemes, N, outputs), held out

    @property
    def view(self) -> tuple[str, str]:
        return self.member["front_end"], self.member["chart"]


class Judge:
    """Cross-validates ridge heads on some of the training trials."""

    def __init__(self, trials: Trials, config: Config) -> None:
        entries = math.prod(trials.examples.inputs.shape)
        self.trials = trials = trials.at_most(
            min(_MOST_SAMPLES, max(_FEWEST_SAMPLES, _MOST_ENTRIES // entries))
        )
        examples, self.config, kinds = trials.examples, config, trials.schemes(FOLDS)
        self.weights = examples.weights[trials.places].float()
        targets, mean = ridge_targets(
            trials.task, examples.targets[trials.places], self.weights.double()
        )
        self.targets, self.mean = targets.float(), mean.float()
        self.schemes = [list(map(torch.from_numpy, members_of(folds))) for folds in kinds]
        known = torch.stack([trials.is_known(folds) for folds in kinds])
        votes = (
            self.weights * known * self.weights.new_tensor(_SCHEME_WEIGHTS[: len(kinds)])[:, None]
        )
        self.votes = votes / votes.sum().clamp_min(1e-30)
        self.can_judge = trials.can_judge(known[-1])

    def flat(self, scores: Tensor) -> Tensor:
        """A vector whose square norm is the weighted mean square."""
        return (scores * self.votes.sqrt().unsqueeze(-1)).flatten().double()

    def merit(self, scores: Tensor) -> float:
        return torch.cosine_similarity(self.flat(scores), self.flat(self.targets), 0).item()

    def _thin(self, z: Tensor, penalties: Tensor, schemes: list[list[Tensor]]) -> Tensor:
        """(penalties, schemes, N, outputs), by the normal equations."""
        z = torch.nn.functional.pad(z, (1, 0), value=1).double()
        weighted, targets = z * self.weights.unsqueeze(1), self.targets.double()
        left = weighted.T @ z + penalties.view(-1, 1, 1) * torch.ones_like(z[0]).diag()
        right, scores = (
            weighted.T @ targets,
            z.new_zeros(len(penalties), len(schemes), *targets.shape),
        )
        for place, folds in enumerate(schemes):
            for rows in folds:
                own = weighted[rows].T
                lower = torch.linalg.cholesky_ex(left - own @ z[rows])[0]
                scores[:, place, rows] = z[rows] @ torch.cholesky_solve(
                    right - own @ targets[rows], lower
                )
        return scores.float()

    def _by_kernel(self, gram: Tensor, penalty: float, schemes: list[list[Tensor]]) -> Tensor:
        if len(schemes) == 1 == len(schemes[0]):  # one fold needs no inverse
            (rows,) = schemes[0]
            rest = torch.ones(len(gram), dtype=torch.bool, device="cpu").index_fill_(0, rows, False)
            lower = factor(gram[rest][:, rest], penalty, self.weights[rest])
            scores = gram[:, rest].to(lower) @ torch.cholesky_solve(
                self.targets[rest].to(lower), lower
            )
            return scores[None].float()
        errors = held_out_errors(factor(gram, penalty, self.weights), self.targets, schemes)
        return self.targets - errors

    def _heads(
        self, view: View, z: Tensor, kernels: list[str], schemes: list[list[Tensor]]
    ) -> dict[tuple[str, float, int | None], Tensor]:
        """Held-out scores by kernel, penalty and band."""
        results: dict[tuple[str, float, int | None], Tensor] = {}
        penalties = z.new_tensor(_LINEAR_PENALTIES, dtype=torch.float64)
        bands = range(view.bands) if view.bands > 1 and not view.chart.extra else []  # type: ignore[union-attr]
        for band in (None, *bands):
            own = z[:, view.columns(band)] * math.sqrt(1 if band is None else view.bands)
            if own.shape[1] < len(z) / 3:
                keys = (("linear", penalty, band) for penalty in _LINEAR_PENALTIES)
                results |= zip(keys, self._thin(own, penalties, schemes), strict=True)
            elif band is None or len(z) <= _FEWEST_SAMPLES:
                gram = 1 + own @ own.T
                for penalty in _LINEAR_PENALTIES:
                    results["linear", penalty, band] = self._by_kernel(gram, penalty, schemes)
        pairs = Pairs(z, z) if kernels else None
        for kernel in kernels:
            gram = pairs.gram(kernel)  # type: ignore[union-attr]
            for penalty in KERNELS[kernel].penalties[:2]:
                results[kernel, penalty, None] = self._by_kernel(gram, penalty, schemes)
        return results

    @torch.no_grad()
    def candidates(self, text: str, chart: str, kernels: list[str]) -> list[Candidate]:
        """The best linear head for the view and for each of its bands, and its best other one."""
        trials = self.trials
        examples, task, places = trials.examples, trials.task, trials.places

        def fresh() -> View:
            inputs = examples.inputs
            return View(text, chart, self.config, inputs.shape, task.outputs, inputs.dtype)

        def heads(seen: np.ndarray, schemes: list[list[Tensor]]) -> dict[Any, Tensor]:
            view = fresh()
            view.fit(examples, seen, task)
            z = view.features(examples.inputs, places, examples.inputs.adapts).float()
            return self._heads(view, z, kernels * (view.width <= _WIDEST_FOR_A_KERNEL), schemes)

        if not fresh().front.uses_labels:
            results = heads(places, self.schemes)
        else:
            results = {}
            for rows in self.schemes[0]:
                for key, scores in heads(np.delete(places, rows.numpy()), [[rows]]).items():
                    empty = self.targets.new_zeros(len(self.schemes), *self.targets.shape)
                    results.setdefault(key, empty)[:, rows] = scores[0, rows]
        best: dict[Any, tuple[float, Candidate]] = {}
        for (kernel, penalty, band), scores in results.items():
            merit, place = self.merit(scores), (kernel == "linear", band)
            if merit > best.get(place, (-1,))[0]:
                head = {"kernel": kernel, "penalty": penalty, "band": band}
                best[place] = merit, Candidate({"front_end": text, "chart": chart} | head, scores)
        return [candidate for _, candidate in best.values()]
