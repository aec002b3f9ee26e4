"""The model "auto" from sums: its candidates, and their stack, chosen by leaving clients out."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from torchriem import nn
from torchriem._search import Examples, Space, View, stack_weights, views_to_try
from torchriem.federated._sums import Fitting, added
from torchriem.nn.internal import (
    Step,
    Sums,
    checked_weight,
    is_fitted,
    mapped,
    require_support,
    target_table,
)

# Each for a linear head, and for one on cosines. The first serves where no client can be left out.
_PENALTIES = ((0.3, 0.3), (3.0, 0.1), (30.0, 0.03))
_MOST_COSINES = 2048
_KERNELS = {  # by chart
    "shrunk tangent": ("gaussian", "narrow gaussian"),
    "tangent of the shape": ("narrow gaussian",),
    "root of the correlation": ("gaussian", "narrow gaussian"),
}
# Of all heads' second moments, which a client sends at once. Later candidates are dropped.
_MOST_ENTRIES = 42_000_000
_GAINS = [2 ** (k / 4) for k in range(-8, 25)]  # from scores to logits


def _width(steps: Module, x: Tensor) -> int:
    return copy.deepcopy(steps).fit_transform(x)[0].numel()  # type: ignore[operator]


def _penalty(member: nn.Pipeline, k: int) -> float:
    return _PENALTIES[k][isinstance(member[-2], nn.RandomFeatures)]


def candidates(example: Examples, space: Space, front_ends: str | None, count: int) -> nn.Ensemble:
    """Linear heads on each view that sums can fit, and on its random cosines."""
    members, entries = [], 0
    views = [task[:2] for task in views_to_try(example, space, front_ends)]
    wanted = [(text, chart, kernel) for text, chart in views for kernel in _KERNELS.get(chart, ())]
    for k, (text, chart, kernel) in enumerate(wanted + [(*view, "linear") for view in views]):
        view = View(text, chart, space)
        steps = nn.Pipeline(*view.front, *view.chart.requires_grad_(False))
        if front_ends:
            require_support(steps, "sums")
        elif not all(is_fitted(step) or hasattr(step, "sums") for step in steps):
            continue
        width = _width(steps, example.x)
        size = width if kernel == "linear" else min(_MOST_COSINES, 2 * count)
        if entries + size**2 <= _MOST_ENTRIES:
            entries += size**2
            if kernel != "linear":
                steps.append(nn.RandomFeatures(width, size, kernel, space.seed + k))
            members.append(steps.append(nn.KernelRidgeHead().to(space.dtype)))
    if not members:
        raise ValueError("the front end gives too many features to send their second moments")
    return nn.Ensemble(members)


def private_network(example: Examples, space: Space, front_end: str | None) -> nn.Pipeline:
    """One head, on features of unit length that nothing but the sample itself decides."""
    steps = nn.Pipeline(*View(front_end, "tangent", space).front)
    steps.extend([nn.Cast(space.dtype), nn.Shrinkage(0.03), nn.LogEig(), nn.Vectorize()])
    require_support(steps, "private sums")
    width = _width(steps.append(torch.nn.Flatten()), example.x)
    steps.extend([torch.nn.RMSNorm(width, elementwise_affine=False), nn.Rescale(width**-0.5)])
    head = nn.KernelRidgeHead(outputs=space.outputs).to(space.dtype)
    return steps.extend([head, nn.Rescale(space.outputs if example.has_classes else 1)])


class _Choices(Step):
    means: Tensor  # of the targets, without each fold and then of all
    count: Tensor
    penalties: Tensor  # each member's, as an index
    weights: Tensor
    gain: Tensor


class Stacking(Fitting):
    """Fits the views and then their heads, with each penalty and without each fold of clients.

    The held-out scores' inner products then give the penalties and the members' weights, and
    their log loss gives the factor from scores to logits.
    """

    def __init__(self, network: Module, example: tuple[Tensor, Tensor], outputs: int) -> None:
        super().__init__(network, example, outputs)
        self.choices, self.outputs = _Choices(*_Choices.__annotations__), outputs
        self.has_classes = not example[1].is_floating_point()

    @property
    def is_over(self) -> bool:
        return bool(self.choices.gain.numel())

    @property
    def _views(self) -> nn.Ensemble:
        return nn.Ensemble(member[:-1] for member in self.network.members)

    def sums(self, x: Tensor, y: Tensor, fold: int = 0) -> Sums:
        choices, weight = self.choices, checked_weight(None, len(x))
        if not is_fitted(self.network):
            return (self.network if self._views.is_fitted else self._views).sums(x, y, weight)
        mean, shape = choices.means[fold], (len(choices.means), len(_PENALTIES), self.outputs)
        each = [mapped(own, x).unflatten(1, shape)[:, fold] for own in self.network.members]
        scores = torch.stack(each, 1) - mean  # (N, members, penalties, outputs)
        if self.has_classes:  # a class that no other fold has tells nothing
            weight = weight * (mean[y] > 0)
        if not choices.weights.numel():
            targets = target_table(y, self.outputs) - mean
            both = torch.cat([scores.flatten(1, 2), targets.unsqueeze(1)], 1)
            return {"products": torch.einsum("n,nio,njo->ij", weight, both, both)}
        chosen = scores[:, range(len(each)), choices.penalties]
        stacked, prior = choices.weights @ chosen, mean.clamp_min(1e-6).log()
        # As in Platt's method, so that few samples, all of them right, do not prove certainty.
        loss = torch.nn.CrossEntropyLoss(
            reduction="none", label_smoothing=2 / float(choices.count + 2)
        )
        return {"losses": torch.stack([loss(prior + g * stacked, y) @ weight for g in _GAINS])}

    def finish(self, folds: list[Sums]) -> None:
        total, choices = added(folds), self.choices
        if not self._views.is_fitted:
            self._views.finish(total)
        elif not is_fitted(self.network):
            self._solve(total, folds if sum(map(bool, folds)) > 1 else [])
        elif choices.weights.numel():
            choices._store(gain=total["losses"].new_tensor(_GAINS)[total["losses"].argmin()])
        else:
            products, size = total["products"], len(_PENALTIES)
            merits = products[-1, :-1] / products.diagonal()[:-1].clamp_min(1e-24).sqrt()
            best = merits.view(-1, size).argmax(1)
            rows = best + size * torch.arange(len(best), device="cpu")
            weights = stack_weights(products[rows][:, rows], products[-1, rows], int(choices.count))
            if not weights.any():
                return self._without_validation()
            choices._store(penalties=best, weights=weights)
            if not self.has_classes:
                choices._store(gain=weights.new_ones(()))

    def _solve(self, total: Sums, folds: list[Sums]) -> None:
        """Each head then has outputs for every fold and penalty, side by side."""
        heads, solutions, means = nn.Ensemble(self.heads), [], []
        for fold in [*folds, {}]:
            rest = {name: own - fold.get(name, 0) for name, own in total.items()}
            means.append(rest["0.targets"] / rest["0.weight"])
            for k in range(len(_PENALTIES)):
                for member in self.network.members:
                    member[-1].penalty = _penalty(member, k)
                heads.finish(rest)
                solutions.append(dict(heads.named_parameters()))
        joined = {name: torch.cat([own[name] for own in solutions]) for name in solutions[0]}
        heads.load_state_dict(joined, strict=False)
        self.choices._store(means=torch.stack(means), count=total["0.weight"])
        if not folds:
            self._without_validation()

    def _without_validation(self) -> None:
        weights = self.choices.means.new_full((len(self.heads),), 1 / len(self.heads))
        gain = weights.new_tensor(1 + 2 * self.outputs * self.has_classes)
        self.choices._store(penalties=torch.zeros_like(weights).long(), weights=weights, gain=gain)

    def write_to(self, network: Any) -> None:
        """The members that have a weight, as fitted on all clients."""
        choices, members = self.choices, []
        for member, k in zip(self.network.members, choices.penalties.tolist(), strict=True):
            head = nn.KernelRidgeHead(penalty=_penalty(member, k), outputs=self.outputs)
            own = {name: p.split(self.outputs) for name, p in member[-1].named_parameters()}
            head._store(**{name: p[k - len(_PENALTIES)].clone() for name, p in own.items()})
            members.append(nn.Pipeline(*member[:-1], head))
        kept = choices.weights.nonzero()[:, 0].tolist()
        mean, scale = choices.means[-1], choices.gain * choices.weights.sum()
        base = mean.clamp_min(1e-6).log() if self.has_classes else mean
        del network[:]
        network.append(nn.Ensemble([members[k] for k in kept], choices.weights[kept]))
        network.append(nn.Rescale(scale, base - scale * mean)).eval()
