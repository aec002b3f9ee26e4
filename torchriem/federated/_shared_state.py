"""Which tensors of a model travel, and on which manifolds they lie."""

from typing import Any

import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.federated._plan import Plan
from torchriem.manifolds import SPD, Manifold
from torchriem.manifolds.internal import POINT_TOLERANCE
from torchriem.nn import DomainSPDBatchNorm
from torchriem.nn.internal import BatchStatistics
from torchriem.optim.internal import ModelPoint, Tensors


class SharedState:
    def __init__(self, model: nn.Module, plan: Plan) -> None:
        self.model, self.point = model, ModelPoint(model)
        self.manifolds: dict[str, Any] = dict(self.point.manifolds)
        self.local_names: list[str] = []
        # A private client's buffers would leave it without noise.
        share = plan.buffers == "aggregate" and plan.privacy is None
        stored = model.state_dict().keys()
        for name in (name for name, _ in model.named_buffers() if name in stored):
            path, _, leaf = name.rpartition(".")
            layer = model.get_submodule(path)
            if share and not isinstance(layer, DomainSPDBatchNorm):
                is_mean = isinstance(layer, BatchStatistics) and leaf == "running_mean"
                self.manifolds[name] = getattr(layer, "manifold", SPD()) if is_mean else None
            else:
                self.local_names.append(name)

    def _tensor(self, name: str) -> Tensor:
        parameter = self.point.parameters.get(name)
        return self.model.get_buffer(name) if parameter is None else parameter

    def is_initial_mean(self, name: str) -> bool:
        path, _, leaf = name.rpartition(".")
        layer = self.model.get_submodule(path)
        return (
            isinstance(layer, BatchStatistics)
            and leaf == "running_mean"
            and not layer.num_batches_tracked
        )

    def read(self, names: list[str] | None = None) -> Tensors:
        return {
            name: self._tensor(name).detach().clone()
            for name in (self.manifolds if names is None else names)
        }

    @torch.no_grad()
    def write(self, tensors: Tensors) -> None:
        for name, value in tensors.items():
            own = self._tensor(name)
            if name in self.point.parameters:
                own.copy_(value)
            else:  # a table of domains may have another length
                path, _, leaf = name.rpartition(".")
                setattr(self.model.get_submodule(path), leaf, value.to(own.device, copy=True))

    @without_autocast
    def fault(self, tensors: Tensors, current: Tensors, are_points: bool) -> str | None:
        """Why these tensors cannot stand in for `current`, or be tangent vectors there."""
        if fault := fault_of(tensors, current):
            return fault
        for name, value in tensors.items() if are_points else ():
            if self.manifolds[name] is not None and not _lies_on(self.manifolds[name], value):
                return f"{name} is off its manifold"
        return None


def fault_of(tensors: Tensors, like: Tensors) -> str | None:
    """How these differ from finite tensors with the names, shapes and types of `like`."""
    if tensors.keys() != like.keys():
        return f"it lacks or adds the tensor {min(map(str, tensors.keys() ^ like.keys())):.60}"
    for name, expected in like.items():
        value = tensors[name]
        if not isinstance(value, Tensor) or value.layout != torch.strided:
            return f"{name} is not a dense tensor"
        if (value.shape, value.dtype) != (expected.shape, expected.dtype):
            got, wanted = (f"{x.dtype} {tuple(x.shape)}" for x in (value, expected))
            return f"{name} has the shape and type {got}, not {wanted}"
        if not value.isfinite().all():
            return f"{name} is not finite"
    return None


def _lies_on(manifold: Any, x: Tensor) -> bool:
    if isinstance(manifold, Manifold):
        return bool((manifold._defect(x) <= POINT_TOLERANCE).all())
    return manifold.check_point_on_manifold(x, atol=POINT_TOLERANCE)
