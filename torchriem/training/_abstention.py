"""Answers that a model may withhold, or give as a set."""

import numbers
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchriem.data import Dataset
from torchriem.nn.internal import codes_of, mapped, members_of
from torchriem.training._experience import conformal_sets

if TYPE_CHECKING:
    from torchriem.training._model import Model

Abstain = bool | float | str | None
REJECTED = 0.05


def _require_share(name: str, value: Any) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name} must be a share between 0 and 1, not {value!r}")


@torch.no_grad()
def familiar(
    model: Model, dataset: Dataset, rejected: float = REJECTED, groups: Any = None
) -> np.ndarray:
    """With `groups`, each sample is compared with its own group's mean."""
    _require_share("rejected", rejected)
    if (familiarity := model._experience.familiarity) is None:
        raise ValueError(
            "this model has no record of its training samples, as a federation's and an earlier "
            "version's have not; train it again, or calibrate it on at least 20 ordinary trials"
        )
    with warnings.catch_warnings(action="ignore"):  # the answer says what they would
        dataset = model._checked(dataset, None, False)[0]
    result = np.zeros(len(dataset), bool)
    for rows in members_of(codes_of(groups, len(dataset))):
        x = model._inputs(dataset, rows)
        own = familiarity if groups is None else familiarity.adapt(x)
        result[rows] = (mapped(own, x) > rejected).numpy()
    return result


def adapted_groups(dataset: Dataset, groups: Any, adapt: object) -> Any:
    """Those that a prediction is adapted to, or None."""
    return None if not adapt else np.zeros(len(dataset)) if groups is None else groups


def answers(
    model: Model, dataset: Dataset, outputs: Tensor, abstain: Abstain, groups: Any
) -> np.ndarray:
    """The predictions, with a marker in place of those that `abstain` withholds."""
    predictions = model._task.predictions(outputs)
    abstain = abstain.item() if isinstance(abstain, np.generic) else abstain
    if abstain is None or abstain is False:
        return predictions
    is_given = familiar(model, dataset, groups=groups)
    is_confidence = isinstance(abstain, float) and not np.isnan(abstain)
    if not model.classes:
        if abstain is not True:
            raise ValueError("a regression has no confidence; abstain=True gives NaN if unfamiliar")
        predictions[~is_given] = np.nan
        return predictions
    if is_confidence:
        if not 0 <= abstain <= 1:  # type: ignore[operator]
            raise ValueError(f"abstain is the least confidence, from 0 to 1, not {abstain}")
        is_given &= outputs.double().softmax(1).amax(1).numpy() >= abstain
    marker = None if is_confidence or abstain is True else abstain
    if marker is not None and marker in model.classes:
        raise ValueError(f"abstain={marker!r} would stand for no answer, but it is a class")
    result = predictions.astype(object)
    result[~is_given] = marker
    is_alike = isinstance(marker, str) == isinstance(model.classes[0], str)
    return np.array(result.tolist()) if marker is not None and is_alike else result


def label_sets(model: Model, outputs: Tensor, coverage: float) -> np.ndarray:
    _require_share("coverage", coverage)
    if not model.classes:
        raise ValueError(f"a model for {model._config.task} has no classes to make a set of")
    if (held_out := model._experience.held_out) is None:
        warnings.warn(
            "this model was never tried on held-out samples, so its sets only add up its own "
            "probabilities, and may cover less; train it with a validation_fraction",
            stacklevel=3,
        )
    return conformal_sets(outputs.double().softmax(1), held_out, coverage).numpy()
