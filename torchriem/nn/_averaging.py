"""What torch's weight averaging (`swa_utils`) needs from our batch norms."""

import functools
from typing import Any

import torch
from torch import nn
from torch.optim.swa_utils import AveragedModel

_AnyBatchNorm: Any = nn.BatchNorm1d.__base__


class StatisticsHandle(_AnyBatchNorm):
    """`update_bn` resets only torch's own batch norms, so this one stands in for a layer of ours.

    The layer cannot be one itself: `convert_sync_batchnorm` would replace it with a Euclidean one.
    """

    layer: Any

    def __init__(self, layer: Any) -> None:
        nn.Module.__init__(self)
        self.__dict__.update(layer=layer, training=layer.training, num_features=0, eps=0.0)
        self.__dict__.update(affine=False, track_running_stats=False)
        # Code that initialises or freezes every batch norm finds nothing here to change.
        for name in ("weight", "bias", "running_mean", "running_var", "num_batches_tracked"):
            self.__dict__[name] = torch.empty(0, device="cpu")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StatisticsHandle) and other.layer is self.layer

    def __hash__(self) -> int:
        return id(self.layer)

    @property
    def momentum(self) -> float | None:
        return self.layer.momentum

    @momentum.setter
    def momentum(self, value: float | None) -> None:
        self.layer.momentum = value

    def reset_running_stats(self) -> None:
        self.layer.reset_running_stats()

    def reset_parameters(self) -> None:
        pass

    def extra_repr(self) -> str:
        return ""


def _update_with_tables(averaged: AveragedModel, model: nn.Module) -> None:
    for target, source in zip(_with_tables(averaged), _with_tables(model), strict=True):
        target._take_domains_of(source)
    type(averaged).update_parameters(averaged, model)


def _with_tables(model: nn.Module) -> list[Any]:
    return [layer for layer in model.modules() if hasattr(layer, "_take_domains_of")]


def _follow_growing_tables(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    """`AveragedModel` copies buffers in place, but a table of domains grows during training."""
    if isinstance(parent, AveragedModel) and child is not None and _with_tables(child):
        vars(parent)["update_parameters"] = functools.partial(_update_with_tables, parent)


nn.modules.module.register_module_module_registration_hook(_follow_growing_tables)
