"""Moving stored tensors into layers."""

from torch import Tensor
from torch.nn import Module

Weights = dict[str, Tensor]


def under(weights: Weights, prefix: str) -> Weights:
    """The part of a state dict that belongs to the module named `prefix`."""
    start = f"{prefix}."
    return {k.removeprefix(start): value for k, value in weights.items() if k.startswith(start)}


def holding[Layer: Module](layer: Layer, **tensors: Tensor) -> Layer:
    """The layer as if it had been fitted to these values, in their own precision."""
    values = {name: value.detach().cpu().contiguous() for name, value in tensors.items()}
    layer.load_state_dict(layer.state_dict() | values, assign=True)
    return layer
