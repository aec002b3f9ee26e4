"""Other libraries' estimators, fitted on a fold and scored as this library's models are."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem._runtime import seeded
from torchriem.data import Dataset
from torchriem.training._tasks._task import Task


def open_seeds(peer: Any) -> list[str]:
    values = peer.get_params() if hasattr(peer, "get_params") else {}
    return [key for key, value in values.items() if key.endswith("random_state") and value is None]


def _accepted(peer: Any, method: str, key: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """The keywords that bring these values to whichever steps of the peer take them."""
    if method == "fit" and hasattr(peer, "named_steps"):
        steps = peer.named_steps.items()
        return {f"{n}__{k}": values for n, own in steps for k in _accepted(own, "fit", key, values)}
    splitter = type(getattr(peer, "cv", None)).__name__  # a search hands it the groups
    is_split_by = (method, key) == ("fit", "groups") and "Group" in splitter
    is_named = hasattr(peer, method) and key in inspect.signature(getattr(peer, method)).parameters
    return {key: values} if is_named or is_split_by else {}


def _call(peer: Any, method: str, dataset: Dataset, rows: np.ndarray, *truth: np.ndarray) -> Any:
    options: dict[str, np.ndarray] = {}
    for key in ("groups", "sample_weight"):
        if (values := getattr(dataset, key)) is not None:
            options |= (accepted := _accepted(peer, method, key, values[rows]))
            if (method, key) == ("fit", "sample_weight") and not accepted:
                warnings.warn("its fit takes no sample weights", stacklevel=2)
    x = dataset.X.numpy(force=True) if dataset.signals is None else dataset.signals
    return getattr(peer, method)(x[rows], *truth, **options)


def _outputs(peer: Any, dataset: Dataset, rows: np.ndarray, task: Task) -> Tensor:
    predicted = np.asarray(_call(peer, "predict", dataset, rows))
    if task.is_numeric:
        return task.targets(predicted.astype(float))
    if not task.can_predict(predicted).all():
        raise ValueError("it predicts values that are not among the classes")
    chosen, logits = task.targets(predicted).numpy(), np.full((len(rows), task.outputs), -1e3)
    known = task.targets(np.asarray(getattr(peer, "classes_", []))).numpy()
    if len(known) and hasattr(peer, "predict_proba"):
        shares = np.asarray(_call(peer, "predict_proba", dataset, rows), float)
        logits[:, known] = np.log(shares.clip(1e-300))
    elif len(known) and hasattr(peer, "decision_function"):
        scores = _call(peer, "decision_function", dataset, rows)
        logits[:, known] = scores if scores.ndim > 1 else np.outer(scores, [-0.5, 0.5])
    # `predict` has the last word, as with a tuned threshold or with no scores at all.
    overruled = np.flatnonzero(logits.argmax(1) != chosen)
    logits[overruled, chosen[overruled]] = logits[overruled].max(1) + 1e-6
    return torch.from_numpy(logits)


def fitted_peer(
    peer: Any, dataset: Dataset, train: np.ndarray, task: Task, seed: int
) -> Callable[[np.ndarray], Tensor]:
    """Fits a copy, and returns the function from rows to their outputs in the task's encoding."""
    from sklearn.base import clone

    peer, state = clone(peer, safe=False), np.random.get_state()
    if keys := open_seeds(peer):
        peer.set_params(**dict.fromkeys(keys, seed % 2**32))
    np.random.seed(seed % 2**32)  # which shuffling splitters and plain code draw from
    try:
        with seeded(seed):
            _call(peer, "fit", dataset, train, task.truth(dataset, train))
    finally:
        np.random.set_state(state)
    return lambda rows: _outputs(peer, dataset, rows, task)
