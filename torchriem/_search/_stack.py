"""The search: which views and heads to stack, and with what weights."""

import collections
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import scipy  # its subpackages load on first use
import torch
import torch.distributed as dist
from joblib import Parallel, delayed
from pydantic import Field
from torch import Tensor
from tqdm import tqdm

from torchriem._schema import Schema
from torchriem._search._candidates import banks_in_hertz, front_ends_to_try
from torchriem._search._confidence import best_factor
from torchriem._search._examples import Examples
from torchriem._search._held_out import Candidate, CrossValidation, Task
from torchriem._search._views import FOR_COVARIANCES, Space, View
from torchriem.nn.internal import KERNELS, lengths_of

# Each view costs a prediction about a millisecond.
_MOST_VIEWS = 8
# The stack's weights are shrunk as if by this many samples.
_STACK_PENALTY = 30
# Up to this many samples, every one is a landmark; beyond, half as many are.
_MOST_EXACT = 4000
# Among few samples, held-out scores are mostly noise. So these heads, which do well on most data,
# have a share of this many samples over all the samples, unless there are many.
_DEFAULTS = {
    "tangent": [("gaussian", 0.03)],
    "shrunk tangent": [("gaussian", 0.03), ("linear", 0.5)],
    "tangent of the shape": [("gaussian", 0.03)],
    "root of the correlation": [("gaussian", 0.03)],
    "wide block": [("linear", 0.1)],
}
_DEFAULT_FOR_A_BANK = [("linear", 3)]
_DEFAULTS_SAMPLES, _MANY_SAMPLES = 100, 1000


def _rounded(value: Tensor | float) -> float:
    return float(f"{float(value):.3g}")


def stack_weights(products: Tensor, with_targets: Tensor, count: int) -> Tensor:
    """Non-negative ridge regression of the targets on standardised scores (Breiman 1996).

    It takes the scores' inner products with each other and with the targets, of `count` samples.
    """
    sizes = products.diagonal().clamp_min(1e-24).sqrt()
    gram = products / sizes.outer(sizes)
    gram.diagonal().add_(_STACK_PENALTY / count)
    lower = torch.linalg.cholesky(gram)
    right = torch.linalg.solve_triangular(lower, (with_targets / sizes)[:, None], upper=False)
    return torch.from_numpy(scipy.optimize.nnls(lower.T.numpy(), right[:, 0].numpy())[0]) / sizes


def _weights(validation: CrossValidation, scores: Tensor) -> Tensor:
    flat, targets = validation.flat(scores), validation.flat(validation.targets)
    return stack_weights(flat @ flat.T, flat @ targets, len(validation.targets))


def _stacked(validation: CrossValidation, found: list[Candidate]) -> list[tuple[Candidate, float]]:
    """The candidates that have a weight. The views that weigh least are dropped in turn."""
    while True:
        weights = _weights(validation, torch.stack([c.scores for c in found])).tolist()
        kept = [(c, weight) for c, weight in zip(found, weights, strict=True) if weight > 0]
        parts: dict[Any, Tensor] = {}
        for candidate, weight in kept:
            parts[candidate.view] = parts.get(candidate.view, 0) + weight * candidate.scores
        if len(parts) <= _MOST_VIEWS:
            return kept
        least = min(parts, key=lambda view: validation.flat(parts[view]).norm().item())
        found = [candidate for candidate, _ in kept if candidate.view != least]


def _held_out_scores(validation: CrossValidation, found: list[Candidate], fixed: Tensor) -> Tensor:
    """The stack's scores, plus the `fixed` ones.

    Among many candidates some do well by luck, so each fold is stacked by the others' weights.
    """
    scores, held_out = torch.stack([c.scores for c in found]), fixed.clone()
    for rows in validation.folds[0]:
        weights = _weights(validation, scores.index_fill(2, rows, 0)).float()
        held_out[:, rows] += torch.tensordot(weights, scores[:, :, rows], 1)
    return held_out


class Found(NamedTuple):
    settings: dict[str, Any]  # of a `Blend`
    held_out: tuple[Tensor, Tensor] | None  # its logits in cross-validation, and the true classes


class NetworkOptions(Schema):
    """What a trainable network may be made of."""

    cosines: Annotated[int, Field(ge=1, le=20_000)] = 2048
    charts: Annotated[list[Literal[*FOR_COVARIANCES]], Field(min_length=1)] = FOR_COVARIANCES  # type: ignore[valid-type]
    # Few cosines estimate a Laplacian kernel badly.
    kernels: list[Literal[*KERNELS]] = ["gaussian", "narrow gaussian"]  # type: ignore[valid-type]  # noqa: RUF012


