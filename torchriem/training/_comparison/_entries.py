"""The models of a comparison, from the forms in which users give them."""

import functools
import inspect
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from torch import Tensor, nn

from torchriem._runs import files, read_config, with_full_path, with_overrides
from torchriem.training._architectures import Factory, with_architecture
from torchriem.training._architectures._own import imported
from torchriem.training._comparison._peers import open_seeds
from torchriem.training._config import Config

_TORCHS_OWN = frozenset(vars(nn.Module()))


def is_config_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and str(source).lower().endswith((".yaml", ".yml"))


def by_label(given: Any, what: str) -> dict[str, Any]:
    """From a mapping, a list or one item. Text may be "label=item"."""
    if isinstance(given, Mapping):
        pairs = [(str(label), item) for label, item in given.items()]
    else:
        pairs = []
        for item in given if isinstance(given, list) else [given]:
            if not isinstance(item, str | os.PathLike):
                label = "data" if what == "data set" else type(item).__name__
                pairs.append((getattr(item, "__name__", label), item))
            elif "=" in str(item) and not os.path.exists(item):
                pairs.append(str(item).partition("=")[::2])
            else:
                path = Path(os.path.abspath(item))
                pairs.append((path.name if ":" in path.name else path.stem, item))
    labels = [label for label, _ in pairs]
    if not pairs or "" in labels or any(isinstance(item, str) and not item for _, item in pairs):
        raise ValueError(f"a {what} or its label is missing")
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"two {what}s are called {twice[0]!r}; label them, as in LABEL=...")
    return dict(pairs)


def given_values(source: Any, name: object) -> dict[str, Any]:
    """The checked keys that a config sets, as a file or a dict. Anything else sets none."""
    if is_config_file(source):
        source, name = read_config(Path(source).expanduser()), source
    values = with_overrides({}, source) if isinstance(source, dict) else {}
    return Config.parse(values, name).model_dump(exclude_unset=True)


def overridden(values: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    for name, part in others.items():
        keys = {f"{name}.{k}": v for k, v in part.items()} if type(part) is dict else {name: part}
        values = with_overrides(values, keys)
    return values


def _code_of(value: Any) -> str:
    try:
        return str(joblib.hash(inspect.getsource(value)))
    except OSError, TypeError:  # typed at a prompt, or compiled
        return value.__qualname__


def _described(value: Any, seen: set[int]) -> Any:
    """Plain values that differ if the object does, and stay the same from process to process."""
    inner = functools.partial(_described, seen=seen)
    if isinstance(value, Tensor | np.ndarray):
        return joblib.hash(value.numpy(force=True) if isinstance(value, Tensor) else value)
    if id(value) in seen or isinstance(value, type) or inspect.ismodule(value):
        return getattr(value, "__name__", None)
    if isinstance(value, dict):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = value if isinstance(value, list | tuple) else sorted(value, key=str)
        return inner(dict(enumerate(items)))
    if getattr(value, "__dict__", None) or inspect.isfunction(value):
        seen.add(id(value))  # it may refer back to itself
    if isinstance(value, nn.Module):
        plain = {k: v for k, v in vars(value).items() if k not in _TORCHS_OWN}
        tensors = value._parameters | value._buffers
        return inner([_code_of(type(value)), plain, tensors, value._modules])
    if isinstance(value, functools.partial):
        return inner([value.func, value.args, value.keywords])
    if inspect.isfunction(value):
        names = inspect.getclosurevars(value)
        # Another module's functions are left out, or this would walk through whole libraries.
        used = {
            name: _code_of(item) if isinstance(item, type) else item
            for name, item in names.globals.items()
            if not callable(item) or getattr(item, "__module__", None) == value.__module__
            or isinstance(item, nn.Module)
        }  # fmt: skip
        return inner([_code_of(value), value.__defaults__, names.nonlocals, used])
    parts = value.get_params(deep=False) if hasattr(value, "get_params") else None
    if parts := parts or getattr(value, "__dict__", None):
        return inner({"class": type(value), "code": _code_of(type(value)), **parts})
    return re.sub(r" at 0x\w+", "", str(value))


@dataclass
class Entry:
    """One of this library's models, or else a `peer` with scikit-learn's methods."""

    config: Config
    factory: Factory | None = None
    peer: Any = None
    is_from_a_run: bool = False

    @classmethod
    def of(cls, source: Any, label: str, shared: dict[str, Any]) -> Entry:
        """The `shared` settings override the source's own."""
        is_peer = hasattr(source, "fit") and hasattr(source, "predict")
        factory = None
        if isinstance(source, type) and is_peer:
            raise ValueError(f"the model {label} is a class; pass {source.__name__}()")
        if isinstance(source, str) and not is_config_file(source):
            source = {"model": with_full_path(source)}
        elif not (is_peer or isinstance(source, dict) or is_config_file(source)):
            factory = source
        config = Config.parse(overridden(given_values(source, label), shared), label)
        if config.split.folds and "test_fraction" not in config.split.model_fields_set:
            config = config.with_values({"split.test_fraction": 0.0})
        if is_peer:
            return cls(config, peer=source)
        architecture, named = with_architecture(config, factory)
        architecture.check(named.model)
        if ":" not in config.model.name:  # other processes do not know of `register_model`
            factory = getattr(architecture, "factory", None)
        is_from_a_run = is_config_file(source) and Path(source).with_name(files.MODEL).exists()
        return cls(named, factory, is_from_a_run=is_from_a_run)

    @property
    def takes_seeds(self) -> bool:
        return self.peer is None or bool(open_seeds(self.peer))

    def identity(self) -> dict[str, Any]:
        """All that decides its results on a given fold and seed."""
        if self.peer is not None:
            return {"estimator": _described(self.peer, set())}
        sections = {"preprocessing", "model", "training"}
        values = self.config.model_dump(include=sections, exclude={"training": {"n_jobs"}})
        for section, key in (("model", "name"), ("training", "loss")):
            name = values[section][key] or ""
            if ":" in name and not (key == "name" and self.factory):
                file, _, function = name.rpartition(":")
                module = inspect.getmodule(imported(name, key))
                values[section][key] = f"{Path(file).name}:{function}"
                path = file if file.endswith(".py") else getattr(module, "__file__", None)
                values[section]["code"] = path and joblib.hash(Path(path).read_bytes())
        return _described(values | {"function": self.factory}, set())
