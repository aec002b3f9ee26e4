"""Earlier pickles, which name classes that are gone."""

import sys
from types import ModuleType
from typing import Any, Self

import torch
from torch.nn import Module

from torchriem._compat._model import converted, last_linear, may_adapt
from torchriem._search import Blend, Member


class _Record:
    """Takes the attributes, or the fields, that a pickle gives it."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls)


class _Layer(Module):
    """Holds its tensors until the model around it is converted."""

    def forward(self, *inputs: Any) -> None:
        raise ValueError(
            "this part of an earlier model was pickled on its own, and cannot run; open the whole "
            "estimator, Model or model.pt"
        )


_PACKAGE = "torchriem.training"
_STAND_INS: dict[str, dict[str, type]] = {
    "_config": {"BlendConfig": Blend, "Member": Member},
    "_preprocessing": {"Preprocessing": _Record},
    "_blend": {},
    "_blend._charts": {"Chart": _Layer, "Recipe": _Record},
    "_blend._network": dict.fromkeys(("Blend", "Heads"), _Layer),
    "_signal_blend": {},
    "_signal_blend._network": dict.fromkeys(("SignalBlend", "Branch", "KernelHead"), _Layer),
    "_signal_blend._view": {"View": _Layer},
    "_front_ends": {},
    "_front_ends._chain": {"FrontEnd": _Layer},
    "_front_ends._learned": {"Learned": _Layer},
    "_front_ends._steps": dict.fromkeys(
        ("Components", "Decimation", "OwnWhitening", "Waveform"), _Layer
    ),
}


def install_stand_ins() -> None:
    """Call it once the modules of `torchriem.training` that still exist are imported."""
    for path, classes in _STAND_INS.items():
        name = f"{_PACKAGE}.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(classes)


def _as_in_a_file(attributes: dict[str, Any]) -> dict[str, Any]:
    front = attributes.get("_front")
    return {key.removeprefix("_"): value for key, value in attributes.items()} | {
        "config": attributes["_config"].model_dump(mode="json"),
        "dtype": str(attributes.get("_dtype")).removeprefix("torch."),
        "preprocessing": vars(attributes["_preprocessing"]),
        "state_dict": attributes["network"].state_dict(),
        "front_end": front and {"signals": front.signals, "state": front.state_dict()},
    }


def upgraded_attributes(attributes: dict[str, Any]) -> dict[str, Any]:
    """Those of a pickled `Model`. Version 0.1 had no `_task`, and is given none."""
    if not isinstance(attributes["_preprocessing"], _Record):
        return attributes
    state, network = _as_in_a_file(attributes), attributes["network"]
    model = converted(state)
    if not may_adapt(network, state["config"]):
        network.adapts = False
    facts: dict[str, Any] = {"head": last_linear(network)} | model.facts
    choices = facts.pop("choices")
    return {f"_{key}": value for key, value in facts.items()} | {
        "network": network if model.network is None else model.network.eval(),
        "classes": attributes["classes"],
        "choices": choices,
        "_config": attributes["_config"],
        "_task": attributes.get("_task"),
        "_shape": tuple(facts["shape"]),
        "_dtype": getattr(torch, facts["dtype"]),
        "_front_end": model.front_end,
        "_preprocessing": model.preprocessing,
        "_unadapted": attributes.get("_twin"),
    }
