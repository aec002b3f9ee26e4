"""The one path from data to a model that is ready to train."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchriem import nn
from torchriem._runs import Split
from torchriem.data import Dataset
from torchriem.data.internal import trials
from torchriem.nn.internal import some_of, take
from torchriem.training._architectures import Architecture
from torchriem.training._config import Config
from torchriem.training._experience import rows_to_remember, true_probabilities
from torchriem.training._inputs import outputs_of
from torchriem.training._likeness import flat_channels, unresolved_bands
from torchriem.training._loop import Learner
from torchriem.training._model import Model
from torchriem.training._patterns import of_model
from torchriem.training._setting import Setting

# From this many validation samples, their outputs replace those of cross-validation.
_ENOUGH_TO_VALIDATE = 100
_MOST_FOR_PATTERNS, _ENTRIES_FOR_PATTERNS = 1000, 1 << 23


@dataclass
class Fit:
    """A model on its training loop. Nothing in it has seen the split's test samples."""

    model: Model
    config: Config  # with every automatic value filled in
    loop: Learner
    title: str
    notes: list[str]
    dataset: Dataset
    train: np.ndarray
    validation: np.ndarray

    @classmethod
    def start(
        cls,
        dataset: Dataset,
        split: Split,
        config: Config,
        architecture: Architecture,
        *,
        distributed: bool = False,
        choices: dict[str, Any] | None = None,
        stored: Model | None = None,
        progress: bool = False,
    ) -> Fit:
        """To resume a run, pass its `choices` and its `stored` model."""
        architecture.check(config.model)
        split, is_resumed = _without_weightless(split, dataset), choices is not None
        choices, given, held_out = dict(choices or {}), config, None

        def set_up() -> Setting:
            early = {k: v for k, v in choices.items() if k.startswith("preprocessing.")}
            return Setting(architecture, dataset, split.train, config.with_values(early), stored)

        setting = set_up()
        if not is_resumed:
            choices |= setting.chosen_shrinkage()
            setting = set_up() if choices else setting
            validation = setting.validation(progress, distributed)
            choices |= architecture.choose(setting.config, validation)
            held_out = validation.held_out
        scored = split.validation[setting.task.can_predict(setting.truth(split.validation))]
        config = setting.config.with_values(choices)
        model, loop = setting.untrained(config, scored, distributed=distributed)
        model.choices, model._channels, config = choices, dataset.channels, loop.config
        model._takes_any_length = dataset.signals is not None and trials.is_ragged(dataset.signals)
        if held_out is not None and len(held_out[1]):
            model._experience.held_out = true_probabilities(*held_out)
        notes = flat_channels(dataset, split.train) + setting.notes
        given = given.with_values({"model.input": config.model.input})
        notes += architecture.unread_settings(given)
        notes += architecture.notes(config)
        notes += unresolved_bands(config.data, [model._front_end, model.network], dataset)
        is_mixed = config.preprocessing.adapt and model._class_shares and config.model.blend
        if is_mixed and model._unadapted is None:
            plain = config.with_values({"preprocessing.adapt": False, "preprocessing.whiten": True})
            unadapted = cls.start(dataset, split, plain, architecture, choices={})
            unadapted.loop.run(lambda: None, "not re-centred" if progress else None)
            model._unadapted = unadapted.model
        title = architecture.title(config.model)
        return cls(model, config, loop, title, notes, dataset, split.train, scored)

    @torch.no_grad()
    def remember(self) -> None:
        """Give the trained model what its calibration, abstention, sets and patterns need."""
        model, dataset = self.model, self.dataset
        experience, y = model._experience, self._targets(self.train)
        classes, shape = y if model.classes else None, model._signal_shape or model._shape
        some = rows_to_remember(len(y), shape, classes, take(dataset.groups, self.train))
        rows, is_raw = self.train[some], model._signal_shape is not None
        options = {"groups": take(dataset.groups, rows)}
        x = model._inputs(dataset, rows)
        experience.familiarity = nn.Familiarity(signals=is_raw).fit(x, **options)
        if not is_raw and dataset.signals is not None and dataset.signals[0].ndim == 2:
            experience.trial_shape = trials.trial_shape(dataset.signals)
        # They need more samples than the rest does, and cost less for each.
        most = max(len(rows), min(_MOST_FOR_PATTERNS, _ENTRIES_FOR_PATTERNS // math.prod(shape)))
        experience.patterns = of_model(model, dataset, some_of(self.train, most), dataset.groups)
        if len(self.validation) >= (1 if experience.held_out is None else _ENOUGH_TO_VALIDATE):
            self.hold_out(self.validation, self.outputs(self.validation))
        for each in filter(None, (model, model._unadapted)):
            if each._takes_matrices:
                features = outputs_of(nn.Pipeline(*each._steps()), x)
            else:
                features = each._features_at(dataset, rows)
            population = nn.Population(tangent=each._takes_matrices)
            population.fit(features, y[some], **options)
            each._experience = dataclasses.replace(experience, population=population)

    def _targets(self, rows: np.ndarray) -> Tensor:
        return self.model._task.targets(self.model._task.truth(self.dataset, rows))

    def hold_out(self, rows: np.ndarray, outputs: Tensor) -> None:
        """Keep how the model did on these rows, which it was not trained on."""
        classes = self._targets(rows)
        if self.model.classes and (is_known := classes >= 0).any():
            probabilities = true_probabilities(outputs[is_known], classes[is_known])
            self.model._experience.held_out = probabilities

    def outputs(self, rows: np.ndarray) -> Tensor:
        adapt = self.config.preprocessing.adapt
        return self.model._outputs_at(self.dataset, rows, self.dataset.groups, adapt)


def _without_weightless(split: Split, dataset: Dataset) -> Split:
    """A sample of weight zero must not reach the preprocessing either."""
    if dataset.sample_weight is None:
        return split
    train, validation = (
        part[dataset.sample_weight[part] > 0] for part in (split.train, split.validation)
    )
    if len(train) < 2:
        raise ValueError("sample weights are zero for all training samples, or for all but one")
    return dataclasses.replace(split, train=train, validation=validation)
