"""A tree of this package's layers as plain values, so that a file need hold no code."""

import importlib
from typing import Any

import torch
from torch import nn

from torchriem.nn._pipeline import Pipeline
from torchriem.nn._step import arguments_of

_FROM_TORCH = ("Flatten", "LogSoftmax", "RMSNorm")


def described(value: Any) -> Any:
    """The classes and their arguments. `state_dict` has the rest."""
    if isinstance(value, Pipeline):
        return {"layer": "Pipeline", "steps": [described(step) for step in value]}
    if isinstance(value, nn.Module):
        arguments = {key: described(item) for key, item in arguments_of(value).items()}
        return {"layer": type(value).__name__} | arguments
    if isinstance(value, torch.dtype):
        return {"precision": str(value).removeprefix("torch.")}
    return [described(item) for item in value] if isinstance(value, list | tuple) else value


def rebuilt(value: Any) -> Any:
    """The inverse of `described`. The layers are not yet fitted."""
    if not isinstance(value, dict):
        return [rebuilt(item) for item in value] if isinstance(value, list) else value
    if "precision" in value:
        return getattr(torch, value["precision"])
    name, layers = value["layer"], importlib.import_module("torchriem.nn")
    if name not in (*layers.__all__, *_FROM_TORCH):
        raise KeyError(name)
    arguments = {key: rebuilt(item) for key, item in value.items() if key != "layer"}
    with torch.device("cpu"):
        kind = getattr(nn if name in _FROM_TORCH else layers, name)
        return kind(*arguments.pop("steps", ()), **arguments)
