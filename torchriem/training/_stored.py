"""Opening a stored model."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch

from torchriem import _compat
from torchriem._runs import files
from torchriem.nn.internal import rebuilt
from torchriem.training._architectures import Architecture, Factory, architecture_of
from torchriem.training._calibration import few_shot_for
from torchriem.training._config import ModelRunConfig
from torchriem.training._experience import Experience, LabelledTrials
from torchriem.training._model import PLAIN_FIELDS, Model, own_tensors
from torchriem.training._tasks import task_named


def load_model(path: str | os.PathLike[str], *, model: str | Factory | None = None) -> Model:
    """Open the model.pt or checkpoint.pt of a run, on the CPU. Nothing is unpickled.

    A file holds no code, so for a network of your own pass the `model` that you trained with.

    Example:
        >>> import pathlib, tempfile, numpy as np
        >>> from torchriem import SPDClassifier
        >>> from torchriem.training import load_model
        >>> x = np.random.default_rng(0).normal(size=(20, 3, 50))
        >>> path = pathlib.Path(tempfile.mkdtemp(), "model.pt")
        >>> SPDClassifier("tangent").fit(x, np.arange(20) % 2).model_.save(path)
        >>> load_model(path).predict_proba(x).shape
        (20, 2)
    """
    state = files.restore(Path(path))
    progress = state.get("loop", state.get("server"))
    if progress is not None and not progress["history"]:
        warnings.warn(
            f"{path} was written before any training: its weights are random", stacklevel=2
        )
    name = state.get("config", {}).get("model", {}).get("name", "spdnet")
    if model is None and ":" in name:
        raise ValueError(
            f"{path} holds the weights of your own network, and no code. Name the function "
            f"that builds it, which was {name}, with --model or model=. If you trained a module, "
            "pass one of the same structure"
        )
    return restored(state, path, architecture_of(name if model is None else model))


def restored(state: dict[str, Any], path: object, architecture: Architecture) -> Model:
    try:
        state = _compat.upgraded(state)
        sections = {k: v for k, v in state["config"].items() if k in ModelRunConfig.model_fields}
        config, steps = ModelRunConfig.parse(sections, path), rebuilt(state["steps"])
        steps.load_state_dict(state["steps_state"], assign=True)
        task, dtype = task_named(config.task)(**state["task"]), getattr(torch, state["dtype"])
        model = architecture.new_model(config, task, steps[1], tuple(state["shape"]), dtype)
        model.network = rebuilt(state["network"]) if state["network"] else model.network
        model.network.eval().load_state_dict(state["state_dict"], assign=bool(state["network"]))
        model._front_end, model.choices = steps[0], state["choices"]
        state = _compat.completed(state, model.network)
        if not state["network_adapts"]:
            vars(model.network)["adapts"] = False
        vars(model).update({f"_{key}": state[key] for key in PLAIN_FIELDS})
        model._experience = Experience.of_state(state.get("experience", {}))
        if labelled := state.get("labelled"):
            model._labelled, model._few_shot = LabelledTrials(**labelled), few_shot_for(model)
            tensors = model._few_shot.state_dict()
            own = {key: state["few_shot"][key] for key in own_tensors(model._few_shot)}
            model._few_shot.load_state_dict(tensors | own)
        model._unadapted = state["unadapted"] and restored(state["unadapted"], path, architecture)
    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"{path} does not hold a whole torchriem model ({error!r:.120})"
        ) from error
    return model