def views_to_try(
    examples: Examples, space: Space, front_ends: str | None, options: NetworkOptions | None = None
) -> list[Task]:
    """`front_ends`, with semicolons between them, replace those that suit the trials' shape."""
    charts, kernels = (
        (options.charts, options.kernels) if options else (FOR_COVARIANCES, [*KERNELS])
    )

    def on_matrices(text: str | None, chart: str, defaults: Any = ()) -> Task:
        defaults = [head for head in defaults if head[0] in ("linear", *kernels)]
        return Task(text, chart, () if chart == "wide block" else kernels, defaults)

    if not space.are_signals:
        return [on_matrices(None, chart, _DEFAULTS.get(chart, ())) for chart in charts]
    classes = examples.outputs if examples.has_classes else 0
    is_ragged = len(np.unique(lengths_of(examples.x))) > 1
    texts = front_ends_to_try(space.shape, space.sfreq, classes, is_ragged)
    banks = banks_in_hertz(*space.shape, space.sfreq) if space.sfreq and not front_ends else []  # type: ignore[call-arg]
    tasks: list[Task] = []
    for text in texts if front_ends is None else [text.strip() for text in front_ends.split(";")]:
        has_bands = len(View(text, "tangent", space).shape) == 3
        chart = "shrunk whitened tangent" if has_bands else "whitened tangent"
        if text.endswith("covariance"):
            names = (chart if name == "tangent" else name for name in charts)
            tasks += [on_matrices(text, name) for name in names]
        else:
            tasks.append(Task(text, chart, kernels[:1], _DEFAULT_FOR_A_BANK * (text in banks)))
    return tasks


def _candidates(
    validation: CrossValidation, tasks: list[Task], n_jobs: int | None, progress: bool, ranks: bool
) -> list[Candidate]:
    """With `ranks`, each rank takes some of the tasks, and all get every result."""
    rank, size = (dist.get_rank(), dist.get_world_size()) if ranks else (0, 1)
    parallel, local = Parallel(n_jobs, prefer="threads", return_as="generator"), tasks[rank::size]
    work = parallel(delayed(validation.candidates)(task) for task in local)
    results = [list(tqdm(work, "choosing", len(local), unit="view", disable=not progress))] * size
    if ranks:
        dist.all_gather_object(results, results[rank])
    return [found for k in range(len(tasks)) for found in results[k % size][k // size]]


def search(
    examples: Examples,
    space: Space,
    front_ends: str | None = None,
    *,
    network: NetworkOptions | None = None,
    n_jobs: int | None = None,
    progress: bool = False,
    ranks: bool = False,
) -> Found:
    """A blend: a trainable `network`, or else one with exact kernels."""
    cosines, count = network.cosines if network else None, len(examples)
    validation = CrossValidation(examples, space, cosines)
    tasks = views_to_try(examples, space, front_ends, network)
    found, factor = [], 3.0 if examples.has_classes else 1
    scores = offsets = held_out = None
    if validation.examples.can_validate():
        found = _candidates(validation, tasks, n_jobs, progress, ranks)
    defaults = [c for c in found if c.is_default and count <= _MANY_SAMPLES]
    found = [c for c in found if not c.is_default]
    each = _DEFAULTS_SAMPLES / count / max(1, len(defaults))
    kept = (_stacked(validation, found) if found else []) + [(c, each) for c in defaults]
    members = [(c.member, weight) for c, weight in kept]
    if kept and found:
        fixed = sum((each * c.scores for c in defaults), torch.zeros_like(found[0].scores))
        total = max(1, sum(weight for _, weight in kept))  # so that the factor stays in range
        members = [(member, weight / total) for member, weight in members]
        scores = _held_out_scores(validation, found, fixed) / total
        factor, offsets = best_factor(validation, scores)
    elif found or defaults:  # nothing beats chance
        members, factor = [(tasks[0].member("linear", 3), 1)], 1
        scores = torch.zeros_like(validation.targets)[None]
    else:  # nothing can be held out
        heads = [task.member(*head) for task in tasks for head in task.defaults]
        heads = heads or [tasks[0].member("linear", 0.3)]
        members = [(head, 1 / len(heads)) for head in heads]
    shares: dict[Any, float] = collections.defaultdict(float)
    for member, weight in members:
        shares[*member.items()] += weight * (1 if examples.has_classes else factor)
    if scores is not None and examples.has_classes:
        logits, is_known = factor * scores[0] + validation.log_prior, validation.is_known
        logits = logits if offsets is None else logits + offsets
        held_out = logits[is_known], validation.examples.y[is_known]
    settings = {
        "members": [dict(member, share=_rounded(share)) for member, share in shares.items()],
        "landmarks": count if count <= _MOST_EXACT else _MOST_EXACT // 2,
        "sharpness": _rounded(factor) if examples.has_classes else None,
        "offsets": None if offsets is None else [*map(_rounded, offsets)],
        "average": "outputs",
        "cosines": cosines,
    }
    return Found(settings, held_out)


def best_front_end(texts: list[str], examples: Examples, space: Space) -> str:
    """The front end with the best cross-validated linear score."""
    validation = CrossValidation(examples, space)

    def merit(text: str) -> float:
        found = validation.candidates(Task(text, "whitened tangent"))
        return max((validation.merit(candidate.scores) for candidate in found), default=0)

    return max(texts, key=merit) if validation.examples.can_validate() else texts[0]
