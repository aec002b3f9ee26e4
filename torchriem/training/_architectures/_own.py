"""The user's own network, and own loss."""

import copy
import functools
import importlib
import importlib.util
import inspect
import operator
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import Tensor, nn

from torchriem.nn.internal import Step, is_fitted
from torchriem.training._architectures._architecture import Architecture, Shape
from torchriem.training._config import ModelRunConfig
from torchriem.training._loop import Job, Learner, Solver

# A function (sample_shape, outputs, **options) -> module, or a module to start from.
Factory = Callable[..., nn.Module] | nn.Module


class Own(Architecture):
    inputs = ("signals", "covariances", "points")
    options = ("front_end", "options")

    def __init__(self, factory: Factory, name: str | None = None) -> None:
        if not callable(factory):
            raise ValueError(
                "model must be a name, an nn.Module, or a function (sample_shape, outputs) that "
                f"returns one, not {factory!r:.60}"
            )
        self.factory, self.name = factory, name or name_of(factory)

    def input_kind(self, config: ModelRunConfig, kinds: list[str], is_complex: bool) -> None:
        return None

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        factory, options = self.factory, config.model.options or {}
        if isinstance(factory, nn.Module) and options:
            raise ValueError("options go to a function that builds a network, not to a module")
        is_module = isinstance(factory, nn.Module)
        network = copy.deepcopy(factory) if is_module else factory(shape, outputs, **options)
        if not isinstance(network, nn.Module):
            raise ValueError(f"{self.name} must return an nn.Module, not {type(network).__name__}")
        if not is_module and _share_tensors(network, factory(shape, outputs, **options)):
            network = copy.deepcopy(network)  # or each fold would go on from the last one's weights
        domains = inspect.signature(network.forward).parameters.get("domains")
        if domains is not None and domains.default is domains.empty:
            network.register_forward_pre_hook(_with_default_domain, with_kwargs=True)
        return in_precision(network, dtype.to_real())

    def learner(self, job: Job) -> Learner:
        """Steps that are not yet fitted are fitted first. Gradients then train the other layers."""
        network, train = job.network, job.train
        if not is_fitted(network) and hasattr(network, "fit"):
            domains = train.domains if job.config.preprocessing.adapt else None
            options = {"weight": train.weight} | ({} if domains is None else {"domains": domains})
            solve = functools.partial(network.fit, train.x, train.y, **options)
            steps = (m for m in network.modules() if isinstance(m, Step))
            if {*network.parameters()} == {p for step in steps for p in step.parameters()}:
                return Solver(job, solve)
            solve()
        return super().learner(job)


def _share_tensors(first: nn.Module, second: nn.Module) -> bool:
    own, others = ({*m.parameters(), *m.buffers()} for m in (first, second))
    return bool(own & others)


def _with_default_domain(network: nn.Module, args: Any, kwargs: Any) -> tuple[Any, Any]:
    """A network that requires domains gets -1 for samples that come with none."""
    if len(args) == 1 and "domains" not in kwargs:
        kwargs = kwargs | {"domains": torch.full(args[0].shape[:1], -1, device=args[0].device)}
    return args, kwargs


def in_precision(network: nn.Module, real: torch.dtype) -> nn.Module:
    """As `to` would, but complex tensors stay complex and real ones real."""

    def convert(x: Tensor) -> Tensor:
        if x.is_complex():
            return x.to(real.to_complex())
        return x.to(real) if x.is_floating_point() else x

    return network._apply(convert)


def name_of(function: Any) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}:{named.__qualname__}"


def imported(name: str, what: str) -> Any:
    """What "module:function" or "file.py:function" names."""
    source, _, function = name.rpartition(":")
    try:
        return operator.attrgetter(function)(_module(source))
    except (AttributeError, ImportError, SyntaxError, ValueError) as error:
        raise ValueError(f"the {what} {name} cannot be imported: {error}") from error


def _module(source: str) -> ModuleType:
    file = Path(source if source.endswith(".py") else f"{source}.py")
    if not source.endswith(".py") and (source in sys.modules or not file.exists()):
        return importlib.import_module(source)
    name = f"_torchriem_model_{file.stem}"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
