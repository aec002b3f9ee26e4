"""Which members to blend, and how sure each may be, from their held-out scores."""

import functools
from typing import Any

import numpy as np
import torch
from joblib import Parallel, delayed
from torch import Tensor
from tqdm import tqdm

from torchriem.training._blend._charts import FOR_COVARIANCES, Chart
from torchriem.training._blend._gram import KERNELS, Pairs
from torchriem.training._blend._network import mixed_logits
from torchriem.training._blend._ridge import (
    MOST_EXACT,
    factor,
    gains,
    held_out_errors,
    ridge_targets,
    rounded,
)
from torchriem.training._config import Config
from torchriem.training._validation import Trials

# The cost of a member grows with the cube of this. Beyond `MOST_EXACT`, so many are landmarks.
_MOST_SAMPLES = 2000
_ENTRIES_OF_LANDMARKS, _FEWEST_LANDMARKS = 1 << 26, 200
_GROUP_FOLDS, _PICKS = 10, 20
# For data in which no two classes have a sample to spare.
_UNTRIED = {"chart": "tangent", "kernel": "linear", "penalty": 0.3, "share": 1, "gain": 3}


def _landmarks(count: int, entries: int) -> int:
    most = max(_FEWEST_LANDMARKS, _ENTRIES_OF_LANDMARKS // entries)
    return min(most, count if count <= MOST_EXACT else _MOST_SAMPLES)


@torch.no_grad()
def _errors_on(
    name: str, x: Tensor, colouring: Tensor, targets: Tensor, weights: Tensor, schemes: Any
) -> list[tuple[dict[str, Any], Tensor]]:
    features = Chart(name, x.shape[1:], x.dtype).fit(x, colouring)
    pairs, results = Pairs(features, features), []
    for kernel, settings in KERNELS.items():
        gram = pairs.gram(kernel)
        for penalty in settings.penalties:
            errors = held_out_errors(factor(gram, penalty, weights), targets, schemes)
            if errors.isfinite().all():
                results.append(({"chart": name, "kernel": kernel, "penalty": penalty}, errors))
    return results


def _picks(products: Tensor, allowed: Tensor | None = None) -> Tensor:
    """How often each member joins a mean that greedily lowers the error (Caruana et al. 2004)."""
    counts, own = products.new_zeros(len(products)), products.diagonal()
    own = own if allowed is None else own.masked_fill(~allowed, torch.inf)
    for _ in range(_PICKS):
        counts[(2 * products @ counts + own).argmin()] += 1
    return counts


def choose_blend(trials: Trials, config: Config) -> dict[str, Any]:
    examples, task = trials.examples, trials.task
    landmarks = _landmarks(len(examples.inputs), examples.inputs[trials.places[:1]].numel())
    trials = trials.at_most(min(landmarks, _MOST_SAMPLES))
    weights = examples.weights[trials.places]
    targets, mean = ridge_targets(task, examples.targets[trials.places], weights)
    kinds = trials.schemes(_GROUP_FOLDS)
    known = [trials.is_known(folds) for folds in kinds]
    if not trials.can_judge(known[-1]):
        return {
            "members": [_UNTRIED],
            "landmarks": landmarks,
            "sharpness": None if task.is_numeric else 1,
        }
    schemes = [
        [torch.from_numpy(np.flatnonzero(own == k)) for k in np.unique(own)] for own in kinds
    ]
    on_chart = functools.partial(
        _errors_on, x=examples.inputs[trials.places], colouring=examples.inputs.colouring(),
        targets=targets, weights=weights, schemes=schemes,
    )  # fmt: skip
    work = Parallel(config.training.n_jobs, prefer="threads", return_as="generator")(
        map(delayed(on_chart), FOR_COVARIANCES)
    )
    shown = tqdm(work, "choosing", len(FOR_COVARIANCES), unit="chart", disable=not trials.progress)
    members, held = zip(*(result for results in shown for result in results), strict=True)

    truth, weights = (targets + mean).float(), weights.float() * known[-1]
    products, first = [], None
    by_scheme = torch.stack(held, 1)
    for errors, is_known in zip(by_scheme, known, strict=True):
        errors = torch.where(is_known.unsqueeze(1), errors, by_scheme[-1])
        scores = truth - errors
        factors = None if task.is_numeric else gains(scores, truth, weights)
        errors = errors if factors is None else truth - (factors * scores).softmax(2)
        errors = (errors * weights.sqrt().unsqueeze(1)).flatten(1).double()
        products.append(errors @ errors.T)
        first = first or (scores, factors)
    # Half of the blend is for new groups alone or, with none to try that on, is smooth.
    is_smooth = torch.tensor([KERNELS[m["kernel"]].is_smooth for m in members], device="cpu")
    counts = _picks(products[0], None if len(schemes) > 1 else is_smooth)
    counts += _picks(torch.stack(products).sum(0))

    assert first is not None
    (scores, factors), kept = first, counts.nonzero()[:, 0]
    shares, sharpness = counts[kept].float() / (2 * _PICKS), None
    chosen = [members[k] | {"share": counts[k].item() / (2 * _PICKS)} for k in kept]
    if factors is not None:
        chosen = [own | {"gain": rounded(factors[k])} for own, k in zip(chosen, kept, strict=True)]
        logits = mixed_logits(factors[kept] * scores[kept], shares.view(-1, 1, 1))
        sharpness = rounded(gains(logits[None], truth, weights).clamp_max(3))
    return {"members": chosen, "landmarks": landmarks, "sharpness": sharpness}
