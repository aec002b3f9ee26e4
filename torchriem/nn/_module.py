"""The base of layers whose parameters lie on manifolds."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import geoopt
import torch
from torch import Tensor, nn

from torchriem._runtime import has_values, peek
from torchriem.manifolds import Correlation, Manifold


def require_positive(**sizes: int) -> None:
    for name, size in sizes.items():
        if not size >= 1 or size != int(size):
            raise ValueError(f"{name} must be a positive whole number, not {size!r}")


def require_deformation(manifold: Manifold, power: float) -> None:
    if not power or not math.isfinite(power):
        raise ValueError(f"power must be finite and not zero, not {power}")
    if power != 1 and isinstance(manifold, Correlation):
        raise ValueError("a power of a correlation matrix is no correlation matrix")


def require_points(manifold: Manifold, x: Tensor, caller: str) -> None:
    if has_values(x):
        with peek(x) as values:
            manifold._require_points(values, caller)


def working_dtype(x: Tensor, parameter: Tensor) -> torch.dtype:
    """The input decides the precision; either one can make the result complex."""
    return x.dtype.to_complex() if parameter.is_complex() else x.dtype


class ManifoldModule(nn.Module):
    """Keeps named parameters on their manifolds when torch replaces them with plain ones,
    as `to_empty` and `load_state_dict(assign=True)` do."""

    _manifolds: ClassVar[dict[str, Manifold]] = {}

    def _restore_manifolds(self) -> None:
        for name, manifold in self._manifolds.items():
            parameter: Any = self._parameters.get(name)
            if type(parameter) is nn.Parameter:
                # In place, so that optimizers and tied modules keep hold of the same object.
                parameter.__class__ = geoopt.ManifoldParameter
                parameter.manifold = manifold  # type: ignore[attr-defined]

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        self._restore_manifolds()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._restore_manifolds()
        return self

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._restore_manifolds()
