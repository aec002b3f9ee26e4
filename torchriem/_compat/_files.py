"""The contents of an earlier model.pt or checkpoint.pt, as today's version would store them."""

from typing import Any

from torch.nn import Module

from torchriem import nn
from torchriem._compat._blends import members_by_view
from torchriem._compat._model import converted, last_linear, may_adapt
from torchriem._schema import Schema
from torchriem._search import Blend
from torchriem.nn.internal import described

State = dict[str, Any]


def _is_earlier(state: State) -> bool:
    return "preprocessing" in state


def upgraded(state: State) -> State:
    """All but what depends on a network that is yet to be built, which `completed` adds."""
    if not _is_earlier(state):
        return state
    model = converted(state)
    steps, network = nn.Pipeline(model.front_end, model.preprocessing), model.network
    return model.facts | {
        "config": state["config"],
        "steps": described(steps),
        "steps_state": steps.state_dict(),
        "network": described(network),
        "state_dict": state["state_dict"] if network is None else network.state_dict(),
        "unadapted": state.get("twin") and upgraded(state["twin"]),
    }


def completed(state: State, network: Module) -> State:
    """Today's files have both keys, and keep their values."""
    adapts = may_adapt(network, state["config"])
    return {"head": last_linear(network), "network_adapts": adapts} | state


def resumable(checkpoint: State | None) -> State | None:
    """The model "auto" was solved a view at a time, and is now solved at once or not at all."""
    if checkpoint is None or not _is_earlier(checkpoint) or "loop" not in checkpoint:
        return checkpoint
    if (blend := checkpoint["config"]["model"].get("blend")) is None:
        return checkpoint
    stages = len(members_by_view(Blend.model_validate(blend)))
    is_finished = len(checkpoint["loop"]["history"]) >= stages
    return checkpoint if is_finished else checkpoint | {"loop": {"history": []}}


def with_stored_scale[Config: Schema](config: Config, checkpoint: State | None) -> Config:
    """For a federation that measures its scale, which those versions rounded differently."""
    if checkpoint is None or "server" not in checkpoint:
        return config
    return config.with_values({"public.scale": checkpoint["config"]["public"]["scale"]})
