"""Which front ends and heads to stack, and with what weights, from their held-out scores."""

from typing import Any

import scipy  # its subpackages load on first use
import torch
from joblib import Parallel, delayed
from torch import Tensor
from tqdm import tqdm

from torchriem.training._blend._charts import FOR_COVARIANCES
from torchriem.training._blend._gram import KERNELS
from torchriem.training._blend._ridge import MOST_EXACT, gains, rounded
from torchriem.training._config import Config
from torchriem.training._signal_blend._candidates import candidates
from torchriem.training._signal_blend._judge import Candidate, Judge
from torchriem.training._signal_blend._view import View
from torchriem.training._validation import Trials

# Each view costs a prediction about a millisecond.
_MOST_VIEWS = 8
# The stack's weights are shrunk as if by this many samples.
_STACK_PENALTY = 30


def _weights(judge: Judge, found: list[Candidate]) -> Tensor:
    """Non-negative ridge regression of the targets on the standardised scores (Breiman 1996)."""
    scores, targets = torch.stack([judge.flat(c.scores) for c in found]), judge.flat(judge.targets)
    sizes = scores.norm(dim=1).clamp_min(1e-12)
    scores = scores / sizes.unsqueeze(1)
    gram = scores @ scores.T
    gram.diagonal().add_(_STACK_PENALTY / len(judge.targets))
    lower = torch.linalg.cholesky(gram)
    right = torch.linalg.solve_triangular(lower, (scores @ targets).unsqueeze(1), upper=False)
    return torch.from_numpy(scipy.optimize.nnls(lower.T.numpy(), right[:, 0].numpy())[0]) / sizes


def _stack(judge: Judge, found: list[Candidate]) -> list[tuple[Candidate, float]]:
    """The views that weigh least are dropped in turn."""
    while True:
        kept = [
            (c, w) for c, w in zip(found, _weights(judge, found).tolist(), strict=True) if w > 0
        ]
        sizes: dict[tuple[str, str], Tensor] = {}
        for candidate, weight in kept:
            sizes[candidate.view] = sizes.get(candidate.view, 0) + weight * judge.flat(
                candidate.scores
            )
        if len(sizes) <= _MOST_VIEWS:
            return kept
        least = min(sizes, key=lambda view: sizes[view].norm().item())
        found = [candidate for candidate, _ in kept if candidate.view != least]


def _tasks(trials: Trials, config: Config) -> list[tuple[str, str, list[str]]]:
    """Each view's front end, chart and kernels."""
    inputs, task = trials.examples.inputs, trials.task
    classes, given = 0 if task.is_numeric else task.outputs, config.model.front_end
    texts = candidates(inputs.shape, config.data.sfreq, classes, inputs.is_ragged)
    tasks = []
    for text in texts if given is None else [text.strip() for text in given.split(";")]:
        front = View(text, "tangent", config, inputs.shape, task.outputs, inputs.dtype).front
        chart = "shrunk whitened tangent" if len(front.shape) == 3 else "whitened tangent"
        if text.endswith("covariance"):
            charts = [chart, *FOR_COVARIANCES[1:]]
            tasks += [(text, own, list(KERNELS)[1:]) for own in charts]
        else:
            tasks.append((text, chart, ["gaussian"]))
    return tasks


def choose_views(trials: Trials, config: Config) -> dict[str, Any]:
    count, is_numeric = len(trials.examples.inputs), trials.task.is_numeric
    blend = {"landmarks": min(count, MOST_EXACT), "sharpness": None if is_numeric else 3.0}
    judge, tasks, kept = Judge(trials, config), _tasks(trials, config), []
    if judge.can_judge:
        parallel = Parallel(config.training.n_jobs, prefer="threads", return_as="generator")
        work = parallel(delayed(judge.candidates)(*task) for task in tasks)
        shown = tqdm(work, "choosing", len(tasks), unit="view", disable=not trials.progress)
        found = [candidate for results in shown for candidate in results]
        kept = _stack(judge, found) if found else []
    if not kept:  # nothing can be held out, or nothing beats chance
        member = {"front_end": tasks[0][0], "chart": tasks[0][1], "kernel": "linear"}
        return blend | {
            "members": [member | {"penalty": 3 if judge.can_judge else 0.3, "share": 1}]
        }
    scores = torch.stack([weight * candidate.scores for candidate, weight in kept]).sum(0)
    if is_numeric:  # the stack's penalty would leave its predictions too small
        own = judge.flat(scores)
        scale = (own @ judge.flat(judge.targets) / (own @ own)).item()
    else:
        truth, weights = judge.targets + judge.mean, judge.weights * (judge.votes[0] > 0)
        scale, bias = 1.0, judge.mean.clamp_min(1e-6).log()
        blend["sharpness"] = rounded(gains(scores[:1], truth, weights, bias))
    return blend | {"members": [c.member | {"share": rounded(scale * w)} for c, w in kept]}


def best_front_end(texts: list[str], trials: Trials, config: Config) -> str:
    """That behind which a linear head on the tangent space does best."""
    judge = Judge(trials, config)

    def merit(text: str) -> float:
        found = judge.candidates(text, "whitened tangent", []) if judge.can_judge else []
        return max((judge.merit(candidate.scores) for candidate in found), default=0)

    return max(texts, key=merit)
