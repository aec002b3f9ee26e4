"""Finds updates that are finite, but so large that one of them would wreck the average.

This guards against faults, such as a diverged client. It does not stop a careful attacker.
"""

import math
import statistics
import warnings

import torch
from torch import Tensor

from torchriem.federated._plan import Plan
from torchriem.federated._shared_state import SharedState
from torchriem.manifolds import SPD
from torchriem.manifolds.internal import PositiveDefinite
from torchriem.optim.internal import Tensors

# Nothing is absurd below this many times the size of the tensors that it changes.
_HARMLESS = {"weights": 10.0, "statistics": 1e4, "gradient": 10.0}
# Nor a positive definite matrix whose eigenvalues change by less than these factors.
_HARMLESS_FACTORS = {"matrices": 1e2, "mean matrices": 1e5}


def _length(x: Tensor) -> float:
    return torch.linalg.vector_norm(x.cpu().to(torch.promote_types(x.dtype, torch.float64))).item()


class OutlierScreen:
    """An update is absurd if it is large in itself, and `outlier_ratio` times the usual one.

    The usual one is the other clients' median, or the last round's if that is less. Each client's
    rate, steps and noise are allowed for.
    """

    def __init__(self, plan: Plan, shared: SharedState) -> None:
        self.plan, self.shared = plan, shared
        self.usual: dict[str, float] = {}

    def _changes(self, state: Tensors, update: Tensors) -> dict[str, float]:
        """How far each kind of tensor has moved, in multiples of what is harmless."""
        lengths: dict[str, list[tuple[float, float]]] = {}
        changes: dict[str, float] = {}
        for name, value in update.items():
            manifold, is_weight = self.shared.manifolds[name], name in self.shared.point.parameters
            if isinstance(manifold, PositiveDefinite):
                kind = "matrices" if is_weight else "mean matrices"
                squared = SPD().dist2(state[name], value).max().item() / value.shape[-1]
                change = squared / math.log(_HARMLESS_FACTORS[kind]) ** 2
                changes[kind] = max(changes.get(kind, 0), change)
            else:
                pair = _length(value / 2 - state[name] / 2) * 2, _length(state[name])
                lengths.setdefault("weights" if is_weight else "statistics", []).append(pair)
        for kind, pairs in lengths.items():
            change, size = (math.hypot(*column) for column in zip(*pairs, strict=True))
            changes[kind] = change / max(size, 1) / _HARMLESS[kind]
        return changes

    def _gradient_change(self, state: Tensors, gradient: Tensors, client: int) -> dict[str, float]:
        lengths, sizes = [], []
        for name, u in gradient.items():
            manifold = self.shared.manifolds[name]
            is_definite = isinstance(manifold, PositiveDefinite)
            lengths.append(_length(SPD().norm(state[name], u) if is_definite else u))
            sizes.append(1.0 if is_definite else _length(state[name]))
        step = self.plan._stride(client) * math.hypot(*lengths)
        return {"gradient": step / max(math.hypot(*sizes), 1) / _HARMLESS["gradient"]}

    def _allowance(self, kind: str, client: int) -> float:
        if kind in ("statistics", "mean matrices"):
            return 1.0
        size = self.plan.sizes[client]
        batch = min(size, self.plan.batch_size or size) if self.plan.privacy else 1
        return (self.plan._stride(client) / batch) ** (2 if kind == "matrices" else 1)

    def absurd(
        self, state: Tensors, replies: dict[int, Tensors], are_points: bool
    ) -> dict[int, str]:
        """The clients to leave out, with the reason."""
        ratio, reasons = self.plan.outlier_ratio, dict[int, str]()
        if ratio is None or not replies:
            return reasons
        changes = {
            k: self._changes(state, own) if are_points else self._gradient_change(state, own, k)
            for k, own in replies.items()
        }
        for kind in next(iter(changes.values())):
            paces = {k: own[kind] / self._allowance(kind, k) for k, own in changes.items()}
            for client in (k for k, own in changes.items() if not own[kind] <= 1):
                others = [pace for k, pace in paces.items() if k != client]
                usual = statistics.median_low(others) if others else math.inf
                usual = min(usual, self.usual.get(kind, math.inf))
                if usual == math.inf and changes[client][kind] > ratio:
                    warnings.warn(
                        f"client {client}'s update of the {kind} is huge, and is taken since there "
                        "is no other to compare it with; check its data and lr",
                        stacklevel=2,
                    )
                if not paces[client] <= ratio * usual:
                    reasons[client] = (
                        f"its update of the {kind} is over {ratio:g} times the usual one; check "
                        "its data and lr, or raise outlier_ratio"
                    )
            if kept := [pace for k, pace in paces.items() if k not in reasons]:
                self.usual[kind] = max(kept)
        return reasons
