"""The one path from data to a model that is ready to train."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchriem._runs import Split
from torchriem.data import Dataset
from torchriem.data.internal import trials
from torchriem.training._architectures import Architecture
from torchriem.training._config import Config
from torchriem.training._likeness import flat_channels, unresolved_bands
from torchriem.training._loop import Learner
from torchriem.training._model import Model
from torchriem.training._setting import Setting


@dataclass
class Fit:
    """A model on its training loop. Nothing in it has seen the split's test samples."""

    model: Model
    config: Config  # with every automatic value filled in
    loop: Learner
    title: str
    notes: list[str]
    dataset: Dataset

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
        choices, given = dict(choices or {}), config

        def set_up() -> Setting:
            early = {k: v for k, v in choices.items() if k.startswith("preprocessing.")}
            return Setting(architecture, dataset, split.train, config.with_values(early), stored)

        setting = set_up()
        if not is_resumed:
            choices |= setting.chosen_shrinkage()
            setting = set_up() if choices else setting
            validation = setting.validation(progress, distributed)
            choices |= architecture.choose(setting.config, validation)
        scored = split.validation[setting.task.can_predict(setting.truth(split.validation))]
        config = setting.config.with_values(choices)
        model, loop = setting.untrained(config, scored, distributed=distributed)
        model.choices, model._channels, config = choices, dataset.channels, loop.config
        model._takes_any_length = dataset.signals is not None and trials.is_ragged(dataset.signals)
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
        return cls(model, config, loop, architecture.title(config.model), notes, dataset)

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
