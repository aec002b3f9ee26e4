"""Runs layers through `linalg`'s chain where it takes them, and else by their general paths."""

from collections.abc import Iterable

from torch import Tensor, nn

from torchriem._runtime import never_compiled
from torchriem._torch_private import has_global_hooks, is_hooked
from torchriem.linalg.internal import Chain, at_least_float32

_CHAINABLE: set[type] = set()


class Chainable(nn.Module):
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_join" in vars(cls):  # a user's subclass has a `forward` of its own to be called
            _CHAINABLE.add(cls)

    def _join(self, chain: Chain) -> bool:
        """Apply the layer to the chain, or return False."""
        raise NotImplementedError

    def _general(self, x: Tensor) -> Tensor:
        raise NotImplementedError


def alone(layer: Chainable, x: Tensor) -> Tensor:
    """The layer's `forward`."""
    x = at_least_float32(x) if isinstance(x, Tensor) else x
    return _alone(layer, x) if Chain.can_start(x) else layer._general(x)


@never_compiled
def _alone(layer: Chainable, x: Tensor) -> Tensor:
    chain = Chain(x)
    return chain.result() if layer._join(chain) else layer._general(x)


def in_a_row(layers: nn.Module, x: Tensor) -> Tensor:
    """`layers(x)`. Hooks are kept: a layer that has one is called as usual."""
    if not Chain.can_start(x) or type(layers) is not nn.Sequential:
        return layers(x)
    return layers(x) if has_global_hooks() or is_hooked(layers) else _in_a_row(layers, x)


@never_compiled
def _in_a_row(layers: Iterable[Chainable], x: Tensor) -> Tensor:
    chain: Chain | None = Chain(x)
    for layer in layers:
        is_stock = type(layer) in _CHAINABLE and not is_hooked(layer)
        if chain is not None and is_stock and layer._join(chain):
            continue
        x = (layer._general if is_stock else layer)(x if chain is None else chain.result())
        chain = Chain(x) if Chain.can_start(x) else None
    return x if chain is None else chain.result()
