"""The user's own network."""

import copy
import importlib
import importlib.util
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

import torch
from torch import Tensor, nn

from torchriem.training._architectures._architecture import Architecture, Shape
from torchriem.training._config import ModelRunConfig

# A function (sample_shape, outputs) -> module, or a module to start from.
Factory = Callable[..., nn.Module] | nn.Module


class Own(Architecture):
    inputs = ("signals", "covariances")

    def __init__(self, factory: Factory, name: str | None = None) -> None:
        if not callable(factory):
            raise ValueError(
                "model must be a name, an nn.Module, or a function (sample_shape, outputs) that "
                f"returns one, not {factory!r:.60}"
            )
        named = factory if hasattr(factory, "__qualname__") else type(factory)
        self.factory, self.name = factory, name or f"{named.__module__}:{named.__qualname__}"

    @classmethod
    def imported(cls, name: str) -> "Own":
        place, _, function = name.rpartition(":")
        try:
            return cls(operator.attrgetter(function)(_module(place)), name)
        except (AttributeError, ImportError, SyntaxError) as error:
            raise ValueError(f"the model {name} cannot be imported: {error}") from error

    def input_kind(self, config: ModelRunConfig, kinds: list[str]) -> None:
        return None

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        factory = self.factory
        network = (
            copy.deepcopy(factory) if isinstance(factory, nn.Module) else factory(shape, outputs)
        )
        if not isinstance(network, nn.Module):
            raise ValueError(f"{self.name} must return an nn.Module, not {type(network).__name__}")
        # As `to` would, but complex tensors stay complex and real ones real.
        return network._apply(lambda x: _in_precision(x, dtype.to_real()))


def _in_precision(x: Tensor, real: torch.dtype) -> Tensor:
    if x.is_complex():
        return x.to(real.to_complex())
    return x.to(real) if x.is_floating_point() else x


def _module(place: str) -> ModuleType:
    file = Path(place if place.endswith(".py") else f"{place}.py")
    if not place.endswith(".py") and (place in sys.modules or not file.exists()):
        return importlib.import_module(place)
    name = f"_torchriem_model_{file.stem}"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
