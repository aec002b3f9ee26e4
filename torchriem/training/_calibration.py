"""A trained model's copy for one new person or recording."""

import copy
import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchriem import nn
from torchriem._runtime import in_any_grad_mode, without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import column_names
from torchriem.nn.internal import Samples, adapted, as_samples, mapped, take
from torchriem.training._experience import LabelledTrials
from torchriem.training._tasks._task import Task

if TYPE_CHECKING:
    from torchriem.training._model import Model

_FEWEST_FOR_A_MEAN, _FEWEST_TO_FIND_ARTEFACTS, _FEWEST_FOR_FAMILIARITY = 4, 8, 20
_ARTEFACT = 0.002  # a p-value


def centred_on(model: Model, x: Samples, classes: Tensor | None = None) -> Model:
    """The model adapted to one recording's samples, without the artefacts among them."""
    experience, weight = dataclasses.replace(model._experience, is_centred=True), None
    if classes is not None:  # to the training shares, whatever was recorded
        shares = np.array(model._class_shares or [[1.0] * len(model.classes)])[0]
        weight = torch.from_numpy(shares)[classes] / classes.bincount()[classes]
    if experience.familiarity is not None:
        familiarity = experience.familiarity.adapt(x, weight)
        experience = dataclasses.replace(experience, familiarity=familiarity)
        rows = np.flatnonzero(mapped(familiarity, x) >= _ARTEFACT)
        if len(x) >= _FEWEST_TO_FIND_ARTEFACTS and len(rows) > 0.7 * len(x):
            x, weight = take(x, rows), take(weight, rows)
    if weight is None:
        pipeline = model._adaptation().centred(x)
    else:
        pipeline = adapted(model._pipeline(), x, weight / weight.mean())
    return dataclasses.replace(model._with_pipeline(pipeline), _experience=experience)


def with_labels(dataset: Dataset, y: Any, task: Task) -> Dataset:
    """The data set with the labels that a caller gives, and no others."""
    if y is None:
        return dataclasses.replace(dataset, y=None)
    labels = y.numpy(force=True) if isinstance(y, Tensor) else np.asarray(y)
    labels = labels[:, 0] if labels.shape[1:] == (1,) else labels
    if labels.shape[:1] != (len(dataset),) or labels.ndim > 1 + task.is_numeric:
        raise ValueError(f"calibrate got {len(dataset)} samples, and labels {labels.shape}")
    names = column_names(y) if labels.ndim > 1 else None
    return dataclasses.replace(dataset, y=labels, classes=None, target_names=names)


def _targets(model: Model, dataset: Dataset) -> Tensor:
    task = model._task
    truth = task.truth(dataset, np.arange(len(dataset)))
    names, known = dataset.target_names, getattr(task, "target_names", None) or []
    if names and set(names) & set(known):
        if set(names) != set(known):
            raise ValueError(f"the model's targets are {known}, not {names}")
        truth = truth[:, [names.index(name) for name in known]]
    if not (is_known := task.can_predict(truth)).all():
        raise ValueError(
            f"sample {is_known.argmin()} has the label {truth.tolist()[is_known.argmin()]!r}, "
            f"and the model's classes are {model.classes!r:.200}"
        )
    return task.targets(truth)


def _with_earlier(model: Model, x: Samples, y: Tensor) -> tuple[Samples, Tensor]:
    """All of the person's trials so far. One that is given again counts once, by its last label."""
    earlier = model._labelled
    pairs = [] if earlier is None else [*zip(earlier.x, earlier.y, strict=True)]
    pairs += zip(x, y, strict=True)
    distinct = {trial.cfloat().numpy().tobytes(): (trial, label) for trial, label in pairs}
    trials, labels = zip(*distinct.values(), strict=True)
    return as_samples([*trials]), torch.stack(labels)


def few_shot_for(model: Model) -> nn.FewShot:
    population, head = model._experience.population, model._head
    return nn.FewShot(model.network, population, tangent=model._takes_matrices, head=head).eval()


def _taught(model: Model, x: Samples, y: Tensor) -> Model:
    earlier = model._labelled
    needs_centring = earlier.needs_centring if earlier else bool(model._config.preprocessing.adapt)
    model = dataclasses.replace(model, _few_shot=None)
    if model.classes:  # the mean of some classes is not the person's
        is_centred = len(y.unique()) == len(model.classes) and len(y) >= _FEWEST_FOR_A_MEAN
    else:
        is_centred = needs_centring and len(y) > 1
    if is_centred and model._can_adapt():
        model = centred_on(model, x, y if model.classes else None)
    elif model._unadapted is not None and model._config.preprocessing.adapt:
        model = dataclasses.replace(
            model._unadapted, _channels=model._channels, _takes_any_length=model._takes_any_length
        )
    few_shot = few_shot_for(model).fit(mapped(nn.Pipeline(*model._steps()).eval(), x), y)
    return dataclasses.replace(
        model, _config=model._config.with_values({"preprocessing.adapt": False}), _domains=None,
        _unadapted=None, _few_shot=few_shot, _labelled=LabelledTrials(x, y, needs_centring),
    )  # fmt: skip


@in_any_grad_mode
@without_autocast
def calibrated(model: Model, dataset: Dataset) -> Model:
    """With the data set's labels, if it has any."""
    if dataset.y is None and len(dataset) < 2:
        raise ValueError("calibrate needs at least two trials, and better some of each class")
    dataset = model._checked(dataset, None, dataset.y is None, warns_of_units=False)[0]
    rows = np.arange(len(dataset))
    x = model._inputs(dataset, rows)
    with torch.no_grad():
        if dataset.y is None:
            model = centred_on(model, x)
        else:
            x, y = _with_earlier(model, x[rows], _targets(model, dataset))
            model = _taught(model, x, y)
        model = copy.deepcopy(model)
        if model._experience.familiarity is None and len(x) >= _FEWEST_FOR_FAMILIARITY:
            familiarity = nn.Familiarity(signals=model._signal_shape is not None)
            model._experience.familiarity = familiarity.fit(x)
    return model
