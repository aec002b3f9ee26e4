"""A whole earlier model, whether it came from a file or from a pickle."""

from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import Module

from torchriem import nn
from torchriem._compat._blends import covariance_blend, signal_blend
from torchriem._compat._front_ends import front_end_steps
from torchriem._compat._preprocessing import covariance_steps, signal_steps
from torchriem._search import Blend, Layout
from torchriem.nn.internal import can_adapt, takes_domains


@dataclass
class Converted:
    front_end: nn.Pipeline
    preprocessing: nn.Pipeline
    network: Module | None  # None if the earlier one serves as it is
    facts: dict[str, Any]  # plain values, under the names that files give them today


def last_linear(network: Module) -> str | None:
    """The layer whose input `transform` gave, as `Model._head` names it."""
    names = [name for name, layer in network.named_modules() if isinstance(layer, torch.nn.Linear)]
    return (names[-1] or None) if names else ""


def may_adapt(network: Module, config: dict[str, Any]) -> bool:
    """Those versions kept domains from a network of the user's own."""
    is_own = ":" in config["model"].get("name", "")
    return not (is_own and (can_adapt(network) or takes_domains(network)))


def _with_keys_of_0_2(state: dict[str, Any]) -> dict[str, Any]:
    """Every model of version 0.1 was an SPDNet classifier."""
    if "task" in state:
        return state
    first = state["state_dict"]["features.0.weight"]
    dtype, task = str(first.dtype).removeprefix("torch."), {"classes": state["classes"]}
    return state | {"shape": [len(first)] * 2, "dtype": dtype, "task": task, "choices": {}}


def converted(state: dict[str, Any]) -> Converted:
    """`state` has the keys of an earlier file."""
    state = _with_keys_of_0_2(state)
    config, front, shares = state["config"], state.get("front_end"), state.get("shares")
    model, are_signals = config["model"], config["model"].get("input") == "signals"
    signal_shape = front["signals"] if front else state["shape"] if are_signals else None
    facts: dict[str, Any] = {key: state[key] for key in ("task", "shape", "dtype", "choices")} | {
        "signal_shape": signal_shape and tuple(signal_shape),
        "class_shares": None if shares is None else shares.tolist(),
        "takes_any_length": state.get("takes_any_length", False),
        "channels": state.get("channels"),
        "domains": None,
    }

    def layout() -> Layout:
        channels, length = facts["signal_shape"]
        outputs = len(state["classes"]) or 1  # only the steps that need classes read it
        return Layout(channels, length, config["data"]["sfreq"], outputs, config["seed"])

    front_end, network = nn.Pipeline(), None
    if front:
        steps = front_end_steps(model["front_end"], layout(), front["state"])
        front_end = nn.Pipeline(nn.Cast(torch.float64), *steps)
    if model.get("name") == "auto":
        blend, weights = Blend.model_validate(model["blend"]), state["state_dict"]
        if are_signals:
            network, facts["head"] = signal_blend(blend, layout(), weights), None
        else:  # it had no linear layer, so `transform` gave its outputs
            network, facts["head"] = covariance_blend(blend, weights), ""
    stored = state["preprocessing"]
    preprocessing = (
        signal_steps(stored, config["data"]) if are_signals else covariance_steps(stored)
    )
    return Converted(front_end, preprocessing, network, facts)
