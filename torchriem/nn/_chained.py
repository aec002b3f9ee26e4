"""Runs layers through `linalg`'s chain where it takes them, and else by their general paths."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn

from torchriem._runtime import never_compiled
from torchriem._torch_private import has_global_hooks, is_hooked
from torchriem.linalg.internal import Chain, at_least_float32


class Chainable(nn.Module):
    """A subclass with a `forward` of its own is called as any other module."""

    def forward(self, x: Tensor) -> Tensor:
        x = at_least_float32(x) if isinstance(x, Tensor) else x
        return _alone(self, x) if Chain.can_start(x) else self._general(x)

    def _join(self, chain: Chain) -> bool:
        """Apply the layer to the chain, or return False."""
        raise NotImplementedError

    def _general(self, x: Tensor) -> Tensor:
        raise NotImplementedError


@never_compiled
def _alone(layer: Chainable, x: Tensor) -> Tensor:
    chain = Chain(x)
    return chain.result() if layer._join(chain) else layer._general(x)


def can_bypass(layers: nn.Module) -> bool:
    """Whether going past the call of `layers` loses nothing."""
    if type(layers) is not nn.Sequential:
        return False
    return len(layers) > 0 and not (has_global_hooks() or is_hooked(layers))


def through(layers: Iterable[Any], x: Tensor) -> Chain | Tensor:
    """The layers' output, as a chain if more can join it. One with a hook is called as usual."""
    so_far: Chain | Tensor = Chain(x)
    for layer in layers:
        is_stock = type(layer).forward is Chainable.forward and not is_hooked(layer)
        if is_stock and isinstance(so_far, Chain) and layer._join(so_far):
            continue
        x = (layer._general if is_stock else layer)(value_of(so_far))
        so_far = Chain(x) if Chain.can_start(x) else x
    return so_far


def value_of(output: Chain | Tensor) -> Tensor:
    return output.result() if isinstance(output, Chain) else output
