"""Opening a stored model."""

import os
import warnings
from pathlib import Path
from typing import Any

import torch

from torchriem._runs import files
from torchriem.training._architectures import architecture_of
from torchriem.training._architectures._own import Factory
from torchriem.training._config import ModelRunConfig
from torchriem.training._front_ends import new_front_end
from torchriem.training._model import Model
from torchriem.training._preprocessing import Preprocessing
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
    try:
        return _restored(state, path, model)
    except (KeyError, TypeError, RuntimeError, AttributeError) as error:
        raise ValueError(
            f"{path} does not hold a whole torchriem model ({error!r:.120})"
        ) from error


def _restored(state: dict[str, Any], path: object, model: str | Factory | None) -> Model:
    sections = {k: v for k, v in state["config"].items() if k in ModelRunConfig.model_fields}
    config = ModelRunConfig.parse(sections, path)
    if model is None and ":" in config.model.name:
        raise ValueError(
            f"{path} holds the weights of your own network, and no code. Name the function "
            f"that builds it, which was {config.model.name}, with --model or model="
        )
    loaded = Model._new(
        architecture_of(config.model.name if model is None else model),
        config,
        task_named(config.task)(**state["task"]),
        Preprocessing(**state["preprocessing"]),
        tuple(state["shape"]),
        getattr(torch, state["dtype"]),
    )
    loaded.network.eval().load_state_dict(state["state_dict"])
    loaded.choices, loaded._shares = state["choices"], state.get("shares")
    loaded._channels = state.get("channels")
    loaded._takes_any_length = state.get("takes_any_length", False)
    if front := state.get("front_end"):
        loaded._front = new_front_end(config, front["signals"], loaded._task.outputs)
        loaded._front.load_state_dict(front["state"])
    if twin := state.get("twin"):
        loaded._twin = _restored(twin, path, model)
    return loaded
